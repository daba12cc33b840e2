"""The score and curvature of the slice model, for every change of geometry at once.

The changes are, in this order: displacements of the image along x, y and z by each monomial of the voxel
coordinates; a complex tilt of B0; and a complex change of each channel's gain. Any mapping model is a
linear combination of the displacements, so nothing here depends on the model.

The residual is tested against derivatives made from a *smoothed* magnetisation. That keeps the noise of
the poorly seen part of m, and the readout's ringing, from biasing the score. The price is that the
score's slope and its variance are two matrices, not one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ulfd.calibration.fit.slices import SMOOTHED_NOISE, SliceFit, SliceModel, damp_ringing, smooth_across_slices
from ulfd.encoding.polynomial import monomials
from ulfd.imaging.fourier import to_image, to_kspace
from ulfd.parallel import thread_map


@dataclass(frozen=True)
class Curvature:
    """The score falls by `slope @ change`, and has covariance `variance`."""

    slope: np.ndarray
    variance: np.ndarray


class NormalEquations:
    """For one solved geometry. `degree` is that of the displacements; gains are optional for speed."""

    def __init__(self, model: SliceModel, fits: list[SliceFit], degree: int, with_gains: bool) -> None:
        self.model, self.fits, self.degree, self.with_gains = model, fits, degree, with_gains
        band = model.band(margin=5, flat=0.6)
        smooth = to_image(to_kspace(model.volume(fits, [fit.plain for fit in fits])) * band)
        # Where there is only noise, testing against it would add variance and no information.
        noise = np.mean(band**2 * model.line_noise())
        power = ndimage.gaussian_filter(np.abs(smooth) ** 2, (1.5, 0.7, 0.7))
        wiener = np.clip(1 - noise / (power + 1e-30), 0, 1)
        self._smooth = (smooth * wiener).astype(np.complex64).reshape(len(smooth), -1)
        # Damping the residual in the score acts on the curvature like damping the magnetisation.
        self._damped = damp_ringing(self._smooth)
        self._residuals = model.residuals(fits)
        # The noise that is left would pass for curvature, and make the errors look too small.
        leverage = wiener * model.volume(fits, [np.sum(np.abs(fit.changes[0]) ** 2, axis=0) for fit in fits])
        self._signal_share = max(1 - noise * leverage.sum() / np.sum(leverage * np.abs(smooth) ** 2), 0.3)

    def terms(self, q: np.ndarray) -> np.ndarray:
        scan = self.model.problem.scan
        return monomials(2 * (q - scan.centre) / scan.matrix, self.degree)

    def score(self) -> np.ndarray:
        residuals = damp_ringing(self._residuals)
        parts = thread_map(lambda fit: self._slice_score(fit, residuals[fit.index]), self.fits)
        return np.sum(parts, axis=0, dtype=complex)

    def curvature(self) -> Curvature:
        # Mains lines and the demodulator's edges raise the noise of single slices.
        noise = np.mean(np.abs(smooth_across_slices(self._residuals)) ** 2, axis=(1, 2)) / SMOOTHED_NOISE
        # The curvature changes slowly from slice to slice, so a sample of them will do.
        stride = max(len(self.fits) // 14, 1)
        fits = self.fits[::stride]
        parts = thread_map(self._slice_curvature, fits)
        levels = [max(noise[fit.index : fit.index + stride].mean(), 1) for fit in fits]
        slope = np.sum([part[0] for part in parts], axis=0, dtype=complex)
        variance = np.sum([level * part[1] for level, part in zip(levels, parts, strict=True)], axis=0, dtype=complex)
        return Curvature(stride * self._signal_share * slope, stride * variance)

    def _weighted_terms(self, fit: SliceFit, amplitude: np.ndarray) -> np.ndarray:
        return self.terms(self.model.grid[fit.index, fit.support]).astype(np.float32) * amplitude[:, None]

    def _slice_score(self, fit: SliceFit, residual: np.ndarray) -> np.ndarray:
        smooth = self._smooth[fit.index, fit.support]
        images = residual @ self.model.encoding[fit.support].conj().T
        pulls = np.einsum("icp,cp->ip", fit.changes.conj(), images)
        moments = pulls @ self._weighted_terms(fit, smooth).conj()
        score = [moments[:3].ravel(), moments[3, :1]]
        if self.with_gains:
            images -= fit.unit * np.einsum("cp,cp->p", fit.unit.conj(), images)
            score.append((fit.unwhitened.conj() * self.model.problem.whitener.adjoint(images)) @ smooth.conj())
        return np.concatenate(score)

    def _slice_curvature(self, fit: SliceFit) -> tuple[np.ndarray, np.ndarray]:
        """Inner products of the derivatives, less the part that a change of m can mimic."""
        amplitudes = (self._damped[fit.index, fit.support], fit.amplitude)
        spread = self.model.spread(fit.support)
        weighted = [self._weighted_terms(fit, amplitude) for amplitude in amplitudes]
        count = weighted[0].shape[1]
        # Each kind of change has columns for the smooth m, then as many for the fitted m.
        columns = [np.hstack(weighted)] * 3 + [np.column_stack(amplitudes)]
        sizes = [count] * 3 + [1]
        blocks: dict[tuple[int, int], np.ndarray] = {}
        mimicked = []
        for j, change in enumerate(fit.changes):
            mimicked.append(((fit.unit.conj().T @ change) * spread) @ columns[j])
            for i in range(j + 1):
                blocks[i, j] = columns[i].conj().T @ (((fit.changes[i].conj().T @ change) * spread) @ columns[j])
        if self.with_gains:
            whitener = self.model.problem.whitener
            images = np.vstack([fit.unwhitened * amplitude for amplitude in amplitudes])
            blurred = spread @ images.T

            def with_gain_columns(pattern: np.ndarray) -> np.ndarray:
                return np.tile(whitener.adjoint(pattern).conj().T, 2) * blurred

            mimicked.append(with_gain_columns(fit.unit))
            for i, change in enumerate(fit.changes):
                blocks[i, 4] = columns[i].conj().T @ with_gain_columns(change)
            blocks[4, 4] = np.tile(whitener.precision(), (2, 2)) * (images.conj() @ blurred)
            sizes.append(len(fit.unit))

        kinds = range(len(sizes))
        inner = np.block([[blocks[i, j] if i <= j else blocks[j, i].conj().T for j in kinds] for i in kinds])
        absorbed = linalg.solve_triangular(fit.factor, np.hstack(mimicked), lower=True, check_finite=False)
        is_smooth = np.concatenate([np.arange(2 * size) < size for size in sizes])
        inner = inner[is_smooth] - absorbed[:, is_smooth].conj().T @ absorbed
        return inner[:, ~is_smooth], inner[:, is_smooth]
