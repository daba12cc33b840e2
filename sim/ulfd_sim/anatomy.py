"""Heads on a grid: an adult from the fsaverage surfaces that MNE ships, or any NIfTI volume.

A head's own frame has x to the right, y to the front and z up, with its origin 95 mm below the crown.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from ulfd.compiling import compiled
from ulfd.errors import InputError
from ulfd_sim.relaxation import FLUID, GREY, SCALP, T1, WHITE

# The side of the grid's voxels, in metres.
STEP = 0.0015
# Edges are blurred by a Gaussian of this width in metres, so that sums over a lattice of some millimetres are exact.
SOFTNESS = 0.0015
# In metres: the crown's height above the origin, the depth below the crown over which a head is centred, and how far
# in front of the origin that centre is put.
_CROWN, _CRANIUM, _FORWARD = 0.095, 0.11, 0.012
_PADDING = 0.009
_LARGEST_SIDE = 0.5
# Where the bone ends, and where the cortex and the white matter begin, in metres outwards from the inner skull.
_SKULL, _CORTEX, _WHITE_MATTER = 0.005, -0.0025, -0.009


@dataclass(frozen=True)
class Anatomy:
    """A head as the spin density of each of its tissues on a grid.

    `densities` (X, Y, Z, tissues) are relative to water's, on cubic voxels of side `STEP`. `corner` (3,) is the centre
    of the first voxel in the head's own frame, in metres. `t2s` holds each tissue's T2 as a multiple of the setting
    `physics.t2`, and `t1s` its T1.
    """

    densities: np.ndarray
    corner: np.ndarray
    t2s: tuple[float, ...]
    t1s: tuple[T1, ...]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each tissue's density (N, tissues) at `points` (N, 3) of the head's frame, interpolated trilinearly."""
        values = np.zeros((len(points), len(self.t2s)), np.float32)
        _interpolate(self.densities, ((points - self.corner) / STEP).astype(np.float32), values)
        return values

    @cached_property
    def cells(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """A coarse form of the head, in blocks of 3 × 3 × 3 voxels.

        For each tissue, it gives the centroids (N, 3) of the blocks that hold any of it, and their integrals of its
        density (N,) in cubic metres.
        """
        whole = tuple(slice(side // 3 * 3) for side in self.densities.shape[:3])
        cells, offsets = [], np.argwhere(np.ones((3, 3, 3)))
        for density in np.moveaxis(self.densities[whole], 3, 0):
            x, y, z = np.array(density.shape) // 3
            blocks = density.reshape(x, 3, y, 3, z, 3).transpose(0, 2, 4, 1, 3, 5).reshape(x, y, z, 27)
            contents = blocks.sum(axis=3)
            filled = contents > 1e-3 * contents.max()
            centroids = 3 * np.argwhere(filled) + blocks[filled] @ offsets / contents[filled, None]
            cells.append((self.corner + STEP * centroids, contents[filled] * STEP**3))
        return cells

    def sample(self, count: int = 2000) -> np.ndarray:
        """Up to `count` points (N, 3), always the same, spread through the head above the ears, in its own frame."""
        total = self.densities[::3, ::3, ::3].sum(axis=3)
        points = self.corner + 3 * STEP * np.argwhere(total > 0.2 * np.quantile(total[total > 0], 0.9))
        return np.random.default_rng(0).permutation(points[points[:, 2] > _CROWN - 0.135])[:count]


@compiled
def _interpolate(volume: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for n in range(len(places)):
        x, y, z = places[n, 0], places[n, 1], places[n, 2]
        if 0 <= x < volume.shape[0] - 1 and 0 <= y < volume.shape[1] - 1 and 0 <= z < volume.shape[2] - 1:
            for i in range(int(x), int(x) + 2):
                for j in range(int(y), int(y) + 2):
                    for k in range(int(z), int(z) + 2):
                        weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
                        for tissue in range(volume.shape[3]):
                            values[n, tissue] += weight * volume[i, j, k, tissue]


@cache
def adult() -> Anatomy:
    """An adult's head with four tissues: scalp and skull, cerebrospinal fluid, grey matter and white matter.

    The scalp, with face and neck, and the inner skull are the fsaverage surfaces. The other boundaries are offsets of
    the inner skull. The ventricles and the folds of the white matter are made up.
    """
    import mne

    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    scalp, skull = (
        mne.read_bem_surfaces(folder / f"fsaverage-{name}.fif", verbose="error")[0]
        for name in ("head", "inner_skull-bem")
    )
    corner = scalp["rr"].min(axis=0) - _PADDING
    shape = tuple(np.ceil((scalp["rr"].max(axis=0) + _PADDING - corner) / STEP).astype(int))
    head = _filled((scalp["rr"] - corner) / STEP, scalp["tris"], shape)
    bone, cavity, brain, core = (
        head * _filled((skull["rr"] + offset * skull["nn"] - corner) / STEP, skull["tris"], shape)
        for offset in (_SKULL, 0, _CORTEX, _WHITE_MATTER)
    )
    x, y, z = (corner[axis] + STEP * index for axis, index in enumerate(np.ogrid[tuple(map(slice, shape))]))
    folds = np.cos(210 * x + 2 * np.sin(50 * z)) + np.cos(170 * y + 2 * np.sin(60 * x)) + np.cos(190 * z + 40 * y)
    ventricles = ((np.abs(x) - 0.014) / 0.007) ** 2 + ((y + 0.015) / 0.033) ** 2 + ((z - 0.018) / 0.009) ** 2 < 1
    white = core * (folds < 0.9) * ~ventricles
    fluid = cavity - brain + ventricles
    tissues = [0.9 * (head - bone) + 0.1 * (bone - cavity), fluid, 0.85 * (cavity - fluid - white), 0.68 * white]
    return _centred(tissues, corner, (1.2, 15.0, 1.05, 0.85), (SCALP, FLUID, GREY, WHITE))


def _filled(vertices: np.ndarray, triangles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A volume that is 1 inside a closed triangulated surface, 0 outside, and ½ in the voxels that it crosses."""
    corners, shell = vertices[triangles], np.zeros(shape, bool)
    counts = np.ceil(2.5 * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)).astype(int)
    for count in np.unique(counts):
        shares = np.array([(i, j, count - i - j) for i in range(count + 1) for j in range(count + 1 - i)]) / count
        shell[tuple(np.round(shares @ corners[counts == count]).astype(int).reshape(-1, 3).T)] = True
    regions = ndimage.label(~shell)[0]
    return (regions != regions[0, 0, 0]) - np.float32(0.5) * shell


@cache
def from_nifti(path: Path) -> Anatomy:
    """A head of one tissue, whose density follows the values in a NIfTI file.

    The file's world frame is taken as right, anterior and superior, in millimetres.
    """
    import nibabel

    try:
        image = nibabel.Nifti1Image.from_filename(path)
        values = np.maximum(np.nan_to_num(image.get_fdata(dtype=np.float32), posinf=0), 0).reshape(image.shape[:3])
        to_metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine
        to_voxels = np.linalg.inv(to_metres)
    # nibabel has no common base class for its errors.
    except Exception as error:
        raise InputError(f"phantom.file: cannot read {path} ({error}). Give one three-dimensional NIfTI.") from None
    if values.ndim < 3 or not values.any():
        raise InputError(f"phantom.file: {path} is flat or empty. Give a volume with positive values.")
    box = nibabel.affines.apply_affine(to_metres, np.argwhere(np.ones((2, 2, 2))) * values.shape)
    if not 0.01 < (side := np.ptp(box, axis=0).max()) < _LARGEST_SIDE:
        raise InputError(f"phantom.file: {path} is {side * 1e3:.3g} mm wide. Give a head, with voxels in millimetres.")
    corner = box.min(axis=0) - _PADDING
    shape = tuple(np.ceil((box.max(axis=0) + _PADDING - corner) / STEP).astype(int))
    grid = nibabel.affines.from_matvec(STEP * np.eye(3), corner)
    values = ndimage.affine_transform(values, to_voxels @ grid, output_shape=shape, order=1)
    return _centred([values / np.quantile(values[values > 0.1 * values.max()], 0.9)], corner, (1.0,), (GREY,))


def _centred(tissues: list[np.ndarray], corner: np.ndarray, t2s: tuple[float, ...], t1s: tuple[T1, ...]) -> Anatomy:
    """Soften the tissues' edges, and move the grid into the head's own frame."""
    soft = np.stack([ndimage.gaussian_filter(t.astype(np.float32), SOFTNESS / STEP, truncate=3) for t in tissues], 3)
    points = corner + 2 * STEP * np.argwhere(soft[::2, ::2, ::2].sum(axis=3) > 0.2)
    crown = points[:, 2].max()
    cranium = points[points[:, 2] > crown - _CRANIUM]
    x, y, _ = (cranium.min(axis=0) + cranium.max(axis=0)) / 2
    return Anatomy(soft, corner - [x, y - _FORWARD, crown - _CROWN], t2s, t1s)
