"""Commands that talk to a running daemon, and the text in which they show its status."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from ulfd.cli.files import Denoise, ImageFile, Orthogonal, PoseShown, movement_sentence, print_calibration
from ulfd.cli.terminal import REJECTED, AsJson, duration, print_json, print_rows, print_table, printable
from ulfd.errors import DaemonTimeout, InputError, name_some
from ulfd.remote.client import Client, require_done
from ulfd.remote.messages import Json, is_checking
from ulfd.remote.requests import Reprocess, StartCalibration, StartScan

Endpoint = Annotated[
    str | None, typer.Option(help="The control endpoint; else $ULFD_ENDPOINT, else the local default.")
]
Keys = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The client's folder from `ulfd keys`; else $ULFD_KEYS.")
]
Subject = Annotated[str, typer.Option(metavar="CODE", help="Whose scan it is, such as 01.")]
Session = Annotated[str, typer.Option(metavar="CODE", help="Which of the subject's sittings it belongs to.")]

_TIMEOUT, _LONGEST_CHECK = 3.0, 300.0
_BAR_WIDTH = 24


def connect(endpoint: str | None, keys: Path | None) -> Client:
    """A client for a command's options `--endpoint` and `--keys`, which gives up soon if no daemon answers."""
    return Client(endpoint, keys=keys, timeout=_TIMEOUT)


