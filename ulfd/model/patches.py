"""The profiles of one slice in a short form, in which a sum over the slice costs far less.

Profiles are smooth. Within a *patch* of a few centimetres, those of all the channels are therefore mixtures of about a
dozen real *patterns* u:

    s_j(p) = Σ_r u_r(p) w_rj

A sum over the patch's points is then needed only once for each pattern, however many channels there are.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from ulfd.model.kernels import AT_ONCE, leading_patterns

# In metres. Smaller patches need fewer patterns each, but more in all. The operator's time is least near this side.
SIDE = 0.036
# The error that the patterns may leave, as a share of the profiles. It is well below what the voxel grid itself costs.
_ERROR = 2e-3


@dataclass(frozen=True)
class Patches:
    """The patches of one slice, whose P points follow each other patch by patch. They have R patterns in all.

    layout:   (patches + 1, 3), each patch's first point, its first pattern and its first place in `patterns`
    patterns: for each patch in turn, the matrix u (points, patterns), padded with zeros as the kernel needs it
    """

    layout: np.ndarray
    patterns: np.ndarray

    @classmethod
    def of(
        cls, profiles: np.ndarray, scales: np.ndarray, starts: np.ndarray, first: int = 0
    ) -> tuple[Self, np.ndarray]:
        """The patches that begin at the points `starts` of the `profiles` (C, P), and their weights w (R, C).

        Errors are judged once the channels are multiplied by their `scales` (C,). The slice's points are numbered from
        `first` on.
        """
        scaled = np.multiply(profiles.T, scales, order="C").view(np.float32)
        norms = np.sqrt(np.vecdot(scaled, scaled))[:, None] + np.float32(1e-30)
        scaled /= norms
        layout, patterns, weights = [(first, 0, 0)], [np.zeros(0, np.float32)], [scaled[:0]]
        for start, end in pairwise([*starts.tolist(), len(scaled)]):
            own, count = scaled[start:end], end - start
            found = np.zeros((_padded(count), count))
            rank = _padded(leading_patterns((own @ own.T).astype(float), _ERROR**2 * count, found))
            rows, matrix = found[:rank].astype(np.float32), np.zeros((len(found), rank), np.float32)
            np.multiply(rows.T, norms[start:end], out=matrix[:count])
            layout.append((first + end, layout[-1][1] + rank, layout[-1][2] + matrix.size))
            patterns.append(matrix.ravel())
            weights.append(rows @ own)
        return cls(np.array(layout), np.concatenate(patterns)), np.vstack(weights).view(np.complex64) / scales

    @property
    def points(self) -> slice:
        """The numbers of the slice's points."""
        return slice(self.layout[0, 0], self.layout[-1, 0])

    def profiles(self, weights: np.ndarray) -> np.ndarray:
        """The profiles (P, V) of any V mixtures of the channels, from those mixtures of the `weights` (R, V)."""
        parts, layout = np.ascontiguousarray(weights).view(np.float32), self.layout - [self.layout[0, 0], 0, 0]
        profiles = np.empty((layout[-1, 0], parts.shape[1]), np.float32)
        for (start, low, at), (end, high, _) in pairwise(layout.tolist()):
            matrix = self.patterns[at : at + (end - start) * (high - low)].reshape(end - start, high - low)
            np.matmul(matrix, parts[low:high], out=profiles[start:end])
        return profiles.view(np.complex64)


def _padded(count: int) -> int:
    return -(-count // AT_ONCE) * AT_ONCE
