"""The daemon's folder: scans, calibrations, and which calibration is in force. See docs/store.md."""

import fcntl
import json
import logging
import re
import shutil
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field

from ulfd.daemon.config import SequenceSettings, setup_key
from ulfd.daemon.store import quality_log
from ulfd.daemon.store.arrays import Arrays
from ulfd.daemon.store.calibration_files import FILES, FOR_CLIENTS, CalibrationFiles, Origin, summary_of
from ulfd.daemon.store.copies import Document, Report, is_stored, put_both_aside, write_twice
from ulfd.daemon.store.layout import StoreFolder, calibration_id_of
from ulfd.daemon.store.quality_log import QualityLog
from ulfd.daemon.store.salvage import salvaged_record
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.errors import RequestRefused, UlfdError, first_line
from ulfd.formats.atomic import PARTIAL_PREFIX, WriteError, make_folder
from ulfd.formats.checksums import RECORD, Checksum, Damaged
from ulfd.formats.results.calibration_file import FILE_NAME, newest_layer
from ulfd.sensors.array import SensorArray

log = logging.getLogger("ulfd")

_FOLDER_NAME = re.compile(r"(scan|cal)-(\d{6,})")
_STATE_LOST = "store.json was lost, and with it any record that this calibration had drifted or been rolled back"


@dataclass(frozen=True)
class InForce:
    """Which calibration is in force, and `why`. `stale` says why it should be repeated, if it should."""

    id: str
    why: str
    stale: str | None = None


class State(BaseModel):
    """The content of store.json. `in_force` has an entry for each set-up, under its `setup_key`."""

    format: Literal["ulfd-store"] = "ulfd-store"
    version: Literal[1] = 1
    in_force: dict[str, InForce] = Field(default_factory=dict)
    # So that a number is not used again once its scan has been moved away.
    last_scan: int = 0


def _record_file(folder: Path) -> Document:
    return Document(folder / RECORD, newest=2)


