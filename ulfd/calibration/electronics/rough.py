"""Measuring each channel's gain, sign, phase and delay roughly, with no guess at any of them.

Electronics are *raw* until they have been commissioned. Their phases then say nothing of the geometry, so:

1. The magnitudes of the channels' images give a mapping, and the axis of B0.
2. For each sign of B0, the channels' gains and the voxels' magnetisation are fitted in turn. The phase of a profile
   winds across the object, and the other way if B0 is reversed, which no gain or delay can make up for.
3. A coarse fit moves the geometry, the gains and the delays together.
4. Every channel is compared with the signal that this fit predicts for it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ulfd.calibration import verdict
from ulfd.calibration.channels import DEAD_GAIN, UNLIKE_GAIN, ChannelFault
from ulfd.calibration.concomitant_check import physical_start
from ulfd.calibration.electronics.comparison import ElectronicsComparison, best_delays
from ulfd.calibration.first_guess import Guess, bright_voxels, guess_from_magnitudes, leading_channels, room_share
from ulfd.calibration.gain_scatter import GainScatter, usual_gains
from ulfd.fit.effect import Estimate
from ulfd.fit.effects.base import COMMISSION, FitContext
from ulfd.fit.effects.catalogue import PER_SHOT, Kinds, effects_for
from ulfd.fit.effects.channels import UNKNOWN_GAIN, Delays, Gains
from ulfd.fit.effects.distortion import Distortion
from ulfd.fit.effects.fields import ConcomitantFields, EncodingTime, GradientEchoFields
from ulfd.fit.effects.pose import FieldDirection, Pose
from ulfd.fit.effects.relaxation import Relaxation
from ulfd.fit.grid import COARSE, survey_detail
from ulfd.fit.outline import find_outline
from ulfd.fit.problem import NoSolution, Problem
from ulfd.fit.result import Fit
from ulfd.fit.slices import lines_used
from ulfd.fit.solver import solve
from ulfd.model.encoding import Encoding
from ulfd.model.mapping import ModelChoice
from ulfd.model.polynomial import PolynomialMapping
from ulfd.model.scanner import Scanner
from ulfd.sensors.array import SensorArray
from ulfd.sensors.uncertainty import CoilUncertainty
from ulfd.signal.delays import phase_per_delay
from ulfd.signal.sequence import StatedSequence

# Stands in for a dwell time that a scan does not state, in seconds, so that its delays can at least be seen.
_ANY_DWELL = 1e-3
# Gains and magnetisation have settled after half as many turns in simulated scans.
_TURNS = 20
# One sign of B0 is ruled out if it leaves this many times as much of the signal's energy unexplained as the other.
_RULED_OUT = 1.5
# A start that leaves this share is not worth a fit. A weak scan leaves 0.2, and shuffled channels leave 0.66.
_HOPELESS = 0.55
# The coarse fit leaves under 5 % of a sound scan's amplitude unexplained, and over 20 % under a wrong geometry.
_MOST_MISFIT = 0.12
# With more noise than this in a typical channel's gain, the noise itself would pass for raw electronics.
_MOST_GAIN_ERROR = 0.07
# In dwell times, rms. Misplaced coils mimic delays of up to half of this.
_PLAIN_DELAY = 0.04
# A calibration's own fit starts from equal gains and no delays. It gets there from this scatter of the gains, and from
# delays of this many dwell times rms, with room to spare in simulation.
_WIDEST_FITTED, _LONGEST_FITTED = 0.45, 0.06

_AFFINE: Kinds = (Pose, FieldDirection, Distortion, ConcomitantFields, GradientEchoFields, Gains, Delays, *PER_SHOT)
_PHYSICAL: Kinds = (Pose, FieldDirection, EncodingTime, Relaxation, Gains, Delays, *PER_SHOT)


@dataclass(frozen=True)
class RoughElectronics:
    """What the electronics do beyond what an array states. The gains are good to some percent.

    array:  the channels that work, as the array states them, and `faults` those that do not
    gains:  (C,), their complex factors. The usual one of the leading kind of coil is 1
    delays: (C,), how late they are, in dwell times. The mean is 0. `delay_scatter` is their standard deviation
            beyond the noise, among the leading channels, which show them best
    guess:  the geometry that goes with these
    """

    array: SensorArray
    faults: list[ChannelFault]
    gains: np.ndarray
    delays: np.ndarray
    delay_scatter: float
    guess: Guess

    @cached_property
    def scatter(self) -> GainScatter:
        """How the gains lie about the usual one of their kind."""
        return GainScatter.of(self.array, self.gains)

    @property
    def outliers(self) -> np.ndarray:
        """(C,): whether each channel's gain is far from those of the others, however much these scatter."""
        ratios = self.scatter.ratios
        return self.scatter.stand_out(ratios) & (np.abs(ratios - 1) > 2 * UNLIKE_GAIN)

    @property
    def has_delays(self) -> bool:
        """Whether the delays are beyond doubt. Smaller ones take a fine fit to tell from flaws of the coils."""
        return self.delay_scatter > _PLAIN_DELAY

    @property
    def is_raw(self) -> bool:
        """Whether the channels as a whole differ by more than flaws of the coils could mimic."""
        return (
            self.scatter.width > UNLIKE_GAIN / 2 or self.has_delays or self.outliers.mean() > verdict.MOST_BAD_CHANNELS
        )

    def obstacle(self, dwell: float | None) -> str | None:
        """Why a calibration cannot fit these electronics beside the geometry, if it cannot. `dwell` is in seconds."""
        scatter, delay = self.scatter, self.delay_scatter
        if (
            scatter.width < _WIDEST_FITTED
            and self.outliers.mean() <= verdict.MOST_BAD_CHANNELS
            and delay < (_LONGEST_FITTED if dwell else _PLAIN_DELAY)
        ):
            return None
        length = f"{delay * dwell * 1e6:.0f} µs" if dwell else f"{delay:.2f} samples"
        delays = f" Their delays scatter by {length}." if self.has_delays else ""
        return (
            f"The channels' electronics are raw. Their gains scatter by {scatter.size:.0%}. Their phases "
            f"{scatter.phases_in_words()}.{delays} With that allowed for, the scan agrees with the array. {COMMISSION}"
        )


