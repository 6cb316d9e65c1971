// Keeps parts of a page current with what the server draws, without disturbing focus, selection or open details.

import { localizeTimes } from "./frame.js";
import { isSignedOut, setSignedOut } from "./signed_in.js";

/** Resolves to the document at one of the console's own addresses. An Error has the status, and what the page `said`. */
export async function load(url) {
  const response = await fetch(url);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const status = response.redirected && new URL(response.url).pathname.endsWith("/ui/sign-in") ? 401 : response.status;
  if (status === 401) setSignedOut(true);
  if (status >= 400) throw Object.assign(new Error(response.statusText), { status, said: refusalIn(fresh) });
  localizeTimes(fresh);
  return fresh;
}

/** The words of an error page, without the link that follows them. */
export function refusalIn(page) {
  for (const link of page.querySelectorAll("#refusal a.next")) link.remove();
  return page.getElementById("refusal")?.textContent.trim();
}

/** Makes the elements with these ids like those of `fresh`. */
export function update(fresh, ...ids) {
  for (const id of ids) {
    const [old, wanted] = [document.getElementById(id), fresh.getElementById(id)];
    if (old && wanted) patch(old, wanted);
  }
}

export function patch(old, wanted) {
  if (old.isEqualNode(wanted)) return;
  if (old.nodeName !== wanted.nodeName) return old.replaceWith(wanted);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (wanted.data.startsWith(old.data)) old.appendData(wanted.data.slice(old.length));
    else old.data = wanted.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (name !== "open" && !wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const [have, want] = [[...old.childNodes], [...wanted.childNodes]];
  want.forEach((node, at) => (have[at] ? patch(have[at], node) : old.append(node)));
  for (const node of have.slice(want.length)) node.remove();
}

/** Runs `work` every so often while the tab is in view and signed in. The page's #offline notice shows while it fails. */
export function repeat(milliseconds, work) {
  setTimeout(async () => {
    if (!document.hidden && !isSignedOut()) await work().then(() => showFailure(null), showFailure);
    repeat(milliseconds, work);
  }, milliseconds);
}

const notice = document.getElementById("offline");
export const UNREACHABLE = notice?.textContent;

/** A gateway that refuses was reached, so its own words are shown. Null takes the notice away. */
export function showFailure(error) {
  if (!notice) return;
  const text = error?.said ?? UNREACHABLE;
  if (notice.textContent !== text) notice.textContent = text;
  notice.hidden = !error || (!error.said && error.status < 500);
}
