// Forms that call the API, and show its errors at the field they are about.

import { ApiError } from "./api.js";
import { fill, h } from "./dom.js";
import { sentence } from "./format.js";

export const QOS = [[0, "0, at most once"], [1, "1, at least once"], [2, "2, exactly once"]];

const VERBATIM = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };

export function field(title, control, hint) {
  return h("label.field", h("span", title), control, hint && h("small", hint));
}

export const input = (name, attributes) => h("input", { name, ...VERBATIM, ...attributes });
export const textarea = (name, attributes) => h("textarea", { name, ...VERBATIM, ...attributes });

export function select(name, options, chosen) {
  const option = ([value, text]) =>
    h("option", { value, selected: String(value) === String(chosen) }, text);
  return h("select", { name }, options.map(option));
}

export function checkbox(name, title, attributes) {
  return h("label.check", h("input", { type: "checkbox", name, ...attributes }), title);
}

function valueOf(control) {
  if (control.type === "checkbox") return control.checked;
  // An input drops line breaks, which a name that was filled in for the user may have.
  const given = control.getAttribute("value");
  return given?.replace(/[\r\n]/g, "") === control.value ? given : control.value;
}

/** `submit` gets the values by name. */
export function form(children, buttons, submit) {
  const problem = h("p.problem", { role: "alert" });
  const element = h("form.form", { onsubmit }, children, problem, h("div.actions", buttons));

  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy === "true") return;
    const controls = [...element.elements].filter((control) => control.name);
    controls.forEach((control) => (control.ariaInvalid = null));
    fill(problem);
    element.ariaBusy = "true";
    try {
      await submit(Object.fromEntries(controls.map((control) => [control.name, valueOf(control)])));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      const culprit = controls.find((control) => control.name === error.field);
      // The API's words may go on from the field's name, as in "must be 0, 1 or 2".
      const title = culprit?.closest(".field")?.firstChild.textContent ?? error.field;
      const needsTitle = title && !error.message.startsWith(title);
      fill(problem, sentence(needsTitle ? `${title}: ${error.message}` : error.message));
      if (culprit) culprit.ariaInvalid = "true";
      culprit?.focus();
    } finally {
      element.ariaBusy = null;
    }
  }
  return element;
}

export const submitButton = (text, look = "primary") => h(`button.${look}`, text);
