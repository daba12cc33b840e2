"""The least-squares image of one scan while it is being improved, with all that is known of the scan so far."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ulfd.fit.outline import find_outline
from ulfd.fit.problem import Problem
from ulfd.model import allowances
from ulfd.model.encoding import Encoding
from ulfd.model.image_encoding import ImageEncoding
from ulfd.model.moving_head import MovingHead
from ulfd.model.navigator import NavigatorEncoding
from ulfd.model.poses import PolarisingField, distance, relative_to
from ulfd.reconstruction.domain import image_domain
from ulfd.reconstruction.least_squares import Preconditioner, Solved, least_squares, preconditioner
from ulfd.reconstruction.nuisance import Nuisance, TrackCorrection, per_line, smooth_trends
from ulfd.reconstruction.survey import survey
from ulfd.signal.noise import Noise
from ulfd.signal.room.cleaning import REPEATED_ERROR
from ulfd.signal.scan import Scan

# Tolerances of `least_squares`: for an image that only serves the next step, and for one that is shown.
ROUGH, FAIR, EXACT = 0.05, 0.02, 0.005
# The deviations of a shot's strength and phase, until the survey has measured them.
_USUAL_SCATTER = np.array([0.02, 0.1])
# A line that is in doubt still counts where no other says anything.
DOUBTFUL = 0.01
# The trust in a line that the image contradicts, which all but leaves it out.
DROPPED = DOUBTFUL**2
# A line is spoiled if its factor is this far off, or this share of its energy is unexplained; if few lines are.
_SPOILED_FACTOR, _SPOILED_SHARE, _MOST_SPOILED = 0.5, 0.15, 0.05
# A line's residual is compared with that of this many lines around it.
_NEIGHBOURS = 13
# The first image takes only the lines within so many cycles per metre, which is quick.
_FIRST_DETAIL, _FEWEST_FIRST_LINES = 55.0, 30
# Two preparations have like lines if they differ in at most this share of their shots, as after an abort.
_OTHER_LINES = 0.05
# A preconditioner still suits a scan that has grown by this share.
_FEW_MORE = 0.2
# Images that differ by less than this share add only their noise to a mixture.
_ALIKE = 0.01
# In metres: the spacing of the points that navigators are predicted from, and the depth of the head's blurred rim.
_NODE_SPACING, _RIM = 0.0095, 0.015
# In metres: the solver would take many steps to move an image further than this by itself, and could stop short.
_SOLVER_MOVES = 0.2e-3


class _Known(NamedTuple):
    """An image with what it predicts under a `head`. If it has been solved, `given` are the data and trust for that."""

    head: MovingHead
    solved: Solved
    given: tuple[np.ndarray, np.ndarray] | None = None


class ImageFit:
    """Starts with a rough image of a still head. Tracking the head and surveying the shots then improve it in place.

    image:   the complex magnetisation on the domain's box, as the head lay at the line `shown_at`
    state:   the head's poses, the relaxation and the lines' factors, as far as they have been found
    head:    the operator that takes the image to the `data`
    trust:   (L,), a factor on each line's weight. It is below 1 for a line that is in doubt
    central: (L,), whether each line is among those near the centre of k-space, which place the head
    scatter: the deviations of a shot's strength and of its phase

    `is_surveyed` says whether the relaxation and the central lines' factors have been measured.
    """

    def __init__(self, problem: Problem, encoding: Encoding, shown_at: int) -> None:
        self.outline = find_outline(problem.averaged(), encoding)
        self.problem = replace(problem, is_folded=problem.scan.is_undersampled or self.outline.overhangs)
        self.scan, self.shown_at = problem.scan, shown_at
        domain = image_domain(self.problem, encoding, self.outline)
        self.model = ImageEncoding(encoding, self.scan, _image_noise(problem), domain, self.outline.typical)
        self.state, self.trust, self.scatter = encoding.state, np.ones(len(self.scan.steps)), _USUAL_SCATTER
        self._used, self.is_surveyed = self._is_central(self.scan), False
        self.head = MovingHead(self.model, self.state, self._used)
        self.data = self.model.data(self.scan.lines, self.state)
        self._suited: tuple[Preconditioner, bool] | None = None
        self._known: _Known | None = None
        self.image = self.image_of(self.data, ROUGH)
        self.central, self._used = self._used, np.ones_like(self._used)
        self.move(self.track, self._polarising_field())

    def continued(self, problem: Problem) -> Self:
        """The fit of a longer scan that begins with this one's lines. The new lines start at the last known pose."""
        more, factors = (0, len(problem.scan.steps) - len(self.trust)), self.state.line_factors
        other = self._with_lines(problem, _image_noise(problem))
        if factors is not None:
            other.state = replace(self.state, line_factors=np.pad(factors, more, constant_values=1))
        other.trust[: len(self.trust)] = self.trust
        other.place(np.pad(self.track, [more, (0, 0)], "edge"))
        other.data = other.model.data(problem.scan.lines, other.state)
        if more[1] > _FEW_MORE * len(self.trust) or other.model.sensitivity is not self.model.sensitivity:
            other._suited = None
        return other

    def _with_lines(self, problem: Problem, noise: Noise | None = None) -> Self:
        other, scan = copy(self), problem.scan
        other.problem, other.scan = replace(problem, is_folded=self.problem.is_folded), scan
        other.model, other.central = self.model.for_lines(scan, noise), self._is_central(scan)
        other.trust, other._used = np.ones(len(scan.steps)), np.ones(len(scan.steps), bool)
        return other

    def sibling(self, problem: Problem, poses: np.ndarray, known: Sequence[np.ndarray]) -> Self:
        """A fit of the same head in other lines of the scan, taken with another preparation at these `poses` (L, 6).

        It has this fit's voxels, operator and prior, so the two images are equally sharp and can be compared voxel by
        voxel. It starts from the mixture of the `known` images of other preparations that fits its central lines best.
        """
        other = self._with_lines(problem)
        other.state, other.is_surveyed = replace(self.state, line_factors=None), False
        other.place(poses)
        other.data = other.model.data(problem.scan.lines, other.state)
        central = MovingHead(other.model, other.state, other.central)
        predicted = [central.forward(image)[:, other.central].ravel() for image in known]
        shares = np.linalg.lstsq(np.transpose(predicted), other.data[:, other.central].ravel(), rcond=_ALIKE)[0]
        other.image = np.tensordot(shares, known, 1).astype(np.complex64)
        if not other.has_lines_like(self):
            other._suited = None
        return other

    @property
    def preconditioner(self) -> Preconditioner:
        """One that suits the fit's lines. It is made anew once the head is found to move, or it could be far off."""
        if self._suited is None or self.head.moves > self._suited[1]:
            self._suited = preconditioner(self.model, self.weights, self.head.moves), self.head.moves
        return self._suited[0]

    def has_lines_like(self, other: "ImageFit") -> bool:
        """Whether the two fits have so nearly the same lines that their images have the same noise."""
        own, others = (np.zeros(self.scan.matrix[1:]) for _ in range(2))
        for counts, fit in (own, self), (others, other):
            np.add.at(counts, tuple(fit.scan.steps.T), fit.scan.averages)
        return bool(np.abs(own - others).sum() <= _OTHER_LINES * own.sum())

    def _is_central(self, scan: Scan) -> np.ndarray:
        return is_central(scan.cycles, self.model.encoding.mapping.voxel_size(scan.centre)[1:] * scan.matrix[1:])

    def _polarising_field(self) -> PolarisingField:
        """A first guess of the polarising field, from the inside of the head as far as the coils see it well."""
        model, sides = self.model, self.model.encoding.mapping.voxel_size(self.scan.centre)
        smooth = ndimage.gaussian_filter(self.image, _NODE_SPACING / 2 / sides)[model.index]
        inner = ndimage.binary_erosion(model.domain.body, iterations=int(np.ceil(_RIM / sides.mean())))[model.index]
        weights = np.minimum(model.sensitivity / (np.median(model.sensitivity) + 1e-30), 1) + 1e-6
        return PolarisingField.of(model.points[inner], smooth[inner], weights[inner])

    def flux(self) -> NavigatorEncoding:
        """The predictor of navigators for the image so far."""
        domain, encoding = self.model.domain, self.model.encoding
        strides = np.ceil(_NODE_SPACING / encoding.mapping.voxel_size(self.scan.centre))
        nodes = tuple(slice(None, None, int(stride)) for stride in strides)
        blurred = ndimage.gaussian_filter(self.image * domain.volumes * domain.support, (strides > 1) * strides * 0.45)
        kept = domain.inside[nodes]
        return NavigatorEncoding(
            encoding, self.problem.noise.of_navigators, domain.positions[nodes][kept], blurred[nodes][kept]
        )

    @property
    def track(self) -> np.ndarray:
        """The head's pose (L, 6) at each line."""
        return np.zeros((len(self.trust), 6)) if self.state.poses is None else self.state.poses

    @property
    def weights(self) -> np.ndarray:
        """How many usual shots each line (L,) counts for."""
        return self.problem.weights * self.trust

    def image_of(
        self, data: np.ndarray, tolerance: float, start: np.ndarray | None = None, nuisance: Nuisance | None = None
    ) -> np.ndarray:
        """The least-squares image of any `data`, such as a later echo's, under the present state."""
        first = None if start is None else Solved(start, self.head.forward(start))
        return least_squares(self.head, data, nuisance or self.weighted, self.preconditioner, tolerance, first).image

    @property
    def predicted(self) -> np.ndarray:
        """The data that the image gives. They are worked out again only for a new image or a new `head`."""
        if not (self._known and self._known.head is self.head and self._known.solved.image is self.image):
            self._known = _Known(self.head, Solved(self.image, self.head.forward(self.image)))
        return self._known.solved.predicted

    def weighted(self, data: np.ndarray) -> np.ndarray:
        """The data with each line multiplied by its weight."""
        return data * self.weights.astype(np.float32)[:, None]

    def move(self, track: np.ndarray, polarising: PolarisingField | None = None) -> None:
        """Take a new track (L, 6) for the head, and a new polarising field if one is given."""
        self.show(track[self.shown_at], relative_to(track, track[self.shown_at]), polarising)

    def show(self, pose: np.ndarray, poses: np.ndarray, polarising: PolarisingField | None = None) -> None:
        """Move the image to a `pose`, and take the head's `poses` (L, 6), which are counted from there."""
        self.place(poses, polarising)
        if distance(pose) > _SOLVER_MOVES:
            values, self.image = self.head.values_at(self.image, pose), np.zeros_like(self.image)
            self.image[self.model.index] = values

    def place(self, poses: np.ndarray, polarising: PolarisingField | None = None) -> None:
        """Take the head's poses (L, 6) counted from where the image has it now, rather than from the line shown."""
        self.state = replace(self.state, poses=poses, polarising=polarising or self.state.polarising)
        self.head = MovingHead(self.model, self.state, self._used)

    def survey(self, lines: np.ndarray, fits_encoding_time: bool) -> None:
        """Measure the relaxation and the shots' factors from `lines` of a still head, and correct the data for them."""
        problem = replace(self.problem, scan=replace(self.scan, lines=lines)).averaged()
        found, self.scatter = survey(problem, self.model.encoding, fits_encoding_time)
        factors = found.state.line_factors
        if factors is not None and np.all(self.scan.averages == 1):
            factors = factors[problem.scan.shot_lines]
        self.state = replace(self.state, decay=found.state.decay, line_factors=factors)
        if found.scanner is not self.model.encoding.scanner:
            encoding, domain = replace(self.model.encoding, scanner=found.scanner), self.model.domain
            self.model = ImageEncoding(encoding, self.scan, _image_noise(self.problem), domain, self.outline.typical)
            self.place(self.track)
        self.data, self.is_surveyed = self.model.data(self.scan.lines, self.state), True

    def forget_survey(self) -> None:
        """Undo the `survey`, because it took a head for still that was not."""
        self.state, self.scatter = replace(self.state, decay=0.0, line_factors=None), _USUAL_SCATTER
        self.data, self.is_surveyed = self.model.data(self.scan.lines, self.state), False

    def nuisance(
        self,
        predicted: np.ndarray,
        correction: TrackCorrection | None = None,
        lines: np.ndarray | slice = slice(None),
        is_detrended: bool = False,
    ) -> Nuisance:
        """The weighting that leaves the strength and phase of each of these lines free, about
        their `predicted` data.
        """
        # A real value's prior counts half as much as complex noise of the same variance.
        deviations = np.outer(np.sqrt(2 / self.scan.averages), self.scatter)
        return Nuisance(
            predicted,
            self.weights[lines],
            deviations[lines],
            correction,
            smooth_trends(self.scan.cycles) if is_detrended else None,
        )

    def solve(self, tolerance: float) -> None:
        """Improve the image until a step changes it by less than the share `tolerance`."""
        before, known, given = self.predicted, self._known, (self.data, self.trust.copy())
        assert known
        is_same = known.given and known.given[0] is self.data and np.array_equal(known.given[1], self.trust)
        if is_same and known.solved.tolerance < tolerance:
            return
        weighting = self.nuisance(before, is_detrended=True) if self.scatter.any() else self.weighted
        solved = least_squares(self.head, self.data, weighting, self.preconditioner, tolerance, known.solved)
        # The shots' factors were linearised about the image before, which leaves an error of their product.
        reached = max(solved.tolerance, float(np.linalg.norm(self.scatter)) * solved.change)
        self.image, self._known = solved.image, _Known(self.head, solved._replace(tolerance=reached), given)

    def motion_corrected(self) -> np.ndarray:
        """The scan's lines, with the central ones changed to what a still head would have given.

        A central line that is in doubt is replaced by its prediction.
        """
        doubtful, model = (self.trust < 1) & self.central, self.model
        if not (self.head.moves or doubtful.any()):
            return self.scan.lines
        head = MovingHead(model, self.state, self.central)
        still = model.lines(self.image[model.index][None], [np.flatnonzero(self.central)], self.state)
        moving = model.lines(head.values(self.image), head.groups, self.state)
        # A shot's own factor multiplies the difference too, where the line is strong enough to show it.
        overlaps, energies = (np.vecdot(moving, each).sum(axis=1) for each in (self.scan.lines, moving))
        floor = np.median(self.problem.noise.variances) / _USUAL_SCATTER[1] ** 2
        factors = ((overlaps + floor) / (energies + floor)).astype(np.complex64)
        lines = self.scan.lines + (still - moving) * factors[:, None, None]
        lines[doubtful] = still[doubtful]
        return lines

    def misfit(self, predicted: np.ndarray) -> float:
        """The share of the signal's amplitude that the image leaves unexplained, in the lines that it trusts."""
        residual, size = self.data - predicted, self.data[:, 0].size
        left = self.nuisance(predicted).energies(residual) / self.trust
        excess = np.maximum(left - np.quantile(left, 0.25) - 8 * np.sqrt(size), 0)
        return float(np.sqrt(self.trust @ excess / (self.weights @ per_line(predicted, predicted).real + size)))

    def spoiled_lines(self, predicted: np.ndarray) -> np.ndarray:
        """The indices of the lines that the image contradicts.

        If there are many, the model must be at fault and not the lines, so none is named.
        """
        residual, size = self.data - predicted, self.data[:, 0].size
        energies, left = per_line(predicted, predicted).real, self.nuisance(predicted).energies(residual) / self.weights
        excess = (left - np.median(left)) * self.problem.weights
        is_missing = np.abs(per_line(predicted, residual)) > _SPOILED_FACTOR * energies + 6 * np.sqrt(energies)
        is_rim = (np.abs(self.scan.cycles) > allowances.SOUND_KSPACE * self.scan.reach[1:]).any(axis=1)
        is_other = excess > np.where(is_rim, 1, _SPOILED_SHARE) * energies + 8 * np.sqrt(size)
        is_other &= stands_out(excess, self.scan.cycles)
        spoiled = np.flatnonzero((is_missing | is_other) & (self.trust == 1))
        return spoiled[: len(spoiled) * (len(spoiled) <= _MOST_SPOILED * len(energies))]


