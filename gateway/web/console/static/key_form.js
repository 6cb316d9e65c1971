// Shows in a key's empty fields the limits that hold for the person who is chosen.

const choice = document.querySelector("select[data-placeholders]");
const placeholders = JSON.parse(choice.dataset.placeholders);

choice.addEventListener("change", () => {
  for (const [name, text] of Object.entries(placeholders[choice.value])) choice.form.elements[name].placeholder = text;
});
