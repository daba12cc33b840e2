"""Commands on what the daemon has stored over time."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys, connect
from ulfd.cli.terminal import AsJson, print_json, print_table
from ulfd.remote.messages import Json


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
