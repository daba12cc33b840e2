"""The phase that any line gives any point, as a short series that is quick to sum."""

import numpy as np
from numpy.polynomial import chebyshev

from ulfd.model.encoding import Encoding
from ulfd.signal.scan import Scan

# The powers of k in the polynomial that stands for φ, and the rms error in turns that its series may leave of that.
# Nearly all of that error is at the rim of k-space.
_POWERS, _PHASE_ERROR = np.array([(i, degree - i) for degree in range(2, 6) for i in range(degree + 1)]), 2e-4


class PhaseSeries:
    """The whole phase of any line at any point, in turns, as a sum of T products: terms(k) · weights(r).

    Two terms are the plain phase encoding. The others are mixtures of the powers of k, in the order of their share in
    φ at some `examples` (N, 3) of the points. In a gradient echo a constant term comes first, for φ₀.
    """

    def __init__(self, encoding: Encoding, scan: Scan, examples: np.ndarray) -> None:
        self._fields, self._size = encoding.fields, np.array(scan.matrix[1:])
        self._nodes = chebyshev.chebpts1(6)[np.argwhere(np.ones((6, 6)))] * self._size / 2
        self._is_wound = bool(self._fields.echo_phase(examples).any())
        axes, triangle = np.linalg.qr(self._powers(self._nodes))
        along = self._fields.excess_phase(examples, self._nodes) @ axes
        # The few points that lie far out, where φ is largest, must not decide the order.
        along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-30
        mixtures = np.linalg.eigh(along.T @ along)[1][:, ::-1][:, : None if self._fields.concomitance else 0]
        self._to_terms = np.linalg.solve(triangle, mixtures) * np.sqrt(len(axes))
        self._to_weights = axes @ mixtures / np.sqrt(len(axes)) / (2 * np.pi)

    def lengths(self, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """How many terms are needed by each run of the points with these `weights` (N, T), from its start on."""
        plain = 2 + self._is_wound
        powers = np.add.reduceat(weights[:, plain:] ** 2, starts) / np.diff(starts, append=len(weights))[:, None]
        return np.asarray(plain + np.sum(np.cumsum(powers[:, ::-1], axis=1) > _PHASE_ERROR**2, axis=1))

    def _powers(self, k: np.ndarray) -> np.ndarray:
        return np.prod((2 * k / self._size)[:, None] ** _POWERS, axis=2)

    def terms(self, k: np.ndarray, is_linear: bool = False) -> np.ndarray:
        """The terms (L, T) of the lines at `k` (L, 2) cycles. If it `is_linear`, those of φ and φ₀ are zero."""
        constant, curved = np.ones((len(k), int(self._is_wound))), self._powers(k) @ self._to_terms
        return np.hstack([constant * (not is_linear), k / self._size, curved * (not is_linear)], dtype=np.float32)

    def weights(self, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The weights (N, T) of the `points` (N, 3), which lie `offsets` (N, 2) voxels from the image's centre."""
        weights = [self._fields.echo_phase(points)[:, None] / (2 * np.pi) % 1] if self._is_wound else []
        weights.append(offsets)
        if self._to_weights.size:
            weights.append(self._fields.excess_phase(points, self._nodes) @ self._to_weights.astype(np.float32))
        return np.hstack(weights, dtype=np.float32)
