"""The three kinds of work that a scan needs: acquiring, archiving and processing.

Each ends in an event of the lifecycle, and can be done again after a crash.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ulfd.daemon import conditions, lifecycle
from ulfd.daemon.acquisition.acquire import PauseWanted, ScanAcquisition
from ulfd.daemon.acquisition.hardware import Hardware
from ulfd.daemon.config import Config
from ulfd.daemon.control import findings
from ulfd.daemon.control.board import Board
from ulfd.daemon.control.first_look import FirstLook, HelmetEmpty
from ulfd.daemon.control.in_force import follow_verification
from ulfd.daemon.control.locating import Locator
from ulfd.daemon.control.mending import Mender
from ulfd.daemon.control.pausing import Pause
from ulfd.daemon.control.previews import Previews
from ulfd.daemon.control.progress import ProgressMeter
from ulfd.daemon.control.quality_entries import log_calibration
from ulfd.daemon.control.reprocessing import share_archive
from ulfd.daemon.store.calibration_files import Origin
from ulfd.daemon.store.copies import put_aside, title
from ulfd.daemon.store.folder import InForce, Store
from ulfd.daemon.store.layout import calibration_id_of
from ulfd.daemon.store.scan_record import ARCHIVE, IMAGE, JOURNAL, ScanRecord, contradiction_warning
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import UlfdError
from ulfd.formats.atomic import WriteError
from ulfd.signal.shot_plan import PROVISIONAL_SHOTS, SIGNAL_CHECK_SHOTS, StoppingRule

log = logging.getLogger("ulfd")

_MOST_REPEATS = 3
# More contradicted lines than this share, beyond a few, are no accident that repeating would mend.
_MOST_CONTRADICTED, _FEW = 0.1, 30
_MOST_JUMPED = 0.25


class Pipeline:
    """Does the work that the lifecycle asks for, with the hardware and the worker process.

    `tell` takes the events that come during a piece of work, and returns the scan's new record. `has_every_shot` is
    true while a complete scan is being inspected, which clients are shown as processing. `pause` holds a subject's scan
    when a client asks for that.
    """

    def __init__(
        self,
        config: Config,
        store: Store,
        board: Board,
        hardware: Hardware,
        worker: Worker,
        mender: Mender,
        tell: Callable[[lifecycle.Event], ScanRecord],
    ) -> None:
        self._config, self._store, self._board = config, store, board
        self._hardware, self._worker, self._mender, self._tell = hardware, worker, mender, tell
        self._locator = Locator(config.locate, store, worker, mender)
        self.pause, self.has_every_shot = Pause(board, hardware, worker), False

    def acquire(self, record: ScanRecord) -> lifecycle.Acquired | lifecycle.FoundEmpty:
        """Take the scan's shots, and repeat those that the others contradict.

        A short calibration and a head's pose are fitted along the way, and stop once their error is small enough.
        """

        def after_shot() -> None:
            # The few noise shots before locating would replace a good measurement with a poor one.
            if acquisition.noise and acquisition.noise is not self._board.noise and record.kind != "locate":
                self._board.noise = acquisition.noise
                faults = acquisition.noise[0]["channel_faults"]
                self._board.observe(conditions.ChannelsTested(record.id, "noise shots", faults))
            meter.after_shot()
            tend_the_worker()

        def tend_the_worker() -> None:
            if not first_look.is_pending():
                previews.after_shot()

        def is_pause_wanted() -> bool:
            # A scan that was paused before a restart must be looked at again, even if it has been resumed since.
            return self.pause.is_wanted(record) or acquisition.record.paused

        def fill(total: int) -> None:
            while True:
                try:
                    acquisition.fill(total)
                    return meter.publish()
                except PauseWanted:
                    self.pause.hold(acquisition, tend_the_worker)
                    meter.restart_timing()

        acquisition: ScanAcquisition = ScanAcquisition(
            self._config, self._store, self._hardware, record, self._tell, after_shot, is_pause_wanted
        )
        every = self._config.acquisition.preview_every if record.kind == "subject" else 0
        meter = ProgressMeter(self._board, acquisition)
        tolerance = self._config.calibration.drift_tolerance if self._config.calibration.verify else None
        previews = Previews(self._store, self._board, self._worker, acquisition, every, tolerance)
        first_look = FirstLook(self._board, self._worker, record)
        self._board.pose = None
        try:
            if record.kind == "calibration":
                inspected = self._acquire_calibration(acquisition, meter)
            elif record.kind == "locate":
                inspected = self._locator.acquire(acquisition, meter)
            else:
                fill(min(SIGNAL_CHECK_SHOTS * record.turns, len(acquisition.steps)))
                first_look.begin(acquisition.record, self._hardware.idle)
                inspected = self._fill(acquisition, len(acquisition.steps), fill)
        except HelmetEmpty:
            return lifecycle.FoundEmpty()
        finally:
            self.has_every_shot = False
            meter.publish()
            previews.close()
            # Whatever went wrong first is the better thing to report.
            with suppress(WriteError):
                self._tell(lifecycle.Counted(acquisition.all_counts()))
            acquisition.close()
        log.info("%s acquired: %s", record.id, ", ".join(f"{n} {k}" for k, n in acquisition.all_counts().items()))
        return lifecycle.Acquired(inspected)

    def _fill(self, acquisition: ScanAcquisition, total: int, fill: Callable[[int], None] | None = None) -> bool:
        """Acquire the first `total` lines, and repeat those that the others contradict or during which the head jumped.

        Return whether the lines could be inspected.
        """
        for repeats in range(_MOST_REPEATS + 1):
            self.has_every_shot = False
            (fill or acquisition.fill)(total)
            self.has_every_shot = total == len(acquisition.steps)
            try:
                found = self._worker.run(tasks.Inspect(), acquisition.record)
            except UlfdError as error:
                log.warning("%s could not be inspected yet: %s", acquisition.record.id, error)
                return False
            self._board.show_pose(acquisition.record.id, found.pose)
            # A restless head would never be done. What is not repeated is corrected as well as the lines allow.
            lines, is_few = found.lines, len(found.jumped) <= _MOST_JUMPED * total and repeats < _MOST_REPEATS
            if not (lines or (found.jumped and is_few)):
                break
            if repeats == _MOST_REPEATS or len(lines) > _FEW + _MOST_CONTRADICTED * total:
                acquisition.notice(contradiction_warning(len(lines)))
                break
            acquisition.repeat(lines)
            if found.jumped and is_few:
                acquisition.repeat(found.jumped, "moved")
        return True

    def _acquire_calibration(self, acquisition: ScanAcquisition, meter: ProgressMeter) -> bool:
        scan_id, budget, settings = acquisition.record.id, len(acquisition.steps), self._config.calibration
        acquisition.fill(SIGNAL_CHECK_SHOTS)
        if not self._worker.run(tasks.CheckSignal(), acquisition.record):
            return True
        if acquisition.record.plan != "short":
            return self._fill(acquisition, budget)
        rule, inspected = StoppingRule(settings.tolerance, budget), True
        total: int | None = min(max(PROVISIONAL_SHOTS, acquisition.furthest), budget)
        # Shots that cannot be trusted reject the calibration, however many are added.
        while total and not acquisition.record.warnings:
            inspected = self._fill(acquisition, total)
            meter.publish()
            fit = self._worker.run(tasks.FitProvisionally(options=settings.options()), acquisition.record)
            error = meter.predicted_error = fit.predicted_error_m
            self._board.publish("provisional", {"scan_id": scan_id, "provisional": True, **fit.model_dump()})
            outlook = f"predicted error {error * 1e3:.2f} mm" if error else fit.reasons[0]
            log.info("%s after %d lines: %s", scan_id, total, outlook)
            total = rule.next_total(total, error)
        return inspected

    def archive(self, record: ScanRecord) -> lifecycle.Archived:
        """Have the worker write the journal as an ISMRMRD file. A scan that never reached the hardware has none."""
        if not record.readout:
            return lifecycle.Archived()
        folder = self._store.folder(record)
        is_damaged = JOURNAL in record.checksums and not self._mender.is_as_written(record, JOURNAL)
        if is_damaged:
            self._store.report(f"{title(folder / JOURNAL)} is damaged or missing. What is left of the shots is used.")
            self._tell(lifecycle.JournalDamaged())
        elif JOURNAL not in record.checksums:
            record = self._written(record, JOURNAL)
        if (folder / ARCHIVE).is_file() and not self._mender.is_as_written(record, ARCHIVE):
            self._store.report(f"{put_aside(folder / ARCHIVE)} It is written again.")
        summary = self._worker.run(tasks.Archive(is_damaged=is_damaged, mains=self._config.hardware.mains), record)
        self._written(record, ARCHIVE)
        if summary.frequency.note:
            log.warning("%s: %s", record.id, summary.frequency.note)
        return lifecycle.Archived(summary.frequency, summary.warnings, summary.shots, summary.loss)

    def _written(self, record: ScanRecord, name: str) -> ScanRecord:
        """Store the checksum of one of the scan's files, if that is there. Return the new record."""
        path = self._store.folder(record) / name
        return self._tell(lifecycle.Written(name, self._mender.checksum(path))) if path.exists() else record

    def process(self, record: ScanRecord) -> lifecycle.Processed | lifecycle.ArchiveLost:
        """Fit a calibration and put it in force if accepted, make and check a subject's image, or locate a head.

        The archive and the calibration that this reads are checked first.
        """
        if record.reprocesses:
            checksum = self._mender.sound_checksum(record, ARCHIVE) or share_archive(record, self._store, self._mender)
            record = self._tell(lifecycle.Written(ARCHIVE, checksum))
        elif not self._mender.is_as_written(record, ARCHIVE):
            self._store.report(
                f"{put_aside(self._store.folder(record) / ARCHIVE)} It is written again from the journal."
            )
            return lifecycle.ArchiveLost()
        assert record.pins
        if record.kind == "calibration":
            return self._calibrate(record)
        if record.pins.calibration:
            self._mender.require_calibration(record.pins.calibration)
        if record.kind == "locate":
            return self._locator.process(record)
        processed = self._make_image(record)
        self._written(record, IMAGE)
        return processed

    def _fit(self, record: ScanRecord, previous: str | None) -> None:
        identity = calibration_id_of(record.id)
        self._worker.run(tasks.Calibrate(options=self._config.calibration.options(), previous=previous), record)
        try:
            self._worker.run(tasks.Report(), record)
        except UlfdError as error:
            log.warning("%s has no report: %s", identity, error)
        self._store.add_calibration(identity, Origin(setup=record.setup, acquired=record.start))

    def _calibrate(self, record: ScanRecord) -> lifecycle.Processed:
        if self._store.in_force:
            self._mender.mend(self._store.in_force.id)
        identity, earlier = calibration_id_of(record.id), self._store.in_force
        # A scan that was left over from an earlier run must not displace a newer calibration.
        is_current = record.setup == self._store.setup and not (earlier and earlier.id > identity)
        # One that was stored just before a crash may have reached clients, and must not change under them.
        if identity not in self._store.calibrations:
            self._fit(record, earlier.id if earlier and is_current else None)
        entry = self._store.calibrations[identity]
        document = self._store.calibration_document(identity)
        self._board.show_room(record.id, document.get("room"))
        log_calibration(self._store, identity, self._board.noise and self._board.noise[0])
        for fault in entry["channel_faults"]:
            log.warning("%s left out, %s: %s", fault["channel"], fault["reason"], fault["detail"])
        if entry["accepted"] and is_current:
            self._store.put_in_force(InForce(id=identity, why="it is the newest accepted calibration"))
            self._board.announce_calibration()
            log.info("%s accepted and in force: predicted error %.2f mm", identity, entry["predicted_error_m"] * 1e3)
        elif earlier and is_current:
            self._store.put_in_force(replace(earlier, why=f"it was kept because {identity} was rejected"))
        self._board.learn_from(record, *findings.of_calibration(document, is_current))
        message = " ".join([*entry["reasons"], *record.notes])
        return lifecycle.Processed(identity, "accepted" if entry["accepted"] else "rejected", message)

    def _make_image(self, record: ScanRecord) -> lifecycle.Processed:
        assert record.pins
        settings, identity = self._config.calibration, record.pins.calibration
        tolerance = settings.drift_tolerance if settings.verify or record.reprocesses else None
        image = self._worker.run(tasks.MakeImage(drift_tolerance=tolerance), record)
        # Old shots say nothing of how the scanner is now.
        if not record.reprocesses:
            self._board.show_room(record.id, image.room)
            follow_verification(self._store, self._board, record, image)
        check = image.verification
        messages = [] if identity else ["No calibration was in force, so the image is uncalibrated."]
        message = " ".join(
            dict.fromkeys([*image.warnings, *messages, *([check["message"]] if check else []), *record.notes])
        )
        return lifecycle.Processed(identity, check["outcome"] if check else None, message, bool(image.warnings))
