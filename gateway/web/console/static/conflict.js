// Shows what somebody else changed while a form was open.

import { describeFields, formsOf } from "./typing.js";

export const describeForms = (page) => new Map([...formsOf(page)].map(([name, form]) => [name, describeFields(form)]));

/** Lists, at the top of the form, each field of the page whose saved value differs from the one in `before`. */
export function showConflict(form, before) {
  const box = document.getElementById("conflict").content.firstElementChild.cloneNode(true);
  const table = box.querySelector("tbody");
  for (const [name, fields] of describeForms(document)) {
    const earlier = before.get(name);
    for (const key of earlier ? new Set([...earlier.keys(), ...fields.keys()]) : []) {
      const [was, now] = [earlier.get(key), fields.get(key)];
      if ((was?.sent ?? "") === (now?.sent ?? "")) continue;
      const row = table.insertRow();
      for (const text of [(now ?? was).label, was?.sent, now?.sent, now?.present]) row.insertCell().textContent = text || "—";
    }
  }
  const hasFields = form.querySelector("input:not([type=hidden]), select, textarea");
  const unfit = hasFields ? "[data-no-typing]" : "[data-elsewhere], [data-merged], [data-discard]";
  for (const part of box.querySelectorAll(`${unfit}, ${table.rows.length ? "[data-elsewhere]" : "[data-here]"}`)) part.remove();
  form.prepend(box);
  for (let fold = form.closest("details"); fold; fold = fold.parentElement.closest("details")) fold.open = true;
}
