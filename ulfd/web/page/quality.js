// The trends of the quality log, and what was unusual.

import { plot } from "./chart.js";
import { byId, date, day, html, say, showRows } from "./elements.js";

// Interference and drift are drawn from zero. The others are drawn about their values, but not so closely that a
// harmless change looks large.
const ZOOMS = { snr_cost: 0, drift_m: 0, larmor_hz: 0.001 };

function trendBox({ key }) {
  return html("div", { id: `trend-${key}` }, html("h3", {}), html("div", { class: "chart" }));
}

function unusualRow({ id, kind, time, label, text }) {
  return html("li", { class: "warning" }, `${date(time)}, ${kind === "check" ? "a quick check" : id}${label && ` “${label}”`}: ${text}`);
}

export function showQuality(quality) {
  const { entries = 0, charts = [], unusual = [] } = quality ?? {};
  const verdict = unusual.length ? "; ▲ marks what is unusual" : "; nothing is unusual";
  say("quality-title", entries ? `${entries} ${entries > 1 ? "entries" : "entry"} from quick checks and calibrations${verdict}` : "There is no quick check or calibration in this time.");
  showRows("trends", charts.map(({ key }) => ({ id: key, key })), trendBox);
  const times = charts.flatMap(({ points }) => points.map(([time]) => time));
  const xRange = [times.reduce((a, b) => Math.min(a, b), Infinity), times.reduce((a, b) => Math.max(a, b), 0)];
  for (const { key, title, unit, last, points } of charts) {
    const [heading, box] = byId(`trend-${key}`).children;
    heading.replaceChildren(`${title} `, html("span", { class: "aside" }, `last ${last}`));
    plot(box, { series: [{ name: title, points }], yLabel: unit, xRange, xText: xRange.map(day), zoom: ZOOMS[key] ?? 0.1, hasKey: false });
  }
  showRows("unusual", unusual.toReversed(), unusualRow);
}
