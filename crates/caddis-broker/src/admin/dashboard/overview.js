// The broker at a glance: figures, charts, and counts by cause.

import { chart } from "./chart.js";
import { fill, h, keyed } from "./dom.js";
import { bytes, compact, count, duration, label, number, sentence } from "./format.js";
import { table } from "./table.js";
import { HISTORY_SECONDS, sum, vitals, watchVitals } from "./vitals.js";
import { badge, card, clientLink, facts, heading, losses, name } from "./widgets.js";
import { route, segments } from "./widgets.js";

const SPANS = [[60, "1 min"], [300, "5 min"], [900, "15 min"], [HISTORY_SECONDS, "1 h"]];
let chosenSpan = null;

// Each is a title, the view it leads to, and its figure with a line to go under it.
const TILES = [
  ["Clients", "clients", (o) => [o.clients_connected, `${number(o.sessions_offline)} offline`]],
  ["Messages in", "topics", (o) => [o.messages_received, `${number(o.messages_sent)} out`]],
  ["Retained", "retained", (o) => [o.retained_messages, bytes(o.retained_bytes)]],
  ["Queued", "clients", (o) => [o.queued_messages, `${number(o.inflight_messages)} in flight`]],
  ["Dropped", "events", (o) => [sum(o.drops), count(sum(o.refusals), "refusal")]],
];

const CHARTS = [
  { title: "Messages a second", series: [["messagesIn", "In"], ["messagesOut", "Out"]] },
  {
    title: "Traffic a second",
    series: [["bytesIn", "In"], ["bytesOut", "Out"]],
    format: bytes,
    base: 1024,
  },
  { title: "Clients", series: [["connected", "Connected"], ["offline", "Offline"]] },
  {
    title: "Drops a second",
    series: [["drops", "Dropped"], ["refusals", "Refused"]],
    tones: ["third", "fourth"],
  },
];

function bridgeState({ connected, since: at }) {
  const term = h("small", "for ", duration((Date.now() - new Date(at)) / 1000));
  return h("div.state", connected ? badge("good", "Up") : badge("bad", "Down"), term);
}

const BRIDGE_COLUMNS = [
  ["Bridge", (each) => clientLink(each.client_id, each.name), "lead"],
  ["State", bridgeState, "bare"],
  ["Far broker", ({ url, detail }) => [name(url), h("small", sentence(detail))], "words bare"],
  ["Queued", ({ queued }) => number(queued), "figure"],
  ["Sent", ({ sent }) => number(sent), "figure"],
  ["Received", ({ received }) => number(received), "figure"],
  ["Dropped", ({ dropped }) => losses(dropped), "figure"],
];

function tile([title, view, read]) {
  const [figure, note] = [h("b"), h("small")];
  return {
    element: h("a.card.tile", { href: route(view) }, h("span", title), figure, note),
    show(overview) {
      const [value, words] = read(overview);
      fill(figure, value < 1e7 ? number(value) : compact(value));
      fill(note, words);
    },
  };
}

function causes([title, key, whenEmpty]) {
  const [list, instead] = [h("ul.causes"), h("p.muted", whenEmpty)];
  const showRows = keyed(list, {
    key: ({ kind }) => kind,
    create: ({ kind }) => h("li", h("span", label(kind)), h("b"), h("i")),
    update(row, { times, share }) {
      fill(row.children[1], number(times));
      // The policy forbids style attributes, but not this.
      row.lastChild.style.width = `${100 * share}%`;
    },
  });
  return {
    element: card(title, list, instead),
    show(overview) {
      const total = sum(overview[key]);
      const rows = Object.entries(overview[key]).sort(([, one], [, other]) => other - one);
      showRows(rows.map(([kind, times]) => ({ kind, times, share: times / total })));
      instead.hidden = rows.length > 0;
    },
  };
}

function about(overview) {
  const { memory_used_bytes: used, memory_budget_bytes: budget, storage } = overview;
  return [
    ["Listeners", overview.listeners.map((url) => h("div", name(url)))],
    ["Storage", storage ? `${bytes(storage.bytes)} on disk` : "Memory only"],
    ["Memory", budget ? `${bytes(used)} of a budget of ${bytes(budget)}` : bytes(used)],
    ["Queues", bytes(overview.queued_bytes)],
    ["Subscriptions", number(overview.subscriptions)],
    ["Connections", `${number(overview.connections)} since the start`],
    ["Traffic", `${bytes(overview.bytes_received)} in, ${bytes(overview.bytes_sent)} out`],
  ];
}

export function overviewView(_params, signal) {
  // Until the user chooses, the charts show all that there is.
  const fitting = SPANS.find(([seconds]) => seconds >= vitals.overview.uptime_seconds);
  let span = chosenSpan ?? fitting?.[0] ?? HISTORY_SECONDS;
  const tiles = TILES.map(tile);
  const charts = CHARTS.map((each) => chart({ format: compact, ...each }));
  const lists = [
    ["Drops by cause", "drops", "No message has been dropped."],
    ["Refusals by cause", "refusals", "Nothing has been refused."],
    ["Disconnects by cause", "disconnects", "No client has left."],
  ].map(causes);
  const [subtitle, details] = [h("span"), facts()];
  const bridges = table((each) => each.name, BRIDGE_COLUMNS);
  const bridgesCard = card("Bridges", bridges.element);

  function show() {
    const { overview, samples } = vitals;
    const links = overview.bridges ?? [];
    fill(subtitle, `Caddis ${overview.version}, up for ${duration(overview.uptime_seconds)}`);
    [...tiles, ...lists].forEach((part) => part.show(overview));
    charts.forEach((each) => each.show(samples, span));
    bridges.show(links);
    bridgesCard.hidden = links.length === 0;
    details.show(about(overview));
  }
  watchVitals(signal, show);

  const spans = segments("Time shown", SPANS, span, (seconds) => {
    span = chosenSpan = seconds;
    show();
  });
  const elements = (parts) => parts.map((part) => part.element);
  return [
    heading("Overview", subtitle, spans),
    h("div.tiles", elements(tiles)),
    bridgesCard,
    h("div.halves", elements(charts)),
    h("div.thirds", elements(lists)),
    card("Broker", details.element),
  ];
}
