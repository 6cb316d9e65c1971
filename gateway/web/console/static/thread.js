// Keeps the list of topics and the open one in step with the gateway, which holds all of their state.

import { root } from "./api.js";
import { load, patch, showFailure, update } from "./fragments.js";
import { draw, markSeen, note, noteAll } from "./unseen.js";

export const thread = document.getElementById("thread");
export let topicId = thread.dataset.id;

let feed;
let stale = false;
let wake = () => {};

/** Has the page drawn again, after whatever is being drawn now. */
export function refresh() {
  stale = true;
  wake();
}

/** Shows a topic that was just made. The page is not left, so whatever is being typed stays. */
export function openTopic(id) {
  topicId = id;
  history.replaceState(null, "", `${root}/ui/chat/${id}`);
  for (const input of document.querySelectorAll("input[name=then]")) input.value = `/ui/chat/${id}`;
  refresh();
}

function keepingEnd(change) {
  const atEnd = thread.scrollHeight - thread.scrollTop - thread.clientHeight < 60;
  change();
  if (atEnd) thread.scrollTop = thread.scrollHeight;
}

async function drawAll() {
  const shown = topicId;
  const fresh = await load(location.href);
  if (shown !== topicId) return;
  keepingEnd(() => update(fresh, "topics", "thread", "sending", "progress", "rename", "delete"));
  patch(document.querySelector("h1"), fresh.querySelector("h1"));
  document.title = fresh.title;
  document.dispatchEvent(new CustomEvent("drawn", { detail: fresh }));
  noteRead();
}

/** Resolves to whether any answer grew. */
async function drawGrowing(ids) {
  const fresh = await load(`${root}/ui/chat/${topicId}/answers?${new URLSearchParams(ids.map((id) => ["id", id]))}`);
  const before = thread.textContent.length;
  keepingEnd(() => update(fresh, ...ids.map((id) => `parts-${id}`)));
  stale ||= fresh.querySelectorAll("[data-growing]").length < ids.length;
  return thread.textContent.length !== before;
}

function noteRead() {
  if (topicId && !document.hidden) markSeen(topicId, Number(thread.dataset.completed));
  else draw();
}

/** A tab holds one connection, and none while it is hidden: a browser allows only six to a host. */
function follow() {
  feed?.close();
  if (document.hidden) return;
  const source = (feed = new EventSource(`${root}/api/v1/topics/feed`));
  source.addEventListener("topics", ({ data }) => {
    noteAll(JSON.parse(data).topics);
    refresh();
  });
  source.addEventListener("topic", ({ data }) => {
    const topic = JSON.parse(data);
    if (topic.id === topicId && topic.completed_at) markSeen(topicId, topic.completed_at);
    note([topic]);
    refresh();
  });
  source.addEventListener("error", () => {
    refresh();
    if (source.readyState === EventSource.CLOSED) setTimeout(follow, 3000);
  });
}

async function keepDrawing() {
  for (let pause = 100; ; ) {
    const growing = () => (document.hidden ? [] : [...thread.querySelectorAll("[data-growing]")].map((one) => one.dataset.growing));
    if (!stale) {
      await new Promise((resolve) => {
        wake = resolve;
        if (growing().length) setTimeout(resolve, pause);
      });
    }
    const began = performance.now();
    try {
      let grew = true;
      if (stale) {
        stale = false;
        await drawAll();
      } else if (growing().length) grew = await drawGrowing(growing());
      pause = grew ? Math.max(100, 2 * (performance.now() - began)) : Math.min(1.5 * pause, 1000);
      showFailure(null);
    } catch (error) {
      if (error.status === 404) return document.dispatchEvent(new Event("deleted"));
      showFailure(error);
      await new Promise((resolve) => setTimeout(resolve, 2000));
      stale = true;
    }
  }
}

thread.scrollTop = thread.scrollHeight;
document.querySelector("#topics [aria-current]")?.scrollIntoView({ block: "nearest", inline: "nearest" });
// An image takes its room only once it has loaded.
thread.addEventListener("load", ({ target }) => {
  if (thread.scrollHeight - thread.scrollTop - thread.clientHeight < target.height + 60) thread.scrollTop = thread.scrollHeight;
}, true);
document.addEventListener("visibilitychange", follow);
noteRead();
follow();
keepDrawing();
