"""Making a new image of a stored scan, with today's code or with another calibration.

The new image gets a record and an id of its own, which begin as a scan that has just been archived. So the earlier
result is never touched, and the new one is checked, stored, published and mended like any other.
"""

import os
import shutil
from typing import Any

from ulfd.compat.stores import with_pins
from ulfd.daemon.control.mending import Mender
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import ARCHIVE, UNFINISHED, Pins, ScanRecord
from ulfd.errors import RequestRefused, UlfdError
from ulfd.formats.atomic import atomic_path
from ulfd.formats.checksums import Checksum
from ulfd.remote.requests import Reprocess

# What the new record takes over, because it describes the shots and not their image.
_OF_THE_SHOTS = (
    *("setup", "sequence", "plan", "planned", "noise_shots", "readout", "counts", "larmor_drift_hz", "warnings"),
    *("protocol", "acceleration", "navigator_every", "shown_at", "subject", "session", "preparations", "parameters"),
)


def reprocessing_fields(request: Reprocess, store: Store) -> dict[str, Any]:
    """The fields of the record for the image that `request` asks for. It is refused if that could not be made."""
    scan = store.scan(request.id)
    if obstacle := _obstacle(scan, store):
        raise RequestRefused("bad_request", f"{scan.id} cannot be reprocessed: {obstacle}")
    pins = with_pins(scan).pins
    assert pins
    calibration = _calibration(request.calibration or pins.calibration, scan, store)
    # What was known against the scan's own calibration still holds. Another one has yet to be confirmed by the scan.
    is_stale = calibration != pins.calibration or pins.stale or scan.outcome == "drifted"
    return {key: getattr(scan, key) for key in _OF_THE_SHOTS} | {
        "version": 2,
        "kind": "subject",
        "state": "archived",
        "attempts": 1,
        "label": request.label or scan.label,
        "request": request.request_id,
        "began": scan.start,
        "pins": Pins(array=pins.array, calibration=calibration, stale=is_stale),
        "reprocesses": scan.reprocesses or scan.id,
        "denoise": request.denoise,
    }


def _obstacle(scan: ScanRecord, store: Store) -> str | None:
    """Why no image can be made of this scan, with the remedy; or None if one can."""
    source = store.scans.get(scan.reprocesses or scan.id)
    if scan.kind != "subject":
        return "it is not a subject's scan. `ulfd history` gives each scan's kind."
    if scan.state in UNFINISHED:
        return "it has not ended. ulfd takes it up again at its next start."
    if not scan.setup:
        return f"its scan.json was lost. `ulfd reconstruct` can still use its {ARCHIVE}."
    if source is None or ARCHIVE in source.damaged or not (store.folder(source) / ARCHIVE).exists():
        return f"the store has no sound {ARCHIVE} of {scan.reprocesses or 'it'}. Put that back, if there is a backup."
    if not scan.counts.get("line", 1):
        return "it ended before its first line. Scan again."
    return None


def _calibration(asked: str | None, scan: ScanRecord, store: Store) -> str:
    """The calibration that is `asked` for, if it can serve the scan. Without one, it is the one in force."""
    identity = asked or (store.in_force.id if store.in_force else None)
    if identity is None:
        raise RequestRefused("not_found", f"{scan.id} has no calibration, and none is in force. Calibrate first.")
    usable = [
        key
        for key, entry in store.calibrations.items()
        if entry["accepted"] and (entry["setup"] == scan.setup or all(map(store.is_ours, (entry["setup"], scan.setup))))
    ]
    if identity not in usable:
        raise RequestRefused(
            "not_found",
            f"{identity!r} is not an accepted calibration of the array and the sequence that {scan.id} was taken with. "
            f"Usable: {', '.join(usable[-5:]) or 'none'}.",
        )
    return identity


def share_archive(record: ScanRecord, store: Store, mender: Mender) -> Checksum:
    """Give a reprocessing's folder the archive of its scan, and return its checksum.

    It is a second name of the same file if the disk allows that, and otherwise a copy.
    """
    source = store.scans.get(record.reprocesses or "")
    if not (source and (checksum := mender.sound_checksum(source, ARCHIVE))):
        raise UlfdError(f"the {ARCHIVE} of {record.reprocesses} is damaged or gone. Put it back from a backup.")
    original, own = (store.folder(each) / ARCHIVE for each in (source, record))
    try:
        own.unlink(missing_ok=True)
        os.link(original, own)
    except OSError:
        with atomic_path(own) as partial:
            shutil.copyfile(original, partial)
    return checksum
