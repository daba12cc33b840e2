"""The figures of the quality log, and their export as a table. docs/quality.md describes the log."""

import csv
import io
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from ulfd.remote.messages import Json

# A spreadsheet takes such a cell for a formula, a number or a date.
_NOT_PLAINLY_TEXT = re.compile(r"\s*([-=+@\t\r].*|[\d\s.,:/%eE+-]+)", re.DOTALL)


class Measure(NamedTuple):
    """One figure that the log follows over time.

    `key` is its field in an entry, where it is in SI units. People are shown it times `scale`, in `unit`, and in the
    format `form`.
    """

    key: str
    title: str
    unit: str
    scale: float
    form: str

    def in_words(self, value: float) -> str:
        """A value from an entry, with its unit."""
        return f"{value * self.scale:{self.form}} {self.unit}".strip()


MEASURES = (
    Measure("noise_t_per_root_hz", "Sensor noise", "fT/√Hz", 1e15, ".2f"),
    Measure("noise_level", "Readout noise", "", 1, ".3g"),
    Measure("snr_cost", "Interference", "% of the SNR", 100, ".0f"),
    Measure("larmor_hz", "Larmor frequency", "Hz", 1, ".1f"),
    Measure("snr", "SNR", "", 1, ".1f"),
    Measure("drift_m", "Drift", "mm", 1e3, ".2f"),
)


def trends(entries: Sequence[Json], channel: str | None = None) -> list[tuple[Measure, list[tuple[Json, float, bool]]]]:
    """Each measure that the `entries` have, with its points: the entry, the value, and whether that is unusual.

    With a `channel`, two more come last: its whole noise, and its own noise over that of like channels.
    """
    found = [
        (measure, [(e, e[measure.key], measure.key in e["unusual"]) for e in entries if e[measure.key] is not None])
        for measure in MEASURES
    ]
    # The readout's own unit says less, and is only for readouts that state no other.
    if found[0][1]:
        del found[1]
    if measured := [entry for entry in entries if channel in entry["channel_noise"]]:
        is_in_tesla = measured[-1]["channel_noise_in_tesla"]
        measure = MEASURES[0 if is_in_tesla else 1]._replace(key="channel_noise", title=f"Noise of {channel}")
        alike = [entry for entry in measured if entry["channel_noise_in_tesla"] == is_in_tesla]
        found.append((measure, [(entry, entry["channel_noise"][channel], False) for entry in alike]))
        ratios = [(e, e["channel_ratios"].get(channel, 0), channel in e["unusual_channels"]) for e in measured]
        found.append((Measure("channel_ratios", "Its own noise", "× like ones'", 1, ".2f"), ratios))
    return [(measure, points) for measure, points in found if points]


def as_csv(entries: Sequence[Json]) -> str:
    """The entries as comma-separated values, a row for each, with two columns for each channel's noise.

    It begins with a byte-order mark, by which spreadsheets know it for UTF-8.
    """
    figures = [*(measure.key for measure in MEASURES), "offset_hz", "predicted_error_m", "shots"]
    channels = list(dict.fromkeys(name for entry in entries for name in entry["channel_noise"]))
    header = ["time_utc", "id", "kind", "label", "outcome", *figures, "interference", "faulty_channels", "unusual"]
    table = io.StringIO()
    writer = csv.writer(table)
    by_channel = (f"{figure} {name}" for figure in ("noise", "ratio") for name in channels)
    writer.writerow([*header, "message", "channel_noise_unit", *by_channel])
    for entry in entries:
        sources = (
            each["kind"] + (f" at {each['frequency_hz']:.0f} Hz" if each["frequency_hz"] else "")
            for each in entry["disturbances"]
        )
        words = ["; ".join(sources), "; ".join(entry["faulty_channels"]), " ".join(entry["unusual"].values())]
        unit = "T/sqrt(Hz)" if entry["channel_noise_in_tesla"] else "readout/sqrt(Hz)"
        writer.writerow(
            [
                f"{datetime.fromtimestamp(entry['time'], UTC):%Y-%m-%d %H:%M:%S}",
                *(_as_text(entry[key]) for key in ("id", "kind", "label", "outcome")),
                *(entry[key] for key in figures),
                *map(_as_text, [*words, entry["message"], unit * bool(entry["channel_noise"])]),
                *map(entry["channel_noise"].get, channels),
                *map(entry["channel_ratios"].get, channels),
            ]
        )
    return f"\ufeff{table.getvalue()}"


def _as_text(text: str) -> str:
    """An apostrophe in front keeps a spreadsheet from computing or converting the cell."""
    return f"'{text}" if _NOT_PLAINLY_TEXT.fullmatch(text) else text
