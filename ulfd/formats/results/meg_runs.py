"""The MEG recordings of one sitting, each of which is a *run*: its header, its time, and a name of its own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.helmets.recording import read_info
from ulfd.formats.results import head_position


@dataclass(frozen=True)
class Run:
    """One recording.

    path:     its file or folder
    name:     what messages call it: its file's name, after as many of its folders as tell it from the other runs
    info:     its `mne.Info`
    raw:      its `mne.io.Raw`, with the data still on disk; or None if it is not continuous, as an average is not
    to_head:  the transform (4, 4) from the device frame to its head frame
    period:   the Unix times of its start and end by ulfd's clock, or None if it has no date. Only a continuous
              recording says when it ended; for any other, both are its start
    """

    path: Path
    name: str
    info: Any
    raw: Any
    to_head: np.ndarray
    period: tuple[float, float] | None

    @property
    def label(self) -> str:
        """The name as a part of another file's name, without its ending."""
        return re.sub(r"[^\w.-]", "_", re.sub(r"(\.\w+)?(\.gz)?$", "", self.name, count=1))

    @property
    def has_head_position(self) -> bool:
        """Whether the recording itself says where the head lay."""
        return head_position.has_head_position(self.info)


def read_runs(
    paths: Sequence[Path], landmarks: list[list[float]], allow_standard: bool, clock_offset: float
) -> list[Run]:
    """Read and check the recordings at `paths`. The later parts of a split FIF file go with its first.

    `clock_offset` is how many seconds the MEG system's clock is ahead of ulfd's. `landmarks` and `allow_standard` are
    as in `head_position.device_to_head`.
    """
    if not np.isfinite(clock_offset):
        raise InputError("--clock-offset must be a number of seconds.")
    opened: dict[Path, tuple[Any, Any]] = {}
    for path in paths:
        if any(path.resolve() == each.resolve() for each in opened):
            raise InputError(f"{path} is given twice. Give each recording once.")
        opened[path] = (read_info(path), _continuous(path))
    later_parts = {Path(part).resolve() for _, raw in opened.values() if raw is not None for part in raw.filenames[1:]}
    runs = []
    for path, (info, raw) in opened.items():
        if path.resolve() in later_parts:
            warn(f"{path.name} is a later part of a split recording, and goes with its first part.")
            continue
        to_head = head_position.device_to_head(path, info, landmarks, allow_standard)
        runs.append(Run(path, path.name, info, raw, to_head, _period(info, raw, clock_offset)))
    return _named_apart(runs)


def _continuous(path: Path) -> Any:
    """The recording as an `mne.io.Raw`, or None if MNE cannot open it as one."""
    import mne

    try:
        if path.name.lower().endswith((".fif", ".fif.gz")):
            return mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
        return mne.io.read_raw(path, verbose="error")
    except MemoryError:
        raise
    # MNE's many readers raise many kinds of error.
    except Exception:
        return None


def _period(info: Any, raw: Any, clock_offset: float) -> tuple[float, float] | None:
    if not info["meas_date"]:
        return None
    date = info["meas_date"].timestamp() - clock_offset
    if raw is None:
        return date, date
    # The date is that at which the acquisition began, and its data may have been kept only from later on.
    return date + raw.first_time, date + raw.first_time + raw.n_times / info["sfreq"]


def _named_apart(runs: list[Run]) -> list[Run]:
    """The runs under names whose labels differ, even on a file system that ignores case."""
    for depth in range(2, 6):
        labels = [run.label.lower() for run in runs]
        if len(set(labels)) == len(runs):
            return runs
        runs = [
            replace(run, name="/".join(run.path.resolve().parts[1:][-depth:])) if labels.count(label) > 1 else run
            for run, label in zip(runs, labels, strict=True)
        ]
    return [replace(run, name=f"{number}-{run.path.name}") for number, run in enumerate(runs, 1)]
