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

log = logging.getLogger("ulfd")

# The central lines that place the head, and how much a scan must have grown for a new preview.
_FEWEST_LINES, _GROWTH = 29, 1.2
# Poses are asked for this many times as often as previews.
_POSES_A_PREVIEW = 5


class Previews:
    """Has the worker make previews and find the head's pose beside the acquisition, so that no shot waits for them.

    `every` is the least time between previews, in seconds. With 0 there are neither previews nor poses.
    """

    def __init__(self, store: Store, board: Board, worker: Worker, acquisition: ScanAcquisition, every: float) -> None:
        self._board, self._worker, self._acquisition, self._every = board, worker, acquisition, every
        self._path = store.folder(acquisition.record) / PREVIEW
        self._previewed = self._followed = time.monotonic()
        self._lines = self._navigators = 0

    def after_shot(self) -> None:
        """Publish what the worker has finished, and give it the next preview or pose if one is due."""
        acquisition, record, now = self._acquisition, self._acquisition.record, time.monotonic()
        if not self._every or acquisition.lines < _FEWEST_LINES * record.turns:
            return
        try:
            self._publish(self._worker.collect())
        except UlfdError as error:
            log.warning("%s has no more previews: %s", record.id, error)
            self._every = 0
        navigators = acquisition.all_counts()["navigator"]
        if self._worker.is_busy or not self._every:
            return
        is_pose_due = navigators > self._navigators and now - self._followed > self._every / _POSES_A_PREVIEW
        is_preview_due = acquisition.lines > _GROWTH * self._lines and now - self._previewed > self._every
        # They take turns, so that neither starves the other.
        if is_preview_due and (not is_pose_due or self._followed > self._previewed):
            self._previewed, self._lines = now, acquisition.lines
            self._worker.begin(tasks.MakePreview(), record)
        elif is_pose_due:
            self._followed, self._navigators = now, navigators
            self._worker.begin(tasks.FindPose(), record)

    def _publish(self, finished: tasks.Task[Any] | None) -> None:
        match finished:
            case tasks.FindPose(result=tasks.HeadPose() as pose):
                self._board.show_pose(self._acquisition.record.id, pose)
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
