// Builds and updates the page. Every string passes through here, and none is parsed as markup.

// Controls, bidi and other format marks, and line separators: all could disguise a name.
const UNSEEN = /([\p{Cc}\p{Cf}\p{Zl}\p{Zp}]+)/u;
const SHORT = new Map([["\n", "\\n"], ["\r", "\\r"], ["\t", "\\t"]]);
const SPOKEN = new Set(["title", "aria-label"]);

function spell(run) {
  const one = (char) => {
    const code = char.codePointAt(0).toString(16);
    return SHORT.get(char) ?? (code.length > 2 ? `\\u{${code}}` : `\\x${code.padStart(2, "0")}`);
  };
  return [...run].map(one).join("");
}

/** For places that hold no elements, such as a title. */
export function plain(text) {
  return text.split(UNSEEN).map((part, index) => (index % 2 ? spell(part) : part)).join("");
}

function append(parent, child) {
  if (child === null || child === undefined || child === false) return;
  if (child instanceof Node) parent.append(child);
  else if (Array.isArray(child)) child.forEach((each) => append(parent, each));
  else {
    String(child).split(UNSEEN).forEach((part, index) => {
      if (part) parent.append(index % 2 ? h("span.unseen", spell(part)) : part);
    });
  }
}

function build(element, classes, rest) {
  if (classes.length) element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value === null || value === undefined || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value === true ? "" : SPOKEN.has(name) ? plain(value) : value);
  }
  append(element, rest);
  return element;
}

/** `h("a.quiet", { href }, "text", node)`. The attributes may be left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElement(tag), classes, rest);
}

export function svg(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), classes, rest);
}

/** Text whose line breaks and tabs are layout, not something to point out. */
export function multiline(text) {
  return text.split(/([\n\t]+)/).map((part, index) => (index % 2 ? new Text(part) : part));
}

/** Sets the children, but leaves alone those that are the same, which keeps focus and selection. */
export function fill(parent, ...children) {
  const fresh = new DocumentFragment();
  append(fresh, children);
  const old = [...parent.childNodes];
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => {
    if (!old[index]) parent.append(node);
    else if (!old[index].isEqualNode(node)) old[index].replaceWith(node);
  });
  old.slice(wanted.length).forEach((node) => node.remove());
}

/** Gives a function that makes `parent` show a list, with one lasting element for each key. */
export function keyed(parent, { key, create, update }) {
  let shown = new Map();
  return (items) => {
    const hadFocus = parent.contains(document.activeElement);
    const wanted = new Map();
    for (const item of items) {
      const element = shown.get(key(item)) ?? create(item);
      update?.(element, item);
      wanted.set(key(item), element);
    }
    for (const [name, element] of shown) if (!wanted.has(name)) element.remove();
    let place = parent.firstChild;
    for (const element of wanted.values()) {
      if (element === place) place = place.nextSibling;
      else parent.insertBefore(element, place);
    }
    shown = wanted;
    if (hadFocus && !parent.contains(document.activeElement)) focusNear(parent);
  };
}

/** For when the focused element has gone: Tab then goes on from here, not from the top. */
export function focusNear(element) {
  element.closest("[tabindex='-1']")?.focus({ preventScroll: true });
}
