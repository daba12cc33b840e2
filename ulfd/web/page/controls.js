// The buttons. They are never `disabled`, which would take the keyboard's focus away.
// A button's id is the command of the request that it sends. Unless `PRESSES` and `enable` say more of it, it sends that
// request without fields, and can be pressed whenever the page is live.

import { byId, offer, say } from "./elements.js";
import { keepFocus } from "./focus.js";
import { ask, Refusal } from "./server.js";

const BUTTONS = byId("controls").querySelectorAll("button");

const TYPED = ["label", "subject", "session"];

let state = null;
let isAsking = false;
let earlier = null;
let fading;

function answer(text, isTrouble = false) {
  say("answer", text);
  byId("answer").className = isTrouble ? "warning" : "";
  clearTimeout(fading);
  fading = setTimeout(() => say("answer", ""), isTrouble ? 60e3 : 8e3);
}

export async function act(action) {
  isAsking = true;
  enable();
  try {
    const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(action) };
    answer((await ask("action", options)).message);
    // What was typed for this scan must not pass to the next person.
    for (const name of TYPED) if (name in action && byId(name).value === action[name]) byId(name).value = "";
  } catch (error) {
    answer(error instanceof Refusal ? `Refused: ${error.message}` : "No answer came. See above whether it was done.", true);
  }
  isAsking = false;
  enable();
}

function afterAsking(question, verb, action) {
  const dialog = byId("question");
  say("question-text", question);
  say("agree", verb);
  dialog.returnValue = "no";
  dialog.onclose = () => {
    keepFocus();
    if (dialog.returnValue === "yes") act(action);
  };
  dialog.showModal();
}

export function rollBack(id) {
  afterAsking(`Put ${id} in force? Later images will be placed by it.`, "Roll back", { action: "rollback", id });
}

function abort() {
  const id = state.running?.id ?? null;
  const question = id ? `Abort ${id}? Its shots are kept, but it cannot be continued.` : "Abort the quick check?";
  afterAsking(question, "Abort", { action: "abort", id });
}

const whose = () => Object.fromEntries(TYPED.map((name) => [name, byId(name).value]));

function scan() {
  const action = { action: "scan", ...whose(), protocol: byId("protocol").value || null };
  if (state.status.calibration) act(action);
  else afterAsking("No calibration is in force, so the image will have no coordinates. Scan anyway?", "Scan", action);
}

function pauseOrResume() {
  if (state.status.pause) act({ action: "resume" });
  else act({ action: "pause" });
}

function resumeAnyway() {
  afterAsking("Go on wherever the head lies? The image will probably be suspect.", "Resume anyway", { action: "resume", anyway: true });
}

function enable() {
  const isFree = Boolean(state) && !isAsking;
  // The rebuilding of a damaged file gives way to new work.
  const isMending = isFree && state.status.state === "processing" && !state.running;
  const isIdle = isMending || (isFree && state.status.state === "idle");
  const pause = state?.status.pause;
  const allowed = {
    pause: isFree && state.running?.kind === "subject" && state.running.state === "acquiring" && (!pause || pause.state === "paused"),
    scan: isIdle,
    locate: isIdle && state.status.last_image,
    calibrate: isIdle,
    check: isIdle,
    rollback: isFree && !state.running && !state.is_checking && earlier,
    abort: isFree && (state.running || state.is_checking),
  };
  for (const button of BUTTONS) {
    const isAllowed = button.id in allowed ? allowed[button.id] : isFree;
    button.setAttribute("aria-disabled", String(!isAllowed));
  }
  say("pause", pause ? "Resume" : "Pause");
  byId("resume-anyway").hidden = !pause?.problem;
}

const PRESSES = {
  scan,
  abort,
  pause: pauseOrResume,
  "resume-anyway": resumeAnyway,
  check: () => act({ action: "check", label: byId("label").value }),
  locate: () => act({ action: "locate", ...whose() }),
  calibrate: () => act({ action: "calibrate", label: byId("label").value }),
  rollback: () => rollBack(earlier),
};
byId("controls").addEventListener("submit", (event) => event.preventDefault());
for (const button of BUTTONS) {
  const press = PRESSES[button.id] ?? (() => act({ action: button.id }));
  button.addEventListener("click", () => button.getAttribute("aria-disabled") === "false" && press());
}

// `latest` is null while the page is not live. A rollback would return to the `earlierCalibration`.
export function showControls(latest, earlierCalibration) {
  [state, earlier] = [latest, earlierCalibration];
  if (state) {
    byId("controls").hidden = state.is_read_only;
    byId("read-only").hidden = !state.is_read_only;
    offer(byId("protocol"), [["", "every line"], ...(state.status.protocols ?? []).map((name) => [name, name])]);
  }
  enable();
}
