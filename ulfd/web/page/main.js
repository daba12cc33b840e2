// Polls the state, and hands it to each part of the page.

import { showBanner, showNotLive } from "./banner.js";
import { showCheck, showHelmet, showNoise, showRoom } from "./channels.js";
import { showControls } from "./controls.js";
import { byId } from "./elements.js";
import { keepFocus } from "./focus.js";
import { searched, showHistory } from "./history.js";
import { chosenMap } from "./maps.js";
import { showProgress } from "./progress.js";
import { showQuality } from "./quality.js";
import { ask, Part, Refusal } from "./server.js";
import { showSlices } from "./slices.js";

// In seconds.
const POLL = 0.4;
const LIVE_FOR = 4;

let state = null;
let heard = 0;
let lastLive = null;
let scansShown = 20;
let calibrationsShown = 5;
let chosenScan = null;

const history = new Part(() => {
  showHistory(history.value, state?.is_read_only ?? true, view);
  show();
});
const quality = new Part(() => showQuality(quality.value));
const [helmet, noise, picture, map] = [new Part(show), new Part(show), new Part(show), new Part(show)];

function view(scanId) {
  chosenScan = scanId;
  show();
  byId("follow").hidden || byId("follow").focus();
  byId("image-card").scrollIntoView({ block: "nearest" });
}

function chooseChannel(name) {
  byId("channel").value = name;
  show();
}

// While a subject is scanned, the image before must not pass for theirs.
function wantedPicture({ status, running, keys, preview_of }) {
  if (!chosenScan && running?.kind === "subject" && !running.reprocesses) {
    const path = preview_of === running.id ? "preview" : null;
    return { scanId: running.id, key: `${keys.preview} ${path}`, path, absence: `The first preview of ${running.id} is still to come.` };
  }
  const scanId = chosenScan ?? status.last_image;
  return { scanId, key: `${status.boot} ${scanId}`, path: scanId && `image/${scanId}`, absence: scanId ? `Fetching ${scanId}.` : "There is no image yet." };
}

function show() {
  if (!state) return;
  const { keys, status } = state;
  const wanted = wantedPicture(state);
  const channel = encodeURIComponent(byId("channel").value);
  const found = `history?count=${scansShown}&calibrations=${calibrationsShown}&${searched()}`;
  const trends = `quality?days=${byId("days").value}&channel=${channel}`;
  history.want(`${keys.history} ${found} ${state.is_read_only}`, found);
  quality.want(`${keys.quality} ${trends}`, trends);
  helmet.want(keys.helmet, "helmet");
  noise.want(`${keys.noise} ${channel}`, `noise?channel=${channel}`);
  picture.want(wanted.key, wanted.path);
  const shown = picture.value?.scan_id === wanted.scanId ? picture.value : null;
  const mapName = chosenMap(shown);
  map.want(`${wanted.key} ${mapName}`, mapName && `image/${wanted.scanId}/${mapName}`);

  showBanner(state);
  showControls(state, history.value?.earlier);
  showProgress(state, status.scan?.kind === "calibration" && !chosenScan ? null : shown);
  showSlices(shown, mapName && map.isCurrent ? map.value : null, picture.problem || wanted.absence);
  byId("follow").hidden = !chosenScan;
  showHelmet(status, helmet.value, noise.value, chooseChannel);
  if (noise.isCurrent || !noise.value) showNoise(noise.value);
  showCheck(status.check);
  showRoom(status.room);
  keepFocus();
}

function setLive(latest, problem) {
  // A scan that begins takes the place of an old image, on a screen that nobody may be sitting at.
  if (latest?.running && latest.running.id !== state?.running?.id) chosenScan = null;
  state = latest;
  document.body.classList.toggle("not-live", !state);
  for (const part of document.querySelectorAll(".live")) part.inert = !state;
  if (state) {
    [heard, lastLive] = [Date.now(), state.time];
    show();
  } else {
    showNotLive(problem, lastLive);
    showControls(null, null);
  }
}

async function poll() {
  try {
    const latest = await ask("state", { seconds: LIVE_FOR });
    setLive(latest.is_live ? latest : null, latest.problem);
  } catch (error) {
    setLive(null, error instanceof Refusal ? error.message : "`ulfd web` does not answer. Start it again, or check the network.");
  }
  setTimeout(poll, POLL * 1e3);
}

// A tab that slept has polled nothing meanwhile.
function checkAge() {
  if (state && Date.now() - heard > LIVE_FOR * 1e3) setLive(null, "Nothing has come for a while.");
}

document.addEventListener("visibilitychange", checkAge);
setInterval(checkAge, 1000);
byId("channel").addEventListener("change", show);
byId("map").addEventListener("change", show);
byId("days").addEventListener("change", show);
byId("search").addEventListener("input", show);
byId("search").addEventListener("submit", (event) => event.preventDefault());
byId("older-calibrations").addEventListener("click", () => {
  calibrationsShown *= 4;
  show();
});
byId("follow").addEventListener("click", () => view(null));
byId("older").addEventListener("click", () => {
  scansShown *= 3;
  show();
});
poll();
