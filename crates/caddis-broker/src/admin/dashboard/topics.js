// The live tree of topics, with the last value of each.

import { follow, get, renewable } from "./api.js";
import { fill, h } from "./dom.js";
import { bytes, count, number } from "./format.js";
import { payloadViewer } from "./payload.js";
import { filterBox, topicsHeading } from "./retained.js";
import { MOST_ROWS, TopicTree, treeWidget } from "./tree.js";
import { button, card, clientLink, empty, facts, name, problemLine } from "./widgets.js";
import { remember, route, since } from "./widgets.js";

const SEED = { limit: 500, max_payload: 1024 };
const MOST_SEED_PAGES = 10;

function describe({ message, seen, isRetained }) {
  return [
    ["Topic", name(message.topic, 1000)],
    ["Published", message.at ? since(message.at) : "Before you began to watch"],
    typeof message.client_id === "string" && ["By", clientLink(message.client_id)],
    ["Message", `${bytes(message.size)}, QoS ${message.qos}`],
    isRetained && ["Retained", message.retain ? "This message" : "An earlier message"],
    seen > 0 && ["Seen", count(seen, "message")],
  ];
}

function detailCard() {
  const [details, viewer] = [facts(), payloadViewer()];
  const [publish, explain] = [h("a.button", "Publish here"), h("a.button", "Explain")];
  const body = h("div.stack", details.element, viewer.element, h("div.actions", publish, explain));
  const instead = empty(null, "No topic is chosen", "Choose one to see its last message.");
  return {
    element: card("Last message", body, instead),
    show(node) {
      body.hidden = !node?.message;
      instead.hidden = !body.hidden;
      if (body.hidden) return;
      details.show(describe(node));
      viewer.show(node.message);
      publish.href = route("publish", { topic: node.message.topic });
      explain.href = route("explain", { topic: node.message.topic });
    },
  };
}

export function topicsView(params, signal) {
  const [instead, status, problem] = [h("div"), h("footer.pager.muted"), problemLine()];
  const [widget, detail] = [treeWidget(draw), detailCard()];
  const newStream = renewable(signal);
  let filter = params.get("filter") || "#";
  let [tree, missed, isPaused, isSeedCut] = [new TopicTree(), 0, false, false];

  function draw() {
    const { selected, shown } = widget.show(tree);
    detail.show(selected);
    const hint = ["Whatever is published to ", name(filter), " appears here."];
    if (filter === "#") hint.push(" The broker's own topics are under ", name("$SYS/#"), ".");
    fill(instead, shown === 0 && empty("topics", "No messages yet", hint));
    const notes = [
      count(tree.root.topics, "topic"),
      (tree.isFull || isSeedCut) && "there are more: narrow the filter to see them",
      shown === MOST_ROWS && `only the first ${MOST_ROWS} rows are shown`,
      missed > 0 && `${number(missed)} messages were left out`,
    ];
    status.hidden = shown === 0;
    fill(status, notes.filter(Boolean).join(" · "));
  }

  async function seed(stream) {
    const began = performance.now();
    let after = null;
    for (let page = 0; page < MOST_SEED_PAGES; page += 1) {
      const { messages, next } = await get("retained", { filter, after, ...SEED });
      if (stream.aborted) return;
      for (const message of messages) {
        const node = tree.place(message.topic);
        if (!node) continue;
        node.isRetained = true;
        // What this stream has brought is newer. What an earlier one brought may not be.
        const isSame = node.message?.payload_base64 === message.payload_base64;
        if (!(node.heardAt > began) && !isSame) node.message = message;
      }
      after = next;
      if (after === null || tree.isFull) break;
    }
    isSeedCut = after !== null;
    draw();
  }

  function receive(batch) {
    missed += batch.missed;
    for (const message of batch.topics) {
      const node = tree.place(message.topic);
      if (!node) continue;
      const seen = (node.seen ?? 0) + message.count;
      Object.assign(node, { message, seen, heardAt: performance.now() });
      if (message.retain) node.isRetained = message.size > 0;
    }
    draw();
  }

  // The broker gathers only while a stream is open, so none is open unless someone can see it.
  function watch() {
    const stream = newStream();
    if (document.hidden || isPaused) return;
    const open = () => {
      problem.clear();
      seed(stream).catch(problem.show);
    };
    follow(stream, "topics", { filter }, { open, receive, fail: problem.show });
  }

  function setPaused(value) {
    isPaused = value;
    fill(pause, isPaused ? "Resume" : "Pause");
    watch();
  }

  const pause = button("Pause", () => setPaused(!isPaused));
  const box = filterBox(filter, (text) => {
    [filter, tree, missed, isSeedCut] = [text, new TopicTree(), 0, false];
    remember("topics", { filter });
    draw();
    setPaused(false);
  });
  // Ages move on when no message comes.
  const ticker = setInterval(() => document.hidden || draw(), 1000);
  signal.addEventListener("abort", () => clearInterval(ticker));
  document.addEventListener("visibilitychange", watch, { signal });
  detail.show(null);
  watch();

  const toolbar = h("div.toolbar", box, pause);
  const treeCard = card(null, toolbar, problem.element, widget.element, instead, status);
  return [
    topicsHeading("topics", "The last value of each topic, gathered while you watch."),
    h("div.split", treeCard, detail.element),
  ];
}