def measure_electronics(problem: Problem) -> RoughElectronics | None:
    """The gains and delays under which the scan agrees with its array. It is None if no such ones can be found."""
    if not problem.scan.sequence.dwell:
        sequence = replace(problem.scan.sequence, larmor=None, dwell=_ANY_DWELL)
        problem = replace(problem, scan=replace(problem.scan, sequence=sequence))
    # A fit that diverges ends in NaNs or in a singular matrix.
    with suppress(NoSolution, ValueError):
        if fit := _first_fit(problem.take(leading_channels(problem.array))):
            return _compared(problem, _second_fit(problem, fit))
    return None


def with_unknown_electronics(
    array: SensorArray, sequence: StatedSequence, gains: np.ndarray, delays: np.ndarray
) -> SensorArray:
    """The array with further `gains` (C,) and `delays` (C,) in dwell times, and with no trust in any of its gains."""
    seconds = delays * (sequence.dwell or 0)
    if seconds.any():
        # The gains were seen at the scan's Larmor frequency, which need not be the one that the array states them for.
        gains = gains * np.exp(-1j * seconds * phase_per_delay(array, sequence, 1))
    array = array.with_electronics(array.gains * gains, array.delays + seconds)
    stated = (sensor.uncertainty or array.uncertainty for sensor in array.sensors)
    loose = (CoilUncertainty(each.offset, each.tilt, UNKNOWN_GAIN) for each in stated)
    return array.with_sensors(replace(s, uncertainty=u) for s, u in zip(array.sensors, loose, strict=True))


def has_unknown_gains(array: SensorArray) -> bool:
    """Whether none of the array's gains is trusted, as after `with_unknown_electronics`."""
    return all(sensor.uncertainty and sensor.uncertainty.gain >= UNKNOWN_GAIN for sensor in array.sensors)


def _first_fit(problem: Problem) -> Fit | None:
    """An affine fit with free gains and delays. It is None if no object shows, or if the sign of B0 does not."""
    if not (guess := guess_from_magnitudes(problem)):
        return None
    (mapping, axis), (q, values) = guess, bright_voxels(problem)
    nominal = [Encoding(Scanner.nominal(problem.scan.matrix, mapping, sign * axis, problem.array)) for sign in (1, -1)]
    starts = [_in_step(problem, encoding, q, values) for encoding in nominal]
    least, fits = min(unexplained for unexplained, _ in starts), []
    for unexplained, (usable, encoding) in starts:
        if unexplained < min(_RULED_OUT * least, _HOPELESS):
            is_folded = usable.scan.is_undersampled or find_outline(usable, encoding).overhangs
            with suppress(NoSolution, ValueError):
                fits.append(_fitted(replace(usable, is_folded=is_folded), encoding, _AFFINE))
    fits.sort(key=lambda fit: verdict.Residual.of(fit).misfit)
    misfits = [verdict.Residual.of(fit).misfit for fit in fits]
    return fits[0] if len(fits) == 1 or (fits and misfits[1] ** 2 > _RULED_OUT * misfits[0] ** 2) else None


