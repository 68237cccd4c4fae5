// What differs between two messages on a topic.

import { h } from "./dom.js";
import { bytes, clip, count } from "./format.js";
import { preview } from "./payload.js";
import { bytesOf, fields } from "./values.js";
import { name } from "./widgets.js";

const MOST_SHOWN = 30;
const CONTEXT = 20;
const MOST_TEXT = 200;

const was = (text) => text && h("del", name(text, MOST_TEXT));
const is = (text) => text && h("ins", name(text, MOST_TEXT));

function ofFields(before, after) {
  const paths = [...new Set([...after.keys(), ...before.keys()])];
  const changed = paths.filter((path) => before.get(path) !== after.get(path));
  // Those that came or went may be a whole list, so they are last.
  const isInBoth = (path) => Number(before.has(path) && after.has(path));
  changed.sort((one, other) => isInBoth(other) - isInBoth(one));
  const row = (path) => {
    const [old, now] = [before.get(path), after.get(path)];
    return h("li", path && [name(path), " "], was(old), old && now && " → ", is(now));
  };
  const rest = changed.length - MOST_SHOWN;
  if (changed.length === 0) return h("p.muted", "No field changed.");
  const more = rest > 0 && h("li.muted", `and ${count(rest, "more field")}`);
  return h("ul.changes", changed.slice(0, MOST_SHOWN).map(row), more);
}

/** How many items the two have in common at their starts. */
function shared(one, other) {
  let length = 0;
  while (length < one.length && one[length] === other[length]) length += 1;
  return length;
}

function ofText(before, after) {
  if (Math.max(before.length, after.length) <= 2 * CONTEXT) {
    return h("p.changes", was(before) || "(empty)", " → ", is(after) || "(empty)");
  }
  const start = shared(before, after);
  const most = Math.min(before.length, after.length) - start;
  let end = 0;
  while (end < most && before.at(-1 - end) === after.at(-1 - end)) end += 1;
  const middle = (text) => text.slice(start, text.length - end);
  const lead = (start > CONTEXT ? "…" : "") + after.slice(Math.max(0, start - CONTEXT), start);
  const tail = clip(after.slice(after.length - end), CONTEXT);
  return h("p.changes", lead && name(lead), was(middle(before)), is(middle(after)), tail && name(tail));
}

export function changes(before, after) {
  if (!before) return h("p.muted", "No earlier message to compare it with.");
  if (before.truncated || after.truncated) {
    const sizes = `from ${bytes(before.size)} to ${bytes(after.size)}`;
    return h("p.muted", `Its size went ${sizes}. Only payloads that are loaded whole are compared.`);
  }
  const [one, other] = [bytesOf(before), bytesOf(after)];
  const same = shared(one, other);
  if (same === one.length && same === other.length) return h("p.muted", "The same as before.");
  if (fields(before) && fields(after)) return ofFields(fields(before), fields(after));
  if (before.payload !== null && after.payload !== null) return ofText(before.payload, after.payload);
  const where = h("small", `The first difference is at byte ${same}.`);
  return h("div.changes", h("del", preview(before)), " → ", h("ins", preview(after)), where);
}
