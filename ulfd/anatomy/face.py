"""Removing the face from an image of a head, so that nobody can be recognised from it. Lengths are in metres."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from ulfd.volumes import Volume

# The planes that cut off the face look this many degrees downwards, and this many to the side. There are several, so
# that the brow, the eyes, the nose and the mouth all go, even if the head's axes are known only to within 25°.
_DIPS, _SIDES = np.radians([25, 45, 60]), np.radians([-25, 0, 25])


@dataclass(frozen=True)
class Face:
    """The region in front of and below a brain: all that lies beyond any of P planes.

    normals:  (P, 3), the planes' unit normals, which point away from the brain
    offsets:  (P,), each plane's distance from the origin along its normal
    """

    normals: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, brain: np.ndarray, axes: np.ndarray, margin: float) -> Self:
        """The region that keeps this `margin` from all the points (N, 3) of a `brain`.

        The rows of `axes` (3, 3) point to the head's right, front and top.
        """
        directions = [
            (np.sin(side) * np.cos(dip), np.cos(side) * np.cos(dip), -np.sin(dip))
            for dip, side in product(_DIPS, _SIDES)
        ]
        normals = np.array(directions) @ axes
        return cls(normals, (brain @ normals.T).max(axis=0) + margin)

    def removed_from(self, volume: Volume, to_face: np.ndarray) -> Volume:
        """The volume with zeros in this region. `to_face` (4, 4) leads from the volume's frame to the region's."""
        affine, data = to_face @ volume.affine, volume.data.copy()
        i, j, k = np.ogrid[*map(slice, data.shape)]
        for (a, b, c, d), offset in zip(self.normals @ affine[:3], self.offsets, strict=True):
            data[a * i + b * j > offset - d - c * k] = 0
        return Volume(data, volume.affine)
