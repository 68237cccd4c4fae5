// Confirmations and passing messages.

import { h } from "./dom.js";
import { form, submitButton } from "./forms.js";
import { button } from "./widgets.js";

const TOAST_MS = 4000;

export function toast(...words) {
  const element = h("p.toast", words);
  document.getElementById("toasts").replaceChildren(element);
  setTimeout(() => element.remove(), TOAST_MS);
}

/** `content` gets a function that closes the dialog. */
export function dialog(title, content) {
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() });
  element.append(h("h2", title), content(() => element.close()));
  document.body.append(element);
  element.showModal();
  return element;
}

/** Asks before `act`, and stays open to show its error. Enter alone does not confirm. */
export function confirm({ title, words, fields, verb, act }) {
  dialog(title, (close) => {
    const cancel = button("Cancel", close);
    cancel.autofocus = true;
    const buttons = [cancel, submitButton(verb, "danger.primary")];
    return form([h("p", words), fields], buttons, (values) => act(values).then(close));
  });
}
