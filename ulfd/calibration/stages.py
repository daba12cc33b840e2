"""From a scan to a converged fit: a first guess, a coarse fit that settles the kind of model, then the fine one."""

from dataclasses import replace

import numpy as np

from ulfd.calibration import verdict
from ulfd.calibration.channels import ChannelComparison, gain_fault
from ulfd.calibration.concomitant_check import PhysicalStart, physical_start, require_same_echo
from ulfd.calibration.electronics.rough import RoughElectronics, has_unknown_gains, measure_electronics
from ulfd.calibration.first_guess import Guess, first_guess, leading_channels
from ulfd.calibration.gain_scatter import GainScatter, is_other_unit, usual_gains
from ulfd.calibration.options import ModelChoice, Options
from ulfd.calibration.screening import Screening
from ulfd.calibration.verdict import Residual
from ulfd.fit.effect import Estimate
from ulfd.fit.effects.base import FitContext, ScannerEffect, Scatter
from ulfd.fit.effects.catalogue import ON_A_HINT, PER_COIL, PER_SHOT, Kinds, effects_for, ordinary_kinds
from ulfd.fit.effects.channels import CoilUnits, Crosstalk, CrosstalkLaw, Delays, Gains
from ulfd.fit.effects.coils import CoilOffsets
from ulfd.fit.effects.distortion import Distortion, UnexplainedDistortion
from ulfd.fit.effects.fields import ConcomitantFields, EncodingTime, GradientEchoFields
from ulfd.fit.effects.harmonics import GradientNonlinearity
from ulfd.fit.effects.pose import FieldDirection, Pose
from ulfd.fit.effects.relaxation import Relaxation
from ulfd.fit.effects.shots import Movement
from ulfd.fit.effects.trapped_flux import TrappedFlux
from ulfd.fit.grid import (
    COARSE,
    FEWEST_CYCLES,
    FINE,
    SHARP,
    Detail,
    for_concomitant_fields,
    for_single_coils,
    for_trapped_flux,
    survey_detail,
)
from ulfd.fit.hints import Hints
from ulfd.fit.outline import find_outline
from ulfd.fit.problem import Inconsistent, NoSolution, Problem
from ulfd.fit.result import Fit
from ulfd.fit.slices import lines_used
from ulfd.fit.solver import solve
from ulfd.model import allowances
from ulfd.model.encoding import Encoding
from ulfd.model.polynomial import PolynomialMapping
from ulfd.model.scanner import Scanner
from ulfd.sensors.interior import flat_plane
from ulfd.sensors.profiles import precession_frame

_HOPELESS_MISFIT = 0.3
# Sound scans leave under 0.1 in the first fit, most of it from concomitant fields. Delays that matter leave more.
_DELAYS_MISFIT = 0.15
# A check blames nothing for a smaller misfit, and only counts it in its error. Undoing a movement can leave so much.
_BEARABLE_MISFIT = 0.02
_MIRROR_CHI_SQUARE = 100.0
# The coarse fits take only the effects that are large. The first is affine, and only watches the distortions.
_COARSE_AFFINE: Kinds = (Pose, FieldDirection, Distortion, ConcomitantFields, GradientEchoFields, *PER_SHOT)
# The second looks for signs of the effects that take long to fit.
_SURVEY: Kinds = (
    Pose,
    FieldDirection,
    Distortion,
    EncodingTime,
    GradientNonlinearity,
    Relaxation,
    CoilUnits,
    Gains,
    *PER_SHOT,
    Movement,
)


