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
    model, (terms, sampled, to_terms) = fit.model, fit.model.smooth_terms
    head, lines = (fit.head, slice(None)) if chosen is None else (MovingHead(model, fit.state, chosen), chosen)
    gradient = []
    for axis, size in enumerate(fit.image.shape):
        factors = (2j * np.pi * fft.fftfreq(size)).astype(np.complex64).reshape(-1, *[1] * (2 - axis))
        gradient.append(fft.ifft(fft.fft(fit.image, axis=axis) * factors, axis=axis, overwrite_x=True)[model.index])
    points, to_voxel, nudge = model.points[sampled], model.encoding.mapping.to_voxel, 1e-6
    slopes = []
    for velocity in head.polarising.velocities(points):
        # In voxels, the velocities are smooth, as the warps of `MovingHead` are.
        backwards = np.nan_to_num(to_voxel(points) - to_voxel(points + nudge * velocity)) / nudge
        change = np.zeros_like(fit.image)
        change[model.index] = sum(map(np.multiply, gradient, (to_terms @ backwards).T.astype(np.float32) @ terms))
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
