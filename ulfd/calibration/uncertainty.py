"""How wrong a mapping may be: the budget of its errors, their bound in metres, and the paper's measures of error."""

from dataclasses import dataclass

import numpy as np

from ulfd.calibration.verdict import Residual
from ulfd.fit.effects.coils import CoilOffsets
from ulfd.fit.effects.pose import Pose
from ulfd.fit.effects.trapped_flux import TrappedFlux, hidden_shifts
from ulfd.fit.inference import error_covariance
from ulfd.fit.result import Fit
from ulfd.fit.slices import SliceModel
from ulfd.model.harmonics import sphere_directions
from ulfd.model.mapping import Mapping
from ulfd.sensors import whole_array

_DRAWS = 1000
_WORKING_SHARE = 0.75
_WORKING_RADIUS = 0.08


def mapping_covariance(fit: Fit, covariance: np.ndarray, mapping: Mapping, region: np.ndarray) -> np.ndarray:
    """Convert the `covariance` of a fit's values into that of the parameters of `mapping.tangents`."""
    q = np.vstack([region, fit.model.body_voxels[::50]])
    own, fitted = (tangents.reshape(3 * len(q), -1) for tangents in (mapping.tangents(q), fit.tangents(q)))
    transfer = np.linalg.lstsq(own, fitted, rcond=None)[0]
    return transfer @ covariance @ transfer.T


