"""From a covariance of the coefficients to errors in metres; and the paper's error measures."""

import numpy as np

from ulfd.calibration.fit.slices import SliceModel
from ulfd.calibration.sphere_edge import directions
from ulfd.encoding.polynomial import PolynomialMapping

_DRAWS = 1000
_WORKING_SHARE = 0.75
_WORKING_RADIUS = 0.08


def position_covariance(mapping: PolynomialMapping, covariance: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(N, 3, 3), in square metres."""
    tangents = mapping.tangents(q)
    return tangents @ covariance @ tangents.transpose(0, 2, 1)


def error_draws(mapping: PolynomialMapping, covariance: np.ndarray, q: np.ndarray, seed: int = 0) -> np.ndarray:
    """(draws, N, 3): errors that the covariance makes likely. The seed keeps verdicts repeatable."""
    scale = np.sqrt(np.abs(np.diag(covariance))) + 1e-300
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    normal = np.random.default_rng(seed).standard_normal((len(scale), _DRAWS))
    errors = (scale[:, None] * axes * np.sqrt(np.abs(variances))) @ normal
    return (mapping.tangents(q).reshape(-1, len(scale)) @ errors).T.reshape(_DRAWS, -1, 3)


def error_bound(
    mapping: PolynomialMapping, covariance: np.ndarray, q: np.ndarray, offsets: np.ndarray | float = 0.0
) -> float:
    """The largest error over the points q stays below this with 95 % probability; known `offsets` add to it."""
    errors = error_draws(mapping, covariance, q) + offsets
    return float(np.quantile(np.linalg.norm(errors, axis=2).max(axis=1), 0.95))


def checked_region(model: SliceModel, mapping: PolynomialMapping) -> np.ndarray:
    """Voxel coordinates on the outline of the object together with the middle of the field of view.

    A small phantom must not vouch for itself alone: the coordinates will be used on whole heads.
    """
    scan, rays = model.problem.scan, directions(96)
    semi_axes = np.minimum(
        _WORKING_SHARE * np.array(scan.matrix) / 2, _WORKING_RADIUS / mapping.voxel_size(scan.centre)
    )
    middle = scan.centre + rays * semi_axes
    middle = middle[model.problem.array.clearance(np.nan_to_num(mapping.to_array(middle))) > 0.02]
    q = np.vstack([model.body_voxels, middle])
    return q[np.unique(np.argmax((q / scan.matrix) @ rays.T, axis=0))]


def systematic_error(errors: np.ndarray) -> np.ndarray:
    """The paper's SCE (N,) of error vectors (runs, N, 3)."""
    return np.linalg.norm(errors.mean(axis=0), axis=-1)


def random_error(errors: np.ndarray) -> np.ndarray:
    """The paper's RCE (N,) of error vectors (runs, N, 3)."""
    return np.sqrt(errors.var(axis=0).sum(axis=-1))
