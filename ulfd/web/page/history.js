// Past scans, and the calibration's drift over time.

import { plot } from "./chart.js";
import { rollBack } from "./controls.js";
import { byId, date, html, mm, say } from "./elements.js";

const MOST_CALIBRATIONS = 200;
const OUTCOMES = {
  holds: "✔ done; the calibration holds",
  drifted: "✖ done; the calibration had drifted",
  inconsistent: "✖ done; suspect",
  "cannot tell": "done; too weak to check the calibration",
  accepted: "✔ accepted",
  rejected: "✖ rejected",
  empty: "✖ no head found; the helmet seems empty",
  phantom: "✖ no head found; it seems to be the phantom",
  "another head": "✖ not found; it seems to be another head",
  unclear: "✖ the head could not be placed",
};

export function result(scan, calibration) {
  if (!scan.finished) return "under way";
  if (scan.state !== "done") return `✖ ${scan.state}`;
  if (scan.damaged?.length) return `✖ done; damaged: ${scan.damaged.join(", ")}`;
  if (scan.suspect && scan.kind === "subject") return OUTCOMES.inconsistent;
  if (scan.located) {
    const { moved_m, predicted_error_m } = scan.located;
    return `${scan.outcome === "located" ? "✔" : "▲"} the head lies ${mm(moved_m, 1)} from ${scan.head}, known to ${mm(predicted_error_m)}`;
  }
  if (!calibration?.accepted) return OUTCOMES[scan.outcome] ?? "done";
  return `✔ ${calibration.id}, ${mm(calibration.predicted_error_m)}${calibration.in_force ? ", in force" : ""}`;
}

export const whose = (scan) => [scan.subject, scan.session && `session ${scan.session}`].filter(Boolean).join(", ");

function row(scan, calibrations, isReadOnly, view) {
  const calibration = scan.kind === "calibration" && calibrations.find(({ id }) => id === scan.calibration_id);
  const hasImage = scan.kind === "subject" && scan.state === "done" && !scan.damaged?.includes("image.h5");
  const hasShots = scan.finished && Object.values(scan.counts).some(Boolean);
  const named = (text) => ({ "aria-label": `${text}, ${scan.id}`, id: `${scan.id}-${text.replaceAll(" ", "-")}` });
  const link = (id, name, text, more = { download: "" }) => html("a", { href: `files/${id}/${name}`, ...named(text), ...more }, text);
  const button = (text, click) => html("button", { type: "button", click, ...named(text) }, text);
  const canRollBack = calibration?.accepted && calibration.same_setup && !calibration.in_force && !isReadOnly;
  const verdict = result(scan, calibration);
  return html(
    "tr",
    {},
    ...[scan.id, date(scan.created), scan.reprocesses ? `${scan.reprocesses} again` : (scan.protocol ?? scan.kind), whose(scan), scan.label].map((text) => html("td", {}, text)),
    html("td", {}, scan.message ? html("details", {}, html("summary", {}, verdict), scan.message) : verdict),
    html(
      "td",
      {},
      hasImage && button("View", () => view(scan.id)),
      hasImage && link(scan.id, "image.nii.gz", "NIfTI"),
      hasImage && link(scan.id, "image.json", "Provenance"),
      scan.located && link(scan.id, "pose.json", "Pose"),
      calibration && link(calibration.id, "report.html", "Report", { target: "_blank" }),
      calibration && link(calibration.id, "calibration.json", "JSON"),
      hasShots && link(scan.id, "scan.mrd", "Raw data"),
      canRollBack && button("Put in force", () => rollBack(calibration.id)),
    ),
  );
}

export function showHistory(history, isReadOnly, view) {
  const { scans = [], calibrations = [], total = 0 } = history ?? {};
  const focused = document.activeElement.id;
  byId("scans").replaceChildren(...scans.toReversed().map((scan) => row(scan, calibrations, isReadOnly, view)));
  if (focused) byId(focused)?.focus({ preventScroll: true });
  byId("older").hidden = total <= scans.length;
  showDrift(calibrations.filter((each) => each.accepted && each.same_setup).slice(-MOST_CALIBRATIONS));
}

function showDrift(calibrations) {
  const time = (calibration) => Date.parse(calibration.created) / 1e3;
  const points = (key) => calibrations.filter((each) => each[key] !== null).map((each) => [time(each), each[key] * 1e3]);
  const last = calibrations.at(-1);
  say("drift-now", last?.drift_from_previous_m == null ? "" : `the last drift was ${mm(last.drift_from_previous_m)}`);
  if (calibrations.length < 2) return plot(byId("drift"), "The drift is drawn here from the second calibration on.");
  plot(byId("drift"), {
    series: [
      { name: "drift from the one before", points: points("drift_from_previous_m") },
      { name: "error bound", points: points("predicted_error_m") },
    ],
    xLabel: "time",
    yLabel: "mm",
    xText: [date(time(calibrations[0])), date(time(last))],
  });
}
