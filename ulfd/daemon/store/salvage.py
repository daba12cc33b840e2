"""Making a record for a scan that has lost its scan.json, from what its other files say."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.store.scan_record import IMAGE, ScanRecord
from ulfd.errors import UlfdError
from ulfd.formats.results.image_file import read_image


def bare_record(scan_id: str, sequence: SequenceSettings, **known: Any) -> ScanRecord:
    """A record with only the `known` fields. It names no set-up, and the `sequence` only fills a required field."""
    unknown: dict[str, Any] = {"kind": "subject", "created": 0, "setup": "", "plan": "full", "planned": 0}
    return ScanRecord(id=scan_id, sequence=sequence, noise_shots=0, **unknown | known)


def salvaged_record(folder: Path, calibration: Path, sequence: SequenceSettings, order: int) -> ScanRecord:
    """A record that keeps the scan in `folder` in the history, and its image on offer.

    `calibration` is the folder that its calibration would have, and `order` its place among the ended scans. The record
    pins nothing, so the scan is never processed again.
    """
    written = min(path.stat().st_mtime for path in folder.iterdir())
    fields: dict[str, Any] = {"state": "failed", "created": written, "order": order}
    message = "Its scan.json was lost, so little is known of it. Its other files are kept."
    if calibration.exists():
        fields |= {"kind": "calibration", "state": "done", "calibration_id": calibration.name}
    with suppress(UlfdError, KeyError, TypeError, ValueError):
        image = read_image(folder / IMAGE)[1]
        warnings = image.get("warnings") or ()
        fields |= {
            "state": "done",
            "created": (image.get("period") or [datetime.fromisoformat(image["created"]).timestamp()])[0],
            "label": image["label"],
            "protocol": image.get("protocol"),
            "reprocesses": image.get("reprocesses"),
            "subject": image.get("subject", ""),
            "session": image.get("session", ""),
            "calibration_id": image["calibration_id"],
            "outcome": (image["verification"] or {}).get("outcome"),
            "suspect": bool(warnings),
        }
        message = " ".join([*warnings, "Its scan.json was lost, and this entry was made from its image."])
    return bare_record(folder.name, sequence, message=message, **fields)