class Stages:
    """Takes one scan through the fits of a calibration, from the coarsest to the finest.

    Effects that take long to fit are included only if they are `expected`, or if a quicker fit indicates them. `notes`
    for the report and `hints` for a rejection grow as it runs, so that they survive a fit that fails.
    """

    def __init__(
        self, screening: Screening, options: Options, expected: Kinds = (), guess: Guess | None = None
    ) -> None:
        self._guess = guess
        self._screening, self._options, self._kinds = screening, options, (*ordinary_kinds(), *expected)
        self._is_echo_sure, self._coarse_kinds = True, _COARSE_AFFINE
        self._hinted: dict[type, Hints] = {}
        self.notes: list[str] = []
        self.hints: list[str] = []

    def run(self) -> tuple[Fit, ChannelComparison]:
        """The final fit, and how each channel compares with it. It raises `NoSolution` if there can be none."""
        coarse, options = self._locate(), self._options
        # The published method is judged against the best fit that there is.
        model = "auto" if options.method == "published" else options.model
        detail, pose = SHARP if options.sphere_radius else FINE, coarse.encoding.fields
        if model not in ("auto", "physical"):
            return self._fine(coarse, coarse.encoding, detail, model)
        if start := physical_start(coarse, pose, is_last_look=False):
            return self._physical(coarse, start, detail, model)

        fit, comparison = self._fine(coarse, coarse.encoding, detail, "auto")
        start = physical_start(fit, pose, is_last_look=True)
        if start or model == "physical":
            start = start or PhysicalStart(pose, is_echo_sure=True)
            return self._physical(self._coarse(fit.problem, fit.estimate.start), start, detail, model)
        other = self._as_quadratic(fit) if fit.has_fitted(Distortion) else None
        return (other, ChannelComparison(other)) if other else (fit, comparison)

    def _locate(self) -> Fit:
        """A coarse affine fit, without the channels that are plainly sick."""
        problem = self._screening.problem()
        if problem.scan.reach.min() < FEWEST_CYCLES:
            raise NoSolution(
                f"The scan is too coarse: it needs at least {2 * FEWEST_CYCLES + 1} central samples along each axis."
            )
        fit, _ = self._without_sick_channels(*self._first_fit(problem))
        residual = verdict.Residual.of(fit)
        if residual.misfit > _HOPELESS_MISFIT:
            raise Inconsistent(*residual.reasons())
        plane = flat_plane(fit.problem.array)
        return self._choose_side(fit, *plane) if plane else fit

    def _first_fit(self, problem: Problem) -> tuple[Fit, ChannelComparison]:
        """A coarse fit. If it fails or disagrees with many channels, the electronics are looked at before any blame."""
        try:
            fit = self._coarse(*self._start(problem))
        except (NoSolution, ValueError):
            if refitted := self._with_unlike_channels(problem):
                return refitted
            raise
        comparison = ChannelComparison(fit)
        if comparison.unlike_share() > verdict.MOST_BAD_CHANNELS or Residual.of(fit).misfit > _DELAYS_MISFIT:
            return self._with_unlike_channels(problem) or (fit, comparison)
        return fit, comparison

    def _with_unlike_channels(self, problem: Problem) -> tuple[Fit, ChannelComparison] | None:
        """A coarse fit with each channel's own gain and delay, or None if the electronics are not what is wrong."""
        rough = measure_electronics(problem)
        if rough is None or not (rough.is_raw or rough.outliers.any()):
            return None
        # In a loud room the rough delays can be false. They are, if a few odd channels alone have spoiled the fit.
        prompt = replace(rough, delay_scatter=0.0)
        if rough.has_delays and rough.outliers.any() and not prompt.is_raw and self._fits_without_odd(problem, rough):
            rough = prompt
        # What was concluded from equal channels no longer holds.
        self.notes.clear()
        self.hints.clear()
        if obstacle := rough.obstacle(problem.scan.sequence.dwell):
            self._screening.set_aside(problem.array, rough.faults)
            raise Inconsistent(obstacle)
        odd = [
            gain_fault(rough.array.names[i], rough.scatter.ratios[i], rough.scatter.width)
            for i in np.flatnonzero(rough.outliers)
        ]
        problem = problem.take(self._screening.set_aside(problem.array, [*rough.faults, *odd]))
        self._guess = rough.guess
        if rough.is_raw:
            self._coarse_kinds, self._kinds = (*_COARSE_AFFINE, Gains, Delays), (*self._kinds, *PER_COIL, Delays)
        fit = self._coarse(*self._start(problem))
        return fit, ChannelComparison(fit)

    def _fits_without_odd(self, problem: Problem, rough: RoughElectronics) -> bool:
        sound = np.flatnonzero(np.isin(problem.array.names, np.array(rough.array.names)[~rough.outliers]))
        self._guess = rough.guess
        return Residual.of(self._coarse(*self._start(problem.take(sound)))).misfit < _DELAYS_MISFIT

    def _physical(
        self, coarse: Fit, start: PhysicalStart, detail: Detail, model: ModelChoice
    ) -> tuple[Fit, ChannelComparison]:
        mapping, self._is_echo_sure = start
        detail = for_concomitant_fields(detail, mapping, verdict.paper_snr(coarse))
        encoding = coarse.encoding.with_scanner(mapping=mapping, frame=mapping.frame)
        fit, comparison = self._fine(coarse, encoding, detail, model)
        require_same_echo(start, fit.encoding.fields)
        return fit, comparison

    def _fine(self, coarse: Fit, start: Encoding, detail: Detail, model: ModelChoice) -> tuple[Fit, ChannelComparison]:
        scatters = {name: values for name, values in coarse.estimate.values.items() if name in coarse.estimate.widths}
        estimate = replace(coarse.estimate, start=_without_scatters(start, coarse), values=scatters)
        surveyed: Kinds = (*_SURVEY, Delays) if Delays in self._kinds else _SURVEY
        fit = self._solve(coarse.problem, estimate, survey_detail(start.fields), model, surveyed)
        comparison = None
        while (more := self._more_effects(fit, is_survey=comparison is None)) or comparison is None:
            self._kinds = (*self._kinds, *more)
            if CoilOffsets in self._kinds:
                detail = for_single_coils(detail)
            if TrappedFlux in self._kinds:
                detail = for_trapped_flux(detail)
            # A misplaced coil shows first as a gain, which must not be left to stand in for it.
            problem, estimate = fit.problem, fit.estimate.without(Gains) if CoilOffsets in more else fit.estimate
            del fit
            fit = self._solve(problem, estimate, detail, model, self._kinds)
            fit, comparison = self._without_sick_channels(fit, ChannelComparison(fit), model)
        return fit, comparison

    def _more_effects(self, fit: Fit, is_survey: bool) -> Kinds:
        hints = fit.hints
        hinted = [kind for kind in ON_A_HINT if kind not in self._kinds and kind.is_hinted(hints, is_survey)]
        self._hinted |= dict.fromkeys(hinted, hints)
        return [*hinted, *effects_indicated(fit, self._kinds, is_survey, self._options.is_check)]

    def _solve(self, problem: Problem, estimate: Estimate, detail: Detail, model: ModelChoice, kinds: Kinds) -> Fit:
        lines = lines_used(problem.scan, estimate.start, detail)
        b0_is_given, coils_differ = self._options.b0 is not None, CoilOffsets in kinds
        context = FitContext(estimate.start, problem.scan, lines, model, b0_is_given, coils_differ, self._is_echo_sure)
        return solve(problem, effects_for(replace(context, hints=dict(self._hinted)), kinds), estimate, detail)

    def _coarse(self, problem: Problem, start: Encoding) -> Fit:
        return self._solve(problem, Estimate(start.with_state(line_factors=None)), COARSE, "affine", self._coarse_kinds)

    def _start(self, problem: Problem) -> tuple[Problem, Encoding]:
        """Found with one kind of coil, because the kinds may be recorded in different units."""
        main = leading_channels(problem.array)
        subset = problem.take(main) if len(main) < len(problem.array) else problem
        guess = self._guess or first_guess(subset)
        if guess is None and problem.scan.is_undersampled:
            raise NoSolution("No object could be located. An undersampled scan needs every line of its central 7 × 7.")
        if guess is None:
            raise NoSolution(
                "No object could be located. Either the signal is too weak, or the array and the channel "
                "names are not this scanner's."
            )
        mapping, b0 = guess
        if self._options.b0 is not None:
            given = np.array(self._options.b0) / np.linalg.norm(self._options.b0)
            if b0 @ given < np.cos(np.radians(15)) and not flat_plane(problem.array):
                self.hints.append(
                    f"The data suggest B0 along {', '.join(f'{x:.2f}' for x in b0)}, not the given direction. "
                    "Leave the direction out to have it fitted."
                )
            b0 = given
        encoding = Encoding(Scanner.nominal(problem.scan.matrix, mapping, b0, subset.array))
        is_folded = problem.scan.is_undersampled or find_outline(subset, encoding).overhangs
        problem, subset = replace(problem, is_folded=is_folded), replace(subset, is_folded=is_folded)
        if len(subset.array) == len(problem.array):
            return problem, encoding
        fit = self._coarse(subset, encoding)
        whole = fit.encoding.with_scanner(array=problem.array, gains=np.ones(len(problem.array), complex))
        return problem, whole.with_scanner(gains=self._units_of_coil_kinds(fit, whole, problem, main))

    def _units_of_coil_kinds(self, fit: Fit, whole: Encoding, problem: Problem, main: np.ndarray) -> np.ndarray:
        predicted = fit.slices.predict(whole).astype(complex)
        overlaps = np.sum(predicted.conj() * fit.model.measured(problem.scan, whole), axis=(0, 2))
        ratios = overlaps / np.sum(np.abs(predicted) ** 2, axis=(0, 2))
        usual = usual_gains(problem.array, ratios)
        usual /= usual[main[0]]
        # This estimate is rough; the fit of the gains finds smaller differences by itself.
        gains = np.where(is_other_unit(usual), usual, 1)
        for first, *_ in problem.array.coil_groups:
            if (ratio := gains[first]) != 1:
                coil, scale = problem.array.sensors[first].coil, np.copysign(abs(ratio), ratio.real)
                self.notes.append(f"The {coil} channels are recorded at about {scale:.2g} times the others' scale.")
        return gains

    def _without_sick_channels(
        self, fit: Fit, comparison: ChannelComparison, model: ModelChoice = "affine"
    ) -> tuple[Fit, ChannelComparison]:
        """Set aside the channels that disagree with the rest, and fit again, until none does."""
        detail = fit.model.detail
        gain_limit, shape_limit = (0.5, 0.5) if detail is COARSE else (0.3, 0.15)
        # Odd gains among unlike ones are already out. The error of a coarse fit would only make healthy ones look odd.
        # Nor can a gain be wrong while it is unknown: the array then holds only the rough value that it started from.
        if (detail is COARSE and Gains in self._coarse_kinds) or has_unknown_gains(fit.problem.array):
            gain_limit = np.inf
        while True:
            # With B0 plainly wrong every channel looks sick, and naming them would mislead.
            if self.hints and (residual := verdict.Residual.of(fit)).misfit > _HOPELESS_MISFIT:
                raise Inconsistent(*residual.reasons())
            if reason := verdict.unremoved_interference(fit):
                raise Inconsistent(reason)
            faults = comparison.faults(gain_limit, shape_limit)
            if not faults:
                return fit, comparison
            kept = self._screening.set_aside(fit.problem.array, faults)
            start = fit.estimate.start
            estimate = replace(fit.estimate, start=replace(start, scanner=start.scanner.take(kept)))
            kinds = self._coarse_kinds if detail is COARSE else self._kinds
            fit = self._solve(fit.problem.take(kept), estimate, detail, model, kinds)
            comparison = ChannelComparison(fit)

    def _as_quadratic(self, fit: Fit) -> Fit | None:
        """Field errors distort as the inverse quadratic does; take the other form only if it fits clearly better."""
        before = fit.evidence(UnexplainedDistortion)
        if before.p_value > 0.01:
            return None
        kinds = [type(effect) for effect in fit.effects if isinstance(effect, ScannerEffect)]
        other = self._solve(fit.problem, fit.estimate, fit.model.detail, "quadratic", kinds)
        return other if other.evidence(UnexplainedDistortion).chi_square < before.chi_square - 10 else None

    def _choose_side(self, fit: Fit, point: np.ndarray, normal: np.ndarray) -> Fit:
        """A flat array sees an object and its mirror image alike, unless B0 is known and oblique."""
        reflection = np.eye(3) - 2 * np.outer(normal, normal)
        assert isinstance(fit.encoding.mapping, PolynomialMapping)
        coefficients = reflection @ fit.encoding.mapping.coefficients
        coefficients[:, 0] += 2 * (point @ normal) * normal
        # B0 is an axial vector, so a mirror also reverses it.
        frame = (
            fit.encoding.scanner.frame
            if self._options.b0
            else precession_frame(-reflection @ fit.encoding.scanner.frame[2])
        )
        start = fit.encoding.with_scanner(mapping=PolynomialMapping("affine", coefficients), frame=frame)
        mirrored = self._coarse(fit.problem, _without_scatters(start, fit))
        energies = [fit.slices.residual_energy(), mirrored.slices.residual_energy()]
        if abs(energies[0] - energies[1]) < _MIRROR_CHI_SQUARE + 0.2 * min(energies):
            raise NoSolution(
                "The array is flat, and the object's mirror image on its other side fits as well. "
                "Add sensors out of the plane, or give a B0 direction that is oblique to it."
            )
        return fit if energies[0] < energies[1] else mirrored


