// Sends a form without leaving its page, so that whatever the reply is, or if none comes, nothing typed is lost.

import { describeForms, showConflict } from "./conflict.js";
import { fetchPage, openPage, parsePage, setAddress, swapPage } from "./page.js";
import { formToken, pointOutSignedOut, setSignedOut } from "./signed_in.js";
import { formName, formsOf, readTyping } from "./typing.js";

/** The typing of the page that a request for confirmation has replaced. */
let setAside = {};
/** The forms as they were saved when they were shown. A refused form comes back with other defaults. */
let asSaved = null;

const allTyping = () => ({ ...setAside, ...readTyping() });
const noReply = () => document.getElementById("no-reply").content.firstElementChild.cloneNode(true);
const issuedSecret = () => document.querySelector(".issued");

/** Resolves to true if the browser is now loading another page. */
export async function send(form, button, signal) {
  for (const old of document.querySelectorAll("[data-failure]")) old.remove();
  const shown = document.querySelector("main");
  try {
    const response = await post(form, button, signal);
    if (response.status === 401) {
      setSignedOut(true);
      pointOutSignedOut();
      return false;
    }
    if (response.headers.has("X-Location")) return await follow(form, button, response.headers.get("X-Location"));
    await showReply(form, button, response);
  } catch (error) {
    if (!shown.isConnected) throw error;
    showFailure(form, noReply());
  }
  return false;
}

function post(form, button, signal) {
  const fields = new FormData(form, button);
  for (const [name, secret] of Object.entries(allTyping()[formName(form)]?.secrets ?? {})) {
    if (!fields.has(name)) fields.append(name, secret); // a request for confirmation does not repeat it
    fields.append("form_secret", name);
  }
  const hasFiles = (button?.getAttribute("formenctype") ?? form.getAttribute("enctype")) === "multipart/form-data";
  return fetch(button?.getAttribute("formaction") ?? form.getAttribute("action"), {
    method: "POST",
    headers: { "X-Form-Token": formToken(), "X-Scripted-Form": "true" },
    body: hasFiles ? fields : new URLSearchParams(fields),
    signal,
  });
}

async function follow(form, button, url) {
  const isPreference = !form.closest("main");
  if (isPreference && button.name === "theme") {
    document.documentElement.dataset.theme = button.value;
    for (const one of button.parentElement.children) one.ariaPressed = String(one === button);
    setAddress(location);
    return false;
  }
  const typing = allTyping();
  if (!isPreference) delete typing[formName(form)];
  return leave(url, typing, isPreference ? issuedSecret() : null);
}

async function leave(url, typing, issued) {
  const shown = document.querySelector("main");
  await openPage(url, typing, issued);
  if (shown.isConnected) return true;
  [setAside, asSaved] = [{}, null];
  return false;
}

async function showReply(form, button, response) {
  const name = formName(form);
  const page = await parsePage(response);
  if (!page.querySelector("meta[name=form-token]")) throw new Error("A proxy answered in the gateway's place.");
  const error = page.getElementById("refusal");
  if (error) return showFailure(form, error);

  const before = asSaved ?? describeForms(document);
  const saved = response.headers.has("X-Conflict") && (await fetchPage(location));
  const typing = allTyping();
  if (saved && formsOf(saved).has(name)) {
    [setAside, asSaved] = [{}, null];
    return swapPage(saved, typing, { issued: issuedSecret(), prepare: () => showConflict(formsOf(document).get(name), before) });
  }
  const asks = page.getElementById("confirm") !== null;
  const worked = response.ok && !asks && !page.querySelector("#outcome[data-tone=bad]");
  // A field marked `data-keep` is one that the result refers to, and that the gateway does not send back.
  if (worked && !button?.hasAttribute("formaction") && !form.querySelector("[data-keep]")) delete typing[name];
  [setAside, asSaved] = [asks ? typing : {}, worked ? null : before];
  await swapPage(page, typing, { issued: response.ok ? null : issuedSecret() });
}

function showFailure(form, notice) {
  document.getElementById("outcome")?.remove(); // an earlier action's success would read as this one's
  notice.dataset.failure = "";
  notice.tabIndex = -1;
  if (form.closest("main")) form.prepend(notice);
  else document.querySelector(".page-head").after(notice);
  setAddress(location);
  notice.focus();
}

// Declining a confirmation goes back to the page as it was left.
document.addEventListener("click", (event) => {
  const link = event.target.closest("#confirm a");
  if (!link) return;
  event.preventDefault();
  leave(link.href, setAside).catch(() => showFailure(link.closest("form"), noReply()));
});
