"""The head's pose at each navigator.

With no gradient, a navigator is the whole head's flux in each coil. That is predicted from the image, moved. Only the
change from the first navigator is fitted, so that what the image or the helmet's description gets wrong drops out.
The polarising field does not move with the head; its shape is fitted too, or it would pass for a turn.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

from ulfd.calibration.result import Calibration
from ulfd.fit.outline import find_outline
from ulfd.fit.problem import Problem
from ulfd.model import allowances
from ulfd.model.navigator import NavigatorEncoding
from ulfd.model.poses import POLARISATION_PRIOR, SCALES, PolarisingField, distance
from ulfd.reconstruction.problem import whole_problem, with_lines
from ulfd.signal.scan import Scan

# In metres at the scalp: a head that moves less is still, and more between two navigators is a jump.
STILL, JUMP = 0.2e-3, 1e-3
# In metres: the priors of the least and of the first change between two navigators.
_LEAST_CHANGE, _FIRST_CHANGE = 0.05e-3, 2e-3
_ROUNDS, _LONGEST_STEP = 7, 8e-3
# A navigator is of this head if it is this much like the prediction, and as strong as the others within this factor.
_LIKENESS, SAME_STRENGTH = 0.8, 1.6

# For each jump of the head: the indices of the lines during which it came, and the poses before and after.
Jumps = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class NavigatorPoses:
    """Where the head lay at each of the N navigators that could be used.

    places:      (N,), how many lines had been taken before each
    poses:       (N, 6), the head's poses
    polarising:  the shape of the polarising field, which is fitted with them
    misfit:      the largest share of a navigator that no pose explains
    shift_noise: the error that noise gives a shift between two navigators, in metres
    used:        (N,), the indices of those navigators among all the scan's
    """

    places: np.ndarray
    poses: np.ndarray
    polarising: PolarisingField
    misfit: float = 0.0
    shift_noise: float = 0.0
    used: np.ndarray | None = None

    def track(self, count: int) -> np.ndarray:
        """The pose (count, 6) at each line, by interpolation in time. A navigator takes as long as a line does."""
        moments = self.places + np.arange(len(self.places))
        lines = np.arange(count) + np.searchsorted(self.places, np.arange(count), side="right")
        return np.column_stack([np.interp(lines, moments, part) for part in self.poses.T])

    def jumps(self) -> Jumps:
        """The jumps between two navigators."""
        steps = zip(pairwise(self.places), pairwise(self.poses), strict=True)
        return [(np.arange(a, b), *poses) for (a, b), poses in steps if b > a and distance(poses[1] - poses[0]) > JUMP]


def fit_poses(
    problem: Problem, flux: NavigatorEncoding, polarising: PolarisingField, track: np.ndarray
) -> NavigatorPoses | None:
    """Fit the head's pose to each navigator. It returns None if the navigators show nothing of this head.

    `flux` predicts them from an image, and `track` (L, 6) is the track with which that image was made.
    """
    navigators, expected = problem.scan.navigators, flux.at_rest
    assert navigators
    measured = _patterns(problem.noise.of_navigators(np.nan_to_num(navigators.shots, posinf=0, neginf=0)))
    poses, strengths = track[np.minimum(navigators.places, len(track) - 1)], np.linalg.norm(measured, axis=1)
    is_like = np.abs(measured @ expected.conj()) > _LIKENESS * strengths * np.linalg.norm(expected)
    if is_like.sum() < 2:
        return None
    usable = is_like & (np.abs(np.log((strengths + 1e-30) / np.median(strengths[is_like]))) < np.log(SAME_STRENGTH))
    if usable.sum() < 2:
        return None
    measured, poses = measured[usable], poses[usable]
    flux.match(measured[0], poses[0], polarising)
    changes, first_misfit = np.full((len(poses) - 1, 6), _FIRST_CHANGE), _unexplained(measured, measured[0])
    for _ in range(_ROUNDS):
        predicted, slopes = flux.linearised(poses, polarising)
        scale = np.vdot(predicted[0], measured[0]) / np.vdot(predicted[0], predicted[0])
        predicted, slopes = scale * (predicted - predicted[0]) + measured[0], scale * slopes
        slopes[:, 6:] -= slopes[0, 6:]
        pose_steps, polarisation = _step(measured, predicted, slopes, poses, changes, polarising, first_misfit)
        poses = poses + pose_steps / np.maximum(distance(pose_steps) / _LONGEST_STEP, 1)[:, None]
        polarising = polarising.stepped(polarisation)
        changes = np.hypot(np.diff(poses, axis=0) * SCALES, _LEAST_CHANGE)
    # Noise alone lets six values a navigator explain up to three units.
    if _scatter(measured, measured[:1]) - _scatter(measured, predicted) < 4 * len(poses) + 40:
        poses = np.tile(poses[0], (len(poses), 1))
    excess = np.maximum(_unexplained(measured, predicted) - 4 * measured.shape[1], 0) / strengths[usable] ** 2
    misfit, shift_noise = float(np.sqrt(excess.max())), _shift_noise(predicted[0], slopes[0, :3])
    return NavigatorPoses(navigators.places[usable], poses, polarising, misfit, shift_noise, np.flatnonzero(usable))


def is_steady(problem: Problem) -> bool:
    """Whether the navigators are plainly all alike, which can be told without an image."""
    if not (navigators := problem.scan.navigators):
        return True
    measured = _patterns(problem.noise.of_navigators(np.nan_to_num(navigators.shots, posinf=0, neginf=0)))
    mean = np.linalg.svd(measured, full_matrices=False)[2][0]
    return bool(_unexplained(measured, mean).max() < 2 * measured.shape[1])


def _patterns(shots: np.ndarray) -> np.ndarray:
    """Each navigator's complex amplitude (N, C) in each channel, whatever its frequency and decay."""
    shots = shots.astype(complex)
    strongest = np.linalg.eigh(np.einsum("nct,ndt->cd", shots, shots.conj(), optimize=True))[1][:, -1]
    courses = strongest.conj() @ shots
    return np.einsum("nct,nt->nc", shots, courses.conj() / (np.linalg.norm(courses, axis=1, keepdims=True) + 1e-30))


