"""Entering quick checks and calibrations in the store's quality log."""

from contextlib import suppress

from ulfd.daemon.quality import calibration_entry, check_entry
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.layout import scan_id_of
from ulfd.errors import UlfdError
from ulfd.remote.messages import Json


def log_check(store: Store, result: Json, noise: Json | None) -> None:
    """Enter a quick check's `result`, with the description of the `noise` that it measured."""
    place = {"setup": store.setup, "after_scan": next(reversed(store.scans), "")}
    store.quality.add(check_entry(result, noise) | place)


def log_calibration(store: Store, identity: str, noise: Json | None) -> None:
    """Enter a new calibration. The last `noise` that was measured goes with it if that is from its own scan."""
    store.quality.add(_entry(store, identity, noise if noise and noise["source"] == scan_id_of(identity) else None))


def log_earlier_calibrations(store: Store) -> None:
    """Enter the stored calibrations that the log lacks, such as those of earlier releases."""
    known, entries = {entry["id"] for entry in store.quality.entries}, []
    for identity in store.calibrations:
        # A damaged one is left to the check of the store.
        with suppress(UlfdError, OSError):
            entries += [] if identity in known else [_entry(store, identity, None)]
    store.quality.add(*entries)


def _entry(store: Store, identity: str, noise: Json | None) -> Json:
    scan = store.scans.get(scan_id_of(identity))
    larmor = scan.frequency.measured_hz if scan and scan.frequency else None
    entry = calibration_entry(store.calibration_document(identity), scan.label if scan else "", larmor, noise)
    return entry | {"id": identity, "setup": store.origins[identity].setup}
