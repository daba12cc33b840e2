"""Commands that show how the scanner is now."""

import json
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys, connect, progress_line
from ulfd.cli.terminal import REJECTED, AsJson, duration, print_json, print_rows, printable
from ulfd.compat.former_status import with_conditions
from ulfd.errors import DaemonTimeout, name_some
from ulfd.remote.client import Client
from ulfd.remote.messages import Json, is_checking
from ulfd.remote.readiness import readiness

_LONGEST_CHECK = 300.0


def status(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Show whether the scanner is ready, and all that is wrong."""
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


def acknowledge(
    condition: Annotated[
        str, typer.Argument(metavar="CONDITION", help="The condition's name as `ulfd status` gives it, such as drift.")
    ],
    by: Annotated[str, typer.Option(metavar="NAME", help="Your name or initials, for the next operator.")] = "",
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Record that you have seen a fault or a warning.

    That does not end it. It stays until a measurement shows that its cause is gone.
    """
    with connect(endpoint, keys) as client:
        standing = client.acknowledge(condition, by=by)
    if as_json:
        print_json({"id": condition, "conditions": standing})
    else:
        ends = next((each["ends"] for each in standing if each["id"] == condition), "")
        print(f"The condition '{condition}' is acknowledged, and still stands. {ends}")


def check(
    label: Annotated[str, typer.Option(help="Free text that goes into the quality log.")] = "",
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Measure the noise, the room's interference and the Larmor frequency, in a few seconds.

    It exits with status 3 if there is a problem.
    """
    with connect(endpoint, keys) as client:
        result = client.check(_LONGEST_CHECK, label=label)
    if as_json:
        print_json(result)
    else:
        print_rows(_check_rows(result))
    raise typer.Exit(REJECTED if result["problems"] else 0)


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
    status = with_conditions(status)
    _, headline, advice = readiness(status)
    rows = [("Scanner", f"{headline}. {advice}".strip()), *_condition_rows(status["conditions"])]
    rows += [
        ("State", status["state"] + ", for a quick check" * is_checking(status)),
        ("Hardware", "not connected" if status["hardware"]["problem"] else "connected"),
    ]
    if scan := status["scan"]:
        label = f" “{scan['label']}”" if scan["label"] else ""
        heading = "Last scan" if scan["finished"] else "Scan"
        rows.append((heading, f"{scan['id']}, {scan['kind']}{label}: {scan['outcome'] or scan['state']}"))
    if status["progress"]:
        rows.append(("Progress", progress_line(status["progress"])))
        if (moved := (status.get("pose") or {}).get("moved_m")) is not None:
            rows.append(("Head", f"about {moved * 1e3:.1f} mm from where it began, at the point that has moved most"))
    faults = {fault["channel"]: fault["reason"] for fault in status["channel_faults"]}
    faults |= (status["progress"] or {}).get("flagged_channels", {})
    if count := status["hardware"]["channels"]:
        sick = name_some(f"{name} ({reason})" for name, reason in faults.items())
        health = f"of which {len(faults)} faulty: {sick}" if faults else "none known faulty"
        rows.append(("Channels", f"{count}, {health}"))
    if calibration := status["calibration"]:
        quality = f"{duration(calibration['age_s'])} old, good to {calibration['predicted_error_m'] * 1e3:.2f} mm"
        stale = f". It is STALE: {calibration['stale']}" if calibration["stale"] else ""
        rows.append(("Calibration", f"{calibration['id']}, {quality}; {calibration['why']}{stale}"))
    else:
        rows.append(("Calibration", "none in force"))
    return rows


def _condition_rows(conditions: list[Json]) -> list[tuple[str, str]]:
    rows = []
    for each in conditions:
        found = f"{each['id']}, found {duration(max(time.time() - each['time'], 0))} ago"
        if seen := each["acknowledged"]:
            found += ", and acknowledged" + f" by {seen['by']}" * bool(seen["by"])
        rows.append((each["severity"].upper(), f"{found}: {each['cause']}"))
        rows += [("", f"What to do: {each['remedy']} {each['ends']}")] * bool(each["remedy"])
    return rows
