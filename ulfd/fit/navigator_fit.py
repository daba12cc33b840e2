"""What a scan's navigators say of the steady fields in the object.

With the gradients off, each channel records the mean Larmor frequency of the spins that lie near it. An uneven B0 or
trapped flux therefore makes the channels' phases drift apart along the readout. One navigator shows such a field
better than hundreds of lines, in which it only changes the profiles a little.

All else that a navigator depends on is left free: its strength, phase, mean frequency and decay, each channel's gain, a
smooth unevenness of T2, and a field that is linear in position. That last one may differ from the lines' own, as the
gradient amplifiers are idle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ulfd.fit.effect import Effect, Estimate
from ulfd.fit.inference import Inference
from ulfd.fit.problem import Problem
from ulfd.fit.slices import Slices, taper
from ulfd.model import allowances
from ulfd.model.harmonics import harmonic_tables
from ulfd.model.polynomial import monomials
from ulfd.sensors.outside import distant_patterns
from ulfd.signal.fourier import cycles

# Filters and the undoing of delays spoil the ends of a readout, so only this share of it has its full weight.
_SOUND_SAMPLES = 0.7
# The navigators are used only if so many numbers are left to tell their noise by, once all the unknowns are fitted.
_FEWEST_SPARE = 40
# The navigators' own smooth field is found in at most so many steps. They end at this change, in voxels.
_MOST_STEPS, _SETTLED = 6, 0.02
# In cycles over the field of view: the shifts of the echo along the readout that are tried first.
_WINDINGS = np.linspace(-2, 2, 17)
# A radian of phase is not worth fitting if it changes the navigators' pattern by under about 3 %.
_PHASE_RIDGE = 1e-3
_NUDGE = 1e-6


@dataclass(frozen=True)
class PooledNavigators:
    """All that the C whitened channels of a scan's navigators say of their differences in frequency.

    pattern: (C,), the channels' shares of the signal, with unit length
    drifts:  (C,), the change of each share along the readout, as a sum over the samples with the `weights` (read,).
             Its noise has unit variance
    """

    pattern: np.ndarray
    drifts: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, shots: np.ndarray) -> Self:
        """Pool whitened `shots` (N, C, read). Each may have a course in time of its own."""
        pattern = np.linalg.eigh(np.tensordot(shots, shots.conj(), ([0, 2], [0, 2])))[1][:, -1]
        courses = pattern.conj() @ shots
        rest = shots - pattern[:, None] * courses[:, None]
        # A burst or a flux jump makes one navigator noisier than the others.
        levels = np.mean(np.abs(rest) ** 2, axis=(1, 2))
        variances = np.maximum(levels / np.median(levels), 1)[:, None]
        times = cycles(shots.shape[2]) / shots.shape[2]
        window, powers = taper(2 * np.abs(times), _SOUND_SAMPLES), np.sum(np.abs(courses) ** 2 / variances, axis=0)
        lever = window * (times - np.average(times, weights=window * powers))
        lever /= np.sqrt(powers @ lever**2)
        return cls(pattern, np.einsum("nct,nt->c", rest, courses.conj() * lever / variances), powers * lever)


class NavigatorFit:
    """The navigators, compared with what the magnetisation and the fields of solved `slices` predict.

    points:   (N, 3), where the magnetisation is
    residual: (R,), what the slices' fields leave unexplained, as real numbers with independent noise of unit variance
    """

    def __init__(self, slices: Slices, navigators: np.ndarray) -> None:
        problem, fields = slices.model.problem, slices.encoding.fields
        self._pooled = PooledNavigators.of(problem.noise.of_navigators(navigators))
        self._times = cycles(navigators.shape[2]) / navigators.shape[2]
        self.points = np.vstack([fit.points for fit in slices.fits])
        given = fields.off_resonance(self.points)
        terms = monomials((self.points - self.points.mean(axis=0)) @ fields.frame.T / (2 * self.points.std()), 3)
        along_readout = (self.points - fields.isocentre) @ np.linalg.inv(fields.voxel_axes)[0] / fields.matrix[0]
        flux = _flux_at_echo(slices, self.points, given)
        self._flux, mismatch = _rephased(flux, self._pooled.pattern, along_readout, terms[:, 1:10])

        harmonics = terms @ harmonic_tables()[:, 2].T
        smooth = np.hstack([terms[:, 1:4], harmonics / np.abs(harmonics).max(axis=0)])
        own, residual, by_smooth, free = self._own_field(given, smooth, _room_drifts(problem, self._pooled), terms)

        # What even that field leaves, beyond chance, counts as more noise.
        spare = max(len(residual) - free.shape[1] - len(own), 1)
        excess = float(np.sum((residual - by_smooth @ own) ** 2)) / spare - 1 - 2 * np.sqrt(2 / spare)
        variance = 1 + allowances.NAVIGATOR_COHERENCE * max(excess, 0.0)
        self.is_usable = spare >= _FEWEST_SPARE and mismatch < allowances.NAVIGATOR_PATTERN
        uneven = given + smooth @ own
        uneven -= terms[:, :4] @ np.linalg.lstsq(terms[:, :4], uneven)[0]
        voxel = np.linalg.norm(fields.voxel_axes[:, 0])
        doubt = np.hypot(allowances.NAVIGATOR_FIELD / voxel, allowances.NAVIGATOR_FIELD_SHARE * uneven.std())
        self._whitening = _whitening(np.hstack([free, by_smooth[:, :3]]), by_smooth[:, 3:] * doubt, variance)
        self.residual = self._whitening @ residual

    @classmethod
    def of(cls, slices: Slices) -> Self | None:
        """The fit, or None if the scan has no navigators that could show its fields."""
        navigators = slices.model.problem.navigators
        if navigators is None or slices.encoding.mapping.model != "physical":
            return None
        # Under a chirp, a delay that is still being fitted gives its channel another frequency.
        if np.any(slices.encoding.array.delays != slices.model.problem.array.delays):
            return None
        navigators = navigators[np.isfinite(navigators).all(axis=(1, 2)) & navigators.any(axis=(1, 2))]
        fit = cls(slices, navigators) if len(navigators) else None
        return fit if fit and fit.is_usable else None

    def _own_field(
        self, given: np.ndarray, smooth: np.ndarray, of_room: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Linearise the drifts about the navigators' own field, because phases are not linear in a strong one.

        That field is the `given` frequencies (N,) plus a sum of the `smooth` ones (N, K). It returns that sum's weights
        (K,), what the given frequencies leave of the drifts (2C,), the drifts' slopes by the weights (2C, K), and the
        orthonormal drifts (2C, any) that say nothing of the fields, which are taken out of both.
        """
        own = np.zeros(smooth.shape[1])
        for _ in range(_MOST_STEPS):
            misfit, self._slopes = self._linearised(given + smooth @ own)
            # A decay is an imaginary frequency.
            free = np.linalg.qr(np.hstack([of_room, self._sensed(1j * terms[:, 1:])]))[0]
            by_smooth, misfit = (each - free @ (free.T @ each) for each in (self._sensed(smooth), misfit))
            residual = misfit + by_smooth @ own
            step = np.linalg.solve(by_smooth.T @ by_smooth + np.eye(len(own)), by_smooth.T @ residual) - own
            own += step
            if np.abs(smooth @ step).max() < _SETTLED:
                break
        return own, residual, by_smooth, free

    def _linearised(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What these `frequencies` (N,) leave of the drifts (2C,), and the drifts' slopes (C, N) by each of them."""
        pooled, phases = self._pooled, (-2 * np.pi * np.outer(frequencies, self._times)).astype(np.float32)
        waves = np.cos(phases) + 1j * np.sin(phases)
        signal = self._flux @ waves
        # The course in time that all the channels share is free, so it is divided out.
        course = pooled.pattern.conj() @ signal
        inverse = course.conj() / (np.abs(course) ** 2 + 1e-3 * np.abs(course).max() ** 2)
        turning = (-2j * np.pi * self._times * pooled.weights * inverse).astype(np.complex64)
        slopes = self._flux * (waves @ turning)
        slopes -= (signal * (turning * inverse)) @ waves.T * (pooled.pattern.conj() @ self._flux)
        return _real(pooled.drifts - signal @ (pooled.weights * inverse)), slopes

    def _sensed(self, frequencies: np.ndarray) -> np.ndarray:
        return _real(self._slopes @ frequencies.astype(np.complex64))

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """What each pattern of `frequencies` (N, any), in voxels along the readout, would add to the `residual`."""
        return self._whitening @ self._sensed(frequencies)

    def added_to(self, inference: Inference, effects: Sequence[Effect], estimate: Estimate) -> Inference:
        """The lines' `inference` with the navigators' evidence too. The slices were solved at this `estimate`."""
        quadratic = inference.quadratic
        steady = [effect for effect in quadratic.effects if effect.changes_b0]
        others = [effect for effect in effects if not effect.changes_coils]

        def frequencies(effect: Effect, step: np.ndarray) -> np.ndarray:
            return estimate.stepped(effect, step).encoding(others).fields.off_resonance(self.points)

        before = frequencies(steady[0], np.zeros(steady[0].size))
        changes = [frequencies(effect, step) - before for effect in steady for step in _NUDGE * np.eye(effect.size)]
        rows = np.zeros((len(self.residual), len(inference.score)))
        rows[:, quadratic.index(*steady)] = self.response(np.transpose(changes) / _NUDGE)
        values, curvature = np.concatenate([estimate.of(effect) for effect in quadratic.effects]), rows.T @ rows
        sums = {name: getattr(quadratic, name) + curvature for name in ("slope", "variance", "noise")}
        return Inference(replace(quadratic, **sums), inference.score + rows.T @ self.residual + curvature @ values)


def _room_drifts(problem: Problem, pooled: PooledNavigators) -> np.ndarray:
    """The drifts (2C, any) of a factor that all channels share, and those of a tone near the Larmor frequency."""
    room = [distant_patterns(problem.array), *([] if problem.noise.tones is None else [problem.noise.tones])]
    patterns = np.column_stack([pooled.pattern, problem.noise.of_navigators(np.hstack(room))])
    return np.hstack([_real(patterns), _real(1j * patterns)])


def _flux_at_echo(slices: Slices, points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The whitened flux (C, N) that each of the slices' `points` gives at the centre of a navigator's echo."""
    # Unfiltered, the magnetisation has just the smooth moments that the lines measured. A filter would change them.
    contents = np.concatenate([fit.amplitude / fit.norm for fit in slices.fits])
    contents *= np.exp(-2j * np.pi * slices.encoding.fields.dephasing_time * frequencies)
    return slices.model.problem.noise.of_navigators(slices.encoding.without_gradients().profiles(points)) * contents


def _rephased(
    flux: np.ndarray, pattern: np.ndarray, along_readout: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, float]:
    """The points' `flux` (C, N) under the smooth phase that best gives the navigators' `pattern`, and what that misses.

    A read gradient that lags, or comes late, winds the phase that the lines show, and a navigator has none of that.
    The points lie `along_readout` (N,) in fields of view, and the phase is a sum of the `terms` (N, any).
    """

    def missed(sums: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(1 - np.abs(pattern.conj() @ sums / np.linalg.norm(sums, axis=0)) ** 2, 0))

    windings = np.exp(2j * np.pi * np.outer(along_readout, _WINDINGS)).astype(np.complex64)
    factors = windings[:, np.argmin(missed(flux @ windings))]
    terms = np.column_stack([np.ones(len(terms)), terms]).astype(np.float32)
    for _ in range(_MOST_STEPS):
        sums = flux @ (factors[:, None] * terms)
        sums /= np.vdot(pattern, sums[:, 0])
        sums = _real((sums - np.outer(pattern, pattern.conj() @ sums)) * np.where(np.arange(terms.shape[1]), 1j, 1))
        normal = sums[:, 1:].T @ sums[:, 1:] + _PHASE_RIDGE * np.eye(terms.shape[1] - 1)
        phases = terms[:, 1:] @ np.linalg.solve(normal, sums[:, 1:].T @ sums[:, 0])
        factors = factors * np.exp(-1j * phases).astype(np.complex64)
    return flux * factors, float(missed(flux @ factors))


def _real(values: np.ndarray) -> np.ndarray:
    """The real parts above the imaginary ones, scaled so that complex noise of unit variance stays so."""
    return np.sqrt(2) * np.concatenate([values.real, values.imag]).astype(float)


def _whitening(free: np.ndarray, doubts: np.ndarray, variance: float) -> np.ndarray:
    """The matrix that takes out the `free` patterns, and whitens noise of this `variance` plus the `doubts`.

    Each column of the doubts is one standard deviation of an independent error.
    """
    free = np.linalg.qr(free)[0]
    axes, sizes, _ = np.linalg.svd(doubts - free @ (free.T @ doubts), full_matrices=False)
    shrinking = (axes * (1 - (1 + sizes**2 / variance) ** -0.5)) @ axes.T
    return (np.eye(len(free)) - free @ free.T - shrinking) / np.sqrt(variance)
