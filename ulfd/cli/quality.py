"""The command that shows the quality log's trends, and exports it."""

import time
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from statistics import median
from typing import Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys, connect
from ulfd.cli.terminal import AsJson, print_json, print_rows, print_table
from ulfd.errors import InputError, name_some
from ulfd.remote.messages import Json
from ulfd.remote.quality import as_csv, trends

_LATEST, _MOST_UNUSUAL = 5, 10


def qa(
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the entries as a table.")] = None,
    days: Annotated[int | None, typer.Option(min=1, metavar="N", help="Take only the last N days.")] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="Also show this channel's noise.")] = None,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Show how the scanner has fared over the months.

    Every quick check and calibration is in the quality log, with its noise, interference, Larmor frequency, SNR and
    drift. This gives each month's median of those, and lists the values that were unusual.
    """
    with connect(endpoint, keys) as client:
        entries = [entry for entry in client.quality() if not days or entry["time"] > time.time() - days * 86400]
    channel = channel and _known_channel(channel, entries)
    if csv:
        from ulfd.formats.atomic import atomic_path

        with atomic_path(csv) as partial:
            partial.write_bytes(as_csv(entries).encode())
    if as_json:
        print_json({"entries": entries})
        return
    if entries:
        _print_trends(entries, channel)
    else:
        print("The quality log has no entry for that time. `ulfd check` makes one.")
    if csv:
        print(f"Wrote {csv}")


def _known_channel(typed: str, entries: list[Json]) -> str:
    from ulfd.sensors.array import channel_key

    names = {channel_key(name): name for entry in entries for name in entry["channel_noise"]}
    if channel_key(typed) not in names:
        raise InputError(f"the log has no noise of a channel {typed!r}. It has {name_some(names.values()) or 'none'}.")
    return names[channel_key(typed)]


def _print_trends(entries: list[Json], channel: str | None) -> None:
    followed = [
        (measure, {entry["id"]: (value, is_unusual) for entry, value, is_unusual in points})
        for measure, points in trends(entries, channel)
    ]

    def row(name: str, what: str, some: list[Json]) -> list[str]:
        cells = [name, what]
        for measure, points in followed:
            found = [points[entry["id"]] for entry in some if entry["id"] in points]
            middle = f"{median(value for value, _ in found) * measure.scale:{measure.form}}" if found else "-"
            cells.append(middle + " *" * any(is_unusual for _, is_unusual in found))
        return cells

    def table(first: str, second: str, rows: list[list[str]]) -> None:
        units = ["", "", *(measure.unit for measure, _ in followed)]
        print_table([first, second, *(measure.title for measure, _ in followed)], [units, *rows])
        print()

    in_order = sorted(entries, key=lambda entry: entry["time"])
    months = [(month, list(some)) for month, some in groupby(in_order, lambda entry: _when(entry)[:7])]
    print("The median of each month. A * marks an unusual value, or a month that has one.")
    table("month", "entries", [row(month, str(len(some)), some) for month, some in months])
    table("latest (UTC)", "kind", [row(_when(entry), entry["kind"], [entry]) for entry in in_order[-_LATEST:]])
    unusual = [entry for entry in in_order if entry["unusual"]]
    shown = f"The last {_MOST_UNUSUAL} of {len(unusual)} unusual entries:" if unusual[_MOST_UNUSUAL:] else "Unusual:"
    print(shown if unusual else "Nothing was unusual.")
    print_rows(
        (_when(entry)[:10], f"{entry['id']}{f' “{label}”' if (label := entry['label']) else ''}: {_marks(entry)}")
        for entry in unusual[-_MOST_UNUSUAL:]
    )


def _marks(entry: Json) -> str:
    return " ".join(entry["unusual"].values())


def _when(entry: Json) -> str:
    return f"{datetime.fromtimestamp(entry['time'], UTC):%Y-%m-%d %H:%M}"