def _in_step(
    problem: Problem, encoding: Encoding, q: np.ndarray, values: np.ndarray
) -> tuple[float, tuple[Problem, Encoding]]:
    """Fit gains, delays and magnetisation in turn to the `values` (C, N) of the voxels q, with the geometry held.

    It returns the share of the energy that is left, and the channels that follow their profiles, with what was found.
    """
    profiles = encoding.profiles(encoding.mapping.to_array(q)).astype(complex)
    # Deep voxels are faint, but they alone tie the phases on one side of the helmet to those on the other.
    room = room_share(problem, values)
    profiles, recorded = (
        profiles / np.linalg.norm(profiles, axis=0),
        values / np.linalg.norm(values - room @ values, axis=0),
    )
    values = recorded - room @ recorded
    places, products = (q[:, 0] - problem.scan.centre[0]) / problem.scan.matrix[0], values * profiles.conj()
    # Delays do least to the middle of the readout.
    near_middle = np.exp(-((places / 0.15) ** 2))
    phases = np.linalg.svd(products / (np.sqrt(np.abs(products)) + 1e-30) * near_middle, full_matrices=False)[0][:, 0]
    factors = np.exp(1j * np.angle(phases))[:, None]
    for _ in range(_TURNS):
        contents = np.sum(products * factors.conj(), axis=0) / np.sum(np.abs(profiles * factors) ** 2, axis=0)
        energies = np.abs(profiles) ** 2 @ np.abs(contents) ** 2
        overlaps, delays = best_delays(products * contents.conj(), places)
        gains = overlaps / energies
        # A delay that all share is the magnetisation's, and must not carry the others out of the range that is tried.
        contents, delays = contents * np.exp(2j * np.pi * np.median(delays) * places), delays - np.median(delays)
        factors = gains[:, None] * np.exp(2j * np.pi * np.outer(delays, places))
        values = recorded - room @ (recorded - factors * profiles * contents)
        products = values * profiles.conj()
    explained, measured = np.abs(overlaps) ** 2 / energies, np.sum(np.abs(values) ** 2, axis=1)
    gains /= np.median(np.abs(gains))
    usable = np.flatnonzero((explained > measured / 3) & (np.abs(gains) > DEAD_GAIN))
    if len(usable) < verdict.FEWEST_CHANNELS:
        return np.inf, (problem, encoding)
    start = _starting_from(problem.take(usable), encoding, gains[usable], delays[usable])
    return float(1 - explained.sum() / measured.sum()), start


def _starting_from(
    problem: Problem, encoding: Encoding, gains: np.ndarray, delays: np.ndarray
) -> tuple[Problem, Encoding]:
    """The problem, and an encoding whose channels have these further `gains` and `delays`, none of them trusted."""
    array = with_unknown_electronics(problem.array, problem.scan.sequence, gains, delays)
    return problem, encoding.with_scanner(array=array, gains=np.ones(len(array), complex))


def _fitted(problem: Problem, start: Encoding, kinds: Kinds) -> Fit:
    detail = COARSE if kinds is _AFFINE else survey_detail(start.fields)
    model: ModelChoice = "affine" if kinds is _AFFINE else "auto"
    start = start.with_state(line_factors=None)
    context = FitContext(start, problem.scan, lines_used(problem.scan, start, detail), model, b0_is_given=False)
    return solve(problem, effects_for(context, kinds), Estimate(start), detail)


def _second_fit(problem: Problem, first: Fit) -> Fit:
    """Without the sick channels, and with any concomitant fields, whose tilt of the spins would pass for delays."""
    leading, encoding, kinds = problem.take(leading_channels(problem.array)), first.encoding, _AFFINE
    comparison = ElectronicsComparison(leading, first)
    # A wrongly stated echo is for the calibration to report.
    with suppress(NoSolution):
        if start := physical_start(first, encoding.fields, is_last_look=True):
            encoding, kinds = encoding.with_scanner(mapping=start.mapping, frame=start.mapping.frame), _PHYSICAL
    kept = comparison.working
    usable = replace(leading.take(kept), is_folded=first.problem.is_folded)
    return _fitted(*_starting_from(usable, encoding, comparison.gains[kept], comparison.delays[kept]), kinds)


def _compared(problem: Problem, fit: Fit) -> RoughElectronics | None:
    """Every channel's electronics under this fit, unless the fit or the signal is too poor to trust them."""
    comparison, mapping, q = ElectronicsComparison(problem, fit), fit.encoding.mapping, fit.model.body_voxels
    kept = comparison.working
    if (
        verdict.Residual.of(fit).misfit > _MOST_MISFIT
        or verdict.implausible_geometry(mapping, problem.scan, q[::50])
        or not np.median(comparison.gain_errors) < _MOST_GAIN_ERROR
    ):
        return None
    array, gains, delays = problem.array.take(kept), comparison.gains[kept], comparison.delays[kept]
    guess = PolynomialMapping.through("affine", q, mapping.to_array(q)), fit.encoding.scanner.frame[2]
    leading = leading_channels(array)
    usual = usual_gains(array, gains)[leading[0]]
    scatter = np.sqrt(max(np.var(delays[leading]) - np.mean(comparison.delay_errors[kept][leading] ** 2), 0))
    return RoughElectronics(array, comparison.faults, gains / usual, delays - delays.mean(), float(scatter), guess)