def _without_scatters(encoding: Encoding, coarse: Fit) -> Encoding:
    """The encoding without what a `coarse` fit found of single channels and shots, for a fit that has them anew."""
    start = coarse.estimate.start.scanner
    return encoding.with_scanner(array=start.array, gains=start.gains).with_state(line_factors=None)


# In radians, rms. Electronics whose phases differ by less have delays too short to harm a fit, at a few kilohertz.
_DELAYS_PHASE = 0.03
# The log of the Bayes factor that makes a closer look worth while.
_INDICATED = 2.0


def effects_indicated(fit: Fit, kinds: Kinds, is_survey: bool, is_check: bool) -> Kinds:
    """The slow effects that this fit shows signs of, and that are not yet among the `kinds` being fitted.

    `is_survey` says that the fit was a coarse one, in which small signs may be the model's own error. `is_check`
    is as in `Options`.
    """
    wanted: list[type[ScannerEffect]] = []
    if _scatter(fit, Gains) > allowances.COARSE_GAIN_SCATTER * is_survey:
        wanted += PER_COIL
    if not is_survey and GainScatter.of(fit.problem.array, fit.encoding.scanner.gains).phase > _DELAYS_PHASE:
        wanted.append(Delays)
    if (crosstalk := fit.effect(Crosstalk)) and fit.is_clear(crosstalk):
        wanted.append(CrosstalkLaw)
    shown = {type(effect): evidence for effect, evidence in fit.unfitted.items() if evidence.shift > effect.least_shift}
    if is_survey:
        if any(_scatter(fit, kind) > allowances.COARSE_SHOT_SCATTER for kind in PER_SHOT):
            wanted += PER_SHOT
        if Movement in shown and shown[Movement].shift > allowances.COARSE_MOVEMENT:
            wanted += [*PER_SHOT, Movement]
    else:
        misfit = Residual.of(fit).misfit
        is_unexplained = set(shown) == {UnexplainedDistortion} or (misfit and not shown)
        # Nothing is blamed until every explanation has been tried.
        if is_unexplained and not (is_check and misfit < _BEARABLE_MISFIT):
            wanted += [*PER_COIL, *PER_SHOT, Movement]
    return [kind for kind in dict.fromkeys(wanted) if kind not in kinds]


def _scatter(fit: Fit, kind: type[ScannerEffect]) -> float:
    effect = fit.effect(kind)
    if not (isinstance(effect, Scatter) and fit.has_fitted(kind) and fit.evidence(kind).log_factor > _INDICATED):
        return 0.0
    return effect.deviation(fit.outcome(effect))
