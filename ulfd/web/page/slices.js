// The image in three slices along the helmet's axes, through one point.

import { byId, html, say, sayOrHide } from "./elements.js";
import { imageLayer, mapLayer, showScale } from "./maps.js";

// Each view's horizontal, vertical and depth axis, and the words on its left, right and top.
const VIEWS = [
  { name: "from above", axes: [0, 1, 2], sides: ["left", "right", "front"] },
  { name: "from behind", axes: [0, 2, 1], sides: ["left", "right", "top"] },
  { name: "from the right", axes: [1, 2, 0], sides: ["back", "front", "top"] },
];
const PIXELS = 360;

let picture = null;
let map = null;
let layer, middle, reach, point;

const times = (matrix, [x, y, z]) => matrix.slice(0, 3).map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
const inMm = (metres) => (metres * 1e3).toFixed(1).replace(/^-0\.0$/, "0.0").replace("-", "−");

function placeAt(view, column, row) {
  const [across, up] = view.axes;
  const place = [...point];
  place[across] = middle[across] + reach * ((2 * column) / PIXELS - 1);
  place[up] = middle[up] - reach * ((2 * row) / PIXELS - 1);
  return place;
}

// A relaxation time is that of the nearest voxel, since mixing two, or one with zero, would make one up.
function valueAt(x, y, z, isNearest = layer.isTime) {
  const [nx, ny, nz] = picture.shape;
  const voxels = layer.values;
  if (!(x >= 0 && y >= 0 && z >= 0 && x < nx - 1 && y < ny - 1 && z < nz - 1)) return 0;
  if (isNearest) return voxels[(Math.round(x) * ny + Math.round(y)) * nz + Math.round(z)];
  const [i, j, k] = [x | 0, y | 0, z | 0];
  const mix = (one, other, share) => one + (other - one) * share;
  const line = (at) => mix(voxels[at], voxels[at + 1], z - k);
  const plane = (at) => mix(line(at), line(at + nz), y - j);
  const at = (i * ny + j) * nz + k;
  return mix(plane(at), plane(at + ny * nz), x - i);
}

function draw(view) {
  const [across, up, depth] = view.axes;
  const context = view.canvas.getContext("2d");
  const pixels = context.createImageData(PIXELS, PIXELS);
  const [corner, next, below] = [[0.5, 0.5], [1.5, 0.5], [0.5, 1.5]].map((at) => times(picture.inverse, placeAt(view, ...at)));
  const index = (axis, column, row) => corner[axis] + column * (next[axis] - corner[axis]) + row * (below[axis] - corner[axis]);
  for (let row = 0, at = 0; row < PIXELS; row++) {
    for (let column = 0; column < PIXELS; column++, at += 4) {
      const value = valueAt(index(0, column, row), index(1, column, row), index(2, column, row));
      if (value > 0) pixels.data.set(layer.palette[Math.min(Math.round((value / layer.top) * 255), 255)], at);
      pixels.data[at + 3] = 255;
    }
  }
  context.putImageData(pixels, 0, 0);
  context.fillStyle = "#6cb8ff80";
  context.fillRect(Math.round((((point[across] - middle[across]) / reach + 1) * PIXELS) / 2), 0, 1, PIXELS);
  context.fillRect(0, Math.round(((1 - (point[up] - middle[up]) / reach) * PIXELS) / 2), PIXELS, 1);
  Object.assign(context, { fillStyle: "#ffd04d", shadowColor: "#000", shadowBlur: 4, font: "16px system-ui, sans-serif" });
  const words = picture.calibration_id ? [[4, PIXELS - 8, "left"], [PIXELS - 4, PIXELS - 8, "right"], [PIXELS / 2, 18, "center"]] : [];
  words.forEach(([x, y, textAlign], side) => Object.assign(context, { textAlign }).fillText(view.sides[side], x, y));
  context.shadowBlur = 0;

  Object.assign(view.slider, { min: Math.round((middle[depth] - reach) * 1e3), max: Math.round((middle[depth] + reach) * 1e3) });
  view.slider.value = point[depth] * 1e3;
  view.caption.textContent = picture.calibration_id ? `${"xyz"[depth]} = ${inMm(point[depth])} mm` : `slice ${depth + 1}`;
}

function tell(place, what) {
  const coordinates = place.map((value, axis) => `${"xyz"[axis]} = ${inMm(value)}`).join(", ");
  const value = map ? `. Value: ${layer.told(valueAt(...times(picture.inverse, place), true))}` : "";
  say("coordinates", picture.calibration_id ? `${what}, in the helmet's frame: ${coordinates} mm${value}` : "An uncalibrated image has no coordinates.");
}

function moveTo(place) {
  point = place;
  VIEWS.forEach(draw);
  tell(point, "At the cross");
}

for (const view of VIEWS) {
  const under = (event) => placeAt(view, ...[event.offsetX, event.offsetY].map((offset) => (offset * PIXELS) / view.canvas.clientWidth));
  view.canvas = html("canvas", {
    width: PIXELS,
    height: PIXELS,
    role: "img",
    "aria-label": `The image ${view.name}`,
    pointerdown: (event) => moveTo(under(event)),
    pointermove: (event) => (event.buttons ? moveTo(under(event)) : tell(under(event), "Under the cursor")),
    pointerleave: () => tell(point, "At the cross"),
  });
  view.slider = html("input", { type: "range", input: () => moveTo(point.with(view.axes[2], view.slider.value / 1e3)) });
  view.caption = html("span");
  byId("slices").append(html("div", {}, view.canvas, html("label", {}, view.caption, view.slider)));
}

function doubts() {
  if (picture.is_preview) return picture.warnings.join(" ");
  if (picture.warnings.length) return `Suspect. ${picture.warnings.join(" ")}`;
  if (!picture.calibration_id) return "Uncalibrated: it has no place in the helmet.";
  if (picture.outcome === "drifted") return `${picture.calibration_id} had drifted, so these coordinates are wrong.`;
  return picture.calibration_stale && picture.outcome !== "holds" ? `${picture.calibration_id} was stale, and this scan could not confirm it.` : "";
}

// `latestMap` is drawn in place of the image, if there is one. `absence` says why there is no picture, if there is none.
export function showSlices(latest, latestMap, absence) {
  sayOrHide("no-image", latest ? "" : absence);
  if (latest === picture && latestMap === map) return;
  const isSameScan = latest?.scan_id === picture?.scan_id;
  [picture, map] = [latest, latestMap];
  byId("slices").hidden = byId("coordinates").hidden = !picture;
  sayOrHide("image-warning", picture ? doubts() : "");
  const placed = picture?.calibration_id && !picture.is_preview && `placed by ${picture.calibration_id}`;
  say("image-title", picture ? [`${picture.is_preview ? "preview " : ""}of ${picture.scan_id}`, picture.label, placed, picture.is_denoised && "denoised"].filter(Boolean).join(" · ") : "");
  if (!picture) return;
  layer = map ? mapLayer(map) : imageLayer(picture);
  showScale(map, layer);
  // The frame stays put from one preview to the next.
  if (!isSameScan) {
    const widths = picture.shape.map((count, axis) => count * Math.hypot(...picture.affine.slice(0, 3).map((row) => row[axis])));
    [middle, reach, point] = [picture.centre_m, Math.min(0.55 * Math.max(...widths), 0.145), picture.focus_m];
  }
  moveTo(point);
}
