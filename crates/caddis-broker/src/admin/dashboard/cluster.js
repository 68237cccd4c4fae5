// The cluster: its nodes, which of them owns each partition, and the NATS servers behind it.

import { fill, h } from "./dom.js";
import { bytes, count, duration, label, number, sentence } from "./format.js";
import { table } from "./table.js";
import { vitals, watchVitals } from "./vitals.js";
import { badge, card, facts, heading, name, none, notice, since } from "./widgets.js";

const ROLE_TONES = new Map([
  ["owner", "good"],
  ["standby", "info"],
  ["catching_up", "warn"],
  ["lost", "bad"],
]);

const isGone = ({ role }) => role === "stopped" || role === "lost";
const nameOrNone = (text) => (text === null ? none() : name(text));
const entries = (value) => `${number(value)} ${value === 1 ? "entry" : "entries"}`;

function nodeName(node) {
  return [name(node.name), node.name === vitals.cluster.node && h("small", "Serves this page")];
}

function role(node) {
  const heard = isGone(node) && h("small", `heard ${duration(node.last_heard_ms / 1000)} ago`);
  return h("div.state", badge(ROLE_TONES.get(node.role) ?? "plain", label(node.role)), heard);
}

function trouble(node) {
  if (!node.trouble && !node.access_differs) return none();
  return [
    node.trouble && h("div", sentence(node.trouble)),
    node.access_differs && badge("warn", "Access differs"),
  ];
}

// The last figures of a node that has gone would pass for present ones.
const whileHere = (cell) => (node) => (isGone(node) ? none() : cell(node));

const NODE_COLUMNS = [
  ["Node", nodeName, "lead"],
  ["Role", role, "bare"],
  ["Lag", whileHere(({ lag }) => entries(lag)), "figure"],
  ["Relayed clients", whileHere((node) => number(node.relayed_clients)), "figure"],
  ["Version", ({ version }) => name(version)],
  ["NATS server", whileHere(({ server }) => nameOrNone(server))],
  ["Trouble", trouble, "words"],
];

function partition(state, isAlone) {
  const { owner, standbys, epoch, sequence, moved_at: at, moved_because: cause } = state;
  const list = facts();
  list.show([
    ["Node", owner === null ? badge("bad", "No owner") : name(owner)],
    !isAlone && ["Standby", nameOrNone(standbys[0] ?? null)],
    ["Last moved", at && since(at)],
    // It may start with a node's name, which a capital would change.
    ["Why", cause],
    ["Epoch", number(epoch)],
    ["Log position", number(sequence)],
  ]);
  return card(isAlone ? "Owner" : `Owner of partition ${state.number}`, list.element);
}

function aboutEngine({ server, version, leader, replicas, replicas_current: current, ...log }) {
  const tone = current >= replicas ? "good" : current > replicas / 2 ? "warn" : "bad";
  const release = version && h("span.muted", ", version ", version);
  const copies = badge(tone, `${number(current)} of ${number(replicas)} current`);
  if (server === null) return [["Connected to", badge("bad", "No server")]];
  return [
    ["Connected to", [name(server), release]],
    ["Leader", leader === null ? badge("bad", "No leader") : name(leader)],
    ["Replicas", [copies, (log.servers_behind ?? []).map((each) => [", not ", name(each)])]],
    ["Log", `${entries(log.log_entries)}, ${bytes(log.log_bytes)}`],
  ];
}

function warnings(cluster) {
  const odd = cluster.nodes.filter((node) => node.access_differs);
  const names = odd.map((node, index) => [index > 0 && ", ", name(node.name)]);
  const advice = ". Give every node the same logins and rules.";
  return [
    cluster.trouble && notice("bad", "There is trouble.", sentence(cluster.trouble)),
    odd.length > 0 && notice("warn", "Access settings differ.", ["See ", names, advice]),
  ];
}

export function clusterView(_params, signal) {
  const [subtitle, alerts, owners] = [h("span"), h("div.stack"), h("div.stack")];
  const nodes = table((node) => node.name, NODE_COLUMNS);
  const engine = facts();

  watchVitals(signal, () => {
    const { cluster } = vitals;
    if (!cluster) return;
    const present = cluster.nodes.filter((node) => !isGone(node)).length;
    fill(subtitle, name(cluster.name), `, with ${count(present, "node")} running`);
    fill(alerts, warnings(cluster));
    nodes.show(cluster.nodes, h("p.empty", "No node has been heard from."));
    fill(owners, cluster.partitions.map((each, _, all) => partition(each, all.length === 1)));
    engine.show(aboutEngine(cluster.engine));
  });

  return [
    heading("Cluster", subtitle),
    alerts,
    card("Nodes", nodes.element),
    h("div.halves", owners, card("NATS", engine.element)),
  ];
}