class Store(StoreFolder):
    """The store as the daemon holds it: locked against other daemons, and with an index in memory.

    scans:         each scan's record, by id
    calibrations:  a summary of each calibration that can be used, by id
    origins:       the origin.json of each calibration, also of those that are damaged
    opened:        the Unix time at which the daemon opened it
    quality:       the log of all quick checks and calibrations
    channels:      the names of the channels of the daemon's array
    setup:         names the daemon's array and sequence
    former_setup:  names the same with the coils' wires as ulfd 0.1 had them, if anything is stored under that
    array_key:     names the array with its exclusions and uncertainties, which a set-up's name does not cover
    next_order:    the place among the ended scans that the next one to end will take
    doubted:       the scans and calibrations in which a reader has found damage that a copy cannot mend
    writing:       the lock that a thread holds while it changes or mends the small files

    An id that comes from a client must be looked up in `scans` or `calibrations` before its files are read.
    """

    def __init__(self, root: Path, array: SensorArray, sequence: SequenceSettings) -> None:
        super().__init__(root)
        self.opened = time.time()
        self.setup, self.writing = setup_key(array, sequence), threading.RLock()
        try:
            make_folder(root / "scans")
            self._lock = (root / "lock").open("a")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UlfdError(f"another ulfd is using {root}. Stop it, or give this one another store.") from None
        except OSError as error:
            raise WriteError(root, error) from error
        self._unheard: list[str] = []
        self._listener: Report = self._unheard.append
        self._state_file = Document(root / "store.json")
        state = self._read_state()
        for leftover in root.rglob(f"{PARTIAL_PREFIX}*"):
            leftover.unlink(missing_ok=True)
        self.arrays = Arrays(root, array, self.setup, self.report)
        self.array_key = self.arrays.key
        self.former_setup: str | None = None
        self.scans: dict[str, ScanRecord] = {}
        self.calibrations: dict[str, dict[str, Any]] = {}
        self.origins: dict[str, Origin] = {}
        self.doubted: deque[str] = deque()
        self._postponed: dict[str, str] = {}
        self.state = state or State()
        self._last_number, self._lacks_state = self.state.last_scan, state is None
        self._index(sequence)
        self.channels, self.quality = array.names, QualityLog(root)
        with self.unless_unreadable(quality_log.FILE_NAME):
            self.quality.load(self.report)
        self.next_order = max((record.order for record in self.scans.values()), default=0) + 1

    def is_ours(self, setup: str) -> bool:
        """Whether what was taken under `setup` was taken with this daemon's helmet and sequence."""
        return setup in (self.setup, self.former_setup)

    def report(self, finding: str) -> None:
        """Tell the operator of damage to the store, and of what was done about it."""
        self._listener(finding)

    def report_to(self, listener: Report) -> None:
        """Pass to `listener` what has been reported so far, and all that is reported from now on."""
        self._listener = listener
        while self._unheard:
            listener(self._unheard.pop(0))

    def doubt(self, identity: str) -> None:
        """Have this scan's or calibration's files checked and mended as soon as the engine is free."""
        if identity not in self.doubted:
            self.doubted.append(identity)

    @contextmanager
    def unless_unreadable(self, name: str) -> Iterator[None]:
        """Report a failure to read or mend the entry `name` and go on, so that it does not stop the daemon."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, OSError | UlfdError):
                log.exception("unexpected error")
            self.report(f"{name} cannot be read or mended, and is left as it is: {first_line(error)}")

    def _read_state(self) -> State | None:
        try:
            return self._state_file.read(State.model_validate, self.report)
        except Damaged:
            return None
        except OSError as error:
            raise UlfdError(f"cannot read {self._state_file.path}: {error.strerror}. Check who may read it.") from None

    def ensure_state(self) -> None:
        """Write store.json if there was none to read. Call it once all the calibrations are listed.

        Each set-up then gets its newest accepted calibration, but as a stale one, since the real choice is not known.
        """
        if not self._lacks_state:
            return
        accepted = {entry["setup"]: key for key, entry in self.calibrations.items() if entry["accepted"]}
        why = "it is the newest accepted calibration"
        if self._last_number or is_stored(self._state_file.path):
            outlook = " The newest accepted calibration is in force, but stale. Calibrate again." * bool(accepted)
            self.report(f"{put_both_aside(self._state_file.path)} A new one was made.{outlook}")
        in_force = {setup: InForce(key, why, _STATE_LOST) for setup, key in accepted.items()}
        self._write_state(State(in_force=in_force, last_scan=self._last_number))
        self._lacks_state = False

    def _index(self, sequence: SequenceSettings) -> None:
        for folder in sorted(self.root.glob("scans/scan-*")) + sorted(self.root.glob("calibrations/cal-*")):
            if not (match := _FOLDER_NAME.fullmatch(folder.name)):
                continue
            self._last_number = max(self._last_number, int(match[2]))
            with self.unless_unreadable(folder.name):
                if match[1] == "scan":
                    self._index_scan(folder, sequence)
                elif is_stored((files := CalibrationFiles(folder, self.report)).origin.path):
                    try:
                        self.list_calibration(folder.name, files.read_origin())
                    except Damaged:
                        # Without the file, it is made again as for a calibration of ulfd 0.1.
                        self.report(f"{put_both_aside(files.origin.path)} It is made again if its scan is there.")

    def _index_scan(self, folder: Path, sequence: SequenceSettings) -> None:
        try:
            record = _record_file(folder).read(ScanRecord.model_validate, self.report)
            self.scans[folder.name] = record.model_copy(update={"id": folder.name})
        except Damaged:
            # A crash can leave a new scan's folder empty.
            if any(folder.iterdir()):
                order = max((record.order for record in self.scans.values()), default=0)
                record = salvaged_record(
                    folder, self.calibration_folder(calibration_id_of(folder.name)), sequence, order
                )
                self.report(f"{put_both_aside(folder / RECORD)} The history has what the scan's other files say of it.")
                self.scans[folder.name] = record
                self._write_record(record)

    def list_calibration(self, identity: str, origin: Origin) -> None:
        """Enter a stored calibration's summary in `calibrations`, unless its files are damaged."""
        with self.writing, suppress(Damaged):
            self.origins = self.origins | {identity: origin}
            summary = summary_of(self.calibration_document(identity))
            entry = summary | {"setup": origin.setup, "acquired": origin.acquired}
            self.calibrations = dict(sorted((self.calibrations | {identity: entry}).items()))

    def unlist_calibration(self, identity: str) -> None:
        """Take a damaged calibration out of `calibrations`, and so out of force, until it is listed again."""
        with self.writing:
            self.calibrations = {key: entry for key, entry in self.calibrations.items() if key != identity}

    def add_calibration(self, identity: str, origin: Origin) -> None:
        """Take in the files that have just been written for a calibration: copy them, and store their checksums."""
        files, checksums = CalibrationFiles(self.calibration_folder(identity)), {}
        with self.writing:
            for name in FILES:
                if (path := files.folder / name).exists():
                    write_twice(path, content := path.read_bytes())
                    checksums[name] = Checksum.of_content(content)
            self.save_origin(identity, origin.model_copy(update={"checksums": checksums, "damaged": ()}))
            self.list_calibration(identity, self.origins[identity])

    def save_origin(self, identity: str, origin: Origin) -> None:
        """Write a calibration's origin.json."""
        with self.writing:
            CalibrationFiles(self.calibration_folder(identity)).origin.write(json.loads(origin.model_dump_json()))
            self.origins = self.origins | {identity: origin}

    def calibration_file(self, identity: str, name: str) -> bytes:
        """The content of one of a calibration's files, checked. It raises `Damaged` if the copy cannot mend it."""
        with self.writing:
            try:
                return CalibrationFiles(self.calibration_folder(identity), self.report).read(
                    name, self.origins.get(identity)
                )
            except Damaged:
                if name == FILE_NAME:
                    self.unlist_calibration(identity)
                self.doubt(identity)
                raise

    def calibration_document(self, identity: str) -> dict[str, Any]:
        """The content of a calibration's calibration.json."""
        return newest_layer(json.loads(self.calibration_file(identity, FILE_NAME)))

    def calibration_payload(self, identity: str) -> bytes:
        """The calibration's document as clients are sent it, in a form that those of every release can read."""
        names = CalibrationFiles(self.calibration_folder(identity)).names(self.origins[identity])
        return self.calibration_file(identity, FOR_CLIENTS if FOR_CLIENTS in names else FILE_NAME)

    def new_scan(self, **fields: Any) -> ScanRecord:
        """Store and return the record of a new scan with these fields. It gets the next number.

        Unless the fields name a set-up, it has the daemon's.
        """
        with self.writing:
            self._last_number += 1
            self._write_state(self.state.model_copy(update={"last_scan": self._last_number}))
            fields.setdefault("setup", self.setup)
            return self.save(ScanRecord(id=f"scan-{self._last_number:06d}", **fields))

    def save(self, record: ScanRecord) -> ScanRecord:
        """Write a scan's record to disk, and then to `scans`. Return the record."""
        with self.writing:
            self._write_record(record)
            # Replaced rather than changed, so that the control thread can iterate without a lock.
            self.scans = self.scans | {record.id: record}
            self.next_order = max(self.next_order, record.order + 1)
        return record

    def note(self, record: ScanRecord) -> ScanRecord:
        """Like `save`, for what a check has found. Clients must learn that even if the disk takes no writing."""
        with self.writing:
            self.scans = self.scans | {record.id: record}
            with suppress(WriteError):
                if self.folder(record).exists():
                    self._write_record(record)
        return record

    def _write_record(self, record: ScanRecord) -> None:
        # A record of ulfd 0.1, which has no pins, is not given the fields that that release would refuse.
        text = record.model_dump_json(exclude_unset=record.pins is None and "format" in record.model_fields_set)
        _record_file(self.folder(record)).write(json.loads(text))

    def check_record(self, scan_id: str) -> None:
        """Mend a scan's scan.json or its copy from the other, or both from memory."""
        with self.writing:
            record = self.scans[scan_id]
            self._check(_record_file(self.folder(record)), record)

    def check_origin(self, identity: str) -> None:
        """Do the same for a calibration's origin.json."""
        with self.writing:
            self._check(CalibrationFiles(self.calibration_folder(identity)).origin, self.origins[identity])

    def check_state(self) -> None:
        """Do the same for store.json."""
        with self.writing:
            self._check(self._state_file, self.state)

    def _check(self, stored: Document, known: BaseModel) -> None:
        try:
            stored.check(type(known).model_validate, self.report)
        except Damaged:
            # A folder that has been moved away is not made again.
            if stored.path.parent.exists():
                self.report(f"{put_both_aside(stored.path)} It was written again, and nothing is lost.")
                stored.write(json.loads(known.model_dump_json()))

    def postpone(self, scan_id: str, message: str) -> None:
        """Show a scan to clients as failed, with this `message`, until the next start. Its stored record stays as it
        is.
        """
        self._postponed = self._postponed | {scan_id: message}

    def public(self, scan_id: str) -> dict[str, Any]:
        """What clients are told of a scan. One that has been postponed is shown as failed."""
        message = self._postponed.get(scan_id)
        return self.scans[scan_id].public() | ({"state": "failed", "message": message} if message else {})

    def scan(self, scan_id: str | None) -> ScanRecord:
        """The record of a scan that a client has named. The request is refused if there is no such scan."""
        if (record := self.scans.get(scan_id or "")) is None:
            raise RequestRefused("not_found", f"there is no scan {scan_id!r}. `ulfd history` lists them.")
        return record

    def is_latest(self, record: ScanRecord) -> bool:
        """Whether no shots were taken after this scan's. Only then does it show how the scanner is now."""
        checks = (entry["after_scan"] for entry in reversed(self.quality.entries) if entry["kind"] == "check")
        last = next((scan for scan in reversed(self.scans.values()) if not scan.reprocesses), record)
        return last.id == record.id and next(checks, "") < record.id

    def last_larmor(self, sequence: SequenceSettings) -> float | None:
        """The Larmor frequency in Hz that was last measured by a scan at this sequence's B0, or None."""
        alike = (scan.frequency for scan in reversed(self.scans.values()) if scan.sequence.b0 == sequence.b0)
        return next((frequency.measured_hz for frequency in alike if frequency and frequency.measured_hz), None)

    @property
    def chosen(self) -> InForce | None:
        """The calibration that store.json names for this daemon's set-up. Those of other set-ups are kept, but not
        used.
        """
        return self.state.in_force.get(self.setup) or self.state.in_force.get(self.former_setup or "")

    @property
    def in_force(self) -> InForce | None:
        """The calibration in force. That is the `chosen` one, unless its files are gone or damaged."""
        entry = self.chosen
        return entry if entry and self.calibrations.get(entry.id, {}).get("accepted") else None

    def put_in_force(self, entry: InForce) -> None:
        """Make this the calibration in force for the daemon's set-up, and store that choice."""
        with self.writing:
            self._write_state(self.state.model_copy(update={"in_force": self.state.in_force | {self.setup: entry}}))

    def _write_state(self, state: State) -> None:
        self._state_file.write(json.loads(state.model_dump_json()))
        self.state = state

    def require_space(self, needed: int) -> None:
        """Raise `UlfdError` unless the store's disk has `needed` bytes free."""
        free = shutil.disk_usage(self.root).free
        if free < needed:
            raise UlfdError(
                f"the scan needs {needed / 1e6:.0f} MB, but {self.root} has {free / 1e6:.0f} MB. Free disk space."
            )

    def close(self) -> None:
        """Release the lock, so that another daemon may use the store."""
        self._lock.close()
