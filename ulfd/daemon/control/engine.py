"""The thread that takes scans through their lifecycle, one at a time, and decides what happens at start-up."""

import logging
import secrets
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from ulfd.daemon import clock, conditions, lifecycle
from ulfd.daemon.acquisition.hardware import Hardware
from ulfd.daemon.acquisition.quick_check import QuickCheck
from ulfd.daemon.acquisition.shot_queue import ScanFailed
from ulfd.daemon.config import Config
from ulfd.daemon.control import findings
from ulfd.daemon.control.board import Board, image_message
from ulfd.daemon.control.mending import Mender
from ulfd.daemon.control.pipeline import Pipeline
from ulfd.daemon.control.planning import planned_fields, require_readable, restart_event
from ulfd.daemon.control.quality_entries import log_check, log_earlier_calibrations
from ulfd.daemon.control.reprocessing import reprocessing_fields
from ulfd.daemon.lifecycle import Action, Event, Work
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import IMAGE, JOURNAL, UNFINISHED, Pins, ScanRecord
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import RequestRefused, UlfdError
from ulfd.remote.messages import Json
from ulfd.remote.requests import Reprocess, ScanRequest, StartCalibration
from ulfd.sensors.array import SensorArray

log = logging.getLogger("ulfd")

# In seconds: how long a stop waits for an archive that is being written.
_ARCHIVE_GRACE = 20.0
# In seconds: how long the store is checked before the hardware gets a turn.
_MENDING_TURN = 3.0


class _Stopping(BaseException):
    """Raised in a wait when the daemon has been told to stop."""


class _Aborted(BaseException):
    """Raised in a wait when the work under way has been aborted."""


class _NewWork(BaseException):
    """Raised in an idle wait when work has arrived, for which the mending of the store or a connection must stop."""