def is_central(cycles: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Whether the lines at `cycles` (L, 2) across a field of `view` (2,), in metres, are those that place the head."""
    is_near = np.linalg.norm(cycles / view, axis=1) <= _FIRST_DETAIL
    return np.asarray(is_near | (is_near.sum() < _FEWEST_FIRST_LINES))


def _image_noise(problem: Problem) -> Noise:
    """The problem's noise, in which what tones leave counts for no more repeats of a line than the scan has.

    A calibration averages its central lines many times. An image seldom does, and would lose signal for nothing.
    """
    noise, scan = problem.noise, problem.scan
    if noise.uneven is None:
        return noise
    share = min(scan.averages.sum() / len(np.unique(scan.steps, axis=0)) / REPEATED_ERROR, 1)
    return replace(noise, uneven=replace(noise.uneven, courses=noise.uneven.courses * np.sqrt(share)))


def stands_out(excess: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Whether each line's `excess` residual (L,) is far above that of its neighbours in k-space.

    The model's own error spreads from strong lines to weak ones, and so is shared by a whole neighbourhood.
    """
    near = KDTree(cycles).query(cycles, [*range(1, min(_NEIGHBOURS, len(cycles)) + 1)])[1]
    return excess > allowances.LINE_MISFIT_RATIO * np.median(excess[near], axis=1)
