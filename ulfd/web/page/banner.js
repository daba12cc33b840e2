// Whether the scanner is ready, the calibration in force, and the conditions that stand.

import { act } from "./controls.js";
import { byId, clock, date, duration, html, mm, say, showRows } from "./elements.js";

const SIGNS = { ready: "✔", busy: "▶", caution: "▲", stopped: "✖" };
const SEVERITIES = { fault: ["stopped", "Fault"], warning: ["caution", "Warning"] };

function showHeadline({ level, headline, advice }) {
  byId("banner").dataset.level = level;
  say("sign", SIGNS[level]);
  say("headline", headline);
  say("advice", advice);
  document.title = `${headline} · ulfd`;
}

function conditionRow({ id, severity, cause, remedy, ends, time, acknowledged, canAct }) {
  const [level, word] = SEVERITIES[severity] ?? SEVERITIES.warning;
  const seen = acknowledged && `Acknowledged${acknowledged.by ? ` by ${acknowledged.by}` : ""}, ${date(acknowledged.time)}`;
  const click = () => act({ action: "acknowledge", condition: id });
  return html(
    "li",
    { "data-level": level, id: `condition-${id}` },
    html(
      "div",
      {},
      html("p", {}, html("strong", {}, `${SIGNS[level]} ${word}, ${date(time)}: `), cause),
      remedy && html("p", {}, html("strong", {}, "What to do: "), `${remedy} `, html("span", { class: "aside" }, ends)),
    ),
    seen
      ? html("p", { class: "aside", id: `acknowledge-${id}` }, seen)
      : canAct && html("button", { type: "button", id: `acknowledge-${id}`, "aria-label": `Acknowledge: ${id}`, click }, "Acknowledge"),
  );
}

export function showBanner({ status: { calibration, conditions }, readiness, is_read_only }) {
  showHeadline(readiness);
  say("calibration-id", calibration ? calibration.id + (calibration.stale ? ", stale" : "") : "none");
  say("calibration-age", calibration ? duration(calibration.age_s) : "–");
  say("calibration-error", calibration ? mm(calibration.predicted_error_m) : "–");
  // A daemon of an earlier release gives no remedy, and takes no acknowledgement.
  showRows("conditions", conditions.map((each) => ({ ...each, canAct: !is_read_only && Boolean(each.remedy) })), conditionRow);
  byId("alarm").hidden = !conditions.length;
}

export function showNotLive(problem, lastLive) {
  const since = lastLive ? ` What is greyed out below is from ${clock(lastLive)}.` : "";
  showHeadline({ level: "stopped", headline: "Not live", advice: `${problem} This page keeps trying.${since}` });
}
