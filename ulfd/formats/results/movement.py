"""The one figure by which a head's movement is told everywhere, and its course through a scan."""

import numpy as np
from nibabel.affines import apply_affine

from ulfd.model.poses import Track
from ulfd.volumes import Volume

MEANING = (
    "Movement is the distance that the head lay from where the image shows it, at whichever point above the ears that "
    "was largest."
)
# In metres below the crown.
_ABOVE_THE_EARS = 0.14
_MOST_POINTS = 600


def bright_voxels(data: np.ndarray) -> np.ndarray:
    """A mask of the voxels of an image that show the object."""
    return data > 0.25 * np.quantile(data, 0.99)


def head_points(image: Volume) -> tuple[np.ndarray, np.ndarray]:
    """Where the bright voxels lie, as (N, 3) in metres, and a mask (N,) of those above the ears."""
    bright = bright_voxels(np.nan_to_num(image.data, posinf=0))
    points = apply_affine(image.affine, np.argwhere(bright) if bright.any() else np.array([bright.shape]) / 2)
    return points, points[:, 2] > np.quantile(points[:, 2], 0.995) - _ABOVE_THE_EARS


def movement_by_line(track: Track, points: np.ndarray) -> np.ndarray:
    """The movement (L,) at each line in metres, for a head that has these `points` (N, 3) above the ears.

    The track's own `largest` was found on the reconstruction's outline, which is not stored. The curve is scaled to
    peak at that, by a factor near 1, so that a scan has only one figure.
    """
    some = points[:: len(points) // _MOST_POINTS + 1]
    shifts = (track.transforms - np.eye(4))[:, :3] @ np.column_stack([some, np.ones(len(some))]).T
    curve = np.linalg.norm(shifts, axis=1).max(axis=1)
    return curve * (track.largest / curve.max()) if curve.max() > 0 else curve
