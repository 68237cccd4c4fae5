// The live tree of topics, with the last value of each.

import { renewable } from "./api.js";
import { fill, h } from "./dom.js";
import { clock, count, number } from "./format.js";
import { LiveTopics } from "./live.js";
import { filterBox, topicsHeading } from "./retained.js";
import { topicDetail } from "./topic.js";
import { MOST_ROWS, treeWidget } from "./tree.js";
import { button, card, empty, name, problemLine, remember, searchBox } from "./widgets.js";

// Watching costs the broker something, so it ends when nobody has looked for this long.
const UNSEEN_MS = 15 * 60 * 1000;
const newStream = renewable(new AbortController().signal);

// These outlast the view, so that its values are still there after a look at another, or at another tab.
let [all, isWatching, stopTimer, chosenPath, view] = [null, false, null, null, null];

function stopWatching() {
  newStream();
  view?.stopSearch();
  isWatching = false;
}

addEventListener("retaineddeleted", ({ detail }) => all?.noteDeletion(detail));

export function forgetTopics() {
  stopWatching();
  all = chosenPath = null;
}

/** `isSeen` is whether the view is on the screen now. */
function keepWatching(isSeen) {
  clearTimeout(stopTimer);
  if (!isSeen) stopTimer = setTimeout(stopWatching, UNSEEN_MS);
  if (isWatching || !all) return;
  isWatching = true;
  const problem = { show: (error) => view?.problem.show(error), clear: () => view?.problem.clear() };
  all.watch(newStream(), () => view?.draw(), problem);
}

function useFilter(filter) {
  // The same filter again is tried afresh only if it has brought nothing, as a wrong one has.
  if (all?.query.filter === filter && all.tree.root.topics > 0) return;
  stopWatching();
  all = new LiveTopics({ filter });
}

function whenEmpty({ filter, search }) {
  if (search) return empty("search", "No topic has this text", "One that has appears when it gets a message.");
  const hint = ["Whatever is published to ", name(filter), " appears here."];
  if (filter === "#") hint.push(" The broker's own topics are under ", name("$SYS/#"), ".");
  return empty("topics", "No messages yet", hint);
}

export function topicsView(params, signal) {
  const [instead, status, problem] = [h("div"), h("footer.pager.muted"), problemLine()];
  const [widget, detail] = [treeWidget(draw, chosenPath), topicDetail(draw)];
  const newSearch = renewable(signal);
  let filter = params.get("filter") || all?.query.filter || "#";
  // If the whole tree has left topics out, a search has a tree and a stream of its own.
  let [search, found, isPaused] = [params.get("search") || null, null, false];

  function draw() {
    if (document.hidden || signal.aborted) return;
    if (search && !found && (all.tree.isFull || all.isSeedCut || all.missed > 0)) askTheBroker();
    const live = found ?? all;
    const { selected, shown } = widget.show(live.tree, search);
    chosenPath = selected?.path;
    detail.show(live, selected);
    fill(instead, shown === 0 && whenEmpty({ filter, search }));
    const notes = [
      count(live.tree.root.topics, "topic") + (search && !found ? " in all" : ""),
      isPaused && "paused",
      (live.tree.isFull || live.isSeedCut) && "there are more: search or filter to see them",
      found && "one that had no room before appears with its next message",
      shown === MOST_ROWS && `only the first ${MOST_ROWS} rows are shown`,
      live.missed > 0 && `${number(live.missed)} messages were left out`,
      all.gapEndedAt && `not watched for a time before ${clock(all.gapEndedAt)}, so older values may be stale`,
    ];
    status.hidden = shown === 0;
    fill(status, notes.filter(Boolean).join(" · "));
  }

  function askTheBroker() {
    found = new LiveTopics({ filter, search });
    found.copyFrom(all);
    found.setPaused(isPaused);
    found.watch(newSearch(), draw, problem);
  }

  function startSearch() {
    newSearch();
    found = null;
    remember("topics", { filter, search });
    draw();
  }

  function setPaused(value) {
    isPaused = value;
    fill(pause, isPaused ? "Resume" : "Pause");
    [all, found].forEach((live) => live?.setPaused(isPaused));
    draw();
  }

  const pause = button("Pause", () => setPaused(!isPaused));
  const finder = searchBox("Search topics", search, (text) => {
    search = text || null;
    startSearch();
  });
  const box = filterBox(filter, (text) => {
    filter = text;
    useFilter(filter);
    keepWatching(true);
    setPaused(false);
    startSearch();
  });
  // Ages move on when no message comes.
  const ticker = setInterval(draw, 1000);
  signal.addEventListener("abort", () => {
    clearInterval(ticker);
    view = null;
    detail.show(all, null);
    all?.setPaused(false);
    keepWatching(false);
  });
  const noteVisibility = () => {
    if (!isWatching) startSearch();
    keepWatching(!document.hidden);
  };
  document.addEventListener("visibilitychange", noteVisibility, { signal });
  view = { draw, problem, stopSearch: newSearch };
  useFilter(filter);
  keepWatching(!document.hidden);
  startSearch();

  const toolbar = h("div.toolbar", finder, box, pause);
  const treeCard = card(null, toolbar, problem.element, widget.element, instead, status);
  return [
    topicsHeading("topics", "The recent values of each topic, gathered while you watch."),
    h("div.split", treeCard, detail.element),
  ];
}
