"""Bringing a store that ulfd 0.1 wrote up to date. Those of 0.2 need only their checksums, which the
daemon adds as it checks them.
"""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from ulfd.compat.former_wires import is_former_wiring
from ulfd.daemon.clock import Moment
from ulfd.daemon.config import SequenceSettings, setup_key
from ulfd.daemon.store.calibration_files import Origin
from ulfd.daemon.store.copies import is_stored
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.layout import calibration_id_of, scan_id_of
from ulfd.daemon.store.scan_record import ARCHIVE, JOURNAL, UNFINISHED, Pins, ScanRecord
from ulfd.errors import UlfdError
from ulfd.formats.atomic import WriteError
from ulfd.formats.checksums import ORIGIN
from ulfd.formats.results.calibration_file import FILE_NAME
from ulfd.sensors.array import SensorArray


def upgrade(store: Store, array: SensorArray, sequence: SequenceSettings) -> None:
    """Give an opened `store` what ulfd 0.1 did not keep. `array` and `sequence` are the daemon's.

    Each calibration gets its origin.json. What was stored under the coils' former wires is recognised as this helmet's.
    Each unfinished scan gets its pins, and a scan that ended with only a journal is set to be archived.
    """
    for folder in store.root.glob("calibrations/cal-[0-9]*"):
        # An origin without a set-up is made again, in case its scan has been put back.
        if not is_stored(folder / ORIGIN) or (folder.name in store.origins and not store.origins[folder.name].setup):
            with store.unless_unreadable(folder.name):
                _add_origin(store, folder)
    store.ensure_state()
    store.former_setup = _former_setup(store, array, sequence)
    for record in store.scans.values():
        if record.pins:
            continue
        has_only_journal = (store.folder(record) / JOURNAL).exists() and not (store.folder(record) / ARCHIVE).exists()
        if record.state in UNFINISHED:
            setup = store.setup if record.setup == store.former_setup else record.setup
            store.save(record.model_copy(update={"setup": setup, "pins": _pins(store, record)}))
        # A stop could come between such an end and its archive.
        elif record.state != "done" and record.readout and has_only_journal:
            changes = {"state": "acquired", "ending": record.state, "pins": _pins(store, record)}
            store.save(record.model_copy(update=changes))


def _add_origin(store: Store, folder: Path) -> None:
    """ulfd 0.1 kept a calibration's origin only in its scan's record. It is copied from there while that can be had."""
    scan = store.scans.get(scan_id_of(folder.name))
    setup = next((setup for setup, entry in store.state.in_force.items() if entry.id == folder.name), None)
    if scan and scan.setup and (scan.state == "done" or setup):
        origin = Origin(setup=scan.setup, acquired=scan.start)
    elif setup or (scan is None and is_stored(folder / FILE_NAME)):
        # Without a set-up it cannot be put in force, but it stays in the history.
        created = datetime.fromisoformat(store.calibration_document(folder.name)["created"])
        origin = Origin(setup=setup or "", acquired=Moment(created.timestamp()))
    else:
        return
    if known := store.origins.get(folder.name):
        origin = known.model_copy(update={"setup": origin.setup, "acquired": origin.acquired})
    with suppress(WriteError):
        store.save_origin(folder.name, origin)
    store.list_calibration(folder.name, origin)


def _former_setup(store: Store, array: SensorArray, sequence: SequenceSettings) -> str | None:
    setups = {record.setup for record in store.scans.values()}
    setups |= {entry["setup"] for entry in store.calibrations.values()}
    for setup in setups - {store.setup, ""}:
        with suppress(OSError, UlfdError):
            stored = store.read_array(setup)
            if setup_key(stored, sequence) == setup and is_former_wiring(stored, array):
                return setup
    return None


def with_pins(record: ScanRecord) -> ScanRecord:
    """An ended scan's record with the pins that its files can be rebuilt by, which those of ulfd 0.1 lack.

    Whether its calibration was stale at the time is not known, so it is taken to have been.
    """
    calibration = record.calibration_id if record.kind == "subject" else None
    pins = Pins(array=record.setup, calibration=calibration, stale=calibration is not None)
    return record if record.pins else record.model_copy(update={"pins": pins})


def _pins(store: Store, record: ScanRecord) -> Pins:
    """Which calibration was in force then was not stored. It is today's, unless that is newer than the scan."""
    is_ours, own = store.is_ours(record.setup), calibration_id_of(record.id)
    usable = [
        identity
        for identity, entry in store.calibrations.items()
        if identity < own
        and entry["accepted"]
        and (entry["setup"] == record.setup or (is_ours and store.is_ours(entry["setup"])))
    ]
    in_force = store.in_force if is_ours else None
    identity = in_force.id if in_force and in_force.id in usable else max(usable, default=None)
    is_stale = bool(
        identity and (store.calibrations[identity]["setup"] == store.former_setup or (in_force and in_force.stale))
    )
    return Pins(array=store.array_key if is_ours else record.setup, calibration=identity, stale=is_stale)
