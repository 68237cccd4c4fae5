// The parts that views are made of.

import { withQuery } from "./api.js";
import { fill, h, keyed } from "./dom.js";
import { ago, clip, label, number, sentence } from "./format.js";
import { icon } from "./icons.js";

const STATE_TONES = { connected: "good", offline: "warn", gone: "plain" };

/** Names go in the query, since a path would make something else of `..`. */
export const route = (view, query) => withQuery(`#/${view}`, query);

/** Keeps a view's state in the address, for reloading and going back, without rebuilding it. */
export const remember = (view, query) => history.replaceState(null, "", route(view, query));

/** An id, topic or filter, which someone else chose. */
export function name(text, most = 200) {
  return text === "" ? h("span.muted", "(empty)") : h("bdi.name", clip(text, most));
}

export const clientLink = (id, text = id) => h("a", { href: route("client", { id }) }, name(text));
export const losses = (value) => (value ? h("b.bad", number(value)) : "0");
export const badge = (tone, text) => h(`span.badge.${tone}`, text);
export const stateBadge = (state) => badge(STATE_TONES[state], label(state));
export const none = () => h("span.muted", "–");
export const since = (at) => h("time", { datetime: at, title: String(new Date(at)) }, ago(at));

export function button(text, onclick, look) {
  return h(look ? `button.${look}` : "button", { type: "button", onclick }, text);
}

export function heading(title, words, ...actions) {
  const text = h("div", h("h1", title), words && h("p.muted", words));
  return h("header.heading", text, actions.length > 0 && h("div.actions", actions));
}

export function card(title, ...children) {
  return h("section.card", { tabindex: -1 }, title && h("header", h("h2", title)), children);
}

export function notice(tone, title, words, action) {
  return h(`div.notice.${tone}`, h("p", h("strong", title), " ", words), action);
}

export function empty(symbol, title, words) {
  return h("div.empty", symbol && icon(symbol), h("strong", title), h("p", words));
}

/** A place for an error. That the broker is unreachable is said once, above every view. */
export function problemLine() {
  const element = h("p.problem", { role: "alert" });
  const show = (error) => fill(element, error.status !== 0 && sentence(error.message));
  return { element, show, clear: () => fill(element) };
}

/** Terms and their values. Gives a function that sets them, and leaves out rows that are false. */
export function facts() {
  const element = h("dl.facts");
  const show = keyed(element, {
    key: ([term]) => term,
    create: ([term]) => h("div", h("dt", term), h("dd")),
    update: (row, [, value]) => fill(row.lastChild, value ?? none()),
  });
  return { element, show: (rows) => show(rows.filter(Boolean)) };
}

/** One choice of a few, as radio buttons, which bring the keyboard's behaviour with them. */
export function segments(title, options, chosen, onchange) {
  const option = ([value, text]) => {
    const attributes = { type: "radio", name: title, checked: value === chosen };
    return h("label", h("input", { ...attributes, onchange: () => onchange(value) }), text);
  };
  return h("div.segments", { role: "radiogroup", "aria-label": title }, options.map(option));
}

export function searchBox(title, value, onsearch) {
  let timer;
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => input.isConnected && onsearch(input.value), 200);
  };
  const attributes = { type: "search", placeholder: title, "aria-label": title, value, oninput };
  const input = h("input", { ...attributes, spellcheck: "false", autocapitalize: "off" });
  return h("div.search", icon("search"), input);
}
