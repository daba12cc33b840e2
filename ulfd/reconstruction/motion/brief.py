"""Movements that come and go between two navigators, such as a cough or a twitch.

No navigator sees them, but the lines do: with so many coils, each line says roughly where the head lay while it was
taken. So every *run* of consecutive lines is tested for a pose of its own. The run with the most evidence gets one,
which is fitted together with the image, and the search is repeated on what is left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ulfd.model import allowances
from ulfd.model.poses import SCALES, distance
from ulfd.reconstruction.image_fit import DROPPED, FAIR, ImageFit
from ulfd.reconstruction.motion.navigators import STILL
from ulfd.reconstruction.motion.slopes import improved_correction, is_inner, pose_slopes
from ulfd.reconstruction.nuisance import Nuisance, TrackCorrection, per_line

_LONGEST_RUN, _MOST_RUNS, _MOST_STEPS = 24, 4, 4
# In metres: the prior's deviation of each value of a run's pose, and the step at which its fit has settled.
_USUAL_SIZE, _SETTLED = 3e-3, 0.3e-3
# A run's evidence is a χ² with six degrees of freedom. Noise gives this much in one run of twenty million.
_EVIDENT = 45.0
# In metres: a run that would move the image by less than this is harmless.
_HARMLESS = 0.05e-3
# The model's error gives the weak outer lines poses of up to a millimetre. So a harmless run is corrected only if its
# pose, in metres, and its evidence are both over these.
_PLAIN_SIZE, _PLAIN = 1.2e-3, 150.0
# In metres: the line that the image shows is taken to be at rest if it seems to have moved by less than this.
_AT_REST = 0.5e-3


@dataclass(frozen=True)
class BriefMovements:
    """What the lines showed beyond the track that was known. All lengths are in metres.

    largest:     the furthest that the head was found to stray from that track
    uncorrected: about how far the worst run that could not be corrected moves the image
    when_shown:  how far the head had strayed at the line whose pose the image shows
    """

    largest: float
    uncorrected: float
    when_shown: float


class _Run(NamedTuple):
    """Its `lines` (L,) are 1 and the others 0. Its pose has about this `size`, and moves the image by `harm`."""

    lines: np.ndarray
    size: float
    harm: float


def undo_brief_movements(fit: ImageFit, places: np.ndarray) -> BriefMovements | None:
    """Add to the fit's track the movements between the navigators, which came after so many lines as `places` says.

    It returns None if there are none.
    """
    fit.solve(FAIR)
    first, image, trust = fit.track, fit.image, fit.trust.copy()
    runs: list[np.ndarray] = []
    run, corrected = _most_evident_run(fit, places), np.zeros_like(first)
    if run and run.size > _SETTLED and fit.is_surveyed:
        fit.forget_survey()
        return undo_brief_movements(fit, places)
    if run and len(spoiled := fit.spoiled_lines(fit.predicted)):
        # A shot that failed spoils the image, and its neighbours then seem to have moved.
        fit.trust[spoiled] = DROPPED
        fit.solve(FAIR / 10)
        run = _most_evident_run(fit, places)
    while run and len(runs) < _MOST_RUNS:
        runs.append(run.lines)
        corrected = _fit_poses(fit, first, corrected, np.transpose(runs))
        if fit.misfit(fit.predicted) > allowances.IMAGE_MISFIT:
            # Something else has spoiled these data, and the image will be marked for that.
            fit.place(first)
            fit.image, runs = image, []
            break
        run = _most_evident_run(fit, places)
    fit.trust = trust
    if not runs:
        return None
    # The error of that one line's pose would move the whole image.
    corrected[fit.shown_at] *= distance(corrected[fit.shown_at]) > _AT_REST
    fit.move(first + corrected)
    fit.solve(FAIR)
    sizes = distance(corrected)
    return BriefMovements(float(sizes.max()), run.harm if run else 0.0, float(sizes[fit.shown_at]))


def _most_evident_run(fit: ImageFit, places: np.ndarray) -> _Run | None:
    """The run of central lines whose residual a pose explains best, unless it is harmless or may be chance.

    The image has absorbed a part of any movement, so the evidence and the harm come out too small, by about half.
    """
    is_tested = fit.central & is_inner(fit.scan)
    if not len(central := np.flatnonzero(is_tested)):
        return None
    pulls, grams = _normal_equations(fit, is_tested)
    firsts, lasts = _possible_runs(central, places)

    def summed(values: np.ndarray) -> np.ndarray:
        totals = np.cumsum(values, axis=0)
        return totals[lasts] - totals[firsts] + values[firsts]

    poses = np.linalg.solve(summed(grams) + np.eye(6) / _USUAL_SIZE**2, summed(pulls)[..., None])[..., 0]
    # The image lies at the mean of its lines' poses, each weighted by what it says of the pose under the window.
    window = np.prod(np.cos(np.pi / 2 * fit.scan.cycles[central] / (fit.scan.reach[1:] + 1)) ** 2, axis=1)
    weights = np.einsum("lii->li", grams) * window[:, None] ** 2
    harms = np.linalg.norm(poses * summed(weights) / (weights.sum(axis=0) + 1e-30), axis=1)
    evidence, sizes = np.vecdot(poses, summed(pulls)), np.linalg.norm(poses, axis=1)
    is_harmful = (evidence > _EVIDENT) & (sizes > STILL) & (harms > _HARMLESS)
    evidence *= is_harmful | ((evidence > _PLAIN) & (sizes > _PLAIN_SIZE))
    if not evidence[best := np.argmax(evidence)] > 0:
        return None
    lines = np.zeros(len(fit.track))
    lines[central[firsts[best]] : central[lasts[best]] + 1] = 1
    return _Run(lines, float(sizes[best]), float(harms[best]))


def _normal_equations(fit: ImageFit, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The right side (N, 6) and the matrix (N, 6, 6) for each `chosen` (L,) line's own pose, in metres at the scalp."""
    predicted, slopes = fit.predicted[:, chosen], pose_slopes(fit, chosen)
    slopes /= SCALES[:, None, None, None].astype(np.float32)
    # Each line's strength and phase are left quite free, as a weak shot is no movement.
    weighted = Nuisance(predicted, fit.weights[chosen], np.ones((chosen.sum(), 2)), None)
    overlaps = [
        [per_line(slope, other).real for slope in slopes]
        for other in map(weighted, [fit.data[:, chosen] - predicted, *slopes])
    ]
    # The noise is complex, so each of its two parts has a variance of one half.
    both = 2 * np.transpose(overlaps)
    return both[..., 0], both[..., 1:]


