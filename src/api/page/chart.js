// A line chart of the last two minutes.

import { card, element, list, setText, shape } from "./dom.js";

const SPAN_MS = 120_000;
// A longer time without a reading shows as a gap.
const GAP_MS = 3500;
const COLOURS = 7;

// `add` takes each series' present value, or null. With `hidesZero`, a series shows only while it
// has been above zero in the span.
export function chart(id, title, format, { hidesZero = false } = {}) {
  const lines = shape("svg", { viewBox: "0 0 1000 100", preserveAspectRatio: "none", "aria-hidden": "true" });
  const scale = element("span", { class: "scale" });
  const legend = element("ul", { class: "legend" });
  const axis = element("div", { class: "axis" }, element("span", {}, "2 min ago"), element("span", {}, "now"));
  const node = card(id, title, element("div", { class: "plot" }, scale, lines), axis, legend);
  const colours = new Map();
  let readings = [];

  const drawLines = list(lines, (series) => series.name, ({ colour }) => {
    const node = shape("path", { class: colour });
    return { node, update: ({ path }) => node.setAttribute("d", path) };
  });
  const drawLegend = list(legend, (series) => series.name, ({ name, colour }) => {
    const figure = element("b");
    const node = element("li", { class: colour }, `${name} `, figure);
    return { node, update: ({ value }) => setText(figure, value === null ? "–" : format(value)) };
  });

  function add(values) {
    const now = performance.now();
    readings = [...readings.filter(({ at }) => now - at <= SPAN_MS), { at: now, values }];
    const peak = (name) => Math.max(...readings.map(({ values }) => values[name] ?? 0));
    const names = Object.keys(values).filter((name) => !hidesZero || peak(name) > 0);
    const top = roundUp(Math.max(1, ...names.map(peak)));
    setText(scale, names.length ? format(top) : "None");
    for (const name of names) if (!colours.has(name)) colours.set(name, `series-${colours.size % COLOURS}`);
    const series = names.map((name) => ({ name, colour: colours.get(name), value: values[name], path: path(name, top, now) }));
    drawLines(series);
    drawLegend(series);
  }

  function path(name, top, now) {
    let last = -Infinity;
    const steps = readings.filter(({ values }) => typeof values[name] === "number").map(({ at, values }) => {
      const point = `${(1000 - ((now - at) / SPAN_MS) * 1000).toFixed(1)} ${(100 - (values[name] / top) * 100).toFixed(1)}`;
      const step = at - last > GAP_MS ? `M${point}h0` : `L${point}`;
      last = at;
      return step;
    });
    return steps.join("");
  }

  return { node, add };
}

// To 1, 2 or 5 times a power of ten.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((factor) => factor * power >= value) * power;
}
