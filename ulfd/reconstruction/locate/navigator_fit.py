"""The pose at which a body of known magnetisation explains a few navigators.

A navigator has no gradients, so it changes smoothly with the pose and finds a head from afar. But it sees no edges. The
uneven polarising field can then pass for a turn, and the pose's covariance says by how much.
"""

from dataclasses import dataclass, replace

import numpy as np

from ulfd.fit.quadratic import balanced_inverse
from ulfd.model import allowances
from ulfd.model.navigator import NavigatorEncoding
from ulfd.model.poses import POLARISATION_PRIOR, POLARISATION_TERMS, SCALES, distance
from ulfd.reconstruction.locate.body import Body, ImagedHead
from ulfd.reconstruction.locate.line_fit import Belief
from ulfd.reconstruction.locate.shots import ShortScan, has_same_sequence
from ulfd.reconstruction.motion.navigators import SAME_STRENGTH, STILL

_MOST_STEPS, _LONGEST_STEP, _PRECISION = 20, 0.01, 0.03e-3
# In metres: the side of the cubes into which the body is pooled.
_SIDE = 0.012
# A navigator of the head's own scan is not used if its image leaves more than this share of it unexplained.
_MOST_UNLIKE = 0.5
# An error of the prediction is smooth across the helmet, as a pose's signal is. So it is not spread over all the
# channels, but over about this many patterns.
_SMOOTH_PATTERNS = 12


@dataclass(frozen=True)
class NavigatorFit:
    """What some navigators say of a body.

    belief:    its pose
    strength:  their amplitude over that which the body would give
    misfit:    the share of their amplitude that no pose explains, beyond the noise
    allowed:   the share that the prediction's own errors may leave
    spread:    how far the first and the last of them put the body apart, beyond their noise, in metres
    """

    belief: Belief
    strength: float
    misfit: float
    allowed: float
    spread: float


def fit_navigators(short: ShortScan, body: Body, prior: Belief, head: ImagedHead | None) -> NavigatorFit | None:
    """Fit the `body` to the mean of the scan's navigators. It returns None if there are none.

    If the body is a `head` whose own scan had navigators, only the change since then is fitted, so that the errors of
    its image drop out.
    """
    if not short.scan.navigators or not len(each := _amplitudes(short, short.scan.navigators.shots)):
        return None
    measured = _mean(each)
    own = _own_navigator(short, head) if head else None
    pooled = _as_in_a_navigator(
        short, body.pooled(_SIDE).clear_of(short.encoding.array, prior.pose), own[0] if own else measured
    )
    flux = _flux(short, pooled)
    expected = np.linalg.norm(flux.at_rest) * np.abs(pooled.contents).max() / short.scan.unit
    expected *= np.linalg.norm(short.encoding.readout_factors(short.scan.navigators.shots.shape[2]))
    before = own[0] if own and _sine(own[0], flux.at_rest) < _MOST_UNLIKE else None
    if own and before is not None:
        flux.match(*own, pooled.polarising)

    pose, polarising, covariance = prior.pose, pooled.polarising, prior.covariance
    precision = np.diag(np.concatenate([np.zeros(6), POLARISATION_PRIOR**-2]))
    precision[:6, :6] = balanced_inverse(prior.covariance)
    for _ in range(_MOST_STEPS):
        (predicted,), (slopes,) = flux.linearised(pose[None], polarising)
        scale, unit = (
            np.vdot(predicted, measured) / np.vdot(predicted, predicted),
            predicted / np.linalg.norm(predicted),
        )
        columns = scale * np.vstack([slopes, 1j * slopes[6:]])
        columns -= np.outer(columns @ unit.conj(), unit)
        allowed = _own_error(measured, before)
        variance = 1 / len(each) + (before is not None) + (allowed * np.linalg.norm(measured)) ** 2 / _SMOOTH_PATTERNS
        known = np.concatenate([pose - prior.pose, polarising.departure])
        covariance = balanced_inverse(2 * (columns.conj() @ columns.T).real / variance + precision)
        step = covariance @ (2 * (columns.conj() @ measured).real / variance - precision @ known)
        if not np.isfinite(size := distance(step[:6])):
            return None
        step *= min(1.0, _LONGEST_STEP / (size + 1e-12))
        pose, polarising = pose + step[:6], polarising.stepped(step[6:])
        if size < _PRECISION:
            break
    left = np.linalg.norm(measured - scale * predicted - step @ columns) ** 2
    noise = 1.5 * len(measured) * (1 / len(each) + (before is not None))
    return NavigatorFit(
        Belief(pose, covariance[:6, :6]),
        float(np.linalg.norm(measured) / expected),
        float(np.sqrt(max(left - noise, 0)) / np.linalg.norm(measured)),
        allowed,
        _spread(each, measured, columns[:6]),
    )


