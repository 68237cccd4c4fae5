// One topic of the live tree: a message, what it changed, a plot, and the values before it.

import { changes } from "./changes.js";
import { fill, h, keyed } from "./dom.js";
import { bytes, clock, count } from "./format.js";
import { payloadViewer, preview } from "./payload.js";
import { valuePlot } from "./plot.js";
import { confirmDeletion } from "./retained.js";
import { loadWholeOrRetained } from "./values.js";
import { button, card, clientLink, empty, facts, name, route, since } from "./widgets.js";

const MOST_LISTED = 50;
// Up to this size, the topic in view is loaded whole without being asked for.
const MOST_LOADED_BYTES = 1024 * 1024;
const BYTES_A_MILLISECOND = 500;

function describe({ seen, isRetained, message: last }, message) {
  const retained = message === last && message.retain ? "This message" : "Another message";
  return [
    ["Topic", name(message.topic, 1000)],
    ["Published", message.at ? since(message.at) : "Before you began to watch"],
    typeof message.client_id === "string" && ["By", clientLink(message.client_id)],
    ["Message", `${bytes(message.size)}, QoS ${message.qos}`],
    isRetained && ["Retained", retained],
    seen > 0 && ["Seen", count(seen, "message")],
  ];
}

/** `redraw` has it shown again. */
export function topicDetail(redraw) {
  // `picked` is an earlier value that the user is looking at, and `before` the one it followed.
  let [live, node, picked, before, compared, isLoading] = [null, null, null, null, [], false];
  const [asked, failed] = [new WeakSet(), new WeakSet()];

  async function load(message) {
    const [owner, topic] = [live, node];
    const whole = await loadWholeOrRetained(message);
    owner.complete(topic, message, whole);
    if (picked === message) picked = whole;
    redraw();
    return whole;
  }

  function loadIfSmall(message) {
    if (!message.truncated || message.size > MOST_LOADED_BYTES) return;
    if (isLoading || asked.has(message)) return;
    asked.add(message);
    isLoading = true;
    // After a failure the button says what is wrong.
    // Resting keeps a topic that is both long and busy from hogging the page.
    const rest = () => setTimeout(() => {
      isLoading = false;
      redraw();
    }, message.size / BYTES_A_MILLISECOND);
    load(message).catch(() => failed.add(message)).finally(rest);
  }

  function pick(message) {
    picked = message === node.message ? null : message;
    before = node.values[node.values.indexOf(message) - 1];
    redraw();
  }

  const [details, viewer, plot, difference] = [facts(), payloadViewer(load), valuePlot(), h("div")];
  const [publish, explain] = [h("a.button", "Publish here"), h("a.button", "Explain")];
  const remove = button("Delete retained", () => {
    const topic = node;
    confirmDeletion({ topic: topic.message.topic }, () => {
      topic.isRetained = false;
      redraw();
    });
  }, "danger");
  const latest = button("Show the latest", () => pick(node.message), "small");
  const title = h("h2");
  const body = h("div.stack", details.element, viewer.element, h("div.actions", publish, explain, remove));
  const instead = empty(null, "No topic is chosen", "Choose one to see its messages.");

  const list = h("div.recent");
  const showRows = keyed(list, {
    key: (message) => message,
    create: (message) => {
      const time = h("time", message.at ? clock(message.at) : "retained");
      return button([time, h("span.value", preview(message))], () => pick(message), "link");
    },
    update: (row, message) => (row.ariaCurrent = message === (picked ?? node.message) ? "true" : null),
  });
  const cards = [card("What changed", difference), card("Recent values", list)];

  return {
    element: h("div.stack.topic", card(null, h("header", title, latest), body, instead), plot.element, cards),
    show(topics, chosen) {
      chosen = chosen?.message ? chosen : null;
      if (chosen !== node) {
        if (node) node.isInView = false;
        [node, picked] = [chosen, null];
      }
      live = topics;
      [body, ...cards].forEach((part) => (part.hidden = !node));
      [instead.hidden, latest.hidden] = [Boolean(node), !picked];
      fill(title, picked ? "An earlier message" : "Last message");
      plot.show(node);
      if (!node) return;

      node.isInView = true;
      // While the latest is being loaded, the one before stays, so that nothing flickers.
      const isReady = (it) => !it.truncated || it.size > MOST_LOADED_BYTES || failed.has(it);
      const ready = node.values.filter(isReady);
      const message = picked ?? ready.at(-1) ?? node.message;
      const pair = [picked ? before : ready.at(-2), message];
      details.show(describe(node, message));
      viewer.show(message);
      if (pair.some((each, index) => each !== compared[index])) fill(difference, changes(...pair));
      compared = pair;
      showRows(node.values.slice(-MOST_LISTED).reverse());
      remove.hidden = !node.isRetained;
      publish.href = route("publish", { topic: message.topic });
      explain.href = route("explain", { topic: message.topic });
      loadIfSmall(node.message);
    },
  };
}
