"""The signal model on the centre of k-space, with the magnetisation eliminated.

A DFT along the readout splits the scan into slices. In each, whitened channel j measures

    y_j(k) = Σ_p s_j(f(q_p)) m_p exp(−2πi k·q_p) + noise

with a free complex m on a grid that is finer than the lines resolve. The sum then stands for the
integral over any object, so that large voxels and sharp edges cause no bias. Least squares gives m; what
is left over measures how wrong the geometry is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ulfd.calibration.fit.problem import Geometry, Problem
from ulfd.imaging.fourier import cycles, hann, to_image, to_kspace, voxel_grid
from ulfd.imaging.scan import Scan, central
from ulfd.parallel import thread_map
from ulfd.sensors.array import SensorArray
from ulfd.sensors.profiles import profiles, profiles_with_gradient

# Closer to a wire than this, a profile is too sharp for the grid.
_CLEARANCE = 0.008
# Only combinations of m that the data barely see feel this ridge.
_RIDGE = 1e-3
_MOST_CYCLES = 13


@dataclass(frozen=True)
class Detail:
    """How much of k-space to use, as voxel sizes in metres.

    `profile_scale` is the finest detail of the profiles; the grid resolves it on top of the lines' own.
    """

    read: float
    phase: float
    profile_scale: float


COARSE = Detail(read=0.014, phase=0.019, profile_scale=0.048)
FINE = Detail(read=0.004, phase=0.010, profile_scale=0.04)
# A sphere's edge, unlike the profiles, has much to say at higher k.
SHARP = Detail(read=0.004, phase=0.0075, profile_scale=0.048)


@dataclass(frozen=True)
class SliceFit:
    """One slice at one geometry, on its P support points. Profiles are whitened and of unit length.

    unit:       (C, P) the profiles, and `norm` (P,) their former lengths
    changes:    (4, C, P) how they turn with a shift along x, y, z, and with a tilt of B0
    unwhitened: (C, P) the profiles before whitening
    factor:     (P, P) Cholesky factor of the normal matrix
    amplitude:  (P,) the magnetisation times `norm`
    plain:      (P,) the same from zero-filled images: blurred, but with little and known noise
    residual:   (C, K)
    """

    index: int
    support: np.ndarray
    unit: np.ndarray
    norm: np.ndarray
    changes: np.ndarray
    unwhitened: np.ndarray
    factor: np.ndarray
    amplitude: np.ndarray
    plain: np.ndarray
    residual: np.ndarray


class SliceModel:
    """The data (slice, C, K) of one level of detail, with the grid and the support of m."""

    def __init__(self, problem: Problem, geometry: Geometry, detail: Detail) -> None:
        scan = problem.scan
        self.problem = problem
        field_of_view = geometry.mapping.voxel_size(scan.centre) * scan.matrix
        radii = np.clip(field_of_view[1:] / detail.phase / 2, 3, _MOST_CYCLES)
        used = self._lines = np.flatnonzero(np.linalg.norm(scan.cycles / radii, axis=1) <= 1)
        self.cycles, self.averages = scan.cycles[used], scan.averages[used]
        self._per_shot = (1 / self.averages).astype(np.float32)
        self.reach = np.abs(self.cycles).max(axis=0)
        extra = np.minimum(field_of_view[1:] / detail.profile_scale, _MOST_CYCLES)
        # A short scan keeps most of the grid: the profiles are as sharp as ever.
        # Odd sizes put grid points equally near both edges of the field of view.
        sizes = 2 * np.floor(np.maximum(self.reach, 0.8 * radii) + extra / 2).astype(int) + 1
        slices = int(min(scan.read_samples, np.clip(round(field_of_view[0] / detail.read), 8, 4 * _MOST_CYCLES)))
        self.shape = (slices, int(sizes[0]), int(sizes[1]))

        self.unwhitened = self.measured(scan)
        self.data = problem.whitener(self.unwhitened)

        self.grid = voxel_grid(scan.matrix, self.shape).reshape(slices, -1, 3)
        offsets = (self.grid[0, :, 1:] - scan.centre[1:]) / scan.matrix[1:]
        waves = np.exp(-2j * np.pi * offsets @ self.cycles.T) / np.sqrt(len(offsets))
        self.encoding = (waves * np.sqrt(self.averages)).astype(np.complex64)
        self._spread = self.encoding.conj() @ self.encoding.T
        self._find_object(geometry)

    def measured(self, scan: Scan) -> np.ndarray:
        """(slice, C, K) from any channels of the scan, weighted so that all lines are equally noisy."""
        lines = to_image(scan.lines[self._lines][:, :, central(scan.matrix[0], self.shape[0])], 1)
        return np.ascontiguousarray(lines.transpose(2, 1, 0)) * np.sqrt(self.averages).astype(np.float32)

    def _find_object(self, geometry: Geometry) -> None:
        """Set `support`, which must hold all the signal, and `body`, the object proper."""
        points = geometry.mapping.to_array(self.grid.reshape(-1, 3))
        points[~np.isfinite(points)] = 1.0
        clear = (self.problem.array.clearance(points) > _CLEARANCE).reshape(self.shape)
        points = points.reshape(self.grid.shape)
        read_window = hann(self.shape[:1])
        line_window = np.prod(np.cos(np.pi / 2 * self.cycles / (self.reach + 1.5)) ** 2, axis=1)
        data = smooth_across_slices(self.data) * (line_window / self.averages).astype(np.float32)

        def combine(index: int) -> tuple[np.ndarray, np.ndarray]:
            profile = self.whitened_profiles(points[index], geometry)
            norm = np.linalg.norm(profile, axis=0)
            images = data[index] @ self.encoding.conj().T
            return np.abs(np.sum(profile.conj() * images, axis=0)) / norm, norm

        amplitude, norm = np.reshape(np.swapaxes(thread_map(combine, range(len(data))), 0, 1), (2, *self.shape))
        noise = np.sqrt(np.mean(read_window**2) * np.sum(line_window**2 / self.averages) / points.shape[1])
        density = amplitude / norm * clear
        seen = clear & (amplitude > 3.5 * noise)
        bright = seen & (amplitude >= 0.2 * np.quantile(amplitude, 0.99))
        typical = np.median(density[bright]) if bright.any() else np.inf
        self.body = ndimage.binary_fill_holes(seen & (density > 0.45 * typical))
        faint = ndimage.binary_opening(seen & (density > 0.04 * typical)) | self.body
        # Where even a dense object would not show, it cannot be ruled out.
        faint |= 0.5 * typical * norm < 3.5 * noise
        in_plane = np.ones((1, 3, 3), bool)
        self.support = ndimage.binary_dilation(ndimage.binary_fill_holes(faint), in_plane) & clear

    @property
    def body_voxels(self) -> np.ndarray:
        """(N, 3) voxel coordinates that sample the object."""
        return self.grid.reshape(-1, 3)[self.body.ravel()]

    def whitened_profiles(self, points: np.ndarray, geometry: Geometry) -> np.ndarray:
        gains = geometry.gains.astype(np.complex64)[:, None]
        return self.problem.whitener(gains * profiles(self.problem.array, points, geometry.frame))

    def spread(self, support: np.ndarray) -> np.ndarray:
        """(P, P): how the acquired lines mix the support points."""
        return self._spread.take(support, axis=0).take(support, axis=1)

    def solve(self, geometry: Geometry) -> list[SliceFit]:
        """Fit m in every slice that holds some of the object."""
        occupied = np.flatnonzero(self.support.any(axis=(1, 2))).tolist()
        return thread_map(lambda index: self._solve_slice(index, geometry), occupied)

    def _solve_slice(self, index: int, geometry: Geometry) -> SliceFit:
        whiten, gains = self.problem.whitener, geometry.gains.astype(np.complex64)[:, None]
        support = np.flatnonzero(self.support[index])
        points = geometry.mapping.to_array(self.grid[index, support])
        value, axial, gradient = profiles_with_gradient(self.problem.array, points, geometry.frame)
        value *= gains
        unit = whiten(value)
        norm = np.linalg.norm(unit, axis=0)
        unit /= norm
        conjugate = unit.conj()
        changes = whiten(np.concatenate([gradient, axial[None]]) * (gains / norm))
        changes -= unit * np.einsum("cp,icp->ip", conjugate, changes)[:, None]

        encoding = self.encoding[support]
        normal = (conjugate.T @ unit) * self.spread(support)
        normal.flat[:: len(support) + 1] += _RIDGE
        factor = linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)
        seen = np.einsum("cp,cp->p", conjugate, self.data[index] @ encoding.conj().T)
        plain = seen
        if self.averages.max() > 1:
            plain = np.einsum("cp,cp->p", conjugate, self.data[index] @ (encoding.conj() * self._per_shot).T)
        amplitude = linalg.cho_solve((factor, True), seen, check_finite=False)
        residual = self.data[index] - (unit * amplitude) @ encoding
        return SliceFit(index, support, unit, norm, changes, value / norm, factor, amplitude, plain, residual)

    def residuals(self, fits: list[SliceFit]) -> np.ndarray:
        """(slice, C, K). They still hold the readout's ringing, which alternates from slice to slice."""
        residual = self.data.copy()
        for fit in fits:
            residual[fit.index] = fit.residual
        return residual

    def predict(self, fits: list[SliceFit], geometry: Geometry, array: SensorArray) -> np.ndarray:
        """(slice, C, K): what any sensors of unit gain would have measured."""
        prediction = np.zeros((self.shape[0], len(array), len(self.cycles)), np.complex64)
        for fit in fits:
            points = geometry.mapping.to_array(self.grid[fit.index, fit.support])
            images = profiles(array, points, geometry.frame) * (fit.amplitude / fit.norm)
            prediction[fit.index] = images @ self.encoding[fit.support]
        return prediction

    def volume(self, fits: list[SliceFit], values: list[np.ndarray]) -> np.ndarray:
        """Per-slice values on the support as one volume of `shape`."""
        volume = np.zeros(self.grid.shape[:2], values[0].dtype)
        for fit, value in zip(fits, values, strict=True):
            volume[fit.index, fit.support] = value
        return volume.reshape(self.shape)

    def magnetisation(self, fits: list[SliceFit], band: np.ndarray) -> np.ndarray:
        """The fitted m on `shape`, filtered by `band`."""
        return to_image(to_kspace(self.volume(fits, [fit.amplitude / fit.norm for fit in fits])) * band)

    def line_noise(self) -> np.ndarray:
        """The noise variance of the plain amplitude over the k-space of one slice."""
        variance = np.zeros(self.shape[1:])
        variance[tuple((self.cycles + np.array(self.shape[1:]) // 2).T)] = 1 / self.averages
        return variance

    def band(self, margin: float, flat: float = 0.5) -> np.ndarray:
        """A k-space window on `shape`: zero `margin` cycles beyond the lines, and 1 up to `flat` of that."""
        reach = np.array([self.shape[0] / 2, *(self.reach + margin)])
        read, *phase = np.meshgrid(*(cycles(n) / k for n, k in zip(self.shape, reach, strict=True)), indexing="ij")
        return _taper(np.abs(read), flat) * _taper(np.hypot(*phase), flat)


def _taper(radius: np.ndarray, flat: float) -> np.ndarray:
    return np.cos(np.pi / 2 * np.clip((radius - flat) / (1 - flat), 0, 1)).astype(np.float32) ** 2


def damp_ringing(values: np.ndarray) -> np.ndarray:
    """Remove what alternates from slice to slice, and leave slower changes as they are."""
    count = len(values)
    kernel = np.fft.ifft(_taper(2 * np.abs(np.fft.fftfreq(count)), 0.5)).real
    flat = np.ascontiguousarray(values, np.complex64).reshape(count, -1).view(np.float32)
    return (linalg.circulant(kernel).astype(np.float32) @ flat).view(np.complex64).reshape(values.shape)


# The share of white noise's variance that `smooth_across_slices` leaves.
SMOOTHED_NOISE = 3 / 8


def smooth_across_slices(values: np.ndarray) -> np.ndarray:
    """The Hann window of the readout, applied in the image."""
    return 0.5 * values + 0.25 * (np.roll(values, 1, axis=0) + np.roll(values, -1, axis=0))
