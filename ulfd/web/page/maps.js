// The choice among an image's maps, and their colours, colour scale and values.

import { byId, offer, say } from "./elements.js";

// Relaxation times run through these colours, which grow steadily lighter. Black means that one is not known.
const TIME_COLOURS = [[50, 20, 110], [40, 95, 165], [25, 160, 150], [130, 205, 75], [255, 235, 70]];
const GREYS = [[0, 0, 0], [255, 255, 255]];

const decoded = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));

// The red, green and blue of each of 256 levels.
function palette(colours) {
  return Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (colours.length - 1);
    const below = Math.min(Math.floor(place), colours.length - 2);
    return colours[below].map((part, index) => part + (colours[below + 1][index] - part) * (place - below));
  });
}

// A layer is what the slices draw: `values` from zero to `top`, in the colours of a `palette`.
export const imageLayer = (picture) => ({ values: decoded(picture.voxels), top: 255, palette: palette(GREYS) });

export function mapLayer({ values, top, unit }) {
  const isTime = unit === "s";
  const colours = isTime ? TIME_COLOURS : GREYS;
  const inWords = (value) => (isTime ? `${(value * 1e3).toFixed(value < 0.01 ? 1 : 0)} ms` : `${value.toPrecision(3)} ${unit}`);
  const told = (value) => (isTime && !value ? "not known" : inWords(value));
  return { values: new Float32Array(decoded(values).buffer), top, isTime, colours, palette: palette(colours), inWords, told };
}

// Offers the picture's maps, and returns the name of the chosen one; or "" for the image itself.
export function chosenMap(picture) {
  // A choice outlasts the moment in which the next picture is being fetched.
  if (picture) offer(byId("map"), [["", "Image"], ...(picture.maps ?? []).map(({ name, title }) => [name, title])]);
  byId("maps").hidden = !picture?.maps?.length;
  return picture ? byId("map").value : "";
}

export function showScale(map, layer) {
  byId("scale").hidden = byId("map-file").hidden = !map;
  if (!map) return;
  byId("scale-bar").style.background = `linear-gradient(to right, ${layer.colours.map((colour) => `rgb(${colour})`)})`;
  say("scale-top", layer.inWords(layer.top));
  byId("map-file").href = `files/${map.scan_id}/image_${map.name}.nii.gz`;
}
