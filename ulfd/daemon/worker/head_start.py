"""The worker's work on a subject's image while the scan is still being taken. It lives only in the worker's memory."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from ulfd.daemon.store.journal import Entry, Key
from ulfd.errors import UlfdError
from ulfd.reconstruction.stages import Stages
from ulfd.signal.shots import Shot

# In voxels along the readout. The Larmor frequency itself is measured to about this.
_SAME_OFFSET = 0.01


class HeadStart:
    """Works out the `Stages` of one scan on a thread of its own, so that the worker's tasks need not wait for that.

    Nothing depends on it but time. `Stages` know their shots, and are worked out again for a scan that has others.
    """

    def __init__(self) -> None:
        self._subject: object = None
        self._stages: Stages | None = None
        self._thread: threading.Thread | None = None
        self._lines: dict[tuple[Key, float], Shot] = {}
        self._begun_on: object = None

    def turn_to(self, subject: object) -> None:
        """Forget everything, unless `subject` names the same scan and calibration as it did the last time."""
        if subject != self._subject:
            self._subject, self._stages, self._lines, self._begun_on = subject, None, {}, None

    @property
    def is_busy(self) -> bool:
        """Whether the thread is at work."""
        return bool(self._thread and self._thread.is_alive())

    def has_begun_on(self, entries: Sequence[Entry]) -> bool:
        """Whether the last work was on just these shots."""
        return self._begun_on == list(map(_name, entries))

    def begin(
        self, entries: Sequence[Entry], shots: Sequence[Shot], stages: Stages, work: Callable[[Stages], object]
    ) -> None:
        """Start the `work` on the first `entries` of the journal, whose corrected `shots` are given too.

        It gets the stages that are remembered, or else these new `stages`.
        """
        self._stages, self._begun_on = self._stages or stages, list(map(_name, entries))
        self._lines = {_name(entry): shot for entry, shot in zip(entries, shots, strict=True) if shot.kind == "line"}
        self._thread = threading.Thread(target=_quietly, args=(work, self._stages), daemon=True)
        self._thread.start()

    def as_before(self, entries: Sequence[Entry], shots: Sequence[Shot], hertz_a_voxel: float) -> list[Shot]:
        """The corrected `shots` of the `entries`, but with the lines that were worked on just as they were then.

        Each new navigator changes the correction for the Larmor frequency a little. Unless that is by more than its own
        error, the earlier correction is as good, and keeping it keeps the work.
        """
        earlier = [self._lines.get(_name(entry), shot) for entry, shot in zip(entries, shots, strict=True)]
        changes = (abs(then.offset - now.offset) for then, now in zip(earlier, shots, strict=True))
        if max(changes, default=0) <= _SAME_OFFSET * hertz_a_voxel:
            return earlier
        self._lines, self._begun_on = {}, None
        return list(shots)

    def wait(self) -> None:
        """Return once the work on this scan is done. That on an earlier scan is left to end by itself."""
        if self._stages and self._thread:
            self._thread.join()

    def hand_over(self) -> Stages | None:
        """Wait for the thread, and give up the stages that it has worked out."""
        self.wait()
        stages = self._stages
        self.turn_to(None)
        return stages


def _name(entry: Entry) -> tuple[Key, float]:
    """A shot that is repeated has the same key, but another time."""
    return entry.key, entry.shot.time


def _quietly(work: Callable[[Stages], object], stages: Stages) -> None:
    """If the whole scan has the same trouble, making its image will report that."""
    with suppress(UlfdError, ValueError, MemoryError):
        work(stages)
