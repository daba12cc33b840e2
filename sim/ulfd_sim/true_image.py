"""What a perfect reconstruction of a head would show."""

import numpy as np
from scipy import fft, ndimage

from ulfd_sim.motion import Pose, moved
from ulfd_sim.scene import Scene

_FINEST_STEP = 0.002
_MARGIN = 0.02


def true_image(scene: Scene, points: np.ndarray, pose: Pose | None = None, tissues: slice = slice(None)) -> np.ndarray:
    """The size of the magnetisation (N,) at `points` (N, 3) of the array frame, with the head in `pose`.

    It is blurred as a Hann window in k-space blurs an image, for voxels like the one at the isocentre. The spins
    are fully polarised, and only the anatomy's chosen `tissues` count.
    """
    assert scene.anatomy
    finer = np.ceil(np.array(scene.voxel_size) / _FINEST_STEP)
    axes = scene.scanner.voxel_axes / finer
    placement = (pose or Pose()).matrix(scene.phantom)
    cells = moved(placement, np.vstack([centroids for centroids, _ in scene.anatomy.cells])) @ np.linalg.inv(axes).T
    margin = _MARGIN / np.linalg.norm(axes, axis=0) + finer
    low = cells.min(axis=0) - margin
    shape = [fft.next_fast_len(int(side)) for side in cells.max(axis=0) + margin - low]
    grid = (np.indices(shape).reshape(3, -1).T + low) @ axes.T
    density = scene.anatomy.at(moved(np.linalg.inv(placement), grid))[:, tissues].sum(axis=1) * scene.magnetisation(
        grid
    )
    x, y, z = (
        np.cos(np.pi * np.clip(fft.fftfreq(n) * f, -0.5, 0.5)).astype(np.float32) ** 2
        for n, f in zip(shape, finer, strict=True)
    )
    image = np.abs(fft.ifftn(fft.fftn(density.reshape(shape).astype(np.complex64)) * x[:, None, None] * y[:, None] * z))
    return ndimage.map_coordinates(image, (points @ np.linalg.inv(axes).T - low).T, order=3)
