"""Checking the store's files against their checksums, and rebuilding those that no copy can restore.

docs/store.md says what is rebuilt from what. All of it runs on the engine thread, and can be broken off at any wait.
"""

import json
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import h5py

from ulfd.compat.for_older_clients import save_for_older_clients
from ulfd.compat.stores import with_pins
from ulfd.daemon.config import Config
from ulfd.daemon.store.calibration_files import FOR_CLIENTS, REPORT, CalibrationFiles
from ulfd.daemon.store.copies import put_aside, put_both_aside, title
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.layout import scan_id_of
from ulfd.daemon.store.salvage import bare_record
from ulfd.daemon.store.scan_record import ARCHIVE, IMAGE, JOURNAL, RAW, UNFINISHED, Pins, ScanRecord
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import UlfdError
from ulfd.formats.atomic import write_text
from ulfd.formats.checksums import Checksum, Damaged
from ulfd.formats.results.calibration_file import FILE_NAME, load_calibration, newest_layer
from ulfd.formats.results.image_file import read_image, read_maps

# The entry in the list of things to check that stands for store.json and the arrays.
_REST = "the store"
# In seconds: how often a long reading stops to keep the devices' heartbeats going.
_PAUSE_EVERY = 0.2


class Mender:
    """Checks and mends the store, one scan or calibration at a time.

    `wait` is called now and then while a large file is read, and may raise. `is_rebuilding` is true from the finding of
    damage that takes the worker to mend, until that scan or calibration has been dealt with.
    """

    def __init__(self, config: Config, store: Store, worker: Worker, wait: Callable[[], None]) -> None:
        self._config, self._store, self._worker, self._wait = config, store, worker, wait
        # The newest come first, since they are the likeliest to be asked for.
        stored = sorted([*store.scans, *store.origins], key=lambda name: -int(name.partition("-")[2]))
        self._unchecked = deque([_REST, *stored])
        self._waited = time.monotonic()
        self.is_rebuilding = False

    @property
    def has_work(self) -> bool:
        """Whether anything is waiting to be checked."""
        return bool(self._store.doubted or self._unchecked)

    def check_later(self, scan_id: str) -> None:
        """Have a scan that has just ended checked when there is time. That also gives raw.bin its checksum."""
        self._unchecked.append(scan_id)

    def mend_next(self) -> None:
        """Check and mend the next entry. If that is broken off, the entry stays the next."""
        waiting = self._store.doubted or self._unchecked
        self.mend(waiting[0])
        waiting.popleft()

    def mend(self, name: str) -> None:
        """Check and mend a scan or a calibration, by its id. Whatever goes wrong is reported, and not raised."""
        try:
            with self._store.unless_unreadable(name):
                if name in self._store.scans:
                    self._mend_scan(name)
                elif name in self._store.origins:
                    self._mend_calibration(name)
                elif name == _REST:
                    with self._store.writing:
                        self._store.check_state()
                    self._store.arrays.check_all()
        finally:
            self.is_rebuilding = False

    def checksum(self, path: Path) -> Checksum:
        """The checksum of a file that may be large."""
        return Checksum.of_file(path, self._pause)

    def is_as_written(self, record: ScanRecord, name: str) -> bool:
        """Whether one of a scan's files is there and has its checksum. One without a checksum need only open."""
        return self.sound_checksum(record, name) is not None

    def _pause(self) -> None:
        if time.monotonic() - self._waited > _PAUSE_EVERY:
            self._wait()
            self._waited = time.monotonic()

    def sound_checksum(self, record: ScanRecord, name: str) -> Checksum | None:
        """The checksum of one of a scan's files, if that `is_as_written`; and otherwise None."""
        path = self._store.folder(record) / name
        with suppress(Damaged):
            found = self.checksum(path)
            if found == record.checksums.get(name) or (name not in record.checksums and _opens(path)):
                return found
        return None

    def _mend_scan(self, scan_id: str) -> None:
        """A scan that has not ended is left to the pipeline, which checks each file before it reads it."""
        if self._store.scans[scan_id].state in UNFINISHED:
            self._store.check_record(scan_id)
            return
        # Each file comes after those that it can be rebuilt from.
        for name in (RAW, JOURNAL, ARCHIVE, IMAGE):
            record = self._store.scans[scan_id]
            # One that has been set aside counts too, in case its rebuilding was broken off.
            is_expected = name in record.checksums or any(self._store.folder(record).glob(f"{name}*"))
            if record.has_image if name == IMAGE else is_expected:
                self._mend_scan_file(record, name)
        self._store.check_record(scan_id)

    def _mend_scan_file(self, record: ScanRecord, name: str) -> None:
        path, is_known = self._store.folder(record) / name, name in record.damaged
        if checksum := self.sound_checksum(record, name):
            self._note(record, name, checksum)
            return
        # The sound records of a journal can still be read, so it stays in its place.
        if name in (RAW, JOURNAL):
            if not is_known:
                self._store.report(f"{title(path)} is {'damaged' if path.exists() else 'missing'}.")
                self._note(record, name, None)
            return
        self.is_rebuilding, is_news = True, path.exists() or not is_known
        found = f"{title(path)} is damaged."
        try:
            found = put_aside(path)
            record, outcome = self._rebuilt_archive(record) if name == ARCHIVE else self._rebuilt_image(record)
            checksum = self.checksum(path)
        except UlfdError as error:
            outcome = f"It cannot be rebuilt: {error}"
        if checksum or is_news:
            self._store.report(f"{found} {outcome}")
        self._note(record, name, checksum)

    def _note(self, record: ScanRecord, name: str, checksum: Checksum | None) -> None:
        """A lost file keeps its checksum, by which it is known again when it is put back from a backup."""
        damaged = {*record.damaged, name} - {name if checksum else ""}
        checksums = record.checksums | ({name: checksum} if checksum else {})
        noted = record.model_copy(update={"checksums": checksums, "damaged": tuple(sorted(damaged))})
        if noted != self._store.scans[record.id]:
            self._store.note(noted)

    def _run(self, task: tasks.Task[tasks.Result], record: ScanRecord) -> tasks.Result:
        self.is_rebuilding, record = True, with_pins(record)
        assert record.pins
        self._store.arrays.check(record.pins.array)
        return self._worker.run(task, record)

    def _require_archive(self, record: ScanRecord | None) -> ScanRecord:
        if record is None or not self.is_as_written(record, ARCHIVE):
            raise UlfdError("the store has no sound scan.mrd of it. Put it back from a backup, and restart ulfd.")
        if not record.setup:
            raise UlfdError("its scan.json was lost. `ulfd reconstruct` and `ulfd calibrate` can still use scan.mrd.")
        return record

    def _rebuilt_archive(self, record: ScanRecord) -> tuple[ScanRecord, str]:
        folder = self._store.folder(record)
        sources = " and ".join(name for name in (JOURNAL, RAW) if (folder / name).exists())
        if not (sources and record.readout):
            raise UlfdError("no other file holds its shots. Put it back from a backup, and restart ulfd.")
        task = tasks.Archive(is_damaged=not self.is_as_written(record, JOURNAL), mains=self._config.hardware.mains)
        summary = self._run(task, record.model_copy(update={"inspected": True}))
        if not (folder / ARCHIVE).exists():
            raise UlfdError(f"no shot is left in {sources}. Put it back from a backup, and restart ulfd.")
        doubts = [warning for warning in summary.warnings if warning not in record.warnings]
        record = record.model_copy(update={"message": " ".join([record.message, *doubts]).strip()})
        return record, " ".join([f"It was rebuilt from {sources}.", *doubts])

    def _rebuilt_image(self, record: ScanRecord) -> tuple[ScanRecord, str]:
        pins = with_pins(self._require_archive(record)).pins
        assert pins
        if pins.calibration:
            self.require_calibration(pins.calibration)
        # Today's settings may be more lenient, and must not clear an image that was marked.
        is_stale = pins.stale or record.outcome in ("drifted", "inconsistent")
        pinned = record.model_copy(update={"pins": pins.model_copy(update={"stale": is_stale})})
        settings = self._config.calibration
        tolerance = settings.drift_tolerance if settings.verify or record.outcome else None
        warnings = self._run(tasks.MakeImage(drift_tolerance=tolerance), pinned).warnings
        message = " ".join([*(warning for warning in warnings if warning not in record.message), record.message])
        changes = {"suspect": record.suspect or bool(warnings), "message": message}
        return record.model_copy(update=changes), f"It was rebuilt from {ARCHIVE}."

    def require_calibration(self, identity: str) -> None:
        """Mend a calibration that a scan needs, and raise `UlfdError` if it cannot be had."""
        was_rebuilding = self.is_rebuilding
        self.mend(identity)
        self.is_rebuilding = was_rebuilding
        if identity not in self._store.calibrations:
            raise UlfdError(f"its calibration {identity} is damaged or gone. Put that back, and restart ulfd.")

    def _mend_calibration(self, identity: str) -> None:
        store, files = self._store, CalibrationFiles(self._store.calibration_folder(identity))
        origin, checksums, lost = store.origins[identity], {}, {}
        with store.writing:
            store.check_origin(identity)
            for name in files.names(origin):
                try:
                    checksums[name] = files.check(name, origin, store.report)
                except Damaged:
                    lost[name] = put_both_aside(files.folder / name)
        if FILE_NAME in lost:
            store.unlist_calibration(identity)
        if lost and files.folder.exists():
            found = " ".join(lost.values())
            try:
                source = self._rebuild_calibration(files, set(checksums), set(lost))
                store.add_calibration(identity, origin)
                store.report(f"{found} It was rebuilt from {source}.")
                return
            except UlfdError as error:
                if set(lost) != set(origin.damaged):
                    store.report(f"{found} It cannot be rebuilt: {error}")
        noted = origin.model_copy(update={"checksums": origin.checksums | checksums, "damaged": tuple(lost)})
        if FILE_NAME not in lost:
            store.list_calibration(identity, noted)
        if noted != origin and files.folder.exists():
            store.save_origin(identity, noted)

    def _rebuild_calibration(self, files: CalibrationFiles, sound: set[str], lost: set[str]) -> str:
        """Write the `lost` files again, and return the name of what they were made from."""
        self.is_rebuilding, folder = True, files.folder
        scan_id, source = scan_id_of(folder.name), FILE_NAME
        if FILE_NAME in lost and FOR_CLIENTS in sound:
            # Its layers hold the exact calibration too.
            exact = newest_layer(json.loads((folder / FOR_CLIENTS).read_bytes()))
            write_text(folder / FILE_NAME, json.dumps(exact, ensure_ascii=False))
            source = FOR_CLIENTS
        elif FILE_NAME in lost:
            self.mend(scan_id)
            task = tasks.Calibrate(options=self._config.calibration.options(), previous=None)
            self._run(task, self._require_archive(self._store.scans.get(scan_id)))
            source, lost = f"{scan_id}/{ARCHIVE}, by a new fit", lost | {REPORT}
        elif FOR_CLIENTS in lost:
            save_for_older_clients(load_calibration(folder), folder)
        if REPORT in lost:
            # The report needs nothing of the scan, which may have been moved away.
            stand_in = bare_record(scan_id, self._config.sequence, pins=Pins(array=self._store.array_key))
            try:
                self._run(tasks.Report(), stand_in)
            except UlfdError:
                if FILE_NAME not in lost:
                    raise
        return source


def _opens(path: Path) -> bool:
    """Whether a file that has no checksum is whole, as far as its own format can tell."""
    try:
        if path.name == IMAGE:
            read_image(path)
            read_maps(path)
        elif path.name == ARCHIVE:
            with h5py.File(path, "r", locking=False) as file:
                return "dataset/data" in file
    except (UlfdError, OSError, RuntimeError, KeyError, TypeError):
        return False
    return True