def _unexplained(measured: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """(N,): the energy that is left once each shot has its own factor."""
    return (
        np.vecdot(measured, measured).real
        - np.abs(np.vecdot(predicted, measured) / np.linalg.norm(predicted, axis=-1)) ** 2
    )


def _scatter(measured: np.ndarray, predicted: np.ndarray) -> float:
    """What is unexplained in all, but for an error that they share.

    The first navigator's noise is such an error. Left in, it would count once for each of the others, as a movement.
    """
    factors = np.vecdot(predicted, measured) / np.vecdot(predicted, predicted)
    shared = factors.conj() @ (measured - factors[:, None] * predicted) / np.vdot(factors, factors)
    return float(_unexplained(measured, predicted + shared).sum())


def _shift_noise(predicted: np.ndarray, slopes: np.ndarray) -> float:
    """The rms error that noise gives the shift between two navigators, from the `slopes` (3, C) along x, y and z."""
    columns = slopes - np.outer(slopes @ predicted.conj(), predicted) / np.vdot(predicted, predicted)
    return float(np.sqrt(np.sum(1 / np.maximum(np.linalg.eigvalsh((columns.conj() @ columns.T).real), 1e-9))))


def _step(
    measured: np.ndarray,
    predicted: np.ndarray,
    slopes: np.ndarray,
    poses: np.ndarray,
    changes: np.ndarray,
    polarising: PolarisingField,
    first_misfit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Newton, with the first pose held. `changes` (N − 1, 6) are the prior's deviations between navigators."""
    unit = predicted / np.linalg.norm(predicted, axis=1, keepdims=True)
    factors = np.vecdot(predicted, measured) / np.vecdot(predicted, predicted)
    columns = np.concatenate([slopes[:, :6] / SCALES[:, None], slopes[:, 6:], 1j * slopes[:, 6:]], axis=1)
    columns -= np.vecdot(unit[:, None], columns)[..., None] * unit[:, None]
    weights = 2 / (1 + allowances.NAVIGATOR_CHANGE**2 * first_misfit)
    grams = np.einsum("nic,njc->nij", columns.conj(), columns).real * weights[:, None, None]
    pulls = np.vecdot(columns, (measured / factors[:, None] - predicted)[:, None]).real * weights[:, None]

    count = 6 * len(poses)
    difference = sparse.eye_array(count - 6, count, k=6) - sparse.eye_array(count - 6, count)
    walk = difference.T @ sparse.diags_array(changes.ravel() ** -2) @ difference
    crossed = grams[:, :6, 6:].reshape(count, -1)
    shared = grams[:, 6:, 6:].sum(axis=0) + np.diag(POLARISATION_PRIOR**-2)
    normal = sparse.block_array([[sparse.block_diag(list(grams[:, :6, :6])) + walk, crossed], [crossed.T, shared]])
    known = polarising.departure
    pull = np.concatenate(
        [
            pulls[:, :6].ravel() - walk @ (poses * SCALES).ravel(),
            pulls[:, 6:].sum(axis=0) - known / POLARISATION_PRIOR**2,
        ]
    )
    step = np.concatenate([np.zeros(6), spsolve(normal.tocsc()[6:, 6:], pull[6:])])
    return step[:count].reshape(-1, 6) / SCALES, step[count:]


def quick_poses(scan: Scan, calibration: Calibration) -> NavigatorPoses | None:
    """The head's poses relative to the first navigator's, from the coarsest image, in a second or two.

    It returns None if the scan has no navigators that show the head.
    """
    if not scan.navigators:
        return None
    problem, encoding = whole_problem(scan, calibration, (), {}, "the scan")
    if is_steady(problem):
        places = scan.navigators.places
        return NavigatorPoses(places, np.zeros((len(places), 6)), PolarisingField())
    with threadpool_limits(1, "blas"):
        main = with_lines(problem, problem.scan.lines_of(problem.scan.main_preparation))
        outline = find_outline(main.averaged(), encoding)
        if not len(outline.points):
            return None
        inner = ndimage.binary_erosion(outline.body(outline.grid.voxels) & ~outline.unknown)
        points = encoding.mapping.to_array(outline.grid.voxels[inner])
        polarising = PolarisingField.of(points, outline.density[inner] + 0j, np.ones(len(points)))
        flux = NavigatorEncoding(encoding, problem.noise.of_navigators, outline.points, outline.contents)
        return fit_poses(problem, flux, polarising, np.zeros((len(scan.steps), 6)))
