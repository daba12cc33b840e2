"""Pairs of channels whose cables have changed places."""

import numpy as np

# As shares of their amplitude, and in units of their noise's variance: more alike than this, two cannot be told apart.
_LEAST_DIFFERENCE, _LEAST_CHI_SQUARE = 0.15, 36.0


class Swaps:
    """From each channel's `measured` and `predicted` data, as rows (C, N)."""

    def __init__(self, measured: np.ndarray, predicted: np.ndarray) -> None:
        # The row is the channel, and the column the one whose signal it may carry.
        self._overlaps = measured @ predicted.conj().T
        parts = np.ascontiguousarray(predicted).view(predicted.real.dtype)
        gram = parts @ parts.T
        self._energy = np.diag(gram)
        self._distance = _pair_sums(self._energy) - 2 * gram
        carried = self._overlaps.real
        relief = 2 * (carried + carried.T - _pair_sums(np.diag(carried)))
        is_carried = carried > 0.4 * self._energy
        fits = (relief > self._distance) & is_carried & is_carried.T
        np.fill_diagonal(fits, False)
        self._relief = np.where(fits, relief, 0)

    def partner(self, index: int, taken: list[int]) -> int | None:
        """The channel with which a change of places would lower the residual clearly, if any."""
        relief = self._relief[index].copy()
        relief[taken] = 0
        return int(np.argmax(relief)) if relief.any() else None

    def certain(self, variance: np.ndarray) -> list[int]:
        """Channels that are swapped beyond doubt, given each one's noise `variance`; the plainest first.

        Neighbours see so much alike that neither looks sick alone, and a fit would take them for misplaced coils.
        """
        least = np.maximum(_LEAST_DIFFERENCE**2 * _pair_sums(self._energy), _LEAST_CHI_SQUARE * _pair_sums(variance))
        # Unequal gains cannot mimic this.
        shapes = np.abs(self._overlaps) ** 2 / self._energy
        is_more_like = shapes > np.diag(shapes)[:, None]
        relief = np.max(self._relief * ((self._distance > least / 2) & is_more_like & is_more_like.T), axis=1)
        return [int(index) for index in np.argsort(-relief) if relief[index]]


def _pair_sums(values: np.ndarray) -> np.ndarray:
    return np.add.outer(values, values)