class Engine(threading.Thread):
    """The engine thread, which works on one scan or quick check at a time.

    It first finishes the scans that the last run left, and then takes new work. While there is none, it checks and
    mends the store. The control thread may read its properties, and call `submit`, `submit_check`, `abort` and `stop`.
    It may also ask `pause` to hold or release the scan under way.
    `last_turn` is the monotonic time at which it last showed that it is not hung.
    """

    def __init__(self, config: Config, array: SensorArray, store: Store, board: Board) -> None:
        super().__init__(name="engine")
        self._config, self._store, self._board = config, store, board
        self._stop_asked_at: float | None = None
        self._to_abort: str | None = None
        self.hardware = Hardware(config, array, self._interrupt)
        on_loss = partial(board.report, "worker")
        self._worker = Worker(store.root, config.acquisition.worker_timeout, self.hardware.idle, on_loss)
        self._mender = Mender(config, store, self._worker, self.hardware.idle)
        self._pipeline = Pipeline(config, store, board, self.hardware, self._worker, self._mender, self._tell)
        self._backlog = [record.id for record in store.scans.values() if record.state in UNFINISHED]
        # Somebody may be lying in the helmet for the last one, and its time to resume is running out.
        if self._backlog and store.scans[self._backlog[-1]].state == "acquiring":
            self._backlog.insert(0, self._backlog.pop())
        self.pause = self._pipeline.pause
        # No shot may be fired while the door may be open.
        if (last := store.scans.get(self.current or "")) and last.state == "acquiring" and last.paused:
            self.pause.ask(last)
        self._work: Work | None = None
        self._next_work: Work | None = None
        self._acquired_since_start: set[str] = set()
        self._starting = True
        self._check: str | None = None
        self._is_checking = self._is_mending = False
        self.last_turn = time.monotonic()

    @property
    def current(self) -> str | None:
        """The id of the scan that is being worked on, or None."""
        return next(iter(self._backlog[:1]), None)

    @property
    def busy(self) -> bool:
        """Whether a scan, a quick check or the start-up is under way, so that new work would be refused."""
        return self._starting or bool(self._backlog or self._check)

    @property
    def state(self) -> str:
        """The daemon's state for the status: "connecting", "idle", "acquiring" or "processing"."""
        if self._work in (Work.ARCHIVE, Work.PROCESS) or self._pipeline.has_every_shot or self._mender.is_rebuilding:
            return "processing"
        if self.hardware.problem:
            return "connecting"
        return "acquiring" if self.busy else "idle"

    def submit(self, request: ScanRequest) -> ScanRecord:
        """Store a new scan's record, queue the scan, and return the record. It is refused while the engine is busy.

        If a stored scan was started by the same `request_id`, its record is returned and nothing is started.
        """
        for record in self._store.scans.values():
            if record.request and record.request == request.request_id:
                return record
        self._require_idle()
        if isinstance(request, Reprocess):
            return self._queue(reprocessing_fields(request, self._store))
        return self._enqueue(request)

    def submit_check(self, label: str) -> str:
        """Queue a quick check and return its id. It is refused while the engine is busy or the hardware is absent."""
        self._require_idle()
        if self.hardware.problem:
            raise RequestRefused("failed", f"the hardware is not connected: {self.hardware.problem}")
        identity = f"check-{secrets.token_hex(4)}"
        self._board.check = {"id": identity, "label": label, "state": "running", "time": time.time()}
        self._check = identity
        return identity

    def _require_idle(self) -> None:
        if self.busy:
            waiting = f" Hardware: {self.hardware.problem}" if self.hardware.problem else ""
            work = self.current or ("a quick check" if self._check else "start-up")
            raise RequestRefused("busy", f"{work} is under way. Wait for it, or abort it.{waiting}")

    def abort(self) -> str | None:
        """Have the work under way aborted at its next wait. Return its id if it is a scan, and otherwise None."""
        current = self.current
        self._to_abort = current or self._check
        return current

    def stop(self) -> None:
        """Have the thread end at its next wait. A scan under way is taken up again at the next start."""
        self._stop_asked_at = time.monotonic()

    def _enqueue(self, request: ScanRequest) -> ScanRecord:
        store, in_force = self._store, self._board.calibration() or {}
        fields = planned_fields(request, self._config, store, self.hardware.most_echoes, self.hardware.preparations)
        if receiver := self.hardware.receiver:
            require_readable(fields, self._config, len(receiver.used))
        pins = Pins(
            array=store.array_key,
            calibration=in_force.get("id"),
            stale=bool(in_force.get("stale")),
            larmor_hz=store.last_larmor(self._config.sequence),
        )
        return self._queue(fields | {"began": clock.now(), "pins": pins})

    def _queue(self, fields: dict[str, Any]) -> ScanRecord:
        record = self._store.new_scan(created=time.time(), **fields)
        self._backlog.append(record.id)
        log.info("%s started: %s", record.id, record.kind)
        return record

    def _interrupt(self) -> None:
        """Called during every wait. An abort comes before a stop, or the scan would go on at the next start."""
        self.last_turn = time.monotonic()
        if self._is_mending and (self._backlog or self._check):
            raise _NewWork
        if self._to_abort and self._to_abort == (self.current or self._check):
            if self._work is None and not self._is_checking:
                # A scan that arrives during a long connection attempt must be able to end before the attempt does.
                raise _NewWork
            self._to_abort = None
            raise _Aborted
        grace = _ARCHIVE_GRACE if self._work is Work.ARCHIVE else 0
        if self._stop_asked_at and time.monotonic() >= self._stop_asked_at + grace:
            raise _Stopping

    def run(self) -> None:
        """The thread's main loop. Between scans it keeps the hardware connected."""
        try:
            self._start_up()
            while True:
                while self._backlog:
                    self._see_through(lifecycle.Begun())
                if self._check:
                    self._run_check(self._check)
                with suppress(_NewWork):
                    self._mend_for_a_while()
                    if self.hardware.connect():
                        self.hardware.idle()
        except _Stopping:
            if self.current:
                log.info("%s is kept, and will go on at the next start", self.current)
        finally:
            self.hardware.close()
            self._worker.close()

    def _mend_for_a_while(self) -> None:
        self._is_mending, end = True, time.monotonic() + _MENDING_TURN
        try:
            while self._mender.has_work and time.monotonic() < end:
                self._interrupt()
                self._mender.mend_next()
                if not self._mender.has_work:
                    self._board.observe(conditions.StoreChecked(self._store.opened))
        finally:
            self._is_mending = False

    def _start_up(self) -> None:
        """Finish what the last run left, mend the calibration in force, and apply the start-up policy."""
        store, left = self._store, list(self._backlog)
        log_earlier_calibrations(store)
        for scan_id in left:
            self._see_through(restart_event(store.scans[scan_id], store, self._config.acquisition.resume_within))
        if (chosen := store.chosen) and chosen.id in store.origins:
            self._mender.mend(chosen.id)
            if store.in_force is None:
                self._board.miss_calibration(chosen.id)
        ours = [scan for scan in store.scans.values() if scan.id in left and store.is_ours(scan.setup)]
        policy, current = self._config.calibration.startup, self._board.calibration()
        wanted = policy == "always" or (policy == "if-stale" and (current is None or current["stale"]))
        # After a resumed scan, a subject may still be in the helmet.
        recent = self._config.acquisition.resume_within
        ended = (scan for scan in ours if scan.state in ("done", "aborted"))
        if wanted and not any(s.id in self._acquired_since_start or s.start.until(clock.now()) < recent for s in ended):
            try:
                self._enqueue(StartCalibration("start-up"))
            except UlfdError as error:
                self._board.report("failed", f"The start-up calibration cannot begin: {error}")
        self._starting = False

    def _run_check(self, identity: str) -> None:
        self._is_checking, noise = True, None
        result: Json = {"id": identity, "label": (self._board.check or {})["label"]}
        try:
            checked = QuickCheck(self._config, self.hardware).run(identity)
            result |= checked.document() | {"state": "done"}
            self._board.noise, noise = checked.noise, checked.noise[0]
            self._board.observe(*findings.of_check(identity, checked))
        except _Aborted:
            result |= {"state": "aborted", "message": "It was aborted on request."}
        except Exception as error:
            result |= {"state": "failed", "message": _explained(error)}
            self._board.observe(
                conditions.Trouble("incomplete", f"The quick check failed: {result['message']}", identity)
            )
        result["time"] = time.time()
        log_check(self._store, result, noise)
        # The engine is free first, so that a client which sees the result can start a scan at once.
        self._is_checking, self._check = False, None
        self._board.finish_check(result)

    def _see_through(self, event: Event) -> None:
        """Take the current scan from this event on, until it has ended or is postponed."""
        scan_id = self._backlog[0]
        try:
            while record := self._tell(event):
                self._work, self._next_work = self._next_work, None
                if self._work is None:
                    break
                event = self._do(self._work, record)
        except UlfdError as error:
            # The record itself could not be stored, so it stays as it was.
            for action in lifecycle.postponed(self._store.scans[scan_id], str(error)):
                self._act(action, self._store.scans[scan_id])
        self._work, self._board.progress = None, None
        # Devices that refused this scan's sequence must not be asked for it for ever.
        if not self.hardware.devices:
            self.hardware.use(self._config.sequence)
        self._backlog.pop(0)
        self._mender.check_later(scan_id)
        self._board.publish("scan", self._store.public(scan_id))

    def _tell(self, event: Event) -> ScanRecord:
        before = self._store.scans[self._backlog[0]]
        record, actions = lifecycle.step(before, event, self._store.next_order)
        # The findings go first. After a crash they would else be lost, since the record has moved on.
        for action in actions:
            if isinstance(action, lifecycle.Finding):
                self._act(action, record)
        if record != before:
            self._store.save(record)
        for action in actions:
            if not isinstance(action, lifecycle.Finding):
                self._act(action, record)
        return record

    def _act(self, action: Action, record: ScanRecord) -> None:
        match action:
            case Work():
                self._next_work = action
            case lifecycle.Finding(event):
                self._board.learn_from(record, event)
            case lifecycle.Postpone(message):
                self._store.postpone(record.id, message)
            case lifecycle.Deliver():
                with suppress(OSError):
                    (self._store.folder(record) / JOURNAL).unlink()
                if record.kind == "subject":
                    self._publish_image(record)
                elif record.located:
                    self._board.publish("located", record.located)

    def _publish_image(self, record: ScanRecord) -> None:
        try:
            self._board.publish("image", *image_message(self._store.folder(record) / IMAGE))
            log.info("%s image published. %s", record.id, record.message)
        except UlfdError as error:
            self._board.report("failed", f"The image of {record.id} cannot be published: {error}")

    def _do(self, work: Work, record: ScanRecord) -> Event:
        try:
            for key in {self._store.array_key, *([record.pins.array] if record.pins else [])}:
                with self._store.unless_unreadable(f"arrays/{key}.json"):
                    self._store.arrays.check(key)
            if work is Work.ACQUIRE:
                self._acquired_since_start.add(record.id)
                return self._pipeline.acquire(record)
            return self._pipeline.archive(record) if work is Work.ARCHIVE else self._pipeline.process(record)
        except _Aborted:
            log.info("%s aborted", record.id)
            return lifecycle.Aborted()
        except ScanFailed as error:
            return lifecycle.Interrupted(str(error))
        except Exception as error:
            return lifecycle.Failed(_explained(error))


def _explained(error: Exception) -> str:
    """What to tell the operator of an error. One that ulfd did not foresee is logged with its traceback."""
    if isinstance(error, UlfdError):
        return str(error)
    log.exception("unexpected error")
    return f"an unexpected error ({error!r}). Please report it, with the log."