def position_covariance(mapping: Mapping, covariance: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The covariance (N, 3, 3) of the positions of the voxels q, in square metres."""
    tangents = mapping.tangents(q)
    return tangents @ covariance @ tangents.transpose(0, 2, 1)


def error_draws(tangents: np.ndarray, covariance: np.ndarray, seed: int = 0) -> np.ndarray:
    """Random errors (draws, N, 3) of points with these `tangents` (N, 3, P). The seed keeps verdicts repeatable."""
    rows = tangents.reshape(-1, len(covariance))
    variances, axes = np.linalg.eigh(rows @ covariance @ rows.T)
    normal = np.random.default_rng(seed).standard_normal((len(rows), _DRAWS))
    return ((axes * np.sqrt(np.maximum(variances, 0))) @ normal).T.reshape(_DRAWS, -1, 3)


def error_bound(tangents: np.ndarray, covariance: np.ndarray, offsets: np.ndarray | float = 0.0) -> float:
    """The distance that the largest error of the points stays below with 95 % probability.

    Any other errors are added as `offsets`, either known ones (N, 3) or random draws (draws, N, 3).
    """
    errors = error_draws(tangents, covariance) + offsets
    return float(np.quantile(np.linalg.norm(errors, axis=2).max(axis=1), 0.95))


def flux_draws(fit: Fit, region: np.ndarray, with_hidden: bool = True) -> np.ndarray | float:
    """Random errors (draws, N, 3) of the voxels of `region`, from trapped flux.

    They come from the dipoles that were fitted and, `with_hidden`, from one that is too weak to be found. Such errors
    are local, so no covariance of smooth shifts describes them. They are counted only under the physical mapping, which
    a real scanner will have. The other mappings stand for fields that have no flaws.
    """
    mapping, flux, found, sources = fit.encoding.mapping, fit.effect(TrappedFlux), np.empty((0, 3)), []
    if mapping.model != "physical":
        return 0.0
    if isinstance(flux, TrappedFlux) and fit.has_fitted(TrappedFlux):
        found, sources = flux.places, [flux.sharpest_errors(fit.outcome(flux), _DRAWS)]
    if with_hidden:
        sources.append(hidden_shifts(fit.hints, fit.encoding.scanner, found, _DRAWS))
    along, errors = fit.encoding.fields.voxel_axes[:, 0], np.zeros((_DRAWS, len(region), 3))
    for points, shifts in sources:
        nearest = np.argmin(np.linalg.norm(points[:, None] - mapping.to_array(region), axis=2), axis=1)
        errors[np.arange(_DRAWS), nearest] += np.outer(shifts, along / np.linalg.norm(along))
    return errors


def checked_region(model: SliceModel, mapping: Mapping) -> np.ndarray:
    """Voxel coordinates (N, 3) on an outline that encloses both the object and the middle of the field of view.

    The error is judged there. A small phantom must not vouch for itself alone, as the coordinates will be used on whole
    heads.
    """
    scan, rays = model.problem.scan, sphere_directions(96)
    semi_axes = np.minimum(
        _WORKING_SHARE * np.array(scan.matrix) / 2, _WORKING_RADIUS / mapping.voxel_size(scan.centre)
    )
    middle = scan.centre + rays * semi_axes
    middle = middle[model.problem.array.clearance(np.nan_to_num(mapping.to_array(middle))) > 0.02]
    body = model.body_voxels
    if mapping.model == "physical":
        # The grid's points stop half a step short of the surface, and the error of harmonics grows steeply there.
        outward = (body - body.mean(axis=0)) / scan.matrix
        body = body + outward / (np.linalg.norm(outward, axis=1, keepdims=True) + 1e-9) * scan.matrix / model.shape / 2
    q = np.vstack([body, middle])
    return q[np.unique(np.argmax((q / scan.matrix) @ rays.T, axis=0))]


def filled_region(outline: np.ndarray) -> np.ndarray:
    """The points of an outline (N, 3), together with two smaller shells of points inside it."""
    middle = outline.mean(axis=0)
    return np.vstack([middle + share * (outline - middle) for share in (0.6, 0.85, 1)])


def systematic_error(errors: np.ndarray) -> np.ndarray:
    """The paper's systematic calibration error (SCE) at each point: the length of the mean of `errors` (runs, N, 3)."""
    return np.linalg.norm(errors.mean(axis=0), axis=-1)


def random_error(errors: np.ndarray) -> np.ndarray:
    """The paper's random calibration error (RCE) at each point: the rms scatter of `errors` (runs, N, 3)."""
    return np.sqrt(errors.var(axis=0).sum(axis=-1))


@dataclass(frozen=True)
class ErrorBudget:
    """All that could make a fit's mapping wrong. Each part is a covariance of the fit's values.

    noise:  what more signal would shrink
    priors: what the data leave open of each effect, whether it was fitted or not
    misfit: what the signal that no effect explains could do
    unseen: what no fit of these data can find, such as a shift of the whole array
    """

    noise: np.ndarray
    priors: np.ndarray
    misfit: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(cls, fit: Fit, residual: Residual, region: np.ndarray) -> "ErrorBudget":
        """The budget of a fit that left this residual, for the voxels of `region`."""
        noise = fit.posterior.noise_covariance
        # An unknown flaw is taken to be as coherent as a wrong gain, with one complex value for each channel.
        misfit = noise * residual.excess / len(fit.problem.array)
        return cls(noise, error_covariance(fit.posterior) - noise, misfit, _unseen(fit, region))

    @property
    def total(self) -> np.ndarray:
        """The sum of the four parts."""
        return self.noise + self.priors + self.misfit + self.unseen


def _unseen(fit: Fit, q: np.ndarray) -> np.ndarray:
    """All of it is affine, or nearly, and so it is written in the pose's values."""
    array, pose = fit.problem.array, fit.effect(Pose)
    assert pose
    widening = max(fit.estimate.widths.get(CoilOffsets.__name__, 0.0), 1)
    modes = whole_array.stated_covariance(array) + widening**2 * whole_array.share_of_scatter(array)
    index = fit.posterior.inference.quadratic.index(pose)
    to_pose = np.linalg.pinv(fit.tangents(q)[:, :, index].reshape(3 * len(q), -1))
    of_array = to_pose @ whole_array.mode_shifts(array, fit.encoding.mapping.to_array(q)).reshape(3 * len(q), -1)
    shifts = np.concatenate([effect.unseen(fit.outcome(effect), q) for effect in fit.effects], axis=2)
    of_effects = to_pose @ shifts.reshape(3 * len(q), -1)
    covariance = np.zeros_like(fit.posterior.covariance)
    covariance[np.ix_(index, index)] = of_array @ modes @ of_array.T + of_effects @ of_effects.T
    return covariance
