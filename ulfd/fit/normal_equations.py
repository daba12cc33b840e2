"""The score and curvature of the slice model, for many changes of the signal at once.

The residual is tested against derivatives made from a *smoothed* magnetisation. That keeps the noise of
the poorly seen part of m, and the readout's ringing, from biasing the score. The price is that the
score's slope and its variance are two matrices, not one.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ulfd.fit.changes import Change, LineChange, PointChange, ReadoutChange, SignalChange
from ulfd.fit.products import LineRows, SignalRows, SliceProducts
from ulfd.fit.readout_changes import Patterns, changed_patterns
from ulfd.fit.slices import SMOOTHED_NOISE, SliceFit, Slices, damp_ringing, smooth_across_slices
from ulfd.model.polynomial import monomials, scaled_voxels
from ulfd.parallel import thread_count, thread_map
from ulfd.triangular import from_lower


@dataclass(frozen=True)
class Curvature:
    """A change of the weights lowers the score by `slope @ change`. Noise gives the score the covariance `variance`."""

    slope: np.ndarray
    variance: np.ndarray


class NormalEquations:
    """The score and curvature of solved `slices`, for the shifts and tilts of the spins and for any other `changes`.

    The changes' complex weights stand one after another in a vector, and `index` says where those of each change are.
    """

    def __init__(self, slices: Slices, changes: Iterable[Change]) -> None:
        model, fits = self._model, self._fits = slices.model, slices.fits
        changes, self._residuals = list(dict.fromkeys(changes)), slices.residuals
        signals = (change for change in changes if isinstance(change, SignalChange))
        self._signals = sorted(signals, key=lambda change: change.groups is not None)
        self._lines = [change for change in changes if isinstance(change, LineChange)]
        self._slices, self._readouts = slices, [change for change in changes if isinstance(change, ReadoutChange)]
        terms = self._terms(np.zeros((1, 3))).size
        sizes: dict[Change, int] = {PointChange.SHIFT: 3 * terms, PointChange.TILT: terms}
        sizes |= dict.fromkeys(self._readouts, 1) | {change: change.size for change in self._signals}
        sizes |= {change: len(model.cycles if change.shares is None else change.shares) for change in self._lines}
        ends = np.cumsum(list(sizes.values()))
        self.index = {change: np.arange(end - sizes[change], end) for change, end in zip(sizes, ends, strict=True)}

        smooth, noise = slices.smooth_amplitude(model.band(margin=5, flat=0.6))
        # Where there is only noise, testing against it would add variance and no information.
        power = ndimage.gaussian_filter(np.abs(smooth) ** 2, (1.5, 0.7, 0.7))
        wiener = np.clip(1 - noise / (power + 1e-30), 0, 1)
        self._smooth = model.grid.by_slice((smooth * wiener).astype(np.complex64))
        # Damping the residual in the score acts on the curvature like damping the magnetisation.
        self._damped = damp_ringing(self._smooth)
        self._wiener, self._unfiltered, self._noise = map(model.grid.by_slice, (wiener, smooth, noise))
        self._fitted = model.grid.by_slice(slices.volume([fit.amplitude for fit in fits]))
        self._objects = {change: self._changed_objects(change, slices) for change in self._lines}

    def score(self) -> np.ndarray:
        """For each weight, the overlap of the residual with the change of the signal that it makes."""
        residuals = damp_ringing(self._residuals)
        mixed = changed_patterns(self._slices, self._readouts, self._smooth, is_test=True)
        parts = thread_map(lambda fit: self._slice_score(fit, residuals[fit.index], mixed), self._fits)
        return np.sum(parts, axis=0, dtype=complex)

    def curvature(self) -> Curvature:
        """The overlaps of the changes with each other, less what a change of the magnetisation could mimic."""
        # Mains lines and the demodulator's edges raise the noise of single slices.
        noise = np.mean(np.abs(smooth_across_slices(self._residuals)) ** 2, axis=(1, 2)) / SMOOTHED_NOISE
        stride = max(len(self._fits) // self._model.detail.curvature_slices, 1)
        fits = self._fits[(len(self._fits) - 1) % stride // 2 :: stride]
        size = sum(map(len, self.index.values()))
        (slope, variance), leverages = np.zeros((2, size, size), complex), []
        mixed = (
            changed_patterns(self._slices, self._readouts, self._damped, is_test=True),
            changed_patterns(self._slices, self._readouts, self._fitted, is_test=False),
        )
        # A few slices at a time, because with every coil's place among the changes the matrices are large.
        for first in range(0, len(fits), batch := 2 * thread_count()):
            some = fits[first : first + batch]
            for fit, parts in zip(some, thread_map(lambda fit: self._slice_curvature(fit, mixed), some), strict=True):
                slope += parts[0]
                variance += np.float32(max(noise[fit.index : fit.index + stride].mean(), 1)) * parts[1]
                leverages.append(parts[2])
        # The noise that is left in the smooth m would pass for curvature, and make the errors look too small.
        where = np.concatenate([fit.index * self._smooth.shape[1] + fit.support for fit in fits])
        leverage = np.concatenate(leverages) * self._wiener.ravel()[where]
        powers = np.abs(self._unfiltered.ravel()[where]) ** 2
        signal_share = max(1 - leverage @ self._noise.ravel()[where] / (leverage @ powers), 0.3)
        return Curvature(stride * signal_share * slope, stride * from_lower(variance))

    def _terms(self, q: np.ndarray) -> np.ndarray:
        return monomials(scaled_voxels(q, self._model.problem.scan.matrix), self._model.detail.degree).astype(
            np.float32
        )

    def _waves(self, change: SignalChange, fit: SliceFit) -> np.ndarray:
        return fit.waves if change.phases is None else change.phases(self._model, fit) * fit.waves * np.complex64(-1j)

    def _slice_score(self, fit: SliceFit, residual: np.ndarray, mixed: Patterns) -> np.ndarray:
        smooth = self._smooth[fit.index, fit.support]
        images = residual @ fit.waves.conj().T
        # Damping has put back a little of what m can explain, which must not count as evidence.
        explained = np.sum(fit.unit.conj() * images, axis=0)
        images, weights = fit.whitener.adjoint(images - fit.unit * explained).conj(), smooth / fit.norm
        pulls = np.array([np.sum(change * images, axis=0) for change in (*fit.seen.gradient, fit.seen.axial)])
        score = [((pulls * weights) @ self._terms(self._model.voxels[fit.index, fit.support])).ravel()]
        if self._lines or any(change.phases for change in self._signals):
            amplitude = linalg.cho_solve((fit.factor, True), explained, check_finite=False)
            residual = residual - (fit.unit * amplitude) @ fit.waves
        score += [np.sum(mixed[readout][fit.index] * images).reshape(1) for readout in self._readouts]
        for change in self._signals:
            by_channel = (change.profiles(self._model, fit) * self._tested(change, fit, images, residual)) @ weights
            score.append(change.summed(by_channel[None, :, None]).ravel())
        for line_change in self._lines:
            by_line = np.sum(self._line_rows(fit, self._objects[line_change][:1])[0] * residual.conj(), axis=0)
            score.append(by_line if line_change.shares is None else line_change.shares @ by_line)
        return np.concatenate(score).conj()

    def _tested(self, change: SignalChange, fit: SliceFit, images: np.ndarray, residual: np.ndarray) -> np.ndarray:
        if change.phases is None:
            return images
        return fit.whitener.adjoint(residual).conj() @ self._waves(change, fit).T

    def _slice_curvature(self, fit: SliceFit, mixed: tuple[Patterns, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope, the lower triangle of the variance, and how much each point's profile turns with a shift."""
        amplitudes = np.array([self._damped[fit.index, fit.support], fit.amplitude])
        signals = []
        for readout in self._readouts:
            pattern = np.array([each[readout][fit.index] for each in mixed])
            signals.append(SignalRows(SignalChange(), pattern @ fit.waves, pattern))
        for change in self._signals:
            pattern = change.profiles(self._model, fit) * (amplitudes / fit.norm)[:, None]
            signals.append(SignalRows(change, pattern @ self._waves(change, fit), None if change.phases else pattern))
        lines = [LineRows(self._line_rows(fit, self._objects[change][1:]), change.shares) for change in self._lines]
        products = SliceProducts(fit, amplitudes, self._terms(self._model.voxels[fit.index, fit.support]))
        variance, slope = products.curvature(signals, lines)
        return slope, variance, products.leverage

    def _line_rows(self, fit: SliceFit, amplitudes: np.ndarray) -> np.ndarray:
        """(N, C, K): the whitened signal of N sets of amplitudes on the model's grid."""
        return (fit.unit * amplitudes[:, fit.index, fit.support][:, None]) @ fit.waves

    def _changed_objects(self, change: LineChange, slices: Slices) -> np.ndarray:
        """(3, slice, points): what the change makes of the smooth, the damped and the fitted amplitudes."""
        grid, amplitudes = self._model.grid, np.array([self._smooth, self._damped, self._fitted])
        if change.of_object is None:
            return amplitudes
        norm = slices.volume([fit.norm for fit in slices.fits])
        inverse = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0)
        changed = [change.of_object(grid.as_volume(each) * inverse, grid) * norm for each in amplitudes]
        return np.array([grid.by_slice(each) for each in changed], np.complex64)
