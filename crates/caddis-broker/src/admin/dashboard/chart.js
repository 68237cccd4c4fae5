// A line chart of samples over time. Its text is HTML, so that only the lines stretch.

import { fill, h, svg } from "./dom.js";
import { clock, duration } from "./format.js";

const WIDTH = 1000;
const HEIGHT = 100;
const TONES = ["first", "second"];

/** A round number no less than `most`, whose half is round too. */
function ceiling(most, base) {
  const unit = base ** Math.floor(Math.log(Math.max(1, most)) / Math.log(base));
  const scaled = Math.max(2, most / unit);
  const decade = 10 ** Math.floor(Math.log10(scaled));
  const steps = decade === 1 ? [2, 4, 6, 8, 10] : [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10];
  return unit * decade * steps.find((step) => step * decade >= scaled);
}

/** Round bounds that lie close around the values, whatever their sign. */
function closeBounds(values) {
  const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const unit = 10 ** Math.floor(Math.log10((most - least) / 2 || Math.abs(most) / 10 || 1));
  const [low, high] = [Math.floor(least / unit), Math.ceil(most / unit)];
  const bounds = low === high ? [low - 1, high + 1] : [low, high];
  return bounds.map((steps) => steps * unit);
}

/** Unbroken stretches of points, so that an outage shows as a gap. */
function stretches(samples, key, x, y) {
  const found = [[]];
  for (const sample of samples) {
    if (sample[key] === undefined) found.push([]);
    else found.at(-1).push([x(sample.at).toFixed(1), y(sample[key]).toFixed(1)]);
  }
  return found.filter((points) => points.length > 0);
}

/**
 * `series` is pairs of a sample's key and its title. With `fits`, the scale need not start at 0, and
 * each sample is a dot. `choice` is a control to go in the heading.
 */
export function chart({ title, series, format, base = 1000, tones = TONES, fits, choice }) {
  const paths = () => ["area", "line", "dots"].map((part) => svg(`path.${part}`));
  const lines = tones.map((tone) => svg(`g.${tone}`, paths()));
  const cursor = svg("path.cursor");
  const rules = [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`);
  const grid = svg("path.grid", { d: rules.join("") });
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" };
  const plot = svg("svg", { ...frame, role: "img" }, grid, lines.toReversed(), cursor);
  const [legend, values, times] = [h("div.legend"), h("div.values"), h("div.times")];
  let [all, span, end, pointer] = [[], 60, Date.now(), null];

  function draw() {
    const x = (at) => WIDTH * (1 - (end - at) / (span * 1000));
    const samples = all.filter((sample) => x(sample.at) >= 0);
    const readings = samples.flatMap((each) => series.map(([key]) => each[key] ?? 0));
    const most = readings.length ? Math.max(...readings) : 0;
    const [bottom, top] = fits ? closeBounds(readings) : [0, ceiling(most, base)];
    const y = (value) => HEIGHT * (1 - (value - bottom) / (top - bottom));
    series.forEach(([key], index) => {
      const found = stretches(samples, key, x, y);
      const line = (points) => `M${points.join("L")}`;
      const area = (points) => `${line(points)}V${HEIGHT}H${points[0][0]}z`;
      const dots = (points) => (fits ? points.map((point) => `M${point}h0`).join("") : "");
      [area, line, dots].forEach((shape, part) => {
        lines[index].children[part].setAttribute("d", found.map(shape).join(""));
      });
    });

    const pointed = pointer !== null && samples.find((sample) => x(sample.at) >= pointer);
    const shown = pointed || samples.at(-1);
    cursor.setAttribute("d", pointed ? `M${x(pointed.at)} 0V${HEIGHT}` : "");
    const reading = (key) => (shown?.[key] === undefined ? "–" : format(shown[key]));
    const entry = ([key, text], index) => h(`span.${tones[index]}`, text, h("b", reading(key)));
    fill(legend, pointed && h("time", clock(pointed.at)), series.map(entry));
    fill(values, [top, (top + bottom) / 2, bottom].map((value) => h("span", format(value))));
    fill(times, h("span", `${duration(span)} ago`), h("span", "now"));
    plot.ariaLabel = `${title}: at most ${format(most)} in the last ${duration(span)}`;
  }

  plot.addEventListener("pointermove", (event) => {
    const { left, width } = plot.getBoundingClientRect();
    pointer = (WIDTH * (event.clientX - left)) / width;
    draw();
  });
  plot.addEventListener("pointerleave", () => {
    pointer = null;
    draw();
  });

  const header = h("header", h("h2", title), choice, legend);
  return {
    element: h("section.card", header, h(fits ? "div.chart.fits" : "div.chart", values, plot, times)),
    show(samples, seconds, until = samples.at(-1)?.at ?? Date.now()) {
      [all, span, end] = [samples, seconds, until];
      draw();
    },
  };
}
