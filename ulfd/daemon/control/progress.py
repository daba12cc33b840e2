"""What clients see while a scan is acquired: its progress, and for a subject the previews and the head's pose."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from statistics import median_high
from typing import Any

from ulfd.daemon.acquisition.acquire import ScanAcquisition
from ulfd.daemon.control.board import Board, image_message
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import PREVIEW
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import UlfdError
from ulfd.signal.sequence import StatedSequence

log = logging.getLogger("ulfd")

# The central lines that place the head, and how much a scan must have grown for a new preview.
_FEWEST_LINES, _GROWTH = 29, 1.2
# Poses are asked for this many times as often as previews.
_POSES_A_PREVIEW = 5
# In seconds: the least time between two `progress` messages.
_PROGRESS_EVERY = 0.1


class ShotLengths:
    """How long each sort of shot takes under a `sequence`. A *sort* is a shot's kind, with its preparation's number."""

    def __init__(self, sequence: StatedSequence) -> None:
        self._sequence = sequence
        self._seconds: defaultdict[tuple[str, int], deque[float]] = defaultdict(lambda: deque(maxlen=64))

    def note(self, sort: tuple[str, int], seconds: float) -> None:
        """Learn that a shot of this sort took so long."""
        self._seconds[sort].append(seconds)

    def total(self, counts: Mapping[tuple[str, int], int]) -> float | None:
        """The seconds that so many shots of each sort will take, or None before any has been timed.

        A sort that has not been timed yet is taken to last its preparation's own times, plus what the others add to
        theirs.
        """
        if not self._seconds:
            return None
        # The median ignores pauses for fits and reconnections.
        known = {sort: median_high(seconds) for sort, seconds in self._seconds.items()}
        added = median_high(seconds - self._stated(sort) for sort, seconds in known.items())
        return sum(count * known.get(sort, max(self._stated(sort) + added, 0)) for sort, count in counts.items())

    def _stated(self, sort: tuple[str, int]) -> float:
        return self._sequence.preparation(sort[1]).duration


class ProgressMeter:
    """Publishes how far a scan has got, and how long the rest will take by the real length of each sort of shot.

    `predicted_error` is that of a calibration's latest provisional fit, in metres.
    """

    def __init__(self, board: Board, acquisition: ScanAcquisition) -> None:
        self._board, self._acquisition = board, acquisition
        self.predicted_error: float | None = None
        self._shown = 0.0
        self._previous: float | None = None
        self._lengths = ShotLengths(acquisition.record.stated)

    def after_shot(self) -> None:
        """Time the shot that has just been kept, and publish the progress if that is due."""
        now = time.monotonic()
        if self._previous and self._acquisition.lines:
            self._lengths.note(self._acquisition.last_kept, now - self._previous)
        self._previous = now
        if now - self._shown > _PROGRESS_EVERY:
            self.publish()

    def publish(self) -> None:
        """Publish the `progress` message now, and show it in the status."""
        acquisition, self._shown = self._acquisition, time.monotonic()
        self._board.progress = {
            "scan_id": acquisition.record.id,
            "lines": acquisition.lines,
            "of": max(acquisition.target, acquisition.lines),
            "seconds_left": self._lengths.total(acquisition.shots_left()),
            "repeated": acquisition.counts["lost"] + acquisition.counts["spoiled"],
            "flagged_channels": acquisition.ingest.flagged if acquisition.ingest else {},
            "predicted_error_m": self.predicted_error,
        }
        self._board.publish("progress", self._board.progress)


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
