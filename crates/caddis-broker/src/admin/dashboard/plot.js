// A topic's recent values as a line: the payload, or one of its JSON fields.

import { chart } from "./chart.js";
import { fill, h, plain } from "./dom.js";
import { fields, numberIn } from "./values.js";

const MOST_CHOICES = 200;
const SPANS = [10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400];
const exact = new Intl.NumberFormat("en", { maximumSignificantDigits: 10, useGrouping: false });

const isUsual = (value) => value === 0 || (Math.abs(value) < 1e10 && Math.abs(value) >= 1e-4);
const format = (value) => (isUsual(value) ? exact.format(value) : value.toExponential(2));

/** The path of the payload itself is empty. */
const read = (message, path) =>
  numberIn(path === "" ? !message.truncated && message.payload : fields(message)?.get(path));

function numericPaths(message) {
  if (read(message, "") !== undefined) return [""];
  const all = [...(fields(message) ?? [])].filter(([, text]) => numberIn(text) !== undefined);
  return all.slice(0, MOST_CHOICES).map(([path]) => path);
}

export function valuePlot() {
  const choice = h("select", { name: "field", "aria-label": "Field to plot", onchange: draw });
  const line = chart({ title: "Plot", series: [["value", "Value"]], format, fits: true, choice });
  // The line keeps to the fields that it has seen, so that one odd message does not end it.
  let [values, paths, topic, last] = [[], [], null, null];

  function draw() {
    const path = paths[choice.selectedIndex];
    const point = (message) => ({ at: Date.parse(message.at), value: read(message, path) });
    // What was retained before has no time, and stands at the start.
    const samples = values.map(point).filter(({ value }) => value !== undefined);
    const first = samples.find(({ at }) => at)?.at ?? Date.now();
    samples.forEach((sample) => (sample.at ||= first - 1000));
    const end = Math.max(Date.now(), samples.at(-1)?.at ?? 0);
    const seconds = (end - (samples[0]?.at ?? end)) / 1000;
    line.show(samples, SPANS.find((span) => span >= seconds) ?? Math.ceil(seconds), end);
  }

  return {
    element: line.element,
    show(node) {
      if (node?.message.topic !== topic) {
        [paths, topic] = [[], node?.message.topic];
        fill(choice);
      }
      values = node?.values ?? [];
      if (node && (node.message !== last || paths.length === 0)) {
        last = node.message;
        const recent = values.slice(-5).reverse().flatMap(numericPaths);
        paths = [...new Set([...paths, ...recent])].slice(0, MOST_CHOICES);
        fill(choice, paths.map((path) => h("option", plain(path) || "The payload")));
      }
      choice.hidden = paths.length === 1 && paths[0] === "";
      line.element.hidden = paths.length === 0;
      if (paths.length) draw();
    },
  };
}
