"""Taking what may identify a person out of a recording's header and an image's provenance, and shifting their dates."""

import json
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.atomic import write_text
from ulfd.formats.results.provenance import Provenance

_FORMAT, _VERSION = "ulfd-date-shifts", 1
# BIDS asks that shifted dates lie before 1926, and a FIF file holds none before 1902. A subject's first sitting goes to
# a random day of the ten years from this one, which leaves room for earlier and later sittings.
_FIRST_DAY, _DAYS, _EARLIEST = datetime(1905, 1, 1, tzinfo=UTC), 3650, datetime(1902, 1, 1, tzinfo=UTC)
# The seconds and microseconds by which a FIF file says that it has no date.
_NO_DATE = (0, 2**31 - 1)


def shifts_file(root: Path) -> Path:
    """The file of each subject's shift. It would undo the shifts, so it lies beside the data set and not in it."""
    root = root.resolve()
    return root.with_name(f"{root.name}-date-shifts.json")


def days_back(root: Path, subject: str, date: datetime | None, was_exported: bool) -> int:
    """By how many days this subject's dates are moved back in the data set at `root`.

    A new subject gets a random number that suits the `date` of their sitting, and that is kept for their later ones.
    `was_exported` says whether the data set has shifted dates of theirs already.
    """
    path, shifts = shifts_file(root), {}
    if path.exists():
        try:
            document = json.loads(path.read_bytes())
            if (document["format"], document["version"]) != (_FORMAT, _VERSION):
                raise ValueError
            shifts = {name: int(days) for name, days in document["days_back"].items()}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged, or is a later ulfd's. Restore it from a backup.") from None
    if subject not in shifts:
        if was_exported:
            raise InputError(
                f"the dates of sub-{subject} must be shifted as in their earlier export, but {path} does not say how "
                "far. Put that file back beside the data set."
            )
        shifts[subject] = ((date or datetime.now(UTC)) - _FIRST_DAY).days - secrets.randbelow(_DAYS)
        write_text(path, json.dumps({"format": _FORMAT, "version": _VERSION, "days_back": shifts}, indent=2) + "\n")
    return shifts[subject]


def anonymise_recording(raw: Any, name: str, days: int) -> None:
    """Shift the dates of an `mne.io.Raw` back by so many `days`, and clear its names, in memory.

    MNE does most of that. It leaves the dates of the head-position measurement and of Maxwell filtering, and some texts
    that may name files and people.
    """
    info = raw.info
    if info["meas_date"] and info["meas_date"] - timedelta(days) < _EARLIEST:
        warn(f"{name} is dated long before this subject's first sitting, so its date is removed and not shifted.")
        raw.set_meas_date(None)
    with info._unlock():
        for key in ("file_id", "meas_id", "hpi_meas", "proc_history"):
            _clear_stamps(info[key])
        info["acq_pars"] = info["acq_stim"] = info["xplotter_layout"] = None
    for number, projector in enumerate(info["projs"], 1):
        # MNE knows the average reference by its description.
        if not projector["desc"].startswith("Average"):
            projector["desc"] = f"projector {number}"
    raw.anonymize(daysback=days if info["meas_date"] else None, verbose="error")


def _clear_stamps(part: Any) -> None:
    """Clear every date, and every id of a file or a computer, anywhere in this part of an `mne.Info`."""
    if isinstance(part, list):
        for each in part:
            _clear_stamps(each)
    elif isinstance(part, dict):
        if "secs" in part:
            part.update(secs=_NO_DATE[0], usecs=_NO_DATE[1], machid=np.zeros(2, np.int32))
        if "date" in part:
            part["date"] = _NO_DATE
        for key in ("block_uuid", "parent_block_uuid"):
            part.pop(key, None)
        _clear_stamps(list(part.values()))


def anonymised(provenance: Provenance) -> Provenance:
    """The provenance without its times, ids, labels and free texts. Only the fields that are named here are kept."""
    return Provenance(
        "anonymised",
        provenance.calibration_stale,
        provenance.landmarks,
        provenance.calibration_error,
        provenance.ends,
        kind=provenance.kind,
        map_name=provenance.map_name,
        preparations=provenance.preparations,
        preparation=provenance.preparation,
        t1_field=provenance.t1_field,
        denoised=provenance.denoised,
        coverage=provenance.coverage,
        window=provenance.window,
        verification={"outcome": provenance.outcome} if provenance.outcome else None,
        moved=provenance.moved,
        suspect=("The data are suspect; the reason was removed with the labels.",) * bool(provenance.suspect),
    )
