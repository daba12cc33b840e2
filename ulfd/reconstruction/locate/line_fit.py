"""The pose at which a body of known magnetisation explains a few lines of k-space.

The fit is by Gauss–Newton steps, first on the coarsest detail and then on finer. Beside the pose it fits what else may
differ from the body's own scan, so that none of it can pass for a movement:

- the *shading*, a smooth factor on the magnetisation, since the polarising field stays put while the head moves;
- the *warp*, a smooth shift of where the gradients put each spin, since the calibration's errors stay put too;
- the Larmor frequency and the decay;
- each shot's strength and phase.

An image's noise would pull the fit towards the pose at which the coils see least of it. So the last stage also fits an
image of pure noise to empty lines, and takes what that gives away from its own sums.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ulfd.fit.quadratic import balanced_inverse
from ulfd.model.point_encoding import PointEncoding
from ulfd.model.poses import HEAD_RADIUS, SCALES, distance
from ulfd.reconstruction.locate.body import DEGREES, Body
from ulfd.reconstruction.locate.shots import ShortScan
from ulfd.signal.fourier import cycles


class Level(NamedTuple):
    """One stage of the fit.

    detail:    the lines and samples within so many cycles per metre are used
    side:      in metres, that of the cubes into which the body is pooled; or None if it is used as it is
    precision: the stage ends at a step shorter than this, in metres
    """

    detail: float
    side: float | None
    precision: float


# The first reaches about half of its shortest wave, which is 35 mm.
ROUGH_LEVELS = (Level(13.0, 0.02, 3e-3), Level(24.0, 0.014, 1e-3))
FINE_LEVEL = Level(45.0, None, 0.07e-3)

_MOST_STEPS, _LONGEST_STEP, _NUDGE = 12, 0.012, 0.2e-3
# The slopes are worked out anew after the body has moved by this share of the shortest wave, and the prediction from
# all its voxels after it has moved this far in metres.
_SLOPES_LAST, _EXACT_LASTS = 0.07, 0.7e-3
# The shading is the exponential of a cubic. Its linear terms have this prior deviation, plus the second figure for each
# head radius that the body has moved. Each higher degree has half of that.
_SHADING_AT_REST, _SHADING_BY_MOVING = 0.005, 0.25
# The priors of a change of the decay, and of the frequency in radians, over one readout. The latter is half a voxel.
_READOUT = np.array([0.05, np.pi])
# The least deviations of a shot's strength and phase, whatever the head's own scan showed.
_LEAST_SCATTER = np.array([0.01, 0.03])
# Where noise has more than this share of the curvature, the rest is known too poorly to take a step by.
_MOST_NOISE = 0.75
# A shot that leaves this many times the usual shot's residual was hit by a burst, and gets less weight.
_LOUD = 2.0


class Belief(NamedTuple):
    """What is known of a pose: its likeliest value (6,) and that value's covariance (6, 6)."""

    pose: np.ndarray
    covariance: np.ndarray


# How far a head in a helmet may have moved: 30 mm at the scalp, in each value of its pose. It is only a loose prior.
ANYWHERE = Belief(np.zeros(6), np.diag((0.03 / SCALES) ** 2))


@dataclass(frozen=True)
class Unknowns:
    """The values that the fit improves.

    pose:    (6,), the body's pose
    factors: (lines of the scan,), each shot's complex factor
    shading: (20,), the shading's complex logarithm, as weights of the body's `terms`
    readout: the complex rate at which the lines grow and turn along one readout, beyond the encoding's own
    warp:    the weights of the warp's modes, each with a standard normal prior
    """

    pose: np.ndarray
    factors: np.ndarray
    shading: np.ndarray = field(default_factory=lambda: np.zeros(len(DEGREES), complex))
    readout: complex = 0j
    warp: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class LineFit:
    """How one stage of the fit came out.

    values:     the pose, and all that was fitted beside it
    covariance: (6, 6), that of the pose, under noise of unit variance
    lines:      the indices (L,) of the lines that were used
    measured:   (L, C, T), their whitened samples, and `predicted` what the fit gives for those
    halves:     the poses that the earlier and the later half of those lines would give alone, if there are several
    warp:       (3, 20), the fitted warp, as shifts in metres along x, y and z by each of the body's `terms`
    converged:  whether the steps came to an end
    """

    values: Unknowns
    covariance: np.ndarray
    lines: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    halves: tuple[Belief, ...] = ()
    warp: np.ndarray = field(default_factory=lambda: np.zeros((3, len(DEGREES))))
    converged: bool = False


