"""Binary volumes on cubic voxels. Distances are in voxels."""

import numpy as np
from scipy import ndimage


def largest_part(mask: np.ndarray, within: tuple[slice, ...] = ()) -> np.ndarray:
    """All of the connected part that has the most voxels `within` that box."""
    parts = ndimage.label(mask)[0]
    return parts == 1 + np.argmax(np.bincount(parts[within].ravel(), minlength=2)[1:])


def grown(mask: np.ndarray, distance: float) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask) <= distance if mask.any() else mask


def shrunk(mask: np.ndarray, distance: float) -> np.ndarray:
    return ~grown(~mask, distance)


def solid(mask: np.ndarray, gap: float) -> np.ndarray:
    """Without gaps up to twice `gap` wide, and without holes, even if a cut through the neck has opened them."""
    margin = int(gap) + 2
    closed = shrunk(grown(np.pad(mask, margin), gap), gap)
    for axis in range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
        closed = ndimage.binary_fill_holes(closed, in_plane)
    return closed[(slice(margin, -margin),) * 3]


def signed_distance(mask: np.ndarray) -> np.ndarray:
    """To the mask's edge; positive outside."""
    outside, inside = ndimage.distance_transform_edt(~mask), ndimage.distance_transform_edt(mask)
    return np.where(mask, 0.5 - inside, outside - 0.5).astype(np.float32)
