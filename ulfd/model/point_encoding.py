"""The signal equation for a known magnetisation at any points, such as those of an imaged head that has since moved.

The symbols are those of `encoding.py`. The points need not lie on the slices, so each one keeps its own frequency.
"""

from itertools import pairwise
from math import factorial

import numpy as np

from ulfd.model.encoding import Encoding
from ulfd.signal.fourier import cycles

# The points are sorted into layers along the readout. Within a layer the phase differs from that of its middle by no
# more than this many radians, so that three terms of its series give the signal to a part in a thousand.
_PHASE_IN_A_LAYER, _TERMS = 0.25, 3


class PointEncoding:
    """Predicts lines of k-space from the magnetisation at `points` (N, 3) of the array frame.

    The L lines lie at `line_cycles` (L, 2) per field of view, and only their central `samples` are worked out.
    """

    def __init__(self, encoding: Encoding, points: np.ndarray, line_cycles: np.ndarray, samples: int) -> None:
        fields, size = encoding.fields, np.array(encoding.scanner.matrix)
        times = cycles(samples) / size[0]
        rates = -2j * np.pi * (times + fields.readout_warp(times))
        thickness = 2 * _PHASE_IN_A_LAYER / max(np.abs(rates).max(), 1e-3)

        q = encoding.mapping.to_voxel(points) - size // 2
        self._order = np.argsort(q[:, 0], kind="stable")
        q, points = q[self._order], points[self._order]
        middles = np.round(q[:, 0] / thickness) * thickness
        layers, firsts = np.unique(middles, return_index=True)
        self._layers = [slice(*ends) for ends in pairwise([*firsts, len(points)])]

        phases = fields.echo_phase(points)[:, None] + 2 * np.pi * q[:, 1:] @ (line_cycles / size[1:]).T
        phases = (phases + fields.excess_phase(points, line_cycles)).astype(np.float32)
        self._waves = np.cos(phases) - 1j * np.sin(phases)
        self._profiles = encoding.profiles(points)
        self._powers = np.vander(q[:, 0] - middles, _TERMS, increasing=True).astype(np.float32)
        series = np.array([rates**term / factorial(term) for term in range(_TERMS)])
        courses = np.exp(np.outer(layers, rates))[:, None] * series * encoding.readout_factors(samples)
        self._courses = courses.reshape(-1, samples).astype(np.complex64)

    def lines(self, contents: np.ndarray) -> np.ndarray:
        """The lines (L, C, samples) of these `contents` (N,), each a magnetisation times the volume that it fills."""
        weights = self._powers * contents[self._order, None].astype(np.complex64)
        count, channels = self._waves.shape[1], len(self._profiles)
        sums = np.empty((len(self._layers), _TERMS * count, channels), np.complex64)
        for layer, total in zip(self._layers, sums, strict=True):
            sources = (weights[layer, :, None] * self._waves[layer, None]).reshape(-1, len(total))
            np.matmul(sources.T, self._profiles[:, layer].T, out=total)
        return (sums.reshape(len(self._courses), -1).T @ self._courses).reshape(count, channels, -1)
