"""What the worker does for a subject's scan while its shots arrive."""

import logging
import time
from contextlib import suppress
from typing import Any

from ulfd.daemon.acquisition.acquire import ScanAcquisition
from ulfd.daemon.control.board import Board, image_message
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import PREVIEW
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import UlfdError
from ulfd.limits import FEWEST_STAGED_LINES

log = logging.getLogger("ulfd")

# The central lines that place the head, and how much a scan must have grown for a new preview.
_FEWEST_LINES, _GROWTH = 29, 1.2
# Poses are asked for this many times as often as previews.
_POSES_A_PREVIEW = 5
# In seconds: in a long scan, the head is looked at no less often than this, if it has a new navigator.
_LOOK_EVERY = 4.0
# No preview is begun after this share of a long scan. One that had to be cancelled would take the work ahead with it.
_LAST_PREVIEW = 0.75
# A restless head would never be done, so no more than this share of the lines is repeated along the way.
_MOST_REPEATED = 0.25


class Previews:
    """Has the worker make previews, follow the head and work ahead on the image, without any shot waiting for that.

    `every` is the least time between previews, in seconds. With 0 neither previews nor poses are published.
    `drift_tolerance` is that of the image's check, if there will be one.

    In a long scan, the lines during which the head jumped are repeated at once. The work ahead needs them.
    """

    def __init__(
        self,
        store: Store,
        board: Board,
        worker: Worker,
        acquisition: ScanAcquisition,
        every: float,
        drift_tolerance: float | None,
    ) -> None:
        self._board, self._worker, self._acquisition, self._every = board, worker, acquisition, every
        record, self._drift_tolerance = acquisition.record, drift_tolerance
        self._path = store.folder(record) / PREVIEW
        self._previewed = self._followed = time.monotonic()
        self._lines = self._navigators = self._failures = 0
        self._is_long = bool(record.kind == "subject" and record.pins and record.pins.calibration) and (
            record.planned >= FEWEST_STAGED_LINES
        )

    def after_shot(self) -> None:
        """Publish what the worker has finished, and give it the next task if one is due."""
        acquisition, record, now = self._acquisition, self._acquisition.record, time.monotonic()
        if not (self._every or self._is_long):
            return
        try:
            self._publish(self._worker.collect())
        except UlfdError as error:
            self._note_failure(error)
        if self._worker.is_busy or not _FEWEST_LINES * record.turns <= acquisition.lines < record.planned:
            return
        navigators, pause = acquisition.all_counts()["navigator"], self._every / _POSES_A_PREVIEW
        pause = min(pause or _LOOK_EVERY, _LOOK_EVERY) if self._is_long else pause
        is_pose_due = navigators > self._navigators and now - self._followed > pause
        is_preview_due = acquisition.lines > _GROWTH * self._lines and now - self._previewed > self._every > 0
        is_preview_due &= not (self._is_long and acquisition.lines > _LAST_PREVIEW * record.planned)
        # They take turns, so that neither starves the other.
        if is_preview_due and (not is_pose_due or self._followed > self._previewed):
            self._previewed, self._lines = now, acquisition.lines
            self._worker.begin(tasks.MakePreview(), record)
        elif is_pose_due and (self._every or self._is_long):
            self._followed, self._navigators = now, navigators
            repeatable = max(int(_MOST_REPEATED * record.planned) - acquisition.counts["moved"], 0)
            ahead = tasks.WorkAhead(drift_tolerance=self._drift_tolerance, repeatable=repeatable)
            self._worker.begin(ahead if self._is_long else tasks.FindPose(), record)

    def _note_failure(self, error: UlfdError) -> None:
        """After the first failure there are no more previews. The work ahead, which is lighter, is tried once more."""
        self._failures += 1
        self._every, self._is_long = 0, self._is_long and self._failures < 2
        log.warning("%s has no more previews: %s", self._acquisition.record.id, error)

    def _publish(self, finished: tasks.Task[Any] | None) -> None:
        match finished:
            case tasks.FindPose(result=tasks.HeadPose() as pose):
                self._board.show_pose(self._acquisition.record.id, pose)
            case tasks.WorkAhead(result=tasks.Contradictions() as found):
                if self._every:
                    self._board.show_pose(self._acquisition.record.id, found.pose)
                if 0 < len(found.jumped) <= finished.repeatable:
                    self._acquisition.repeat(found.jumped, "moved")
            case tasks.MakePreview():
                self._board.preview = image_message(self._path)
                self._board.publish("preview", *self._board.preview)
                with suppress(OSError):
                    self._path.unlink()

    def close(self) -> None:
        """Cancel the task under way, and withdraw the last preview."""
        self._worker.cancel()
        self._board.preview = None
        with suppress(OSError):
            self._path.unlink()