def _amplitudes(short: ShortScan, shots: np.ndarray) -> np.ndarray:
    """The whitened amplitude (N, C) in each channel of each sound navigator, whatever its frequency and its decay."""
    shots = short.of_navigators(shots[np.isfinite(shots).all(axis=(1, 2))]).astype(complex)
    if not len(shots):
        return shots[:, :, 0]
    axes, strengths, _ = np.linalg.svd(shots, full_matrices=False)
    ratios = (strengths[:, 0] + 1e-30) / np.quantile(strengths[:, 0] + 1e-30, 0.5, method="higher")
    return (axes[:, :, 0] * strengths[:, :1])[np.abs(np.log(ratios)) < np.log(SAME_STRENGTH)]


def _mean(amplitudes: np.ndarray) -> np.ndarray:
    """The mean (C,) of amplitudes (N, C) that each have a phase of their own."""
    return np.exp(-1j * np.angle(amplitudes @ amplitudes[0].conj())) @ amplitudes / len(amplitudes)


def _flux(short: ShortScan, body: Body) -> NavigatorEncoding:
    return NavigatorEncoding(short.encoding, short.of_navigators, body.points, body.contents)


def _as_in_a_navigator(short: ShortScan, body: Body, navigator: np.ndarray) -> Body:
    """The body with or without its image's smooth phase, whichever is more like this `navigator` (C,).

    A phase from the polarising field is in a navigator too, but one from a lagging gradient is not.
    """

    def without(terms: int) -> Body:
        phase = 1j * body.polarising.shading.imag * (np.arange(POLARISATION_TERMS) < terms)
        shading = body.polarising.shading - phase
        contents = body.contents * np.exp(-body.polarising.terms(body.points) @ phase)
        return Body(body.points, contents, replace(body.polarising, polarisation=shading, shading=shading))

    return min(body, without(3), without(POLARISATION_TERMS), key=lambda b: _sine(navigator, _flux(short, b).at_rest))


def _own_navigator(short: ShortScan, head: ImagedHead) -> tuple[np.ndarray, np.ndarray] | None:
    """The amplitudes (C,) of the navigators that the head's scan took in the pose shown, and that pose (6,)."""
    scan = head.problem.scan
    if not scan.navigators or not has_same_sequence(short.scan, scan):
        return None
    nearest = head.navigated[np.argmin(distance(head.navigated))]
    shots = scan.navigators.shots[distance(head.navigated - nearest) < STILL / 4][:, short.in_head]
    each = _amplitudes(short, shots * np.float32(scan.unit / short.scan.unit))
    return (_mean(each), nearest) if len(each) else None


def _own_error(measured: np.ndarray, before: np.ndarray | None) -> float:
    """The share of a navigator by which its prediction may be wrong. `before` is the one that this was matched to."""
    if before is None:
        return allowances.NAVIGATOR_FROM_IMAGE / 2
    return float(np.hypot(allowances.NAVIGATOR_FROM_HELMET / 3, allowances.NAVIGATOR_CHANGE * _sine(measured, before)))


def _sine(one: np.ndarray, other: np.ndarray) -> float:
    """The share of one pattern's amplitude that no multiple of the other explains."""
    cosine = abs(np.vdot(one, other)) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300)
    return float(np.sqrt(max(1 - cosine**2, 0)))


def _spread(each: np.ndarray, measured: np.ndarray, slopes: np.ndarray) -> float:
    first, last = (one * np.vdot(measured, measured) / np.vdot(measured, one) for one in each[[0, -1]])
    slopes = slopes / SCALES[:, None]
    inverse = np.linalg.pinv((slopes.conj() @ slopes.T).real, hermitian=True)
    change = inverse @ (slopes.conj() @ (last - first)).real
    return float(np.sqrt(max(change @ change - 4 * np.trace(inverse), 0)))
