// The helmet with each channel's health, the noise spectrum, the last quick check, and what disturbs the room.

import { plot } from "./chart.js";
import { byId, clock, html, offer, say, sayOrHide, svg } from "./elements.js";

// Noise over this many times that of like channels is worth a look, though the channel is still used.
const LOUD = 2;
const DISC = "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0";
const SHAPES = {
  healthy: DISC,
  unmeasured: DISC,
  loud: "M0-1.5L1.5 1.1H-1.5Z",
  faulty: "M-1-1.7L0-.7L1-1.7L1.7-1L.7 0L1.7 1L1 1.7L0 .7L-1 1.7L-1.7 1L-.7 0L-1.7-1Z",
};

let shown = "";

function faultsOf(status) {
  const flagged = Object.entries(status.progress?.flagged_channels ?? {}).map(([channel, reason]) => ({ channel, reason, detail: "in this scan" }));
  return new Map([...status.channel_faults, ...flagged].map((fault) => [nameKey(fault.channel), fault]));
}

const nameKey = (name) => name.replace(/\s/g, "").replace(/^([a-z]+\d+)-\d+$/i, "$1").toLowerCase();

export function showHelmet(status, helmet, noise, choose) {
  const faults = faultsOf(status);
  const chosen = byId("channel").value;
  const content = JSON.stringify([helmet, noise?.source, [...faults], chosen]);
  if (content === shown) return;
  shown = content;
  const names = helmet?.channels ?? [];
  offer(byId("channel"), [["", "none"], ...names.map((name) => [name, name])]);
  say("helmet-title", helmet ? `${names.length}, ${faults.size || "none known"} faulty` : "");
  const lines = [...faults.values()].map(({ channel, reason, detail }) => html("li", { class: "faulty" }, `✖ ${channel} is ${reason}: ${detail}`));
  if (!helmet) {
    byId("helmet").replaceChildren();
    return byId("faults").replaceChildren(...lines);
  }

  const ratios = new Map(noise?.channels.map((name, i) => [name, noise.ratios[i]]));
  const [xs, ys] = [0, 1].map((axis) => helmet.map.map((place) => place[axis]));
  const [left, right, back, front] = [xs, ys].flatMap((values) => [Math.min(...values), Math.max(...values)]);
  const unit = Math.max(right - left, front - back, 0.2) / 100;
  const size = unit * (names.length > 160 ? 1.1 : 2.5);
  const marks = names.map((name, i) => {
    const [fault, ratio] = [faults.get(nameKey(name)), ratios.get(name)];
    const health = fault ? "faulty" : ratio === undefined ? "unmeasured" : ratio > LOUD ? "loud" : "healthy";
    if (health === "loud") lines.push(html("li", { class: "loud" }, `▲ ${name} has ${ratio.toFixed(1)} times the usual noise`));
    const [x, y] = helmet.map[i];
    const attributes = { class: health + (name === chosen ? " chosen" : ""), d: SHAPES[health], transform: `translate(${x} ${-y}) scale(${size})` };
    return svg("path", { ...attributes, click: () => choose(name) }, svg("title", {}, `${name}: ${fault?.reason ?? health}`));
  });
  const words = [["front", (left + right) / 2, front + 5 * unit], ["L", left - 9 * unit, 0], ["R", right + 9 * unit, 0]].map(([word, x, y]) =>
    svg("text", { transform: `translate(${x} ${-y}) scale(${unit})`, "font-size": 8 }, word));
  byId("helmet").setAttribute("viewBox", [left - 14 * unit, -front - 12 * unit, right - left + 28 * unit, front - back + 17 * unit].join(" "));
  byId("helmet").replaceChildren(...words, ...marks);
  byId("faults").replaceChildren(...lines);
}

const origin = (result) => (result ? `from ${result.source.startsWith("check") ? "the quick check" : result.source}, at ${clock(result.time)}` : "");

export function showRoom(room) {
  byId("room-card").hidden = !room;
  if (!room || byId("room-title").textContent === origin(room)) return;
  say("room-title", origin(room));
  byId("room").replaceChildren(...room.rows.flatMap(([label, text]) => [html("dt", {}, label), html("dd", {}, text)]));
}

export function showNoise(noise) {
  say("noise-title", origin(noise));
  if (!noise) return plot(byId("spectrum"), "A quick check or a scan measures it.");
  const { frequencies_hz: frequencies, mains_hz: mains } = noise;
  const [low, high] = [frequencies[0], frequencies.at(-1)];
  const curve = (name, values) => ({ name, points: values.map((value, i) => [frequencies[i], value]) });
  const orders = Array.from({ length: Math.floor(high / mains) - Math.ceil(low / mains) + 1 }, (_, i) => i + Math.ceil(low / mains));
  plot(byId("spectrum"), {
    series: [curve("median", noise.median), ...(noise.own ? [curve(byId("channel").value, noise.own)] : [])],
    xLabel: `Hz; dotted lines are harmonics of the ${mains} Hz mains`,
    yLabel: noise.pickup_areas_m2 ? "fT/√Hz" : "flux / √Hz",
    xRange: [low, high],
    isLogarithmic: true,
    band: noise.band_hz,
    marks: orders.map((order) => order * mains),
  });
}

export function showCheck(check) {
  const offset = check?.larmor_hz && `${Math.abs(check.offset_hz).toFixed(1)} Hz ${check.offset_hz < 0 ? "below" : "above"} nominal`;
  const larmor = offset ? `the Larmor frequency is ${check.larmor_hz.toFixed(1)} Hz, ${offset}.` : "no Larmor frequency.";
  const verdict = check?.state === "done" ? larmor + (check.problems.length ? "" : " ✔ No problem.") : `${check?.state}.`;
  say("check-result", check ? `Quick check at ${clock(check.time)}: ${verdict}` : "");
  sayOrHide("check-problems", check?.state === "failed" ? check.message : (check?.problems ?? []).join(" "));
}
