// A line chart of the samples in vitals.js. Its text is HTML, so that only the lines stretch.

import { fill, h, svg } from "./dom.js";
import { clock, duration } from "./format.js";

const WIDTH = 1000;
const HEIGHT = 100;

/** A round number no less than `most`, whose half is round too. */
function ceiling(most, base) {
  const unit = base ** Math.floor(Math.log(Math.max(1, most)) / Math.log(base));
  const scaled = Math.max(2, most / unit);
  const decade = 10 ** Math.floor(Math.log10(scaled));
  const steps = decade === 1 ? [2, 4, 6, 8, 10] : [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10];
  return unit * decade * steps.find((step) => step * decade >= scaled);
}

/** Unbroken stretches of points, so that an outage shows as a gap. */
function stretches(samples, key, x, y) {
  const found = [[]];
  for (const sample of samples) {
    if (sample[key] === undefined) found.push([]);
    else found.at(-1).push([x(sample.at).toFixed(1), y(sample[key]).toFixed(1)]);
  }
  return found.filter((points) => points.length > 1);
}

/** `series` is pairs of a sample's key and its title. */
export function chart({ title, series, format, base = 1000, tones = ["first", "second"] }) {
  const lines = tones.map((tone) => svg(`g.${tone}`, svg("path.area"), svg("path.line")));
  const cursor = svg("path.cursor");
  const rules = [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`);
  const grid = svg("path.grid", { d: rules.join("") });
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" };
  const plot = svg("svg", { ...frame, role: "img" }, grid, lines.toReversed(), cursor);
  const [legend, values, times] = [h("div.legend"), h("div.values"), h("div.times")];
  let [all, span, pointer] = [[], 60, null];

  function draw() {
    const end = all.at(-1)?.at ?? Date.now();
    const x = (at) => WIDTH * (1 - (end - at) / (span * 1000));
    const samples = all.filter((sample) => x(sample.at) >= 0);
    const most = Math.max(0, ...samples.flatMap((each) => series.map(([key]) => each[key] ?? 0)));
    const top = ceiling(most, base);
    series.forEach(([key], index) => {
      const found = stretches(samples, key, x, (value) => HEIGHT * (1 - value / top));
      const line = (points) => `M${points.join("L")}`;
      const area = (points) => `${line(points)}V${HEIGHT}H${points[0][0]}z`;
      lines[index].firstChild.setAttribute("d", found.map(area).join(""));
      lines[index].lastChild.setAttribute("d", found.map(line).join(""));
    });

    const pointed = pointer !== null && samples.find((sample) => x(sample.at) >= pointer);
    const shown = pointed || samples.at(-1);
    cursor.setAttribute("d", pointed ? `M${x(pointed.at)} 0V${HEIGHT}` : "");
    const reading = (key) => (shown?.[key] === undefined ? "–" : format(shown[key]));
    const entry = ([key, text], index) => h(`span.${tones[index]}`, text, h("b", reading(key)));
    fill(legend, pointed && h("time", clock(pointed.at)), series.map(entry));
    fill(values, [top, top / 2, 0].map((value) => h("span", format(value))));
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

  const header = h("header", h("h2", title), legend);
  return {
    element: h("section.card", header, h("div.chart", values, plot, times)),
    show(samples, seconds) {
      [all, span] = [samples, seconds];
      draw();
    },
  };
}
