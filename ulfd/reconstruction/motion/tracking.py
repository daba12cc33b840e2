"""Following the head through a scan: by its navigators, and between them by the lines themselves."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ulfd.model import allowances
from ulfd.model.poses import SCALES, distance
from ulfd.reconstruction.image_fit import DOUBTFUL, FAIR, ImageFit
from ulfd.reconstruction.motion.brief import BriefMovements, undo_brief_movements
from ulfd.reconstruction.motion.navigators import JUMP, STILL, Jumps, NavigatorPoses, fit_poses, is_steady
from ulfd.reconstruction.motion.slopes import improved_correction, is_inner, pose_slopes
from ulfd.reconstruction.nuisance import Nuisance, TrackCorrection, per_line

# The poses that a jump's lines are tried at, as shares of it.
_SHARES = np.linspace(0, 1, 5)
_CAUTION, _MOST_MOMENTS = 3.0, 66
# With more lines than this between navigators, the lines are asked too.
_LONG_GAP = 24
_KNOT_SPACING, _MOST_KNOTS, _MOST_CORRECTIONS = 12, 96, 5
# In metres: the prior's random walk in one shot, and how well a navigator pins it.
_WANDER, _PINNED = 0.15e-3, 0.03e-3

# What `_course_of_jump` has found, by the first and the last of the jump's lines.
Courses = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True)
class TrackQuality:
    """How well the head was followed.

    misfit:      the largest share of a navigator that no pose explains
    from_lines:  the size of the movement that only the lines showed, in metres
    shift_noise: the error that noise gives a shift between two navigators, in metres
    brief:       the movements that came and went between two navigators, if there were any
    navigators:  the poses at the navigators, if those show a movement
    courses:     how each jump went, for those that the lines around them have settled
    strayed:     (L, 6), what the `brief` movements add to the track, if the lines have been asked for just those
    """

    misfit: float = 0.0
    from_lines: float = 0.0
    shift_noise: float = 0.0
    brief: BriefMovements | None = None
    navigators: NavigatorPoses | None = None
    courses: Courses = field(default_factory=dict)
    strayed: np.ndarray | None = None

    @property
    def unnavigated(self) -> float:
        """The size of the largest movement that the lines showed and no navigator did, in metres."""
        return max(self.from_lines, self.brief.largest if self.brief else 0.0)


def track_head(fit: ImageFit, asks_lines: bool, earlier: TrackQuality | None = None) -> TrackQuality:
    """Find the head's pose at every line, and give that track to the image's fit.

    Unless it `asks_lines`, it looks for no movement but that which the navigators show. If the fit is continued from
    that of fewer shots, give what was found in those as `earlier`.
    """
    tracked = moving = None
    courses = dict(earlier.courses) if earlier else {}
    if fit.scan.navigators:
        tracked = fit_poses(fit.problem, fit.flux(), fit.head.polarising, fit.track)
    if tracked and distance(tracked.poses - tracked.poses[0]).max() > STILL:
        tracked = moving = _by_navigators(fit, tracked, courses, is_sharp=earlier is not None)
    elif fit.track.any():
        fit.trust[:] = 1
        fit.place(0 * fit.track)
    shift_noise = moving.shift_noise if moving else 0.0
    # Navigators that are unlike the image cannot be followed. That does no harm only if they are all alike.
    places, misfit = (tracked.places, tracked.misfit) if tracked else (np.zeros(1, int), 1.0 - is_steady(fit.problem))
    # The last lines lie at the rim of what has been measured, where more lines would predict them better.
    courses = {span: course for span, course in courses.items() if span[1] + _LONG_GAP < len(fit.track)}
    if not asks_lines:
        return TrackQuality(misfit, 0.0, shift_noise, None, moving, courses)
    has_long_gaps = np.diff([0, *places, len(fit.track)]).max() > _LONG_GAP
    if earlier and earlier.strayed is not None and not has_long_gaps:
        # Only the central lines show brief movements, and all of those have been asked.
        if earlier.brief:
            fit.move(fit.track + np.pad(earlier.strayed, [(0, len(fit.track) - len(earlier.strayed)), (0, 0)], "edge"))
        return TrackQuality(misfit, 0.0, shift_noise, earlier.brief, moving, courses)
    from_lines = _by_lines(fit, places) if has_long_gaps else 0.0
    before, brief = fit.track, undo_brief_movements(fit, places)
    strayed = None if has_long_gaps else fit.track - before
    return TrackQuality(misfit, from_lines, shift_noise, brief, moving, courses, strayed)


def _by_navigators(fit: ImageFit, tracked: NavigatorPoses, courses: Courses, is_sharp: bool) -> NavigatorPoses:
    """Unless the image `is_sharp`, the movement has blurred it, and a sharper one gives better poses."""
    unknown = [lines for lines, _, _ in tracked.jumps() if _span(lines) not in courses]
    if unknown or not is_sharp:
        track = tracked.track(len(fit.track))
        follow_jumps(fit, track, [jump for jump in tracked.jumps() if _span(jump[0]) in courses], courses)
        for lines in unknown:
            fit.trust[lines] = DOUBTFUL
        fit.move(track, tracked.polarising)
        fit.solve(FAIR)
        tracked = fit_poses(fit.problem, fit.flux(), tracked.polarising, fit.track) or tracked
    track, fit.trust[:] = tracked.track(len(fit.track)), 1
    follow_jumps(fit, track, tracked.jumps(), courses)
    fit.move(track, tracked.polarising)
    return tracked


def follow_jumps(fit: ImageFit, track: np.ndarray, jumps: Jumps, courses: Courses) -> None:
    """Ask the lines of each of the `jumps` when it came, and write their poses into the `track` (L, 6).

    The answers are added to the `courses`, and those that are there already are used. For the others, the fit's image
    must have been made with little weight on their lines. Lines that cannot tell are put in doubt.
    """
    for lines, before, after in jumps:
        if _span(lines) not in courses:
            courses[_span(lines)] = _course_of_jump(fit, lines, before, after)
        shares, doubt = courses[_span(lines)]
        track[lines] = before + np.outer(shares, after - before)
        fit.trust[lines[doubt * distance(after - before) > JUMP / 2]] = DOUBTFUL


def _span(lines: np.ndarray) -> tuple[int, int]:
    return int(lines[0]), int(lines[-1])


def _course_of_jump(fit: ImageFit, lines: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How much of a jump had happened at each of these lines, and the error of that share, as (2, lines).

    The lines must have had little weight in the image, so that it can be used to test them.
    """
    costs, data = [], fit.data[:, lines]
    for share in _SHARES:
        values = fit.head.values_at(fit.image, before + share * (after - before))
        predicted = fit.model.forward(values[None], [lines])[:, lines]
        costs.append(fit.nuisance(predicted, lines=lines).energies(data - predicted))
    table = np.transpose(costs)
    # The prediction has errors of its own, which on a strong line outweigh the noise.
    table /= _CAUTION + np.maximum(table.min(axis=1, keepdims=True) - data[:, 0].size, 0) / 10
    moments = np.unique(np.linspace(0, len(lines), _MOST_MOMENTS).round())
    starts, ends = (moments[index] for index in np.triu_indices(len(moments)))
    ramps = np.clip((np.arange(len(lines)) + 1 - starts[:, None]) / (ends - starts + 1)[:, None], 0, 1)
    cost = np.sum([np.interp(ramp, _SHARES, row) for ramp, row in zip(ramps.T, table, strict=True)], axis=0)
    chances = special.softmax(-cost - 2 * np.log(1 + ends - starts))
    mean = chances @ ramps
    return np.array([mean, np.sqrt(chances @ (ramps - mean) ** 2)])


