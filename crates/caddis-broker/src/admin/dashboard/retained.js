// Browsing and deleting retained messages.

import { get, poll, request } from "./api.js";
import { confirm, dialog, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { checkbox, input } from "./forms.js";
import { payloadViewer, preview } from "./payload.js";
import { pager, table } from "./table.js";
import { loadWhole } from "./values.js";
import { button, card, empty, facts, heading, name, problemLine } from "./widgets.js";
import { remember, route, searchBox } from "./widgets.js";

const PAGE = 50;
const MOST_REQUESTS = 20;
// A longer payload is loaded when it is asked for.
const MOST_SHOWN_BYTES = 1024 * 1024;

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
async function loadPage(query, after) {
  const messages = [];
  for (let asked = 1; ; asked += 1) {
    const limit = PAGE - messages.length;
    const page = await get("retained", { ...query, after, limit, max_payload: 256 });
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
  const [details, viewer] = [facts(), payloadViewer((cut) => loadWhole(cut).then(show))];
  function show(message) {
    details.show(describe(message));
    viewer.show(message);
    return message;
  }
  show(messages[0]);
  dialog("Retained message", (close) =>
    h("div.stack", details.element, viewer.element, h("div.actions", button("Close", close))),
  ).classList.add("wide");
}

/** Of the message on `topic`, or else of all under `filter` that have `search` in their topics. */
export function confirmDeletion({ topic, filter = topic, search }, done) {
  async function act({ notify }) {
    const { deleted } = await request("DELETE", "retained", { query: { filter, search, notify } });
    dispatchEvent(new CustomEvent("retaineddeleted", { detail: { filter, search } }));
    toast(`Deleted ${count(deleted, "retained message")}.`);
    await done();
  }
  const which = topic ? "The message retained on " : "Every message retained under ";
  const narrowed = search ? [" with ", name(search), " in its topic"] : null;
  const hint = "They get an empty message. That is how Home Assistant forgets an entity.";
  confirm({
    title: topic ? "Delete this message?" : "Delete all that match?",
    words: [which, name(filter), narrowed, " will be gone for good."],
    fields: checkbox("notify", h("span", "Tell subscribers", h("small", hint))),
    verb: "Delete",
    act,
  });
}

export function retainedView(params, signal) {
  let [filter, search] = [params.get("filter") || "#", params.get("search") || null];
  const problem = problemLine();

  const removeOne = (topic) => confirmDeletion({ topic }, refresh);
  function removeAll() {
    // What is typed may not be applied yet, and what was there before may match everything.
    search = finder.querySelector("input").value || null;
    box.requestSubmit();
    confirmDeletion({ filter, search }, refresh);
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
    if (total > 0 && search) return empty("search", "No topic has this text", "Try less of it.");
    if (total > 0 && filter !== "#") {
      return empty("search", "No topic matches", "In a filter, + is one level and # is the rest.");
    }
    return empty("topics", "Nothing is retained", "Publish with Retain to keep a last value.");
  }

  const pages = pager(() => refresh());
  const refresh = poll(signal, {
    every: 5000,
    load: () => loadPage({ filter, search }, pages.after()),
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

  function narrow(...wanted) {
    [filter, search] = wanted;
    remember("retained", { filter, search });
    pages.reset();
  }
  const finder = searchBox("Search topics", search, (text) => narrow(filter, text || null));
  const box = filterBox(filter, (text) => narrow(text, search));
  const toolbar = h("div.toolbar", finder, box, button("Delete all that match", removeAll, "danger"));
  return [
    topicsHeading("retained", "The messages that a new subscriber gets at once."),
    card(null, toolbar, problem.element, list.element, pages.element),
  ];
}
