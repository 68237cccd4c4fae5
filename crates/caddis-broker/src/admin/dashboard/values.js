// A message as the page holds it: the start of its payload, or the whole once that is loaded.

import { ApiError, getBytes } from "./api.js";
import { fieldsOf, isJson } from "./json.js";

const MOST_COMPARED_BYTES = 4 * 1024 * 1024;
const NUMBER = /^"?([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(?:[%°][CF]?|[a-z]{1,3})?"?$/i;
const SWITCH = /^"?(?:(true|on|online)|false|off|offline)"?$/i;

/** The bytes that are here. */
export function bytesOf({ all, payload, payload_base64 }) {
  if (all) return all;
  if (typeof payload === "string") return new TextEncoder().encode(payload);
  return Uint8Array.from(atob(payload_base64 ?? ""), (char) => char.charCodeAt(0));
}

function textOf(all) {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(all);
  } catch {
    return null;
  }
}

/**
 * The topic's last long message, whole. That is a newer one than `message` if its `payload_id`
 * differs, or if it has `isNewer`.
 */
export async function loadWhole(message) {
  const { topic, payload_id: id } = message;
  const { all, headers } = await getBytes(id ? "topics/payload" : "retained/payload", { topic });
  const payload_id = Number(headers.get("caddis-payload-id")) || undefined;
  const isSame = id
    ? payload_id === id
    : all.length === message.size && bytesOf(message).every((byte, index) => byte === all[index]);
  const whole = { all, payload: textOf(all), size: all.length, truncated: false, payload_id };
  return { ...message, ...whole, fields: undefined, isNewer: !isSame };
}

/** The same, from what is retained if the broker has let go of what it saw. */
export function loadWholeOrRetained(message) {
  return loadWhole(message).catch((error) => {
    if (!(error instanceof ApiError && error.status === 404)) throw error;
    if (!(message.payload_id && message.retain)) throw error;
    return loadWhole({ ...message, payload_id: undefined });
  });
}

/** A Map of the JSON fields, or null if the payload is not known to be JSON. */
export function fields(message) {
  if (message.fields === undefined) {
    const isUsable = !message.truncated && message.size <= MOST_COMPARED_BYTES;
    message.fields = isUsable && isJson(message.payload) ? fieldsOf(message.payload) : null;
  }
  return message.fields;
}

/** Takes a short unit after it, and on and off as 1 and 0. */
export function numberIn(text) {
  if (typeof text !== "string" || text.length > 40) return undefined;
  const [, digits] = text.trim().match(NUMBER) ?? [];
  if (digits) return Math.abs(digits) < 1e300 ? Number(digits) : undefined;
  const state = text.trim().match(SWITCH);
  return state ? Number(Boolean(state[1])) : undefined;
}

/** Roughly the memory that it takes. */
export const weight = (message) => 400 + 4 * (message.truncated ? 1024 : message.size);
