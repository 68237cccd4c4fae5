// Browsing and deleting retained messages.

import { get, poll, request } from "./api.js";
import { confirm, dialog, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { input } from "./forms.js";
import { payloadViewer, preview } from "./payload.js";
import { pager, table } from "./table.js";
import { button, card, empty, facts, heading, name, problemLine } from "./widgets.js";
import { remember, route } from "./widgets.js";

const PAGE = 50;
const MOST_REQUESTS = 20;
const MOST_SHOWN_BYTES = 65536;

/** The heading that the live tree and this view share. */
export function topicsHeading(current, words) {
  const tab = ([view, title]) =>
    h("a", { href: route(view), "aria-current": view === current && "page" }, title);
  const tabs = [["topics", "Live"], ["retained", "Retained"]].map(tab);
  return heading("Topics", words, h("nav.segments", { "aria-label": "Topics" }, tabs));
}

/** Applies on Enter, since a filter that is half typed is often not a valid one. */
export function filterBox(value, apply) {
  const control = input("filter", { value, placeholder: "#", "aria-label": "Topic filter" });
  const onsubmit = (event) => {
    event.preventDefault();
    apply(control.value || "#");
  };
  return h("form.filter", { onsubmit }, control, h("button", "Filter"));
}

/** The broker looks at only so many topics for each request, so a page may take several. */
async function loadPage(filter, after) {
  const messages = [];
  for (let asked = 1; ; asked += 1) {
    const limit = PAGE - messages.length;
    const page = await get("retained", { filter, after, limit, max_payload: 256 });
    messages.push(...page.messages);
    after = page.next;
    const isDone = after === null || messages.length >= PAGE || asked === MOST_REQUESTS;
    if (isDone) return { ...page, messages };
  }
}

function describe(message) {
  const { content_type, response_topic, correlation_data_base64, expiry_seconds } = message;
  const pair = ([key, value]) => h("div", name(key), ": ", name(value));
  return [
    ["Topic", name(message.topic, 1000)],
    ["Message", `${bytes(message.size)}, QoS ${message.qos}`],
    content_type && ["Content type", name(content_type)],
    response_topic && ["Response topic", name(response_topic)],
    correlation_data_base64 && ["Correlation", [name(correlation_data_base64), " in base64"]],
    expiry_seconds && ["Expires in", duration(expiry_seconds)],
    message.user_properties?.length && ["Properties", message.user_properties.map(pair)],
  ];
}

async function open(topic) {
  const { messages } = await get("retained", { filter: topic, max_payload: MOST_SHOWN_BYTES });
  if (messages.length === 0) return toast("That message is no longer retained.");
  const [details, viewer] = [facts(), payloadViewer()];
  details.show(describe(messages[0]));
  viewer.show(messages[0]);
  dialog("Retained message", (close) =>
    h("div.stack", details.element, viewer.element, h("div.actions", button("Close", close))),
  );
}

export function retainedView(params, signal) {
  let filter = params.get("filter") || "#";
  const problem = problemLine();

  function remove(doomed, title, which) {
    async function act() {
      const { deleted } = await request("DELETE", "retained", { query: { filter: doomed } });
      toast(`Deleted ${count(deleted, "retained message")}.`);
      await refresh();
    }
    const words = [which, name(doomed), " will be gone for good."];
    confirm({ title, words, verb: "Delete", act });
  }
  const removeOne = (topic) => remove(topic, "Delete this message?", "The message retained on ");
  function removeAll() {
    // What is typed may not be applied yet, and the filter before it may be `#`.
    box.requestSubmit();
    remove(filter, "Delete all that match?", "Every message retained under ");
  }

  const opener = ({ topic }) => button(name(topic), () => open(topic).catch(problem.show), "link");
  const remover = ({ topic }) => button("Delete", () => removeOne(topic), "small.danger");
  const list = table((message) => message.topic, [
    ["Topic", opener, "lead"],
    ["Payload", (message) => h("div.value", preview(message)), "words bare"],
    ["Size", ({ size }) => bytes(size), "figure"],
    ["QoS", ({ qos }) => qos, "figure"],
    ["Action", remover, "figure bare"],
  ]);

  function whenEmpty(total, next) {
    if (next !== null) return empty("search", "No match so far", "Next looks further.");
    if (total > 0 && filter !== "#") {
      return empty("search", "No topic matches", "In a filter, + is one level and # is the rest.");
    }
    return empty("topics", "Nothing is retained", "Publish with Retain to keep a last value.");
  }

  const pages = pager(() => refresh());
  const refresh = poll(signal, {
    every: 5000,
    load: () => loadPage(filter, pages.after()),
    show({ messages, total, next }) {
      problem.clear();
      list.show(messages, whenEmpty(total, next));
      pages.show(next, total > 0 && `${count(total, "retained message")} in all`);
    },
    fail(error) {
      problem.show(error);
      if (error.status === 400) list.show([]);
    },
  });

  const box = filterBox(filter, (text) => {
    filter = text;
    remember("retained", { filter });
    pages.reset();
  });
  const toolbar = h("div.toolbar", box, button("Delete all that match", removeAll, "danger"));
  return [
    topicsHeading("retained", "The messages that a new subscriber gets at once."),
    card(null, toolbar, problem.element, list.element, pages.element),
  ];
}
