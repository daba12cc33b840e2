"""The score and curvature of the slice model, for many changes of the signal at once.

The residual is tested against derivatives made from a *smoothed* magnetisation. That keeps the noise of
the poorly seen part of m, and the readout's ringing, from biasing the score. The price is that the
score's slope and its variance are two matrices, not one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ulfd.calibration.fit.changes import Change, PointChange, SignalChange
from ulfd.calibration.fit.slices import SMOOTHED_NOISE, SliceFit, Slices, damp_ringing, smooth_across_slices
from ulfd.encoding.polynomial import monomials, scaled_voxels
from ulfd.imaging.fourier import to_image, to_kspace
from ulfd.parallel import thread_count, thread_map


@dataclass(frozen=True)
class Curvature:
    """The score falls by `slope @ change`, and has covariance `variance`."""

    slope: np.ndarray
    variance: np.ndarray


class NormalEquations:
    """At one solved geometry, for the point changes and then for `changes`. `index` locates their weights."""

    def __init__(self, slices: Slices, changes: Sequence[SignalChange]) -> None:
        model, fits = self._model, self._fits = slices.model, slices.fits
        self._changes, self._residuals = changes, slices.residuals
        terms, channels = self._terms(np.zeros((1, 3))).size, len(model.problem.array)
        sizes: dict[Change, int] = {PointChange.SHIFT: 3 * terms, PointChange.TILT: terms}
        sizes |= {change: channels if change.per_channel else 1 for change in changes}
        ends = np.cumsum(list(sizes.values()))
        self.index = {change: np.arange(end - sizes[change], end) for change, end in zip(sizes, ends, strict=True)}

        band = model.band(margin=5, flat=0.6)
        smooth = to_image(to_kspace(slices.volume([fit.plain for fit in fits])) * band)
        # Where there is only noise, testing against it would add variance and no information.
        noise = np.mean(band**2 * model.line_noise())
        power = ndimage.gaussian_filter(np.abs(smooth) ** 2, (1.5, 0.7, 0.7))
        wiener = np.clip(1 - noise / (power + 1e-30), 0, 1)
        self._smooth = (smooth * wiener).astype(np.complex64).reshape(len(smooth), -1)
        # Damping the residual in the score acts on the curvature like damping the magnetisation.
        self._damped = damp_ringing(self._smooth)
        self._wiener, self._unfiltered, self._noise = (
            wiener.reshape(len(smooth), -1),
            smooth.reshape(len(smooth), -1),
            noise,
        )

    def score(self) -> np.ndarray:
        residuals = damp_ringing(self._residuals)
        parts = thread_map(lambda fit: self._slice_score(fit, residuals[fit.index]), self._fits)
        return np.sum(parts, axis=0, dtype=complex)

    def curvature(self) -> Curvature:
        # Mains lines and the demodulator's edges raise the noise of single slices.
        noise = np.mean(np.abs(smooth_across_slices(self._residuals)) ** 2, axis=(1, 2)) / SMOOTHED_NOISE
        stride = max(len(self._fits) // self._model.detail.curvature_slices, 1)
        fits = self._fits[(len(self._fits) - 1) % stride // 2 :: stride]
        slope, variance, leverages = 0j, 0j, []
        # A few slices at a time, because with every coil's place among the changes the matrices are large.
        for first in range(0, len(fits), batch := 3 * thread_count()):
            some = fits[first : first + batch]
            for fit, parts in zip(some, thread_map(self._slice_curvature, some), strict=True):
                slope += parts[0].astype(complex)
                variance += max(noise[fit.index : fit.index + stride].mean(), 1) * parts[1].astype(complex)
                leverages.append(parts[2])
        # The noise that is left in the smooth m would pass for curvature, and make the errors look too small.
        where = np.concatenate([fit.index * self._smooth.shape[1] + fit.support for fit in fits])
        leverage = np.concatenate(leverages) * self._wiener.ravel()[where]
        signal_share = max(
            1 - self._noise * leverage.sum() / (leverage @ np.abs(self._unfiltered.ravel()[where]) ** 2), 0.3
        )
        return Curvature(stride * signal_share * np.asarray(slope), stride * np.asarray(variance))

    def _terms(self, q: np.ndarray) -> np.ndarray:
        return monomials(scaled_voxels(q, self._model.problem.scan.matrix), self._model.detail.degree).astype(
            np.float32
        )

    def _encoding(self, change: SignalChange, fit: SliceFit) -> np.ndarray:
        return (
            fit.encoding
            if change.phases is None
            else change.phases(self._model, fit) * fit.encoding * np.complex64(-1j)
        )

    def _slice_score(self, fit: SliceFit, residual: np.ndarray) -> np.ndarray:
        whitener, smooth = self._model.problem.whitener, self._smooth[fit.index, fit.support]
        images = residual @ fit.encoding.conj().T
        # Damping has put back a little of what m can explain, which must not count as evidence.
        explained = np.einsum("cp,cp->p", fit.unit.conj(), images)
        images, weights = whitener.adjoint(images - fit.unit * explained).conj(), smooth / fit.norm
        pulls = np.array([np.einsum("cp,cp->p", change, images) for change in (*fit.seen.gradient, fit.seen.axial)])
        score = [((pulls * weights) @ self._terms(self._model.grid[fit.index, fit.support])).ravel()]
        for change in self._changes:
            tested = images
            if change.phases is not None:
                amplitude = linalg.cho_solve((fit.factor, True), explained, check_finite=False)
                unexplained = residual - (fit.unit * amplitude) @ fit.encoding
                tested = whitener.adjoint(unexplained).conj() @ self._encoding(change, fit).T
            rows = (change.profiles(self._model, fit) * tested) @ weights
            score.append(rows if change.per_channel else rows.sum(keepdims=True))
        return np.concatenate(score).conj()

    def _slice_curvature(self, fit: SliceFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Inner products of the derivatives, less the part that a change of m can mimic.

        Each derivative is made twice: from the smooth m for the variance, and from the fitted m for the slope.
        The third result is how much each point's profile turns with a shift.
        """
        turns = self._model.problem.whitener(np.concatenate([fit.seen.gradient, fit.seen.axial[None]]) * (1 / fit.norm))
        turns -= fit.unit * np.einsum("cp,icp->ip", fit.unit.conj(), turns)[:, None]
        amplitudes = np.array([self._damped[fit.index, fit.support], fit.amplitude])
        weights = amplitudes[:, :, None] * self._terms(self._model.grid[fit.index, fit.support])
        inner, mimicked = self._point_products(fit, turns, weights)
        if self._changes:
            with_points, with_signals, signals_mimicked = self._signal_products(fit, turns, amplitudes, weights)
            inner = np.block([[inner, with_points[0]], [with_points[1], with_signals]])
            mimicked = np.concatenate([mimicked, signals_mimicked], axis=2)
        absorbed = linalg.solve_triangular(fit.factor, np.hstack(list(mimicked)), lower=True, check_finite=False)
        variance, slope = inner - np.split(absorbed[:, : inner.shape[1]].conj().T @ absorbed, 2, axis=1)
        return slope, variance, np.sum(np.abs(turns[0]) ** 2, axis=0)

    def _point_products(self, fit: SliceFit, turns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Among the point changes (2, size, size), and with the profiles (2, P, size)."""
        spread, kinds, smooth = fit.spread, range(len(turns)), weights[0].conj().T
        blocks, mimicked = {}, []
        for j, change in enumerate(turns):
            mimicked.append(((fit.unit.conj().T @ change) * spread) @ weights)
            for i in range(j + 1):
                product = (turns[i].conj().T @ change) * spread
                blocks[i, j] = (smooth @ product) @ weights
                blocks[j, i] = (product @ weights[0]).conj().T @ weights if i < j else blocks[i, j]
        return np.block([[blocks[i, j] for j in kinds] for i in kinds]), np.concatenate(mimicked, axis=2)

    def _signal_products(
        self, fit: SliceFit, turns: np.ndarray, amplitudes: np.ndarray, weights: np.ndarray
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
        """Of the signal changes: with the point changes both ways round, among themselves, and with the profiles."""
        whitener, channels = self._model.problem.whitener, len(fit.unit)
        rows = np.concatenate(
            [
                (change.profiles(self._model, fit) * (amplitudes / fit.norm)[:, None]) @ self._encoding(change, fit)
                for change in self._changes
            ],
            axis=1,
        )
        # A change with one weight is the sum of its channels' rows.
        firsts = np.flatnonzero([c.per_channel or not i for c in self._changes for i in range(channels)])
        images = (rows @ fit.encoding.conj().T).reshape(2, len(self._changes), channels, -1)

        def overlaps(pattern: np.ndarray) -> np.ndarray:
            """(2, P, size)"""
            products = (whitener.adjoint(pattern).conj() * images).reshape(2, -1, images.shape[-1])
            return np.add.reduceat(products, firsts, axis=1).transpose(0, 2, 1)

        by_kind = [overlaps(change) for change in turns]
        points_first = np.concatenate([weights[0].conj().T @ part for part in by_kind], axis=1)
        signals_first = np.concatenate([part[0].conj().T @ weights for part in by_kind], axis=2)
        among = (rows[0].conj() @ rows.transpose(0, 2, 1)) * np.tile(whitener.precision(), (len(self._changes),) * 2)
        among = np.add.reduceat(np.add.reduceat(among, firsts, axis=1), firsts, axis=2)
        return (points_first, signals_first), among, overlaps(fit.unit)