def _possible_runs(central: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last line of each run that has no navigator inside it, as indices into `central`."""
    firsts, lengths = np.indices((len(central), _LONGEST_RUN)).reshape(2, -1)
    firsts, lasts = (each[firsts + lengths < len(central)] for each in (firsts, firsts + lengths))
    gaps = np.searchsorted(places, central, side="right")
    is_run = (gaps[firsts] == gaps[lasts]) & (central[lasts] - central[firsts] < _LONGEST_RUN)
    return firsts[is_run], lasts[is_run]


def _fit_poses(fit: ImageFit, first: np.ndarray, corrected: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Gauss–Newton steps on the image and on the poses of the `runs` (L, M).

    It starts from the track `first` with the correction (L, 6) that has been found so far, and returns the new one.
    """
    precision = np.kron(np.eye(runs.shape[1]), np.diag(SCALES**2)) / _USUAL_SIZE**2 / 2
    for _ in range(_MOST_STEPS):
        slopes = pose_slopes(fit)
        nuisance = fit.nuisance(fit.predicted, TrackCorrection(runs, precision, slopes))
        before, corrected = corrected, improved_correction(fit, corrected, slopes, nuisance, FAIR / 10)
        fit.place(first + corrected)
        if distance(corrected - before).max() < _SETTLED:
            break
    return corrected
