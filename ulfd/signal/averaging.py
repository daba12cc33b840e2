"""Averaging the repeated shots of each line, after they have been brought into phase with each other."""

from collections.abc import Callable, Hashable

import numpy as np

# In radians. A shot is turned only if noise leaves its phase this sure; following the noise would strengthen the mean.
_SURE_TO = 0.03
# Makes the noise of samples (C, N) independent between the channels.
Whiten = Callable[[np.ndarray], np.ndarray]


class LineAverager:
    """Takes shots in the order of time, and keeps one running mean for each line.

    Repeats of a line show how their phases differ without any model, so they are turned into phase first and cannot
    cancel. Their mean phase and mean strength stay in the line as one factor, which only a calibration can find and
    remove.
    """

    def __init__(self, most_lines: int, shape: tuple[int, ...], whiten: Whiten | None = None) -> None:
        self._whiten = whiten or np.asarray
        self._means = np.empty((most_lines, *shape), np.complex64)
        self._slots: dict[Hashable, int] = {}
        self._turns: list[list[complex]] = []
        self._order: list[int] = []

    def add(self, step: tuple[int, ...], shot: np.ndarray) -> None:
        """Add a shot (C, read) to the mean of the line that has these counters, such as step 1 and step 2."""
        slot = self._slots.setdefault(step, len(self._slots))
        self._order.append(slot)
        if slot == len(self._turns):
            self._means[slot] = shot
            self._turns.append([1])
            return
        mean, turns = self._means[slot], self._turns[slot]
        with np.errstate(all="ignore"):
            turns.append(_turn(self._whiten(shot), self._whiten(mean)))
            mean += (np.complex64(np.conj(turns[-1])) * shot - mean) / np.float32(len(turns))

    def result(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The `lines`, `steps`, `averages` and `order` of a `Scan`. Call this only once, as it changes the means."""
        lines = self._means[: len(self._slots)]
        for line, turns in zip(lines, self._turns, strict=True):
            if phase := np.angle(sum(turns)):
                with np.errstate(all="ignore"):
                    line *= np.complex64(np.exp(1j * phase))
        return lines, np.array(list(self._slots)), np.array(list(map(len, self._turns))), np.array(self._order)


def _turn(shot: np.ndarray, mean: np.ndarray) -> complex:
    """The unit factor that takes the `mean` of earlier shots to this one's phase; 1 if that cannot be told."""
    new, old = shot.astype(complex), mean.astype(complex)
    overlaps = np.sum(old.conj() * new, axis=1)
    new_energy, old_energy = (np.sum(np.abs(rows) ** 2, axis=1) for rows in (new, old))
    # What no factor explains is each channel's noise, so a sick channel has no say.
    noise = np.maximum(new_energy - np.abs(overlaps) ** 2 / old_energy, 1e-8 * new_energy)
    usable = np.isfinite(noise) & (noise > 0)
    overlap = np.sum(overlaps[usable] / noise[usable])
    variance = np.sum(old_energy[usable] / noise[usable]) / (2 * shot.shape[1])
    return complex(overlap / abs(overlap)) if variance < (_SURE_TO * abs(overlap)) ** 2 else 1


def average_lines(
    lines: np.ndarray, steps: np.ndarray, whiten: Whiten | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Average the shots `lines` (S, C, read) that have the same `steps` (S, 2), and return `LineAverager.result`."""
    count = len(np.unique(steps, axis=0))
    if count == len(steps):
        return lines, steps, np.ones(count, int), np.arange(count)
    averager = LineAverager(count, lines.shape[1:], whiten)
    for (first, second), line in zip(steps.tolist(), lines, strict=True):
        averager.add((first, second), line)
    return averager.result()
