// A tree of topics that a stream keeps up to date, with the recent values of each.

import { follow, get } from "./api.js";
import { TopicTree } from "./tree.js";
import { weight } from "./values.js";

const SEED = { limit: 500, max_payload: 1024 };
// A search may find nothing on many pages.
const MOST_SEED_PAGES = 50;
const MOST_VALUES = 500;
const FEWEST_VALUES = 3;
const MOST_HELD = 5000;
const MOST_BYTES = 64 * 1024 * 1024;
const MOST_BYTES_A_TOPIC = 16 * 1024 * 1024;

const total = (values) => values.reduce((sum, each) => sum + weight(each), 0);

const areAlike = (one, other) => one.size === other.size && one.payload_base64 === other.payload_base64;

function matches(filter, topic) {
  const [wanted, levels] = [filter.split("/"), topic.split("/")];
  if (/^[+#]/.test(filter) && topic.startsWith("$")) return false;
  const isOpen = wanted.at(-1) === "#" && Boolean(wanted.pop());
  const fits = isOpen ? levels.length >= wanted.length : levels.length === wanted.length;
  return fits && wanted.every((level, index) => level === "+" || level === levels[index]);
}

export class LiveTopics {
  tree = new TopicTree();
  missed = 0;
  isSeedCut = false;
  /** When watching began again after a time without. */
  gapEndedAt = null;
  #hasWatched = false;
  /** While it is paused, what has come since, by topic. */
  #held = null;
  #heldValues = 0;
  #nodes = new Set();
  #bytes = 0;

  /** `query` has the filter, and any text to search for. */
  constructor(query) {
    this.query = query;
  }

  /** Starts from what another has gathered. */
  copyFrom(other) {
    const wanted = this.query.search.toLowerCase();
    for (const { message, values, seen, isRetained } of other.#nodes) {
      if (!message.topic.toLowerCase().includes(wanted)) continue;
      const node = this.#place(message.topic);
      Object.assign(node, { message, values: [...values], seen, isRetained });
      this.#bytes += total(values);
    }
  }

  /** The stream does not tell of a deletion through the API. */
  noteDeletion({ filter, search }) {
    const wanted = (search ?? "").toLowerCase();
    for (const node of this.#nodes) {
      if (matches(filter, node.path) && node.path.toLowerCase().includes(wanted)) node.isRetained = false;
    }
  }

  #place(topic) {
    const node = this.tree.place(topic);
    if (node) this.#nodes.add(node);
    if (node) node.values ??= [];
    return node;
  }

  #add(node, message) {
    const { values } = node;
    // The whole of it may have been loaded before the stream told of it.
    const known = message.payload_id && values.find((it) => it.payload_id === message.payload_id);
    if (known) return Object.assign(known, { at: message.at, client_id: message.client_id });
    const later = message.payload_id ? values.findIndex((it) => it.payload_id > message.payload_id) : -1;
    values.splice(later < 0 ? values.length : later, 0, message);
    node.message = values.at(-1);
    this.#bytes += weight(message);
    if (values.length > MOST_VALUES) this.#bytes -= weight(values.shift());
  }

  /** Puts in what `loadWhole` gave for `cut`. */
  complete(node, cut, whole) {
    const { values } = node;
    const isIt = (it) => (whole.isNewer ? it.payload_id && it.payload_id === whole.payload_id : it === cut);
    const index = values.findIndex(isIt);
    if (index >= 0) {
      const { at, client_id, qos, retain } = values[index];
      values[index] = Object.assign(whole, { at, client_id, qos, retain });
      this.#bytes += weight(whole) - weight(cut);
    } else if (whole.isNewer) this.#add(node, Object.assign(whole, { at: new Date().toISOString() }));
    node.message = values.at(-1);
    let bytes = total(values);
    while (bytes > MOST_BYTES_A_TOPIC && values.length > FEWEST_VALUES) {
      const lost = weight(values.shift());
      [bytes, this.#bytes] = [bytes - lost, this.#bytes - lost];
    }
  }

  /** Halves the past of every topic but the one in view, until all fits. */
  #trim() {
    for (let most = MOST_VALUES / 2; this.#bytes > MOST_BYTES && most >= 1; most /= 2) {
      for (const { values, isInView } of this.#nodes) {
        if (!isInView) this.#bytes -= total(values.splice(0, values.length - Math.floor(most)));
      }
    }
  }

  async #seed(signal) {
    const began = performance.now();
    let after = null;
    for (let page = 0; page < MOST_SEED_PAGES; page += 1) {
      const { messages, next } = await get("retained", { ...this.query, after, ...SEED });
      if (signal.aborted) return;
      for (const message of messages) {
        const node = this.#place(message.topic);
        if (!node) continue;
        node.isRetained = true;
        // What this stream has brought is newer. What an earlier one brought may not be.
        const known = node.values.findLast((it) => it.retain);
        if ((known && node.heardAt > began) || (known && areAlike(known, message))) continue;
        node.seededAt = performance.now();
        if (node.heardAt > began) {
          node.values.unshift(message);
          this.#bytes += weight(message);
        } else this.#add(node, message);
      }
      after = next;
      if (after === null || this.tree.isFull) break;
    }
    this.isSeedCut = after !== null;
  }

  #receive(batch) {
    this.missed += batch.missed;
    for (const { earlier = [], count, ...last } of batch.topics) {
      const node = this.#place(last.topic);
      if (!node) continue;
      Object.assign(node, { seen: (node.seen ?? 0) + count, heardAt: performance.now() });
      for (const message of [...earlier, last]) {
        // The list of retained messages may have been quicker than the stream.
        const isEcho = message.retain && node.heardAt - node.seededAt < 1000 && !node.message.at;
        if (isEcho && areAlike(node.message, message)) this.#bytes -= weight(node.values.pop());
        this.#add(node, message);
        if (message.retain) node.isRetained = message.size > 0;
      }
    }
    this.#trim();
  }

  #hold(batch) {
    this.missed += batch.missed;
    for (const { earlier = [], count, ...last } of batch.topics) {
      const held = this.#held.get(last.topic) ?? { values: [], count: 0 };
      if (held.count === 0 && this.#held.size === MOST_HELD) {
        this.missed += count;
        continue;
      }
      const all = [...held.values, ...earlier, last];
      const values = all.slice(this.#heldValues < MOST_HELD ? -MOST_VALUES : -held.values.length || -1);
      this.#heldValues += values.length - held.values.length;
      this.#held.set(last.topic, { values, count: held.count + count });
    }
  }

  /** What comes meanwhile is kept, and put in afterwards. */
  setPaused(isPaused) {
    if (isPaused) return void (this.#held ??= new Map());
    const batched = ({ values, count }) => ({ ...values.pop(), earlier: values, count });
    const topics = Array.from(this.#held?.values() ?? [], batched);
    [this.#held, this.#heldValues] = [null, 0];
    this.#receive({ topics, missed: 0 });
  }

  /** Calls `draw` after each change, until `signal` aborts. */
  watch(signal, draw, problem) {
    const open = () => {
      if (this.#hasWatched) this.gapEndedAt = Date.now();
      this.#hasWatched = true;
      problem.clear();
      this.#seed(signal).then(draw, problem.show);
    };
    const receive = (batch) => {
      if (this.#held) return this.#hold(batch);
      this.#receive(batch);
      draw();
    };
    follow(signal, "topics", { ...this.query, earlier: 20 }, { open, receive, fail: problem.show });
  }
}
