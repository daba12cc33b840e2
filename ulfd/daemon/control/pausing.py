"""A break in a subject's scan: stopping the shots, waiting, and finding the head again before they go on."""

import logging
import time
from collections.abc import Callable

from ulfd.daemon import lifecycle
from ulfd.daemon.acquisition.acquire import ScanAcquisition
from ulfd.daemon.acquisition.hardware import Hardware
from ulfd.daemon.control.board import Board
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import RequestRefused, UlfdError
from ulfd.limits import MAX_HEAD_MOVEMENT
from ulfd.remote.messages import Json

log = logging.getLogger("ulfd")

# The pose after a break is rough, and the head will move some more. So it must be well within what can be corrected.
_FURTHEST = 0.75 * MAX_HEAD_MOVEMENT


class Pause:
    """The wish for a pause, which the control thread sets, and the pause itself, which the engine thread holds.

    `status` is the status's `pause` field. The wish is not stored, so a pause counts only once `status` says "paused".
    """

    def __init__(self, board: Board, hardware: Hardware, worker: Worker) -> None:
        self._board, self._hardware, self._worker = board, hardware, worker
        self._wanted: str | None = None
        self._is_held = self._goes_on_anyway = False
        self._since = 0.0
        self._problem: str | None = None

    def status(self, record: ScanRecord | None) -> Json | None:
        """Describe the pause of the scan under way, whose `record` this is; or None if there is none."""
        if record is None or record.state != "acquiring" or not (self.is_wanted(record) or record.paused):
            return None
        state = ("paused" if self._is_held else "pausing") if self.is_wanted(record) else "resuming"
        return {"scan_id": record.id, "state": state, "time": self._since, "problem": self._problem}

    def is_wanted(self, record: ScanRecord) -> bool:
        """Whether this scan should fire no shots."""
        return self._wanted == record.id

    def ask(self, record: ScanRecord | None) -> str:
        """Have the scan under way paused, and return its id."""
        if record is None or record.state != "acquiring":
            raise RequestRefused("bad_request", "no scan is taking shots, so there is nothing to pause.")
        if record.kind != "subject":
            why = "what is in the helmet must not move until it ends. Wait for it, or abort it"
            raise RequestRefused("bad_request", f"{record.id} cannot be paused, because {why}.")
        if not self.is_wanted(record):
            self._wanted, self._since, self._problem = record.id, time.time(), None
        return record.id

    def release(self, record: ScanRecord | None, anyway: bool) -> str:
        """Have the paused scan go on, and return its id. With `anyway`, it does so wherever the head lies."""
        if record is None or self.status(record) is None:
            raise RequestRefused("bad_request", "no scan is paused, so there is nothing to resume.")
        self._goes_on_anyway, self._problem, self._wanted = anyway, None, None
        return record.id

    def hold(self, acquisition: ScanAcquisition, meanwhile: Callable[[], None]) -> None:
        """Fire no shots until the scan is resumed with the head in its place. `meanwhile` is called while it waits."""
        acquisition.stop_firing()
        if not acquisition.record.paused:
            acquisition.tell(lifecycle.Paused())
            # It shows where the head lay for the last lines, so that they need not be repeated if it moves.
            acquisition.close_the_lines()
        log.info("%s paused after %d lines", acquisition.record.id, acquisition.lines)
        while True:
            self._wait(acquisition.record, meanwhile)
            problem = None if self._goes_on_anyway else self._obstacle(acquisition)
            if problem is None:
                break
            log.warning("%s stays paused. %s", acquisition.record.id, problem)
            self._problem, self._wanted = problem, acquisition.record.id
        acquisition.tell(lifecycle.Resumed())
        log.info("%s resumed", acquisition.record.id)

    def _wait(self, record: ScanRecord, meanwhile: Callable[[], None]) -> None:
        self._is_held = True
        try:
            while self.is_wanted(record):
                if self._hardware.connect():
                    self._hardware.idle()
                meanwhile()
        finally:
            self._is_held = False

    def _obstacle(self, acquisition: ScanAcquisition) -> str | None:
        """Fire a navigator, and say why the scan should not go on, if it should not."""
        if not self._hardware.connect():
            return f"The hardware is not ready: {self._hardware.problem}"
        acquisition.attach()
        if not acquisition.has_navigators:
            return None
        if not acquisition.navigate():
            return (
                "The signal is not what it was before the pause, so the head seems to be out of the helmet. Have the "
                "subject lie as before, and resume again."
            )
        try:
            pose = self._worker.run(tasks.FindPose(), acquisition.record)
        except UlfdError as error:
            log.warning("%s goes on without its head's pose: %s", acquisition.record.id, error)
            return None
        self._board.show_pose(acquisition.record.id, pose)
        if pose.moved_m <= _FURTHEST:
            return None
        acquisition.take_back_navigator()
        return (
            f"The head lies about {pose.moved_m * 1e3:.0f} mm from where it began, which is too far to correct. Have "
            "the subject lie as before, and resume again."
        )
