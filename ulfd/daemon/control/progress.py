"""How far the scan under way has got, and how long the rest will take."""

import time
from collections import defaultdict, deque
from collections.abc import Mapping
from statistics import median_high

from ulfd.daemon.acquisition.acquire import ScanAcquisition
from ulfd.daemon.control.board import Board
from ulfd.signal.sequence import StatedSequence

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

    def restart_timing(self) -> None:
        """Keep a pause from counting as the length of a shot."""
        self._previous = None

    def publish(self) -> None:
        """Publish the `progress` message now, and show it in the status."""
        acquisition, self._shown = self._acquisition, time.monotonic()
        self._board.progress = {
            "scan_id": acquisition.record.id,
            "lines": acquisition.lines,
            "of": max(acquisition.goal, acquisition.lines),
            "seconds_left": self._lengths.total(acquisition.shots_left()),
            "repeated": acquisition.counts["lost"] + acquisition.counts["spoiled"],
            "flagged_channels": acquisition.ingest.flagged if acquisition.ingest else {},
            "predicted_error_m": self.predicted_error,
        }
        self._board.publish("progress", self._board.progress)
