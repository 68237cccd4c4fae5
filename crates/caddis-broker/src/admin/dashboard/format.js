// Numbers, sizes and times as words.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];

export const number = (value) => whole.format(value);
export const compact = (value) => short.format(Math.round(value * 10) / 10);
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const clip = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => capital(text) + (/[.?!]$/.test(text) ? "" : ".");

/** `queue_full` as "Queue full". */
export const label = (kind) => capital(kind.replaceAll("_", " "));

export const reasonCode = (code) => `0x${code.toString(16).toUpperCase().padStart(2, "0")}`;

export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  const scaled = value / 1024 ** power;
  const digits = power > 0 && scaled < 100 ? 1 : 0;
  return `${Number(scaled.toFixed(digits))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** The largest unit and, from an hour up, the next. */
export function duration(seconds) {
  const index = UNITS.findIndex(([size]) => seconds >= size);
  if (index < 0) return "0 s";
  const [size, unit] = UNITS[index];
  const first = `${Math.floor(seconds / size)} ${unit}`;
  const rest = size >= 3600 ? Math.floor((seconds % size) / UNITS[index + 1][0]) : 0;
  return rest ? `${first} ${rest} ${UNITS[index + 1][1]}` : first;
}

export function ago(at) {
  const seconds = (Date.now() - new Date(at)) / 1000;
  return seconds < 2 ? "just now" : `${duration(seconds)} ago`;
}

export const clock = (at) => new Date(at).toTimeString().slice(0, 8);
