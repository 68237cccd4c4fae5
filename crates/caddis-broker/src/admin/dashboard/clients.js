// The list of clients.

import { get, poll } from "./api.js";
import { h } from "./dom.js";
import { clip, count, number, sentence } from "./format.js";
import { pager, table } from "./table.js";
import { vitals } from "./vitals.js";
import { card, clientLink, empty, heading, losses, name, none, problemLine } from "./widgets.js";
import { remember, searchBox, segments, since, stateBadge } from "./widgets.js";

const STATES = [["", "All"], ["connected", "Connected"], ["offline", "Offline"], ["gone", "Gone"]];

const WHEN_EMPTY = new Map([
  ["connected", ["No client is connected", "One appears here as soon as it connects."]],
  ["offline", ["No session is offline", "A session that outlasts its connection waits here."]],
  ["gone", ["Nobody has gone lately", "A client that left or was refused is listed for a while."]],
]);

function latest(client) {
  if (client.state === "connected") return ["Connected ", since(client.connected_at)];
  const endings = [client.last_disconnect, client.last_refusal].filter(Boolean);
  const [last] = endings.sort((one, other) => new Date(other.at) - new Date(one.at));
  return last ? [sentence(clip(last.cause, 160)), h("small", since(last.at))] : none();
}

function origin({ user, address, version }) {
  const parts = [user && name(user, 40), address, version && `MQTT ${version}`].filter(Boolean);
  return h("small", parts.map((part, index) => [index > 0 && " · ", part]));
}

const COLUMNS = [
  ["Client", (client) => [clientLink(client.client_id), origin(client)], "lead"],
  ["State", (client) => stateBadge(client.state), "bare"],
  ["Filters", (client) => number(client.subscriptions), "figure"],
  ["Queued", (client) => number(client.queued_messages), "figure"],
  ["Dropped", ({ dropped }) => (dropped === null ? "–" : losses(dropped)), "figure"],
  ["Latest", latest, "words bare"],
];

function whenEmpty(search, state) {
  if (search) return empty("search", "No client matches", "Try fewer letters, or another state.");
  const urls = vitals.overview.listeners.map((url, index) => [index > 0 && " or ", name(url)]);
  const first = ["No clients yet", ["Connect one to ", urls, " and it appears here."]];
  return empty("clients", ...(WHEN_EMPTY.get(state) ?? first));
}

export function clientsView(params, signal) {
  const query = { search: params.get("search"), state: params.get("state") };
  const list = table((client) => client.client_id, COLUMNS);
  const pages = pager(() => refresh());
  const problem = problemLine();
  const refresh = poll(signal, {
    every: 2000,
    load: () => get("clients", { ...query, after: pages.after(), limit: 50 }),
    show({ clients, total, next }) {
      problem.clear();
      list.show(clients, whenEmpty(query.search, query.state));
      pages.show(next, total > 0 && count(total, "client"));
    },
    fail: problem.show,
  });

  const narrow = (key) => (value) => {
    query[key] = value || null;
    remember("clients", query);
    pages.reset();
  };
  const toolbar = h(
    "div.toolbar",
    searchBox("Search clients", query.search, narrow("search")),
    segments("State", STATES, query.state ?? "", narrow("state")),
  );
  return [
    heading("Clients", "Who is connected, whose session waits, and who left and why."),
    card(null, toolbar, problem.element, list.element, pages.element),
  ];
}
