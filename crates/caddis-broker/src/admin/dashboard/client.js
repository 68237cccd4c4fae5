// One client: its session, subscriptions and events, and what can be done to it.

import { get, poll, request } from "./api.js";
import { banDialog } from "./bans.js";
import { confirm, toast } from "./dialogs.js";
import { fill, focusNear, h } from "./dom.js";
import { eventLog } from "./events.js";
import { bytes, count, duration, number, reasonCode, sentence } from "./format.js";
import { preview } from "./payload.js";
import { publishForm } from "./publish.js";
import { pager, table } from "./table.js";
import { badge, button, card, empty, facts, heading, name, problemLine } from "./widgets.js";
import { route, since, stateBadge } from "./widgets.js";

// A session of MQTT 3, or one whose interval is the largest there is, never expires.
const expiry = (seconds) => (seconds === null ? "Never" : `In ${duration(seconds)}`);

function ending({ at, cause, code }) {
  return [sentence(cause), h("small", since(at), code !== null && ` · code ${reasonCode(code)}`)];
}

const keepAlive = (seconds) => (seconds ? `${number(seconds)} s` : "None, so it is never timed out");

function will(message) {
  const { topic, qos, retain, size, delay_seconds: delay } = message;
  const terms = [bytes(size), `QoS ${qos}`, retain && "retained", delay && `after ${number(delay)} s`];
  return [h("div", name(topic)), h("div", preview(message)), h("small", terms.filter(Boolean).join(" · "))];
}

function describe(client) {
  const hasSession = client.state !== "gone";
  const queued = `${count(client.queued_messages, "message")}, ${bytes(client.queued_bytes)}`;
  return [
    ["User", client.user === null ? null : name(client.user)],
    ["Address", client.address && name(client.address)],
    ["Protocol", client.version && `MQTT ${client.version}`],
    client.state === "connected" && ["Connected", since(client.connected_at)],
    client.keep_alive_seconds !== null && ["Keepalive", keepAlive(client.keep_alive_seconds)],
    client.state === "connected" && ["Will", client.will ? will(client.will) : "None"],
    client.state === "offline" && ["Expires", expiry(client.expires_in_seconds)],
    hasSession && ["Queued", queued],
    hasSession && ["In flight", number(client.inflight)],
    hasSession && ["Dropped", number(client.dropped)],
    client.last_disconnect && ["Last disconnect", ending(client.last_disconnect)],
    client.last_refusal && ["Last refusal", ending(client.last_refusal)],
  ];
}

/** A topic that the filter matches. */
function topicFor(filter) {
  return filter.replace(/^\$share\/[^/]+\//, "").replace(/[+#]/g, "test");
}

function options({ no_local, retain_as_published, identifier }) {
  const set = [no_local && "No Local", retain_as_published && "Retain As Published"];
  return [...set, identifier && `Id ${identifier}`].map((text) => text && badge("plain", text));
}

function subscriptions(id, signal, publisher) {
  const use = ({ filter }) =>
    button("Use topic", () => publisher.aimAt(topicFor(filter)), "small");
  const list = table((each) => each.filter, [
    ["Filter", (each) => [name(each.filter), " ", options(each)], "lead"],
    ["QoS", (each) => each.qos, "figure"],
    ["Publish", use, "figure bare"],
  ]);
  const pages = pager(() => refresh());
  const problem = problemLine();
  const refresh = poll(signal, {
    every: 2000,
    load: () => get("subscriptions", { client_id: id, after: pages.after(), limit: 20 }),
    show({ subscriptions: found, next }) {
      problem.clear();
      list.show(found, empty(null, "No subscriptions", "No message can reach this client."));
      pages.show(next);
      if (found.length) publisher.suggest(topicFor(found[0].filter));
    },
    fail: (error) => (error.status === 404 ? list.show([]) : problem.show(error)),
  });
  return card("Subscriptions", problem.element, list.element, pages.element);
}

export function clientView(params, signal) {
  const id = params.get("id") ?? "";
  const [state, details, problem, unknown] = [h("span"), facts(), problemLine(), h("div")];
  const publisher = publishForm({ subscriber: id });
  let client = null;

  const action = ({ method, path, done, ...question }) => {
    const act = async () => {
      await request(method, path, { query: { id } });
      toast(done);
      refresh();
    };
    return button(question.verb, () => confirm({ ...question, act }), "danger");
  };
  const disconnect = action({
    verb: "Disconnect",
    title: "Disconnect this client?",
    words: [name(id), " loses its connection, and is free to connect again."],
    method: "POST",
    path: "clients/-/disconnect",
    done: "Disconnected.",
  });
  const remove = action({
    verb: "Delete session",
    title: "Delete this session?",
    words: [name(id), " loses its connection, subscriptions and queued messages for good."],
    method: "DELETE",
    path: "clients/-",
    done: "Session deleted.",
  });
  const ban = button("Ban", () => banDialog(client ?? { client_id: id }, refresh), "danger");
  disconnect.hidden = remove.hidden = true;

  function show(found) {
    client = found;
    problem.clear();
    fill(state, client ? stateBadge(client.state) : badge("plain", "Unknown"));
    details.show(client ? describe(client) : []);
    const words = "It has no session, and has not been here lately. It appears if it connects.";
    fill(unknown, !client && empty(null, "The broker does not know this client", words));
    const focused = document.activeElement;
    disconnect.hidden = client?.state !== "connected";
    remove.hidden = !client || client.state === "gone";
    if (focused.hidden) focusNear(focused);
  }
  const refresh = poll(signal, {
    every: 1000,
    load: () => get("clients/-", { id }),
    show,
    fail: (error) => (error.status === 404 ? show(null) : problem.show(error)),
  });

  const explain = h("a.button", { href: route("explain", { subscriber: id }) }, "Explain");
  return [
    h("a.back", { href: route("clients") }, "← Clients"),
    heading([name(id, 1000), " ", state], null, explain, disconnect, remove, ban),
    h(
      "div.halves",
      h(
        "div.stack",
        card("Session", problem.element, details.element, unknown),
        subscriptions(id, signal, publisher),
      ),
      card("Publish to it", publisher.element),
    ),
    eventLog(signal, id),
  ];
}
