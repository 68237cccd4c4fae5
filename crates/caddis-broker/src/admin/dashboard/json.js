// JSON as text, since parsing would round large numbers and drop repeated keys.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"\s*:?|\{\s*\}|\[\s*\]|[{}[\],]|[^\s{}[\],]+/g;
const MOST_DEPTH = 20;
const MOST_FIELDS = 100000;

export function isJson(text) {
  try {
    JSON.parse(text ?? "");
    return true;
  } catch {
    return false;
  }
}

/** Gives each piece of the indented text, with its kind: key, string, literal or mark. */
export function* indented(text) {
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, MOST_DEPTH))}`;
  for (const [token] of text.matchAll(TOKEN)) {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") {
      depth -= 1;
      yield ["mark", newLine() + token];
    } else if (/^[{[,]$/.test(token)) yield ["mark", token + newLine()];
    else if (/^[{[]/.test(token)) yield ["mark", token.replace(/\s/g, "")];
    else if (token.endsWith(":")) yield* [["key", token.slice(0, -1).trimEnd()], ["mark", ": "]];
    else yield [token.startsWith('"') ? "string" : "literal", token.trimEnd()];
  }
}

/** The text of each value by its path, such as `rooms.0.name`. That of a lone value is empty. */
export function fieldsOf(text) {
  const [fields, path] = [new Map(), []];
  for (const [token] of text.matchAll(TOKEN)) {
    if (token === "{" || token === "[") path.push(token === "[" ? 0 : "");
    else if (token === "}" || token === "]") path.pop();
    else if (token === ",") {
      if (typeof path.at(-1) === "number") path[path.length - 1] += 1;
    } else if (token.endsWith(":")) path[path.length - 1] = JSON.parse(token.slice(0, -1));
    else if (path.length > MOST_DEPTH || fields.size === MOST_FIELDS) return null;
    else fields.set(path.map((key) => String(key).slice(0, 200)).join("."), token.trimEnd());
  }
  return fields;
}
