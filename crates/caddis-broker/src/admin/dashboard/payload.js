// Shows a payload as text, JSON or hex, loads the rest of a long one, and saves it as a file.

import { fill, h, multiline, plain } from "./dom.js";
import { bytes, clip } from "./format.js";
import { indented, isJson } from "./json.js";
import { bytesOf } from "./values.js";
import { button, problemLine, segments } from "./widgets.js";

const MODES = [["text", "Text"], ["json", "JSON"], ["hex", "Hex"]];
// Eight fit a phone.
const HEX_COLUMNS = 8;
// Past this, an element for each piece would make the page slow.
const MOST_COLOURED = 32 * 1024;
const PART = { text: 2 ** 20, json: 2 ** 20, hex: 2 ** 16 };

const hex = (values) => Array.from(values, (each) => each.toString(16).padStart(2, "0")).join(" ");

function* hexDump(all, first) {
  const printable = (each) => (each >= 32 && each < 127 ? String.fromCharCode(each) : "·");
  for (let start = 0; start < all.length; start += HEX_COLUMNS) {
    const row = all.subarray(start, start + HEX_COLUMNS);
    yield ["muted", (first + start).toString(16).padStart(4, "0")];
    yield ["mark", ` ${hex(row).padEnd(3 * HEX_COLUMNS)}`];
    yield* [["string", Array.from(row, printable).join("")], ["mark", "\n"]];
  }
}

function joined(pieces) {
  let text = "";
  for (const [, piece] of pieces) text += piece;
  return text;
}

const coloured = (pieces) =>
  Array.from(pieces, ([kind, text]) => (kind === "mark" ? new Text(text) : h(`span.${kind}`, text)));

/** In blocks, so that the browser lays out only those in view. */
function uncoloured(text) {
  const blocks = text.match(/[^]{1,8000}[^\n]{0,2000}\n?/gu) ?? [];
  return blocks.map((block) => h("div", new Text(block.replace(/[^\n\t]+/g, plain))));
}

/** How many parts the payload has in this mode, and a function that makes one of them. */
function parts(message, mode) {
  const [all, step] = [bytesOf(message), PART[mode]];
  const isShort = all.length <= MOST_COLOURED;
  if (mode === "hex") {
    const dump = (index) => hexDump(all.subarray(index * step, (index + 1) * step), index * step);
    const part = (index) => (isShort ? coloured(dump(0)) : uncoloured(joined(dump(index))));
    return [Math.ceil(all.length / step), part];
  }
  const raw = message.payload ?? new TextDecoder().decode(all);
  if (isShort) return [1, () => (mode === "json" ? coloured(indented(raw)) : multiline(raw))];
  const text = mode === "json" ? joined(indented(raw)) : raw;
  const part = (index) => uncoloured(text.slice(index * step, (index + 1) * step));
  return [Math.ceil(text.length / step), part];
}

function save(message) {
  const kind = isJson(message.payload) ? "json" : message.payload === null ? "bin" : "txt";
  const href = URL.createObjectURL(new Blob([bytesOf(message)], { type: "application/octet-stream" }));
  const stem = message.topic.slice(-100).replace(/[^\p{L}\p{N}-]+/gu, "_");
  h("a", { href, download: `${stem}.${kind}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** One short line. */
export function preview(message) {
  if (message.size === 0) return h("span.muted", "(empty)");
  if (typeof message.payload === "string") return h("bdi.name", clip(message.payload, 120));
  return h("span.name.muted", hex(bytesOf(message).subarray(0, 16)), message.size > 16 && " …");
}

/**
 * Picks the mode that suits each message, until the user picks one. `load` is given a message that
 * was cut, has the whole shown, and gives it.
 */
export function payloadViewer(load) {
  const [output, note, problem] = [h("pre.payload", { tabindex: 0 }), h("small"), problemLine()];
  let [message, chosen, page, pages, makePart] = [null, null, 0, 1, null];
  const modes = segments("Show as", MODES, null, (mode) => {
    chosen = mode;
    draw();
  });

  async function whole() {
    if (!message.truncated) return message;
    tools.ariaBusy = "true";
    problem.clear();
    try {
      return await load(message);
    } catch (error) {
      problem.show(error);
    } finally {
      tools.ariaBusy = null;
    }
  }
  const loader = button("Load whole", whole, "small");
  const saver = button("Download", () => whole().then((found) => found && save(found)), "small");
  const tools = h("div.actions", modes, loader, saver);

  const place = h("span.muted");
  const turner = (text, step) => button(text, () => turnTo(page + step), "small");
  const pager = h("div.actions", turner("Previous", -1), turner("Next", 1), place);
  function turnTo(index) {
    page = (index + Math.max(1, pages)) % Math.max(1, pages);
    pager.hidden = pages < 2;
    fill(place, `Part ${page + 1} of ${pages}`);
    fill(output, makePart(page));
  }

  function draw() {
    const { payload, size, truncated } = message;
    const isText = typeof payload === "string";
    // Of a start, nobody can tell more than that it looks like JSON.
    const fitsJson = truncated ? isText && /^\s*[{[]\s*["{[\d]/.test(payload) : isJson(payload);
    const mode = chosen ?? (fitsJson ? "json" : isText ? "text" : "hex");
    modes.querySelectorAll("input")[MODES.findIndex(([each]) => each === mode)].checked = true;
    // A string that was cut has no end to go by.
    const shown = truncated && fitsJson && mode === "json" ? closeString(message) : message;
    [pages, makePart] = parts(shown, mode === "json" && !fitsJson ? "text" : mode);
    turnTo(page < pages ? page : 0);
    loader.hidden = !truncated;
    fill(
      note,
      size === 0 && "The payload is empty. ",
      truncated && `The first ${bytes(bytesOf(message).length)} of ${bytes(size)}. `,
      mode === "json" && !fitsJson && !truncated && "Not JSON, so shown as text. ",
      mode !== "hex" && !isText && "Not UTF-8: hex shows the true bytes.",
    );
  }

  return {
    element: h("div.viewer", tools, problem.element, output, pager, note),
    show(next) {
      if (next === message) return;
      if (next.topic !== message?.topic) page = 0;
      message = next;
      problem.clear();
      draw();
    },
  };
}

function closeString(message) {
  const bare = message.payload.replace(/\\.?/gs, "");
  const isOpen = bare.split('"').length % 2 === 0;
  return isOpen ? { ...message, payload: `${message.payload.replace(/\\+$/, "")}…"` } : message;
}
