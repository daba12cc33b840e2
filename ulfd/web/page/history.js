// Past scans with their search, and the calibrations.

import { rollBack } from "./controls.js";
import { byId, date, html, mm, say, showRows } from "./elements.js";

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

export function result(scan) {
  if (!scan.finished) return "under way";
  if (scan.state !== "done") return scan.outcome === "empty" ? "✖ stopped; no signal" : `✖ ${scan.state}`;
  if (scan.damaged?.length) return `✖ done; damaged: ${scan.damaged.join(", ")}`;
  if (scan.suspect && scan.kind === "subject") return OUTCOMES.inconsistent;
  if (scan.located) {
    const { moved_m, predicted_error_m } = scan.located;
    return `${scan.outcome === "located" ? "✔" : "▲"} the head lies ${mm(moved_m, 1)} from ${scan.head}, known to ${mm(predicted_error_m)}`;
  }
  return (OUTCOMES[scan.outcome] ?? "done") + (scan.kind === "calibration" ? ` as ${scan.calibration_id}` : "");
}

export const whose = (scan) => [scan.subject, scan.session && `session ${scan.session}`].filter(Boolean).join(", ");

// The links and buttons of one row. Each has an id, by which it gets the focus back when its row is made anew.
function controlsOf(id) {
  const named = (text) => ({ "aria-label": `${text}, ${id}`, id: `${id}-${text.replaceAll(" ", "-")}` });
  const link = (name, text, more = { download: "" }) => html("a", { href: `files/${id}/${name}`, ...named(text), ...more }, text);
  return {
    link,
    report: () => link("report.html", "Report", { target: "_blank" }),
    button: (text, click) => html("button", { type: "button", click, ...named(text) }, text),
    verdict: (text, more) => (more ? html("details", {}, html("summary", { id: `${id}-result` }, text), more) : text),
  };
}

// On a narrow screen the table has no heading row, and each cell shows its own heading.
function row(tableId, cells, links) {
  const headings = byId(tableId).closest("table").querySelectorAll("th");
  const filled = cells.map((cell, i) => html("td", { "data-heading": headings[i].textContent }, cell));
  return html("tr", {}, ...filled, html("td", {}, html("div", { class: "links" }, ...links)));
}

function scanRow(scan, view) {
  const { link, report, button, verdict } = controlsOf(scan.id);
  const hasImage = scan.kind === "subject" && scan.state === "done" && !scan.damaged?.includes("image.h5");
  const hasShots = scan.finished && Object.values(scan.counts).some(Boolean);
  const kind = scan.reprocesses ? `${scan.reprocesses} again` : (scan.protocol ?? scan.kind);
  return row("scans", [scan.id, date(scan.created), kind, whose(scan), scan.label, verdict(result(scan), scan.message)], [
    hasImage && button("View", () => view(scan.id)),
    hasImage && report(),
    hasImage && link("image.nii.gz", "NIfTI"),
    hasImage && link("image.json", "Provenance"),
    scan.located && link("pose.json", "Pose"),
    hasShots && link("scan.mrd", "Raw data"),
  ]);
}

function calibrationRow(entry) {
  const { link, report, button, verdict } = controlsOf(entry.id);
  const remark = entry.in_force ? ", in force" : entry.same_setup ? "" : ", for another array or sequence";
  const figures = [entry.accepted ? entry.predicted_error_m : null, entry.drift_from_previous_m].map((each) => (each === null ? "" : mm(each)));
  const canRollBack = entry.accepted && entry.same_setup && !entry.in_force && !entry.isReadOnly;
  const told = verdict(OUTCOMES[entry.accepted ? "accepted" : "rejected"] + remark, entry.reasons.join(" "));
  return row("calibrations", [entry.id, date(Date.parse(entry.created) / 1e3), ...figures, told], [
    report(),
    link("calibration.json", "JSON"),
    canRollBack && button("Put in force", () => rollBack(entry.id)),
  ]);
}

// The search as a query. A day begins at the browser's own midnight.
export function searched() {
  const midnight = (id, daysOn) => {
    const [year, month, day] = byId(id).value.split("-").map(Number);
    return byId(id).value && new Date(year, month - 1, day + daysOn).getTime() / 1e3;
  };
  const [subject, label] = [byId("find-subject").value, byId("find-label").value];
  return new URLSearchParams({ subject, label, since: midnight("find-since", 0), until: midnight("find-until", 1) });
}

export function showHistory(history, isReadOnly, view) {
  const { scans = [], calibrations = [], found = 0, total = 0, total_calibrations = 0 } = history ?? {};
  showRows("scans", scans.toReversed(), (scan) => scanRow(scan, view));
  showRows("calibrations", calibrations.toReversed().map((entry) => ({ ...entry, isReadOnly })), calibrationRow);
  say("found", !history ? "" : found === total ? `${total} in all` : `${found} of ${total} match`);
  byId("older").hidden = found <= scans.length;
  byId("older-calibrations").hidden = total_calibrations <= calibrations.length;
}