def fit_lines(
    short: ShortScan, body: Body, level: Level, prior: Belief, start: LineFit | None, warps: np.ndarray | None = None
) -> LineFit | None:
    """Fit the `body` to the lines at one `level`, from an earlier fit or else from the `prior`.

    `warps` (M, 3, 20) are the modes of the warp, as shifts in metres along x, y and z by each of the body's `terms`.
    If the level has no lines, the `start` is returned as it is.
    """
    if not len(short.within(level.detail)[0]):
        return start
    values = start.values if start else Unknowns(prior.pose, np.ones(len(short.scan.steps), complex))
    warps = np.zeros((0, 3, len(DEGREES))) if warps is None else warps
    return _Stage(short, body, level, prior, warps).run(replace(values, warp=np.zeros(len(warps))))


class _Stage:
    """The fit at one level. The unknowns that all the shots share stand in one real vector.

    That holds the pose, the warp, and then the real and the imaginary parts of the shading and the readout's rate.
    """

    def __init__(self, short: ShortScan, body: Body, level: Level, prior: Belief, warps: np.ndarray) -> None:
        self._short, self._body, self._level, self._prior, self._warps = short, body, level, prior, warps
        self._lines, self._measured = short.within(level.detail)
        self._cycles, self._repeats = np.unique(short.scan.cycles[self._lines], axis=0, return_inverse=True)
        self._times = (cycles(self._measured.shape[2]) / short.scan.matrix[0]).astype(np.float32)
        self._real = 6 + len(warps)

    def run(self, values: Unknowns) -> LineFit:
        """Take steps from these values until they are short."""
        level, array, body = self._level, self._short.encoding.array, self._body
        if level.side:
            coarse, whole = replace(body.thinned or body, noise=None).pooled(level.side), None
        else:
            coarse, whole = (each and each.clear_of(array, values.pose) for each in (body.thinned or body, body))
        fit = LineFit(values, self._prior.covariance, self._lines, self._measured, 0 * self._measured)
        since_slopes, since_exact = np.inf, np.inf if whole and body.thinned else -np.inf
        slopes, thinning_error = np.zeros(0), 0.0
        for _ in range(_MOST_STEPS):
            values = fit.values
            clear = coarse if whole else coarse.clear_of(array, values.pose)
            predicted = self._predict(clear, values)[0]
            # What thinning gets wrong hardly changes over a short step, and the whole body takes eight times as long.
            if whole and since_exact > _EXACT_LASTS:
                since_exact, thinning_error = 0.0, self._predict(whole, values)[0] - predicted
            if since_slopes > _SLOPES_LAST / level.detail:
                since_slopes, slopes = 0.0, self._slopes(clear, values)
            predicted += thinning_error + np.tensordot(values.warp.astype(np.float32), slopes[6 : self._real], 1)
            unscaled = predicted[0] * self._factors(values)
            scale = np.vdot(unscaled, self._measured) / (np.vdot(unscaled, unscaled) + 1e-300)
            if not (np.isfinite(scale) and scale):
                break
            values = replace(values, shading=values.shading + np.log(scale) * (DEGREES == 0))
            fit = self._step(values, predicted, slopes)
            size = float(distance(fit.values.pose - values.pose))
            since_slopes, since_exact = since_slopes + size, since_exact + size
            if size < level.precision and since_exact <= _EXACT_LASTS:
                return replace(fit, converged=True)
        return fit

    def _factors(self, values: Unknowns) -> np.ndarray:
        """The factors (L, 1, T) that all the body's points share: the overall one, the shots' and the readout's."""
        factors = values.factors[self._lines, None, None] * np.exp(values.shading[0] + values.readout * self._times)
        return factors.astype(np.complex64)

    def _predict(self, body: Body, values: Unknowns, with_terms: bool = False) -> np.ndarray:
        """The whitened lines (1, images, L, C, T) without the shared factors; or `with_terms`, a set for each term.

        The images are the body's contents and, if it has any, its noise.
        """
        short, terms = self._short, body.terms(body.points)
        points = body.polarising.moved(body.points, values.pose)
        shading = (
            body.polarising.gain(body.points, points) * np.exp(terms[:, 1:] @ values.shading[1:]) / short.scan.unit
        )
        images = [shading * each for each in (body.contents, body.noise) if each is not None]
        model = PointEncoding(short.encoding, points, self._cycles, len(self._times))
        lines = [[model.lines(image * term) for image in images] for term in terms.T[: None if with_terms else 1]]
        return short.whitener(np.array(lines))[:, :, self._repeats]

    def _slopes(self, body: Body, values: Unknowns) -> np.ndarray:
        """The derivatives (any, images, L, C, T) of `_predict` by the pose, the warp and the shading's terms."""
        by_term = self._predict(body, values, with_terms=True)
        by_pose = [
            (self._predict(body, replace(values, pose=values.pose + nudge))[0] - by_term[0]) / np.float32(nudge.sum())
            for nudge in np.diag(_NUDGE / SCALES)
        ]
        # A shift of where the gradients put a spin changes its phase by the wave vector times that shift.
        scan = self._short.scan
        per_voxel = np.broadcast_arrays(self._times, *(scan.cycles[self._lines] / scan.matrix[1:]).T[:, :, None])
        waves = np.tensordot(np.linalg.inv(self._short.encoding.fields.voxel_axes).T, per_voxel, 1)
        by_warp = sum(
            np.tensordot(self._warps[:, axis].astype(np.float32), by_term, 1)
            * (-2j * np.pi * wave[:, None]).astype("c8")
            for axis, wave in enumerate(waves)
        )
        return np.concatenate([by_pose, by_warp, by_term[1:]])

    def _step(self, values: Unknowns, predicted: np.ndarray, slopes: np.ndarray) -> LineFit:
        """One Gauss–Newton step, from the lines that are `predicted` without the shared factors, and their `slopes`."""
        real, factors = self._real, self._factors(values)
        columns = np.concatenate([slopes[:real], [predicted], slopes[real:], [predicted * self._times, -predicted]])
        columns *= factors
        predicted = -columns[-1, 0]
        columns[-1, 0] += self._measured
        columns = np.moveaxis(columns.reshape(*columns.shape[:3], -1), 0, 2)
        grams = 2 * (columns.conj() @ columns.swapaxes(2, 3)).astype(complex)
        grams *= _shot_weights(grams[0][:, [real, -1]][:, :, [real, -1]] / 2, columns.shape[3])[:, None, None]
        # The real unknowns of one shot are the shared ones, then its own strength and phase. The residual comes last.
        unit = np.eye(grams.shape[2])
        to_real = np.vstack([unit[:-1], 1j * unit[real:-1], unit[real], 1j * unit[real], unit[-1]])
        grams = (to_real.conj() @ grams @ to_real.T).real
        of_noise = grams[1:].sum(axis=0)
        grams = grams[0]
        grams[:, :, -1] -= of_noise[:, :, -1]

        # Each shot's own two unknowns are integrated out.
        logs, scatter = np.log(values.factors[self._lines]), np.maximum(self._short.scatter, _LEAST_SCATTER)
        own_pulls = grams[:, -3:-1, -1] - np.column_stack([logs.real, logs.imag]) / scatter**2
        own_inverses, crossed = np.linalg.inv(grams[:, -3:-1, -3:-1] + np.diag(scatter**-2)), grams[:, :-3, -3:-1]
        normals = grams[:, :-3, :-3] - crossed @ own_inverses @ crossed.swapaxes(1, 2)
        pulls = grams[:, :-3, -1] - (crossed @ own_inverses @ own_pulls[..., None])[..., 0]
        precision, departure = self._priors(values)

        def solved(chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            normal = normals[chosen].sum(axis=0) + precision
            inverse = _inverse_without(normal, of_noise[chosen, :-3, :-3].sum(axis=0))
            return inverse @ (pulls[chosen].sum(axis=0) - precision @ departure), (inverse @ normal @ inverse)[:6, :6]

        (step, covariance), middle = solved(slice(None)), len(pulls) // 2
        halves = map(solved, (slice(middle), slice(middle, None))) if middle else []
        halves = [Belief(values.pose + half[:6], spread) for half, spread in halves]
        own = (own_inverses @ (own_pulls - step @ crossed)[..., None])[..., 0] @ [1, 1j]
        share = min(1.0, _LONGEST_STEP / (float(distance(step[:6])) + 1e-12))
        changes = share * np.concatenate([step[:real], np.array([1, 1j]) @ step[real:].reshape(2, -1)])
        shots = values.factors.copy()
        shots[self._lines] *= np.exp(share * own)
        stepped = Unknowns(
            values.pose + changes[:6].real,
            shots,
            values.shading + changes[real:-1],
            values.readout + changes[-1],
            values.warp + changes[6:real].real,
        )
        # The last step is too short for another prediction to be worth its time.
        predicted += predicted * (share * own)[:, None, None] + (changes @ columns[0, :, :-1]).reshape(predicted.shape)
        warp = np.tensordot(stepped.warp, self._warps, 1)
        return LineFit(stepped, covariance, self._lines, self._measured, predicted, tuple(halves), warp)

    def _priors(self, values: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """The precision of the shared unknowns' prior, and how far their present values are from its middle."""
        linear = _SHADING_AT_REST + _SHADING_BY_MOVING * distance(values.pose) / HEAD_RADIUS
        shading = np.where(DEGREES > 0, (linear * 0.5 ** (DEGREES - 1)) ** -2.0, 0)
        decay, frequency = _READOUT**-2
        precision = np.diag(np.concatenate([np.ones(self._real), shading, [decay], shading, [frequency]]))
        precision[:6, :6] = balanced_inverse(self._prior.covariance)
        shared = np.append(values.shading, values.readout)
        return precision, np.concatenate([values.pose - self._prior.pose, values.warp, shared.real, shared.imag])


def _inverse_without(normal: np.ndarray, of_noise: np.ndarray) -> np.ndarray:
    """The inverse of a `normal` matrix less the part that the image's noise has in it, which is no information."""
    scale = np.outer(*[np.diag(normal) ** -0.5] * 2)
    shares, axes = linalg.eigh(of_noise * scale, normal * scale, check_finite=False)
    return (axes / (1 - np.clip(shares, 0, _MOST_NOISE))) @ axes.T * scale


def _shot_weights(grams: np.ndarray, samples: int) -> np.ndarray:
    """A weight (L,) for each shot, which is below 1 if it leaves far more than the others do.

    `grams` (L, 2, 2) holds the inner products of each shot's prediction and its residual.
    """
    energies = grams[:, 0, 0].real
    left = grams[:, 1, 1].real - np.abs(grams[:, 0, 1]) ** 2 / (energies + 1e-30)
    # The model's own error grows with a line's signal.
    usual = max(np.median(left), samples) + np.median(left / (energies + samples)) * energies
    return np.minimum(_LOUD * usual / (np.abs(left) + 1e-30), 1)