def status(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Show the daemon's state and the calibration in force."""
    with connect(endpoint, keys) as client:
        current = client.status()
    if as_json:
        print_json(current)
    else:
        print_rows(_status_rows(current))


def watch(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Follow the daemon live, until Ctrl-C.

    With --json, or into a pipe, print each published event on a line.
    """
    from rich.live import Live
    from rich.panel import Panel
    from rich.table import Table
    from rich.text import Text

    with Client(endpoint, keys=keys, timeout=1.0) as client, suppress(KeyboardInterrupt):
        if as_json or not sys.stdout.isatty():
            client.status()
            for event in client.events():
                print(json.dumps(event), flush=True)
        with Live(auto_refresh=False) as live:
            while True:
                try:
                    rows = _status_rows(client.status())
                except DaemonTimeout as error:
                    rows = [("NO ANSWER", str(error))]
                table = Table.grid(padding=(0, 2))
                table.add_column(no_wrap=True)
                for key, text in rows:
                    table.add_row(Text(key, "bold"), Text(printable(text)), style="red" if key.isupper() else None)
                title = Text(f"ulfd at {client.endpoint}")
                live.update(Panel(table, title=title, subtitle="Ctrl-C to leave"), refresh=True)
                time.sleep(0.25)


def follow(client: Client, scan_id: str, check: Callable[[], None] = lambda: None) -> Json:
    """Show a scan's progress on the terminal until it ends, and return its description.

    `check` is called over and over meanwhile, and may raise to stop the waiting.
    """
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("") as spinner:
        while True:
            check()
            with suppress(DaemonTimeout):
                return client.wait(scan_id, 0.2)
            try:
                current = client.status()
            except DaemonTimeout as error:
                spinner.update(Text(str(error)))
                continue
            progress = current["state"] == "acquiring" and current["progress"]
            text = _progress_line(progress) if progress else current["hardware"]["problem"] or current["state"]
            spinner.update(Text(printable(text)))


def scan(
    calibration: Annotated[
        bool, typer.Option("--calibration", help="Calibrate on the phantom or head in the helmet.")
    ] = False,
    protocol: Annotated[str | None, typer.Option(metavar="NAME", help="One of the configuration's.")] = None,
    pose: PoseShown = "first",
    label: Annotated[str, typer.Option(help="Free text that is stored with the scan.")] = "",
    subject: Subject = "",
    session: Session = "",
    out: Annotated[Path | None, typer.Option(metavar="IMAGE.nii.gz", help="Also save the image.")] = None,
    orthogonal: Orthogonal = False,
    wait: Annotated[bool, typer.Option(help="Wait for the result.")] = True,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Scan a subject, or calibrate again.

    Exits 3 on a rejected or drifted calibration, or a suspect image.
    """
    if out:
        _check_image_path(out)
        if calibration or not wait:
            raise InputError("--out saves a subject's image, so it goes with neither --calibration nor --no-wait.")
    if calibration and protocol:
        raise InputError("a calibration uses the configuration's `sequence`, and serves every protocol. Leave it out.")
    if calibration and (subject or session):
        raise InputError(
            "a calibration belongs to the scanner, and serves every subject. Leave out --subject and --session."
        )
    with connect(endpoint, keys) as client:
        problem = client.status()["hardware"]["problem"]
        request = StartCalibration(label) if calibration else StartScan(label, protocol or None, pose, subject, session)
        scan_id = client.send(request)[0]["scan_id"]
        if problem:
            typer.echo(f"warning: the scan waits for the hardware: {printable(problem)}", err=True)
        if not calibration and not client.status()["calibration"]:
            typer.echo("warning: no calibration is in force, so the image will be uncalibrated.", err=True)
        if not as_json:
            print(f"Started {scan_id}." + wait * " Ctrl-C stops waiting; `ulfd abort` stops the scan.", flush=True)
        if not wait:
            if as_json:
                print_json({"scan_id": scan_id})
            return
        ended = require_done(follow(client, scan_id))
        if calibration:
            good = _show_calibration(client, ended, as_json)
        else:
            good = _show_image(client, ended, out, orthogonal, as_json)
    raise typer.Exit(0 if good else REJECTED)


def _check_image_path(out: Path) -> None:
    from ulfd.formats.atomic import check_writable
    from ulfd.formats.results.nifti import check_nifti_name

    check_nifti_name(out)
    check_writable(out)


def _show_calibration(client: Client, ended: Json, as_json: bool) -> bool:
    from ulfd.formats.results.calibration_file import summary

    result = client.calibration(id=ended["calibration_id"])
    if as_json:
        print_json(summary(result))
    else:
        print_calibration(result)
    return result.accepted


def _show_image(client: Client, ended: Json, out: Path | None, orthogonal: bool, as_json: bool) -> bool:
    image = client.image(ended["id"])
    if out:
        image.save(out, orthogonal=orthogonal, maps=True)
    poses = _save_poses(client, image.scan_id, out) if out else []
    outcome = image.verification["outcome"] if image.verification else "not checked"
    if as_json:
        check = {"verification": image.verification, "calibration_stale": image.calibration_stale}
        print_json(ended | check | {"warnings": image.warnings, "moved_m": image.track and image.track.largest})
    else:
        heading = f"{'SUSPECT image' if image.warnings else 'Image'} of {image.scan_id}"
        if image.calibration_id:
            heading += f" with {image.calibration_id}: {outcome}{', STALE' * image.calibration_stale}"
        print(printable(f"{heading}. {ended['message']}"))
        if image.track:
            print(movement_sentence(image.track.largest))
        if out:
            beside = (
                f"its provenance, its maps ({', '.join(image.maps)}) and the head's track"
                if image.track
                else "its provenance"
            )
            print(f"Wrote {out}, with {beside} beside it.")
        if poses:
            print(f"Each pose at which this head has been located is in {poses[0].parent}.")
    return outcome != "drifted" and not image.warnings


def _save_poses(client: Client, scan_id: str, image: Path) -> list[Path]:
    """They go into the folder beside the image in which `ulfd export-mne` looks for them."""
    from ulfd.formats.results.pose_file import poses_folder

    poses = {poses_folder(image) / f"{pose.scan}.json": pose for pose in client.poses(scan_id)}
    for path, pose in poses.items():
        pose.save(path)
    return list(poses)


def image(
    out: ImageFile,
    scan_id: Annotated[str | None, typer.Argument(metavar="[SCAN]", help="The default is the last image.")] = None,
    orthogonal: Orthogonal = False,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Save the image of an earlier scan, with any poses at which its head has been located since."""
    with connect(endpoint, keys) as client:
        good = _show_image(client, client.wait(client.image(scan_id).scan_id, _TIMEOUT), out, orthogonal, as_json)
    raise typer.Exit(0 if good else REJECTED)


def reprocess(
    scan_id: Annotated[str, typer.Argument(metavar="SCAN_ID", help="A subject's stored scan.")],
    calibration: Annotated[
        str | None, typer.Option(metavar="ID", help="By default the scan's own, or the one in force if it had none.")
    ] = None,
    denoise: Denoise = False,
    out: Annotated[Path | None, typer.Option(metavar="IMAGE.nii.gz", help="Also save the new image.")] = None,
    orthogonal: Orthogonal = False,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Make a new image of a stored scan, with today's code or another calibration. The earlier one is kept.

    Exits 3 if the calibration does not hold for the scan, or the image is suspect.
    """
    if out:
        _check_image_path(out)
    with connect(endpoint, keys) as client:
        made = client.send(Reprocess(id=scan_id, calibration=calibration, denoise=denoise))[0]["scan_id"]
        if not as_json:
            print(printable(f"Started {made}, a new image of the shots of {scan_id}."), flush=True)
        good = _show_image(client, require_done(follow(client, made)), out, orthogonal, as_json)
    raise typer.Exit(0 if good else REJECTED)


def check(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Measure the noise, the room's interference and the Larmor frequency, in a few seconds.

    Exits 3 if there is a problem.
    """
    with connect(endpoint, keys) as client:
        result = client.check(_LONGEST_CHECK)
    if as_json:
        print_json(result)
    else:
        print_rows(_check_rows(result))
    raise typer.Exit(REJECTED if result["problems"] else 0)


def abort(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Stop the scan under way. What it has acquired is kept."""
    with connect(endpoint, keys) as client:
        scan_id = client.abort()
        state = client.wait(scan_id, 60)["state"] if scan_id else None
    if as_json:
        print_json({"scan_id": scan_id, "state": state})
    else:
        print(f"{scan_id} is {state}. What it acquired is kept." if scan_id else "No scan is under way.")


def history(
    subject: Annotated[str | None, typer.Option(metavar="CODE", help="List only this subject's scans.")] = None,
    session: Annotated[str | None, typer.Option(metavar="CODE", help="List only the scans of this session.")] = None,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """List the calibrations, their drift, and the scans."""
    with connect(endpoint, keys) as client:
        stored = client.history(subject=subject, session=session)
    if as_json:
        print_json(stored)
        return
    if subject is None and session is None:
        header = ["calibration", "made (UTC)", "verdict", "error", "drift", "shots", ""]
        print_table(header, map(_calibration_row, stored["calibrations"]))
        print()
    elif not stored["scans"]:
        print("No scan has that subject and session. `ulfd history` without options lists them all.")
        return
    header = ["scan", "started (UTC)", "kind", "subject", "session", "state", "calibration", "label"]
    print_table(header, map(_scan_row, stored["scans"]))


def _scan_row(scan: Json) -> list[str]:
    started = f"{datetime.fromtimestamp(scan['created'], UTC):%Y-%m-%d %H:%M}"
    marks = [mark.upper() for mark in ("suspect", "damaged") if scan.get(mark)]
    state = ", ".join(filter(None, [scan["state"], scan["outcome"], *marks]))
    whose = [scan.get(key) or "-" for key in ("subject", "session")]
    kind = f"{scan['reprocesses']} again" if scan.get("reprocesses") else scan["kind"]
    return [scan["id"], started, kind, *whose, state, scan["calibration_id"] or "-", scan["label"]]


def _calibration_row(entry: Json) -> list[str]:
    error, drift = (
        f"{entry[key] * 1e3:.2f} mm" if entry[key] is not None else "-"
        for key in ("predicted_error_m", "drift_from_previous_m")
    )
    remark = "in force" if entry["in_force"] else "" if entry["same_setup"] else "another array or sequence"
    remark = remark or "".join(entry["reasons"][:1]).split(". ")[0]
    verdict = "accepted" if entry["accepted"] else "rejected"
    return [entry["id"], entry["created"][:16].replace("T", " "), verdict, error, drift, str(entry["shots"]), remark]


def rollback(
    calibration: Annotated[str | None, typer.Argument(metavar="[ID]", help="The default is the one before.")] = None,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Put an earlier calibration in force."""
    with connect(endpoint, keys) as client:
        current = client.rollback(calibration)
    if as_json:
        print_json(current)
    else:
        print(f"{current['id']} is in force." + (f" It is stale: {current['stale']}." if current["stale"] else ""))


def _progress_line(progress: Json) -> str:
    filled = round(_BAR_WIDTH * progress["lines"] / max(progress["of"], 1))
    parts = [f"{'█' * filled}{'░' * (_BAR_WIDTH - filled)} {progress['lines']} of {progress['of']} lines"]
    if progress["seconds_left"]:
        parts.append(f"{duration(progress['seconds_left'])} left")
    if progress["repeated"]:
        parts.append(f"{progress['repeated']} repeated")
    if progress["predicted_error_m"]:
        parts.append(f"provisional error {progress['predicted_error_m'] * 1e3:.2f} mm")
    return ", ".join(parts)


def _check_rows(check: Json) -> list[tuple[str, str]]:
    larmor = "not found"
    if check["larmor_hz"]:
        larmor = f"{check['larmor_hz']:.2f} Hz, {check['offset_hz']:+z.2f} Hz from nominal"
        larmor += f"; B0 is {check['b0_t'] * 1e6:.3f} µT"
    rows = [
        ("Larmor", larmor),
        (
            "Noise",
            f"{check['noise_level']:.3g} per root hertz in the readout's units, the channels' median in the band",
        ),
    ]
    if room := check.get("room"):
        rows[1 + (not room["noise_t_per_root_hz"]) :] = map(tuple, room["rows"])
    return rows + ([("PROBLEM", problem) for problem in check["problems"]] or [("Result", "no problem found")])


def _status_rows(status: Json) -> list[tuple[str, str]]:
    rows = [
        ("State", status["state"] + ", for a quick check" * is_checking(status)),
        ("Hardware", status["hardware"]["problem"] or "connected"),
    ]
    if scan := status["scan"]:
        label = f" “{scan['label']}”" if scan["label"] else ""
        heading = "Last scan" if scan["finished"] else "Scan"
        rows.append((heading, f"{scan['id']}, {scan['kind']}{label}: {scan['outcome'] or scan['state']}"))
    if status["progress"]:
        rows.append(("Progress", _progress_line(status["progress"])))
        if pose := status.get("pose"):
            rows.append(("Head", f"{pose['shift_m'] * 1e3:.1f} mm and {pose['turn_deg']:.1f}° from where it began"))
    faults = {fault["channel"]: fault["reason"] for fault in status["channel_faults"]}
    faults |= (status["progress"] or {}).get("flagged_channels", {})
    if count := status["hardware"]["channels"]:
        sick = name_some(f"{name} ({reason})" for name, reason in faults.items())
        health = f"of which {len(faults)} faulty: {sick}" if faults else "none known faulty"
        rows.append(("Channels", f"{count}, {health}"))
    if calibration := status["calibration"]:
        quality = f"{duration(calibration['age_s'])} old, good to {calibration['predicted_error_m'] * 1e3:.2f} mm"
        rows.append(("Calibration", f"{calibration['id']}, {quality}; {calibration['why']}"))
        if calibration["stale"]:
            rows.append(("STALE", f"{calibration['stale']}. Calibrate again with `ulfd scan --calibration`."))
    else:
        rows.append(("Calibration", "none in force"))
    if alarm := status["alarm"]:
        rows.append(("ALARM", f"{duration(time.time() - alarm['time'])} ago: {alarm['message']}"))
    return rows


# In the order in which `ulfd --help` lists them.
COMMANDS = (status, watch, scan, image, reprocess, check, abort, history, rollback)
