// Keeping clients out: some of them with a ban, or all of them by draining.

import { get, poll, request } from "./api.js";
import { confirm, toast } from "./dialogs.js";
import { fill, focusNear, h } from "./dom.js";
import { count, duration } from "./format.js";
import { checkbox, field, form, input, select, submitButton } from "./forms.js";
import { table } from "./table.js";
import { vitals, watchVitals } from "./vitals.js";
import { button, card, empty, heading, name, problemLine } from "./widgets.js";

const KINDS = [["client_id", "Client id"], ["user", "User"], ["address", "Address"]];
const TIMES = [[300, "5 minutes"], [3600, "1 hour"], [86400, "1 day"], [604800, "1 week"]];
const EFFECT = "Clients that match are disconnected, and refused until the ban ends.";

const timeField = () => field("For", select("seconds", TIMES, 3600));
const kindOf = (ban) => KINDS.find(([key]) => typeof ban[key] === "string");

async function addBan(kind, value, seconds) {
  await request("POST", "bans", { body: { [kind]: value, seconds: Number(seconds) } });
  toast("Banned ", name(value, 80));
}

/** Offers to ban a client by whatever is known of it. */
export function banDialog({ client_id, user, address }, done) {
  // A ban is of a host, and a Unix socket has none.
  const host = address?.match(/^\[?([0-9a-f.:]+?)\]?:\d+$/i)?.[1];
  const known = { client_id, user, address: host };
  const kinds = KINDS.filter(([key]) => typeof known[key] === "string");
  const options = kinds.map(([key, title]) => [key, `${title}: ${known[key].slice(0, 60)}`]);
  confirm({
    title: "Ban this client?",
    words: EFFECT,
    fields: [field("By", select("kind", options)), timeField()],
    verb: "Ban",
    act: ({ kind, seconds }) => addBan(kind, known[kind], seconds).then(done),
  });
}

function banForm(done) {
  const fields = [
    h("div.pair", field("By", select("kind", KINDS)), timeField()),
    field("Client id, user or address", input("value", { required: true })),
  ];
  return form(fields, submitButton("Ban", "danger"), ({ kind, value, seconds }) => {
    const words = [name(value), ` is banned for ${duration(seconds)}. ${EFFECT}`];
    const act = () => addBan(kind, value, seconds).then(done);
    confirm({ title: "Add this ban?", words, verb: "Ban", act });
  });
}

function drainCard(signal) {
  const fields = [
    h("p.muted", "Disconnects all clients and refuses new ones. MQTT 5 tells them where to go."),
    field("Other server", input("server", { required: true, placeholder: "example.com:1883" })),
    checkbox("permanent", "The move is permanent"),
  ];
  const start = form(fields, submitButton("Drain", "danger"), (body) => {
    const clients = count(vitals.overview.clients_connected, "client");
    const words = [`This sends ${clients} to `, name(body.server), ", and lets none connect."];
    const act = () => request("POST", "drain", { body }).then(vitals.refresh);
    confirm({ title: "Drain the broker?", words, verb: "Drain", act });
  });
  const state = h("p");
  const stop = form(state, submitButton("Stop draining"), async () => {
    await request("DELETE", "drain");
    toast("Clients may connect again.");
    await vitals.refresh();
  });

  watchVitals(signal, () => {
    const { draining } = vitals.overview;
    const focused = document.activeElement;
    start.hidden = Boolean(draining);
    stop.hidden = !draining;
    if (focused.closest("[hidden]")) focusNear(focused);
    const term = draining?.permanent ? " for good." : " for now.";
    fill(state, draining && ["Every client is sent to ", name(draining.server ?? ""), term]);
  });
  return card("Drain", start, stop);
}

export function bansView(_params, signal) {
  const problem = problemLine();
  const lift = ({ id }) => {
    const act = () => request("DELETE", `bans/${id}`).then(refresh);
    const words = "Clients that it kept out can connect again.";
    const ask = () => confirm({ title: "Lift this ban?", words, verb: "Lift", act });
    return button("Lift", ask, "small");
  };
  const list = table((ban) => ban.id, [
    ["Banned", (ban) => name(ban[kindOf(ban)[0]]), "lead"],
    ["By", (ban) => kindOf(ban)[1]],
    ["Ends in", (ban) => duration(ban.expires_in_seconds)],
    ["Action", lift, "figure bare"],
  ]);
  const refresh = poll(signal, {
    every: 2000,
    load: () => get("bans"),
    show({ bans }) {
      problem.clear();
      list.show(bans, empty("bans", "Nobody is banned", "Add a ban below, or on a client's page."));
    },
    fail: problem.show,
  });

  return [
    heading("Bans and drain", "Keep some clients out for a time, or send them all elsewhere."),
    card("Bans in force", problem.element, list.element),
    h("div.halves", card("Add a ban", banForm(refresh)), drainCard(signal)),
  ];
}
