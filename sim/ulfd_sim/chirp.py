"""The phase that changing fields add during the readout, in a form that keeps the sums over the spins few.

That phase depends on the place, the line and the time. But at any time its factor is nearly a mixture of the factors at
a few chosen *moments*, with shares that are the same for all spins and lines. So the spins are summed only at those.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ulfd_sim.spins import Scanner, Spins

# The rms error that the mixture may leave at any time, as a share of a spin's signal. It is largest at the ends of the
# record, where the signal is weakest.
_TOLERANCE = 1e-3
# Errors at the echo's centre count this much more, and that falls off over this share of the record.
_CENTRE_WEIGHT, _CENTRE_WIDTH = 10.0, 0.1
_SAMPLED_POINTS = 500


class Chirp:
    """Chooses the moments for an object that fills `points` (N, 3), on the lines at `cycles` (K, 2).

    `times` (T,) count from each echo's centre, and `ages` from the first echo's. `shares` (moments, T) mixes the sums
    at the moments into those at the times. If no field changes, there is one moment, and its shares are 1.
    """

    def __init__(
        self, scanner: Scanner, points: np.ndarray, cycles: np.ndarray, times: np.ndarray, ages: np.ndarray
    ) -> None:
        self.shares = np.ones((1, len(times)), np.complex64)
        self._integrals: np.ndarray | None = None
        if not scanner.physics.changes_during_a_shot:
            return
        spins = scanner.spins(points[:: len(points) // _SAMPLED_POINTS + 1])
        integrals = scanner.decays.integrals(times, ages)
        lines = np.random.default_rng(0).choice(cycles, len(spins.points))
        phases = spins.chirp(integrals) + np.outer(np.sum(spins.tail_rates * lines, axis=1), integrals[3])
        factors = np.exp(-1j * phases) / np.sqrt(len(phases))
        weights = 1 + _CENTRE_WEIGHT / (1 + (times / (_CENTRE_WIDTH * np.ptp(times) + 1e-12)) ** 2)
        triangle, order = linalg.qr(factors * weights, mode="r", pivoting=True)
        moments = order[: np.count_nonzero(np.abs(np.diag(triangle)) > _TOLERANCE)]
        self._integrals = integrals[:, moments]
        self.shares = np.linalg.lstsq(factors[:, moments], factors, rcond=None)[0].astype(np.complex64)

    def phases(self, spins: Spins, cycles: np.ndarray) -> Iterator[np.ndarray]:
        """For each moment, the phase (N, K) that the encoding and the changing fields give the spins on these lines."""
        encoded = spins.encoding_phase(cycles)
        if self._integrals is None:
            yield encoded
            return
        by_tail = spins.tail_rates.astype(np.float32) @ cycles.T.astype(np.float32)
        chirps = spins.chirp(self._integrals).astype(np.float32)
        for chirp, tail in zip(chirps.T, self._integrals[3].astype(np.float32), strict=True):
            yield encoded + tail * by_tail + chirp[:, None]


def navigator_phase(spins: Spins, times: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The phase (N, T) that the decaying eddy field adds to frequency × time while the gradients are off."""
    return spins.chirp(spins.scanner.decays.integrals(times, ages), read_gradient=0).astype(np.float32)