def _by_lines(fit: ImageFit, pinned: np.ndarray) -> float:
    """Gauss–Newton steps on the image and the track together. It returns how far they changed the track."""
    fit.solve(FAIR)
    count = len(fit.track)
    knots = np.linspace(0, count - 1, int(np.clip(count / _KNOT_SPACING, 2, _MOST_KNOTS)))
    shares = np.column_stack([np.interp(np.arange(count), knots, row) for row in np.eye(len(knots))])
    walk, pins = np.diff(np.eye(len(knots)), axis=0), shares[np.minimum(pinned, count - 1)]
    changes = np.full((len(walk), 6), _WANDER**2 * knots[1])
    first, corrected = fit.track, np.zeros_like(fit.track)
    for step in range(_MOST_CORRECTIONS):
        precision = np.kron(walk, np.diag(SCALES)).T / changes.ravel() @ np.kron(walk, np.diag(SCALES))
        precision = (precision + np.kron(pins.T @ pins, np.diag(SCALES**2)) / _PINNED**2) / 2
        predicted, slopes = fit.predicted, pose_slopes(fit) * is_inner(fit.scan)[:, None]
        nuisance = fit.nuisance(predicted, TrackCorrection(shares, precision, slopes))
        if step == 0 and not _shows_movement(fit, predicted, nuisance, len(knots)):
            break
        if fit.is_surveyed:
            fit.forget_survey()
            return _by_lines(fit, pinned)
        before, corrected = corrected, improved_correction(fit, corrected, slopes, nuisance, FAIR / 30)
        fit.move(first + corrected)
        # A head mostly rests, but may jump, so the prior widens wherever it has been seen to move.
        at_knots = corrected[np.round(knots).astype(int)] * SCALES
        changes = _WANDER**2 * knots[1] + 4 * np.diff(at_knots, axis=0) ** 2
        if distance(corrected - before).max() < 2 * STILL:
            break
    return float(distance(corrected).max())


def _shows_movement(fit: ImageFit, predicted: np.ndarray, with_correction: Nuisance, knots: int) -> bool:
    residual, energy = fit.data - predicted, fit.weights @ per_line(predicted, predicted).real
    left = fit.nuisance(predicted).energies(residual).sum()
    explained, excess = left - with_correction.energies(residual).sum(), max(left - residual.size, 0)
    return bool(
        explained > 4 * knots + allowances.FALSE_MOVEMENT_ENERGY * energy + allowances.FALSE_MOVEMENT_MISFIT * excess
    )
