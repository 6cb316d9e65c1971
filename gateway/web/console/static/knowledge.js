// Uploads a base's files one by one, so that each has its own progress and outcome, and follows their embedding.

import { load, refusalIn, showFailure, update } from "./fragments.js";
import { isSignedOut, pointOutSignedOut, setSignedOut } from "./signed_in.js";

const [panel, embedding] = ["uploads", "embedding"].map((id) => document.getElementById(id));
const form = document.querySelector("form:has([name=documents])");
const TONES = { added: "good", updated: "good", warning: "warn", question: "warn", skipped: "bad", failed: "bad" };

/** Each has its `file`, `encoding`, `row` and `state`, and for a question the `confirm` that answers it. */
let uploads = [];
let isSending = false;

const inState = (...states) => uploads.filter((upload) => states.includes(upload.state));

function show(upload, state, said = "") {
  upload.state = state;
  const [badge, progress] = [".badge", "progress"].map((part) => upload.row.querySelector(part));
  badge.textContent = panel.dataset[state];
  badge.className = `badge ${TONES[state] ?? ""}`;
  progress.hidden = !["sending", "reading"].includes(state);
  progress.removeAttribute("value");
  upload.row.querySelector("[data-said]").textContent = said;
  const stored = inState("added", "updated", "unchanged", "warning").length;
  const summary = panel.querySelector("[role=status]");
  summary.textContent = panel.dataset.summary.replace("#", stored).replace("#", uploads.length);
  const isBusy = inState("waiting", "sending", "reading").length;
  summary.className = `notice ${isBusy ? "" : inState("warning", "question", "skipped", "failed").length ? "warn" : "good"}`;
  for (const button of panel.querySelectorAll("[data-resend]")) button.hidden = !inState(button.dataset.resend).length;
}

/** Resolves to the finished request, whose status is 0 if no reply came. Only XMLHttpRequest reports progress. */
function post(upload) {
  const [body, request, address] = [new FormData(form), new XMLHttpRequest(), new URL(form.action)];
  body.set("documents", upload.file);
  body.set("encoding", upload.encoding);
  if (upload.confirm) address.searchParams.set("confirm", upload.confirm);
  request.upload.onprogress = ({ loaded, total }) => (upload.row.querySelector("progress").value = loaded / total);
  request.upload.onload = () => show(upload, "reading");
  request.open("POST", address);
  request.setRequestHeader("Accept", "application/json");
  request.send(body);
  return new Promise((resolve) => (request.onloadend = () => resolve(request)));
}

async function send(upload) {
  if (upload.file.size > Number(panel.dataset.limit)) return show(upload, "skipped", panel.dataset.tooLarge);
  if (!(await upload.file.slice(0, 1).arrayBuffer().catch(() => null))) return show(upload, "skipped", panel.dataset.unreadable);
  show(upload, "sending");
  const reply = await post(upload);
  if (reply.status === 413) return show(upload, "skipped", panel.dataset.tooLargeToSend);
  if (reply.status === 200 && reply.getResponseHeader("Content-Type")?.includes("json")) {
    const { state, said, confirm } = JSON.parse(reply.responseText);
    upload.confirm = confirm;
    return show(upload, state, said);
  }
  if (reply.responseURL.includes("/ui/sign-in")) {
    setSignedOut(true);
    return show(upload, "failed", panel.dataset.signedOut);
  }
  const refusal = refusalIn(new DOMParser().parseFromString(reply.responseText, "text/html"));
  show(upload, "failed", refusal ?? panel.dataset.noReply);
}

async function sendWaiting() {
  if (isSending) return;
  isSending = true;
  for (let upload; ([upload] = inState("waiting")).length; ) {
    await send(upload);
    await refresh();
  }
  isSending = false;
}

/** The address has no query to search for, since embedding that again would cost money. */
async function refresh() {
  try {
    update(await load(embedding.dataset.address), "embedding", "documents");
    showFailure(null);
  } catch (error) {
    showFailure(error);
  }
}

async function followEmbedding() {
  if (!embedding.isConnected) return;
  if (embedding.childElementCount && !document.hidden && !isSignedOut()) await refresh();
  setTimeout(followEmbedding, 1500);
}

form?.addEventListener("submit", (event) => {
  event.preventDefault();
  event.stopPropagation();
  if (isSignedOut()) return pointOutSignedOut();
  const { documents, encoding } = form.elements;
  uploads = inState("waiting", "sending", "reading", "question", "failed");
  for (const file of documents.files) {
    const row = panel.querySelector("template").content.firstElementChild.cloneNode(true);
    row.querySelector("strong").textContent = file.name;
    uploads.push({ file, row, encoding: encoding.value });
    show(uploads.at(-1), "waiting");
  }
  documents.value = "";
  panel.querySelector("ul").replaceChildren(...uploads.map((upload) => upload.row));
  panel.hidden = false;
  panel.focus();
  sendWaiting();
});

panel.addEventListener("click", ({ target }) => {
  for (const upload of target.dataset.resend ? inState(target.dataset.resend) : []) show(upload, "waiting");
  sendWaiting();
});

// Another action would replace the page, and with it the outcomes of the files that are still on their way.
document.querySelector("main").addEventListener("submit", (event) => {
  if (!inState("waiting", "sending", "reading").length) return;
  event.preventDefault();
  event.stopPropagation();
  panel.focus();
});

addEventListener("beforeunload", (event) => panel.isConnected && inState("waiting", "sending").length && event.preventDefault());

followEmbedding();
