// How far the scan is, and its trend: a calibration's predicted error, or the head's movement.

import { plot } from "./chart.js";
import { result, whose } from "./history.js";
import { byId, duration, mm, say } from "./elements.js";

export function showProgress(state, picture) {
  const { scan, progress, state: doing } = state.status;
  const current = state.running && progress?.scan_id === scan.id ? progress : null;
  say("scan-title", scan ? [scan.id, scan.protocol, whose(scan), scan.label].filter(Boolean).join(" · ") : "");
  if (state.is_checking || (state.running && (doing === "processing" || !current))) byId("bar").removeAttribute("value");
  else byId("bar").value = current ? current.lines / Math.max(current.of, 1) : 0;

  if (current) {
    const isWaiting = doing === "processing" || current.lines >= current.of;
    // Calibrating and locating stop when the error is small enough, so only the next fit can be foreseen.
    const until = scan.kind === "subject" ? "left" : "to the next fit";
    const outlook = state.status.pause ? state.status.pause.state : isWaiting ? "computing" : current.seconds_left ? `${duration(current.seconds_left)} ${until}` : "";
    say("progress-text", [`${current.lines} of ${current.of} lines`, doing !== "connecting" && outlook].filter(Boolean).join(", "));
    say("progress-detail", current.repeated ? `${current.repeated} shots were repeated.` : "");
  } else {
    say("progress-text", state.is_checking ? "Quick check" : state.running ? "Under way" : "No scan is under way");
    say("progress-detail", scan?.finished ? `The last one: ${result(scan)}.` : "");
  }
  if (scan?.kind === "calibration" && (state.running || !picture?.track)) showError(state.provisional);
  else if (state.running || !picture?.track) showMovement(state.running ? state.pose : [], current?.of, "");
  else showMovement(picture.track, null, picture.scan_id === scan?.id ? "up to" : `in ${picture.scan_id}, up to`);
}

function showError(fits) {
  const points = fits.filter((fit) => fit.predicted_error_m).map((fit) => [fit.lines, fit.predicted_error_m * 1e3]);
  say("trend-heading", "Predicted error");
  say("trend-now", points.length ? `${mm(points.at(-1)[1] / 1e3)} after ${points.at(-1)[0]} lines` : "");
  const chart = { series: [{ name: "95 % bound", points }], xLabel: "lines", yLabel: "mm", xRange: [0, 1.15 * points.at(-1)?.[0]] };
  plot(byId("trend"), points.length ? chart : "It is drawn here after each fit of a calibration.");
}

// While a scan runs, its navigators give a rough figure. Afterwards only the image's own is shown.
function showMovement(poses, lines, largest) {
  const points = poses.filter((pose) => pose.moved_m !== undefined).map((pose) => [pose.lines, pose.moved_m * 1e3]);
  const figure = largest ? Math.max(...points.map(([, moved]) => moved)) : points.at(-1)?.[1];
  say("trend-heading", "Head movement");
  say("trend-now", points.length ? `${largest || "now about"} ${mm(figure / 1e3, 1)}` : "");
  const series = [{ name: "at the point above the ears that moved most", points }];
  const chart = { series, xLabel: "lines", yLabel: "mm", xRange: [0, lines || points.at(-1)?.[0]] };
  plot(byId("trend"), points.length ? chart : "It is drawn here while a subject is scanned under a calibration.");
}
