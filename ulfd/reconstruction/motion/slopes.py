"""How the lines of a scan would change if the head lay a little differently, and a step that fits that."""

import numpy as np
from scipy import fft

from ulfd.model import allowances
from ulfd.model.moving_head import MovingHead
from ulfd.reconstruction.image_fit import ImageFit
from ulfd.reconstruction.nuisance import Nuisance
from ulfd.signal.scan import Scan


def is_inner(scan: Scan) -> np.ndarray:
    """Whether each line (L,) is far enough inside k-space to show a movement.

    At the rim the voxel grid is too coarse for the model, and its error would pass for one.
    """
    return np.asarray((np.abs(scan.cycles) <= allowances.TRACKED_KSPACE * scan.reach[1:]).all(axis=1))


def pose_slopes(fit: ImageFit, chosen: np.ndarray | None = None) -> np.ndarray:
    """The derivative (6, *data) of the data by each value of the pose, for all lines or for the `chosen` (L,) ones.

    It comes from the image's gradient, whose noise makes a fit's steps a little short. That is safe.
    """
    model, nudge = fit.model, 1e-6
    head, lines = (fit.head, slice(None)) if chosen is None else (MovingHead(model, fit.state, chosen), chosen)
    frequencies = np.meshgrid(*map(fft.fftfreq, fit.image.shape), indexing="ij", sparse=True)
    spectrum = fft.fftn(fit.image)
    gradient = np.array([fft.ifftn(spectrum * (2j * np.pi * f).astype("c8"))[model.index] for f in frequencies])
    to_voxel = model.encoding.mapping.to_voxel
    voxels = to_voxel(model.points)
    along = np.array(
        [np.sum(gradient.T * (voxels - to_voxel(model.points + nudge * axis)), axis=1) for axis in np.eye(3)]
    )
    slopes = []
    for velocity in head.polarising.velocities(model.points):
        change = np.zeros_like(fit.image)
        change[model.index] = np.nan_to_num(np.sum(along.T * velocity, axis=1)) / nudge
        slopes.append(head.forward(change)[:, lines])
    return np.array(slopes)


def improved_correction(
    fit: ImageFit, correction: np.ndarray, slopes: np.ndarray, nuisance: Nuisance, tolerance: float
) -> np.ndarray:
    """One Gauss–Newton step on the fit's image and on the `correction` (L, 6) of its track. It returns the new one.

    `nuisance` holds the correction's prior and its `slopes`. The image is solved to this `tolerance`.
    """
    # With what has been found so far put back into the data, the prior acts on all of it.
    data = fit.data + np.einsum("islv,li->slv", slopes, correction.astype(np.float32))
    fit.image = fit.image_of(data, tolerance, fit.image, nuisance)
    return nuisance.values(data - fit.predicted)[1]
