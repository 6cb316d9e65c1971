// Shows a page that was fetched in place of the present one, and brings an action's outcome into view.

import { setFormToken } from "./signed_in.js";
import { handOver, restoreTyping } from "./typing.js";

/** What the frame's scripts hold on to. */
const LASTING = "#signed-out, .mascot, [data-badge]";
const PINNED_MS = 8000;
let swaps = 0;

export const parsePage = async (response) => new DOMParser().parseFromString(await response.text(), "text/html");
export const fetchPage = async (url) => parsePage(await fetch(url));

/** Goes to an address. If it is this page's, the typing goes along, and so does `issued`, a secret that is shown once. */
export async function openPage(url, typing, issued) {
  const target = new URL(url, location);
  if (target.pathname !== location.pathname) return location.assign(target);
  if (issued || !handOver(target.pathname, typing)) return swapPage(await fetchPage(target), typing, { issued, address: target });
  if (target.search === location.search && target.hash) location.reload(); // or the browser would only scroll
  else location.assign(target);
}

/** Replaces the page's content, and runs its own scripts again. `prepare` is called once the typing is back. */
export async function swapPage(page, typing, { issued, address = location, prepare } = {}) {
  const lasting = [...document.querySelectorAll(LASTING)];
  for (const fresh of page.querySelectorAll(LASTING)) {
    const old = lasting.find((one) => one.className === fresh.className && one.dataset.badge === fresh.dataset.badge);
    if (old?.id) old.replaceChildren(...fresh.childNodes);
    if (old) fresh.replaceWith(old);
  }
  if (issued && !page.querySelector(".issued")) {
    issued.removeAttribute("autofocus");
    page.querySelector(".page-head").after(issued);
  }
  document.title = page.title;
  document.documentElement.lang = page.documentElement.lang;
  document.body.className = page.body.className;
  document.body.replaceChildren(...page.body.childNodes);
  setFormToken(page.querySelector("meta[name=form-token]").content);
  localizeTimes(document);
  swaps++;
  await Promise.all([...page.querySelectorAll("script[src]:not([data-frame])")].map((one) => import(`${one.src}?swap=${swaps}`)));
  restoreTyping(typing);
  prepare?.();
  setAddress(address);
  const place = document.querySelector("main [autofocus]") ?? (address === location ? null : fragmentTarget());
  if (place) place.focus();
  else scrollTo(0, 0);
  showOutcome(place);
}

/** Leaves the outcome's name out of the address, so that a reload does not report the action again. */
export function setAddress(url) {
  const address = new URL(url);
  address.searchParams.delete("outcome");
  history.replaceState(history.state, "", address);
}

export function fragmentTarget() {
  const id = location.hash.slice(1);
  return id ? (document.getElementById(id) ?? document.querySelector(":target")) : null;
}

/** Gives the outcome the focus. If the reader's `place` is elsewhere, it is pinned to the window's top for a while. */
export function showOutcome(place) {
  const outcome = document.getElementById("outcome");
  if (!outcome) return;
  if (!place || outcome.dataset.tone === "bad" || outcome.querySelectorAll(".notice").length > 1) return outcome.focus();
  outcome.prepend(outcome.firstElementChild); // a live region announces only what is put into it
  // Pinned, it would cover a result that stands just below it, such as a new secret.
  if (place.hasAttribute("autofocus") && place.getBoundingClientRect().top + scrollY < innerHeight / 2) scrollTo(0, 0);
  if (outcome.getBoundingClientRect().top >= 0) return;
  outcome.querySelector("details")?.removeAttribute("open");
  outcome.classList.add("pinned");
  if (outcome.dataset.tone !== "warn") setTimeout(() => outcome.classList.remove("pinned"), PINNED_MS);
}

export function localizeTimes(within) {
  const parts = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
  const [thisYear, otherYear] = [parts, { ...parts, year: "numeric" }].map((one) => new Intl.DateTimeFormat(document.documentElement.lang, one));
  for (const time of within.querySelectorAll("time[datetime]")) {
    const moment = new Date(time.dateTime);
    time.textContent = (moment.getFullYear() === new Date().getFullYear() ? thisYear : otherYear).format(moment);
  }
}
