// Topics as a tree of bounded size, and the widget that shows it.

import { fill, h, keyed } from "./dom.js";
import { count } from "./format.js";
import { icon } from "./icons.js";
import { preview } from "./payload.js";
import { name } from "./widgets.js";

// Levels count too, since one topic may have over a hundred.
const MOST_NODES = 5000;
export const MOST_ROWS = 500;
const OPEN_UNTIL_ROWS = 30;

const order = new Intl.Collator("en", { numeric: true }).compare;

function makeNode(parent, level) {
  const depth = parent ? parent.depth + 1 : 0;
  const path = depth > 1 ? `${parent.path}/${level}` : level;
  // A Map, since a level may be called `__proto__`.
  return { parent, level, path, depth, children: new Map(), sorted: [], topics: 0, message: null };
}

export class TopicTree {
  root = makeNode(null, "");
  isFull = false;
  #nodes = 0;

  /** The node of a topic, which the caller gives a message, or null if there is no room. */
  place(topic) {
    const levels = topic.split("/");
    let node = this.root;
    for (const [index, level] of levels.entries()) {
      if (!node.children.has(level)) {
        if (this.#nodes + levels.length - index > MOST_NODES) {
          this.isFull = true;
          return null;
        }
        this.#nodes += 1;
        node.children.set(level, makeNode(node, level));
        node.sorted = null;
      }
      node = node.children.get(level);
    }
    if (!node.message) for (let above = node; above; above = above.parent) above.topics += 1;
    return node;
  }

  /** The nodes that are not folded away, from the top. With `search`, those that lead to it. */
  rows(search) {
    const [rows, wanted] = [[], search?.toLowerCase()];
    const found = new Set();
    const look = (node) => {
      const below = [...node.children.values()].filter(look);
      if (below.length || (node.message && node.path.toLowerCase().includes(wanted))) found.add(node);
      return found.has(node);
    };
    if (search) look(this.root);

    const visit = (node) => {
      node.sorted ??= [...node.children.values()].sort((a, b) => order(a.level, b.level));
      for (const child of node.sorted) {
        if (rows.length === MOST_ROWS) return;
        if (search && !found.has(child)) continue;
        rows.push(child);
        // Decided once, so that nothing folds while it is being read.
        if (child.children.size) {
          if (search && child.openedFor !== search) Object.assign(child, { isOpen: true, openedFor: search });
          child.isOpen ??= rows.length + child.topics <= OPEN_UNTIL_ROWS;
        }
        if (child.isOpen) visit(child);
      }
    };
    visit(this.root);
    return rows;
  }
}

/**
 * One tab stop, with the arrow keys of a tree. `onchange` is called to have it shown again.
 * The choice goes by `path`, and so carries over from one tree to another.
 */
export function treeWidget(onchange, path) {
  const element = h("div.tree", { role: "tree", "aria-label": "Topics", onkeydown });
  let [rows, selected] = [[], null];

  function choose(node) {
    if (!node) return;
    path = node.path;
    onchange();
    element.children[rows.indexOf(node)]?.focus();
  }

  function onkeydown(event) {
    const index = [...element.children].indexOf(event.target);
    const node = rows[index];
    if (!node || event.altKey || event.ctrlKey || event.metaKey) return;
    const fold = (isOpen) => {
      if (node.children.size) node.isOpen = isOpen;
      return node;
    };
    const move = {
      ArrowDown: () => rows[index + 1],
      ArrowUp: () => rows[index - 1],
      ArrowRight: () => (node.isOpen ? rows[index + 1] : fold(true)),
      ArrowLeft: () => (node.isOpen || node.depth === 1 ? fold(false) : node.parent),
      Home: () => rows[0],
      End: () => rows.at(-1),
      Enter: () => fold(!node.isOpen),
      " ": () => fold(!node.isOpen),
    }[event.key];
    if (!move) return;
    event.preventDefault();
    choose(move());
  }

  function create(node) {
    const onclick = () => {
      if (node.children.size) node.isOpen = !node.isOpen;
      choose(node);
    };
    const attributes = { role: "treeitem", "aria-level": node.depth, onclick };
    const row = h("div", attributes, icon("chevron"), name(node.level, 80), h("span.value"));
    row.style.setProperty("--depth", Math.min(node.depth - 1, 10));
    return row;
  }

  function update(row, node) {
    row.ariaExpanded = node.children.size ? Boolean(node.isOpen) : null;
    row.ariaSelected = node === selected;
    row.tabIndex = node === (rows.includes(selected) ? selected : rows[0]) ? 0 : -1;
    const { message, topics } = node;
    fill(row.lastChild, message ? preview(message) : h("small", count(topics, "topic")));
  }

  const showRows = keyed(element, { key: (node) => node, create, update });
  return {
    element,
    /** Gives the selected node, and how many rows there are. */
    show(tree, search) {
      rows = tree.rows(search);
      selected = rows.find((node) => node.path === path) ?? null;
      showRows(rows);
      return { selected, shown: rows.length };
    },
  };
}
