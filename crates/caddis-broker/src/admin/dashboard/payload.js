// Shows a payload as text, JSON or hex.

import { fill, h, multiline } from "./dom.js";
import { bytes, clip } from "./format.js";
import { segments } from "./widgets.js";

const MODES = [["text", "Text"], ["json", "JSON"], ["hex", "Hex"]];
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"\s*:?|\{\s*\}|\[\s*\]|[{}[\],]|[^\s{}[\],]+/g;
const MOST_INDENTS = 20;
// Eight fit a phone.
const HEX_COLUMNS = 8;

function bytesOf({ payload, payload_base64 }) {
  if (typeof payload === "string") return new TextEncoder().encode(payload);
  return Uint8Array.from(atob(payload_base64 ?? ""), (char) => char.charCodeAt(0));
}

const hex = (values) => Array.from(values, (each) => each.toString(16).padStart(2, "0")).join(" ");

function isJson(text) {
  try {
    JSON.parse(text ?? "");
    return true;
  } catch {
    return false;
  }
}

/** Works on the text, since parsing would round large numbers and drop repeated keys. */
function asJson(text) {
  let depth = 0;
  const newLine = () => new Text(`\n${"  ".repeat(Math.min(depth, MOST_INDENTS))}`);
  return text.match(JSON_TOKEN).map((token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") {
      depth -= 1;
      return [newLine(), token];
    }
    if (/^[{[,]$/.test(token)) return [token, newLine()];
    if (/^[{[]/.test(token)) return token.replace(/\s/g, "");
    if (token.endsWith(":")) return [h("span.key", token.slice(0, -1).trimEnd()), ": "];
    return h(token.startsWith('"') ? "span.string" : "span.literal", token.trimEnd());
  });
}

function asHex(all) {
  const printable = (each) => (each >= 32 && each < 127 ? String.fromCharCode(each) : "·");
  const lines = [];
  for (let start = 0; start < all.length; start += HEX_COLUMNS) {
    const row = all.subarray(start, start + HEX_COLUMNS);
    const offset = h("span.muted", start.toString(16).padStart(4, "0"));
    const letters = h("span.string", Array.from(row, printable).join(""));
    lines.push([offset, ` ${hex(row).padEnd(3 * HEX_COLUMNS)}`, letters, new Text("\n")]);
  }
  return lines;
}

/** One short line. */
export function preview(message) {
  if (message.size === 0) return h("span.muted", "(empty)");
  if (typeof message.payload === "string") return h("bdi.name", clip(message.payload, 120));
  return h("span.name.muted", hex(bytesOf(message).subarray(0, 16)), message.size > 16 && " …");
}

/** Picks the mode that suits each message, until the user picks one. */
export function payloadViewer() {
  const [output, note] = [h("pre.payload", { tabindex: 0 }), h("small")];
  let [message, chosen] = [null, null];
  const modes = segments("Show as", MODES, null, (mode) => {
    chosen = mode;
    draw();
  });

  function draw() {
    const { payload, size, truncated } = message;
    const all = bytesOf(message);
    const [isText, fitsJson] = [typeof payload === "string", isJson(payload)];
    const mode = chosen ?? (fitsJson ? "json" : isText ? "text" : "hex");
    modes.querySelectorAll("input")[MODES.findIndex(([each]) => each === mode)].checked = true;
    if (mode === "hex") fill(output, asHex(all));
    else if (mode === "json" && fitsJson) fill(output, asJson(payload));
    else fill(output, multiline(payload ?? new TextDecoder().decode(all)));
    fill(
      note,
      size === 0 && "The payload is empty. ",
      truncated && `The first ${bytes(all.length)} of ${bytes(size)}. `,
      mode === "json" && !fitsJson && "Not JSON, so shown as text. ",
      mode !== "hex" && !isText && "Not UTF-8: hex shows the true bytes.",
    );
  }

  return {
    element: h("div.viewer", modes, output, note),
    show(next) {
      if (next === message) return;
      message = next;
      draw();
    },
  };
}
