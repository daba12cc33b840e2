"""Commands on what the daemon has stored over time."""

from datetime import UTC, date, datetime, time
from typing import Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys, connect
from ulfd.cli.terminal import AsJson, print_json, print_table
from ulfd.errors import InputError
from ulfd.remote.messages import Json


def history(
    subject: Annotated[str | None, typer.Option(metavar="CODE", help="List only this subject's scans.")] = None,
    session: Annotated[str | None, typer.Option(metavar="CODE", help="List only the scans of this session.")] = None,
    label: Annotated[str, typer.Option(metavar="TEXT", help="List only the scans whose label contains this.")] = "",
    since: Annotated[
        str | None, typer.Option(metavar="DATE", help="List only the scans from this day on, such as 2026-03-01.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="List only the scans up to and including this day.")
    ] = None,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """List the calibrations and the scans, or search the scans. Dates are in UTC."""
    first, last = _midnight("--since", since), _midnight("--until", until, days_on=1)
    with connect(endpoint, keys) as client:
        stored = client.history(subject=subject, session=session, label=label, since=first, until=last)
    if as_json:
        print_json(stored)
        return
    if subject is None and session is None and not (label or since or until):
        header = ["calibration", "made (UTC)", "verdict", "error", "drift", "shots", ""]
        print_table(header, map(_calibration_row, stored["calibrations"]))
        print()
    elif not stored["scans"]:
        print("No scan matches. `ulfd history` without options lists them all.")
        return
    header = ["scan", "started (UTC)", "kind", "subject", "session", "state", "calibration", "label"]
    print_table(header, map(_scan_row, stored["scans"]))


def _midnight(option: str, text: str | None, days_on: int = 0) -> float | None:
    """The Unix time at which the day in `text` begins in UTC, or that so many days on."""
    try:
        return (
            datetime.combine(date.fromisoformat(text.strip()), time(), UTC).timestamp() + 86400 * days_on
            if text
            else None
        )
    except ValueError:
        raise InputError(
            f"{option} {text} is not a date. Write the year, the month and the day, as 2026-03-01."
        ) from None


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
    calibration: Annotated[
        str | None,
        typer.Argument(metavar="[ID]", help="The calibration's id. The default is the one before the current one."),
    ] = None,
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
