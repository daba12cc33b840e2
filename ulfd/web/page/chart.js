// Line charts, drawn at the size of their box.

import { html, svg } from "./elements.js";

const drawn = new Map();
const resized = new ResizeObserver((entries) => entries.forEach(({ target }) => draw(target, drawn.get(target).chart)));

// `chart` is a sentence for an empty box, or has `series` of {name, points} and a `yLabel`. It may have `xLabel`, `xRange`,
// `xText`, `isLogarithmic`, `zoom`, `hasKey`, `band` and `marks`. The first series is solid and the second dashed.
// With `zoom`, the vertical axis does not begin at zero, and reaches at least that share beyond the values.
// A point is [x, y], with a third value that is true if it is unusual.
export function plot(box, chart) {
  const text = JSON.stringify(chart);
  if (drawn.get(box)?.text === text) return;
  if (!drawn.has(box)) resized.observe(box);
  drawn.set(box, { chart, text });
  draw(box, chart);
}

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(12));
}

function verticalScale(values, { isLogarithmic, zoom }) {
  if (!isLogarithmic) {
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const margin = Math.max(0.15 * (most - least), zoom * Math.abs(most)) || 1;
    const [low, high] = zoom ? [least - margin, most + margin] : [0, 1.1 * Math.max(most, 0.4)];
    return { low, high, ticks: ticks(low, high, 4).map((value) => [value, String(value)]) };
  }
  const high = Math.ceil(Math.max(...values) + 0.1);
  const low = Math.max(Math.floor(Math.min(...values) - 0.1), high - 5);
  return { low, high, ticks: Array.from({ length: high - low + 1 }, (_, i) => [low + i, `1e${low + i}`]) };
}

function draw(box, chart) {
  if (typeof chart === "string") return box.replaceChildren(html("p", { class: "empty" }, chart));
  const height = (value) => (chart.isLogarithmic ? Math.log10(value) : value);
  const series = chart.series.map(({ name, points }) => ({
    name,
    points: points.map(([x, y, isUnusual]) => [x, height(y), isUnusual]).filter(([, y]) => Number.isFinite(y)),
  }));
  const all = series.flatMap(({ points }) => points);
  if (!all.length) return draw(box, "There is nothing to draw.");
  const [first, last] = chart.xRange ?? [Math.min(...all.map(([x]) => x)), Math.max(...all.map(([x]) => x))];
  const scale = verticalScale(all.map(([, y]) => y), chart);

  // The words around the plot are ordinary text, which wraps on a narrow screen. The plot gets the room that is left.
  const styles = ["first", "second"];
  const key = chart.hasKey === false ? [] : series.map(({ name }, i) => html("span", { class: styles[i] }, `${i ? "╍╍" : "━━"} ${name}`));
  const area = html("div", { class: "area" });
  box.replaceChildren(html("p", { class: "key" }, html("span", {}, chart.yLabel), ...key), area, html("p", { class: "axis" }, chart.xLabel));
  const em = parseFloat(getComputedStyle(box).fontSize);
  const widest = Math.max(...scale.ticks.map(([, text]) => text.length));
  const [left, right, top, bottom] = [(0.55 * widest + 0.6) * em, area.clientWidth - em, 0.6 * em, area.clientHeight - 1.4 * em];
  const across = (x) => left + ((right - left) * (x - first)) / (last - first || 1);
  const up = (y) => bottom - ((bottom - top) * (Math.max(y, scale.low) - scale.low)) / (scale.high - scale.low);
  const label = (x, y, anchor, ...text) => svg("text", { x, y, "text-anchor": anchor }, ...text);

  const parts = [];
  if (chart.band) {
    const [from, to] = chart.band.map((x) => across(Math.min(Math.max(x, first), last)));
    parts.push(svg("rect", { class: "band", x: from, y: top, width: to - from, height: bottom - top }));
    parts.push(label((from + to) / 2, top + em, "middle", "imaging band"));
  }
  for (const x of chart.marks ?? []) parts.push(svg("line", { class: "mains", x1: across(x), x2: across(x), y1: top, y2: bottom }));
  for (const [y, text] of scale.ticks) {
    parts.push(svg("line", { class: "grid", x1: left, x2: right, y1: up(y), y2: up(y) }), label(left - 0.3 * em, up(y) + 0.3 * em, "end", text));
  }
  if (chart.xText) parts.push(label(left, bottom + 1.1 * em, "start", chart.xText[0]), label(right, bottom + 1.1 * em, "end", chart.xText[1]));
  else for (const x of ticks(first, last || 1, Math.min(6, (right - left) / (4 * em)))) parts.push(label(across(x), bottom + 1.1 * em, "middle", String(x)));

  series.forEach(({ points }, i) => {
    const places = points.map(([x, y]) => [across(x), up(y)]);
    const dots = places.length > 40 ? [] : places.map(([cx, cy]) => svg("circle", { cx, cy, r: 0.22 * em }));
    const triangle = ([x, y]) => svg("path", { class: "unusual", d: `M${x} ${y - 0.5 * em}l${0.45 * em} ${0.8 * em}h${-0.9 * em}z` });
    parts.push(svg("g", { class: styles[i] }, svg("polyline", { points: places.join(" ") }), ...dots));
    parts.push(...places.filter((_, at) => points[at][2]).map(triangle));
  });
  const description = `${series.map(({ name }) => name).join(" and ")} against ${chart.xLabel ?? "time"}`;
  area.append(svg("svg", { role: "img", "aria-label": description }, ...parts));
}
