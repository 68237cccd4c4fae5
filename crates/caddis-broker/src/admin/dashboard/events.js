// The live log of events: of the whole broker, or of one client with its packets.

import { follow, renewable } from "./api.js";
import { fill, h, keyed } from "./dom.js";
import { bytes, capital, clip, clock, count, label, number, reasonCode } from "./format.js";
import { checkbox } from "./forms.js";
import { badge, button, card, clientLink, empty, heading, name, problemLine } from "./widgets.js";
import { searchBox, segments } from "./widgets.js";

const MOST_KEPT = 500;
const DRAW_MS = 200;

const TYPES = new Map([
  ["connected", ["good", "Connected"]],
  ["disconnected", ["warn", "Disconnected"]],
  ["connection_refused", ["bad", "Turned away"]],
  ["refused", ["bad", "Refused"]],
  ["dropped", ["bad", "Dropped"]],
  ["bridge_up", ["good", "Bridge up"]],
  ["bridge_down", ["bad", "Bridge down"]],
  ["lost", ["warn", "Events lost"]],
]);

const GROUPS = [
  [null, "All"],
  [["connected", "disconnected", "connection_refused", "bridge_up", "bridge_down"], "Connections"],
  [["connection_refused", "refused", "dropped", "bridge_down"], "Problems"],
];

function packetDetails({ direction, size, fields }) {
  const gist = fields.filter(([term]) => /^(topic|payload|reason)/i.test(term)).slice(0, 3);
  const summary = h(
    "summary",
    `${direction === "in" ? "From" : "To"} the client, ${bytes(size)}`,
    gist.map(([, meaning]) => [" · ", name(meaning, 60)]),
  );
  const row = ([term, meaning]) => h("div", h("dt", term), h("dd", name(meaning, 2000)));
  return h("details", summary, h("dl.facts", fields.map(row)));
}

function story(event, showsClient) {
  const notes = [
    event.count > 1 && event.type !== "lost" && h("b", `${number(event.count)} times`),
    event.topic && name(event.topic),
    event.address,
    Number.isInteger(event.code) && `code ${reasonCode(event.code)}`,
  ].filter(Boolean);
  return [
    showsClient && typeof event.client_id === "string" && [clientLink(event.client_id), " "],
    h("span", capital(clip(event.cause ?? "", 600))),
    notes.length > 0 && h("small", notes.map((note, index) => [index > 0 && " · ", note])),
  ];
}

function eventRow(event, showsClient) {
  const { packet, at, type } = event;
  const [tone, title] = packet
    ? ["info", `${packet.direction === "in" ? "↑" : "↓"} ${packet.type}`]
    : (TYPES.get(type) ?? ["plain", label(type)]);
  return h(
    "li",
    h("time", { datetime: at, title: at }, clock(at)),
    badge(tone, title),
    h("div", packet ? packetDetails(packet) : story(event, showsClient)),
  );
}

/** Without `clientId`, of every client. */
export function eventLog(signal, clientId) {
  const isOfAll = clientId === undefined;
  const [list, instead, problem] = [h("ol.events"), h("div"), problemLine()];
  const newStream = renewable(signal);
  const showRows = keyed(list, { key: (each) => each, create: (each) => eventRow(each, isOfAll) });
  let events = [];
  // While paused: the events as they were, and how many have come since.
  let [frozen, waiting] = [null, 0];
  let [search, types, timer] = ["", null, null];

  function isWanted(event) {
    const { client_id, topic, cause, address, packet } = event;
    const texts = [client_id, topic, cause, address, packet?.type, packet?.fields].flat(2);
    const isFound = !search || texts.some((text) => text?.toLowerCase().includes(search));
    // A loss may hide events of any kind.
    return event.type === "lost" || (isFound && (!types || types.includes(event.type)));
  }

  function draw() {
    timer = null;
    const all = frozen ?? events;
    const wanted = all.filter(isWanted).reverse();
    showRows(wanted);
    const hint = "Connections, subscriptions, refusals and drops appear here as they happen.";
    const words = all.length
      ? ["No event matches", `The search covers the latest ${count(all.length, "event")}.`]
      : ["Nothing has happened yet", hint];
    fill(instead, wanted.length === 0 && empty("events", ...words));
    fill(pause, frozen ? ["Resume", waiting > 0 && ` (${number(waiting)} new)`] : "Pause");
  }

  function drawSoon() {
    timer ??= setTimeout(draw, DRAW_MS);
  }

  function listen(packets) {
    list.ariaBusy = "true";
    follow(newStream(), "events", { client_id: clientId, packets: packets || null, recent: 200 }, {
      open() {
        // The replay brings them again.
        events = [];
        list.ariaBusy = null;
        problem.clear();
        drawSoon();
      },
      receive(event) {
        if (events.push(event) > MOST_KEPT) events.shift();
        waiting += 1;
        drawSoon();
      },
      fail: problem.show,
    });
  }

  const pause = button("Pause", () => {
    [frozen, waiting] = [frozen ? null : [...events], 0];
    draw();
  });
  const find = searchBox("Search events", null, (text) => {
    search = text.toLowerCase();
    draw();
  });
  const choice = isOfAll
    ? segments("Kind", GROUPS, null, (group) => {
        types = group;
        draw();
      })
    : checkbox("packets", "Show packets", { onchange: (event) => listen(event.target.checked) });
  listen(false);

  const toolbar = h("div.toolbar", find, choice, pause);
  return card(!isOfAll && "Events", toolbar, problem.element, list, instead);
}

export function eventsView(_params, signal) {
  return [heading("Events", "What happened and why, newest first."), eventLog(signal)];
}
