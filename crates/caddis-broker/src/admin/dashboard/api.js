// Requests, polling and event streams. URLs are relative, so that a proxy may add a path prefix.

const TIMEOUT_MS = 8000;
const RETRY_MS = 2000;
// Two brokers may sit under different prefixes of one origin.
const TOKEN_KEY = `caddis.token ${location.pathname}`;

let token = null;
try {
  token = sessionStorage.getItem(TOKEN_KEY);
} catch {
  // Storage is blocked, so a login lasts as long as the page.
}

export const hasToken = () => token !== null;

export function setToken(value) {
  token = value;
  try {
    if (value === null) sessionStorage.removeItem(TOKEN_KEY);
    else sessionStorage.setItem(TOKEN_KEY, value);
  } catch {
    // As above.
  }
}

/** `status` is 0 if the broker did not answer. */
export class ApiError extends Error {
  constructor(status, words, field) {
    super(words);
    this.status = status;
    this.field = field;
  }
}

const unreachable = () => new ApiError(0, "The broker did not answer.");

/** Leaves out what is null or undefined. An empty string is a value: a client id may be one. */
export function withQuery(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined);
  const pairs = given.map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
  return pairs.length ? `${path}?${pairs.join("&")}` : path;
}

async function send(method, path, { query, body, signal, bearer = token }) {
  const headers = {};
  // A header's characters are bytes.
  const bytes = bearer === null ? null : new TextEncoder().encode(bearer);
  if (bytes) headers.Authorization = `Bearer ${String.fromCharCode(...bytes)}`;
  if (body) headers["Content-Type"] = "application/json";
  const options = { method, headers, signal, body: body && JSON.stringify(body) };
  const response = await fetch(withQuery(`api/v1/${path}`, query), options).catch(() => null);
  if (!response) throw unreachable();
  if (response.ok) return response;

  const { status } = response;
  const problem = await response.json().catch(() => null);
  if (status === 401 && bearer === token) dispatchEvent(new Event("unauthorized"));
  // Without the broker's own words, this is a proxy that cannot reach it.
  if (!problem?.error && status >= 502) throw unreachable();
  const words = problem?.error ?? `The answer was HTTP ${status}.`;
  // A form names the field by its own label.
  const prefix = `${problem?.field}: `;
  const rest = words.startsWith(prefix) ? words.slice(prefix.length) : words;
  throw new ApiError(status, rest, problem?.field);
}

export async function request(method, path, options = {}) {
  // A change may rightly take long, such as deleting a million retained messages.
  const signal = method === "GET" ? AbortSignal.timeout(TIMEOUT_MS) : undefined;
  const response = await send(method, path, { ...options, signal });
  try {
    const text = await response.text();
    return text ? JSON.parse(text) : null;
  } catch {
    throw unreachable();
  }
}

export const get = (path, query) => request("GET", path, { query });

/** A body that is not JSON, however long it takes. */
export async function getBytes(path, query) {
  const response = await send("GET", path, { query });
  const buffer = await response.arrayBuffer().catch(() => null);
  if (!buffer) throw unreachable();
  return { all: new Uint8Array(buffer), headers: response.headers };
}

/**
 * Loads and shows something now, and again after each `every` ms, until `signal` aborts.
 * Gives a function that does so at once, and discards any answer still on its way.
 */
export function poll(signal, { every, load, show, fail, whileHidden = false }) {
  let timer;
  let latest = 0;
  async function refresh() {
    clearTimeout(timer);
    const turn = ++latest;
    if (signal.aborted || (document.hidden && !whileHidden)) return;
    const outcome = await load().then((value) => () => show(value), (error) => () => fail(error));
    if (signal.aborted || turn !== latest) return;
    timer = setTimeout(refresh, every);
    outcome();
  }
  document.addEventListener("visibilitychange", () => document.hidden || refresh(), { signal });
  queueMicrotask(refresh);
  return refresh;
}

async function readEvents(response, signal, receive) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (;;) {
    const { done, value } = await reader.read().catch(() => ({ done: true }));
    if (done || signal.aborted) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) receive(JSON.parse(line.slice(5)));
  }
}

/** Reads server-sent events until `signal` aborts. EventSource could not send the token. */
export async function follow(signal, path, query, { open, receive, fail }) {
  while (!signal.aborted) {
    try {
      const response = await send("GET", path, { query, signal });
      open();
      await readEvents(response, signal, receive);
      throw unreachable();
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof ApiError)) throw error;
      fail(error);
      // Asking again would not mend a bad request.
      if (error.status === 400) return;
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

/** Gives a function that aborts the signal it last gave, and gives another. `outer` aborts all. */
export function renewable(outer) {
  let current;
  outer.addEventListener("abort", () => current?.abort());
  return () => {
    current?.abort();
    current = new AbortController();
    if (outer.aborted) current.abort();
    return current.signal;
  };
}
