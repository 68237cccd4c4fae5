// Who would get a message, and why the others would not.

import { get } from "./api.js";
import { fill, h } from "./dom.js";
import { label, number, sentence } from "./format.js";
import { QOS, checkbox, field, form, input, select, submitButton } from "./forms.js";
import { table } from "./table.js";
import { badge, card, clientLink, empty, heading, name, none, remember, since } from "./widgets.js";

// These depend on the moment, or on chance, and need no mending.
const PASSING = new Set(["queued", "waits", "evicts", "other_member"]);

function outcomeBadge({ outcome, gets_it }) {
  if (outcome === "publish_refused") return badge("plain", "Publish refused");
  if (outcome === "sent") return badge("good", "Would get it");
  return badge(PASSING.has(outcome) ? "warn" : gets_it ? "good" : "bad", label(outcome));
}

function through({ filters, group }) {
  const all = [...new Set([group, ...filters].filter(Boolean))];
  return all.length ? all.map((filter) => h("div.through", name(filter))) : none();
}

// A shared group with no member to take the message goes by its filter.
const who = ({ client_id: id, group }) => (id === group ? name(id) : clientLink(id));
const why = ({ reason }) => sentence(reason);

const RECEIVERS = [
  ["Client", who, "lead"],
  ["Outcome", outcomeBadge, "bare"],
  ["Through", through],
  ["QoS", ({ qos }) => qos ?? none(), "figure"],
  ["Why", why, "words bare"],
];

const NEAR_MISSES = [
  ["Client", who, "lead"],
  ["Filter", ({ filter }) => name(filter)],
  ["Why it does not match", why, "words bare"],
];

const LATELY = [
  ["Client", ({ client_id: id }) => (id === null ? "Others" : clientLink(id)), "lead"],
  ["What", ({ type }) => badge("warn", label(type)), "bare"],
  ["Last", ({ at }) => since(at), "figure"],
  ["Times", ({ count }) => number(count), "figure"],
  ["Why", ({ cause }) => sentence(cause), "words bare"],
];

function section(title, columns, rows) {
  const list = table((row) => row, columns);
  list.show(rows);
  return rows.length > 0 && card(title, list.element);
}

function verdict({ summary, refusal, receivers, recent, has_retained, truncated }) {
  const isWell = recent.length === 0 && receivers.some((each) => each.gets_it);
  const tone = refusal ? "bad" : isWell ? "good" : "warn";
  const words = h(
    "div",
    h("strong", sentence(summary)),
    refusal && !summary.includes(refusal) && h("p", sentence(refusal)),
    has_retained && h("p", "The topic has a retained message, which new subscribers get."),
    truncated && h("p", "There are more than are listed. Name a subscriber to ask about it."),
  );
  return h(`div.notice.${tone}`, words);
}

export function explainView(params, signal) {
  const text = (key, attributes) => input(key, { value: params.get(key), ...attributes });
  const hint = "Give a topic to see who would get it, and whose filter nearly matches.";
  const status = h("div", { role: "status" });
  const results = h("div.stack", card(null, empty("explain", "Why didn't it arrive?", hint)));

  async function submit(values) {
    const query = Object.fromEntries(Object.entries(values).filter(([, value]) => value));
    remember("explain", query);
    const answer = await get("explain", query).catch((error) => {
      // An old answer would pass for the answer to this question.
      fill(status);
      fill(results);
      throw error;
    });
    if (signal.aborted) return;
    fill(status, verdict(answer));
    fill(
      results,
      section("Subscribers", RECEIVERS, answer.receivers),
      section("Refused or dropped in the last hour", LATELY, answer.recent),
      section("Near misses", NEAR_MISSES, answer.near_misses),
    );
  }

  const fields = [
    h(
      "div.pair",
      field("Topic", text("topic", { required: true, placeholder: "garden/air" })),
      field("Subscriber", text("subscriber", { placeholder: "Any client id" })),
    ),
    h(
      "div.quartet",
      field("Publisher", text("publisher", { placeholder: "The broker" })),
      field("Publisher's user", text("user", { placeholder: "As its session" })),
      field("QoS", select("qos", QOS, params.get("qos") ?? 1)),
      field("Payload bytes", text("size", { type: "number", min: 0, placeholder: "1" })),
    ),
    checkbox("retain", "Retain", { checked: params.get("retain") === "true" }),
  ];
  const question = form(fields, submitButton("Explain"), submit);
  // A form submits only once it is in the page.
  if (params.get("topic")) queueMicrotask(() => question.requestSubmit());

  return [
    heading("Explain", "Try a message against the real routing and rights. Nothing is published."),
    card(null, question),
    status,
    results,
  ];
}
