"""Fitting the magnetisation to the centre of k-space, slice by slice, for a given encoding.

In each slice, the signal equation of `ulfd.model.encoding` gives whitened channel j as

    y_j(k) = Σ_p s_j(r_p) m_p exp(−2πi k·q_p − i φ(r_p, k)) + noise

The complex magnetisation m is free at each point p of a grid that is finer than the lines can resolve. The sum then
stands for the integral over any object, so that large voxels and sharp edges cause no bias. Least squares gives m, and
what is left over measures how wrong the encoding is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from ulfd.fit.grid import Detail, Grid
from ulfd.fit.problem import Inconsistent, Problem
from ulfd.limits import MAX_SLICE_ENTRIES
from ulfd.model.encoding import Encoding
from ulfd.model.slice_encoding import SliceEncoding
from ulfd.parallel import thread_map
from ulfd.sensors.interior import CLEARANCE
from ulfd.sensors.profiles import Profiles
from ulfd.signal.delays import phase_per_delay
from ulfd.signal.fourier import hann, to_image, to_kspace
from ulfd.signal.noise import Whitener
from ulfd.signal.scan import Scan, Shape, central
from ulfd.triangular import factor_with_ridge, lower_gram

# Only combinations of m that the data barely see feel this ridge.
RIDGE = 1e-3
# This one still unfolds what the channels can tell apart, and raises the noise's amplitude no more than threefold.
_UNFOLDING_RIDGE = 0.03
# In steps of the grid. One draw of the noise gives its level to about a tenth when it is averaged so widely.
_NOISE_BLUR = 2.0
_MOST_CYCLES = 13
# An object crosses the end of the readout if the slices at both ends have this share of a usual slice's energy, on the
# lines within so many cycles of the centre. The blur of a sphere that just fits gives under half of that.
_RIM_ENERGY, _GAP_CYCLES = 0.01, 2
# Within so many metres of an end of the object, what tones leave is taken to be so many times its usual size. That
# all but removes their patterns from those slices.
_END_DEPTH, _END_FACTOR = 0.012, 10.0


@dataclass(frozen=True)
class SliceFit:
    """The least-squares solution of one slice, for C channels, K lines and the P points that may hold signal.

    index:     which slice it is, and `support` (P,) which of its grid points those are
    points:    (P, 3), where they lie in the array frame
    seen:      their profiles and the profiles' derivatives, before whitening
    unit:      (C, P), the profiles after the `whitener`, scaled to unit length. `norm` (P,) is the length that they had
    waves:     (P, K), each point's phase factor on each line, and `gram` (P, P) the lower triangle of their Gram matrix
    factor:    (P, P), the Cholesky factor of the normal matrix
    amplitude: (P,), the fitted magnetisation times `norm`
    plain:     (P,), the same from zero-filled Fourier images. It is blurred, but its noise is low and known
    unfolded:  (2, P), what stands in for `plain` where those images fold: a fit that is more strongly regularised, and
               the same fit of pure noise. It is None for a problem that is not folded
    residual:  (C, K), the whitened data less the fit
    """

    encoding: Encoding
    whitener: Whitener
    index: int
    support: np.ndarray
    unit: np.ndarray
    norm: np.ndarray
    points: np.ndarray
    seen: Profiles
    waves: np.ndarray
    gram: np.ndarray
    factor: np.ndarray
    amplitude: np.ndarray
    plain: np.ndarray
    unfolded: np.ndarray | None
    residual: np.ndarray


def _radii(scan: Scan, encoding: Encoding, detail: Detail) -> np.ndarray:
    field_of_view = encoding.mapping.voxel_size(scan.centre) * scan.matrix
    return np.clip(field_of_view[1:] / detail.phase / 2, 3, _MOST_CYCLES)


def lines_used(scan: Scan, encoding: Encoding, detail: Detail) -> np.ndarray:
    """The indices of the scan's lines that lie near enough the centre of k-space to be used at this detail."""
    return np.flatnonzero(np.linalg.norm(scan.cycles / _radii(scan, encoding, detail), axis=1) <= 1)


class SliceModel:
    """The K chosen `lines` of a scan at one level of detail, and the `grid` on which their magnetisation is unknown.

    The grid covers the field of view, and the voxels `beyond` it if any are given. Two masks on it must be set before
    `solve` is called: `support` must hold all the signal, and `body` is the object itself. `outlined_model` sets them.
    """

    support: np.ndarray
    body: np.ndarray

    def __init__(
        self, problem: Problem, encoding: Encoding, detail: Detail, lines: np.ndarray, beyond: np.ndarray | None = None
    ) -> None:
        scan = problem.scan
        self.problem, self.detail = problem, detail
        field_of_view = encoding.mapping.voxel_size(scan.centre) * scan.matrix
        radii = _radii(scan, encoding, detail)
        self.lines, self.cycles, self.weights = lines, scan.cycles[lines], problem.weights[lines]
        self._per_shot = (1 / self.weights).astype(np.float32)
        self.reach = np.abs(self.cycles).max(axis=0)
        extra = np.minimum(field_of_view[1:] / detail.profile_scale, _MOST_CYCLES)
        # A short scan keeps most of the grid: the profiles are as sharp as ever.
        # Odd sizes put grid points equally near both edges of the field of view.
        sizes = 2 * np.floor(np.maximum(self.reach, 0.8 * radii) + extra / 2).astype(int) + 1
        slices = int(min(scan.read_samples, np.clip(round(field_of_view[0] / detail.read), 8, 4 * _MOST_CYCLES)))
        self.shape: Shape = (slices, int(sizes[0]), int(sizes[1]))

        self._measured: tuple[bytes, np.ndarray] | None = None
        self.whiteners = problem.noise.whiteners(slices)

        self.grid = Grid.holding(np.empty((0, 3)) if beyond is None else beyond, scan.matrix, self.shape)
        self.voxels = self.grid.by_slice(self.grid.voxels)
        offsets = (self.voxels[0, :, 1:] - scan.centre[1:]) / scan.matrix[1:]
        scales = np.sqrt(self.weights / (self.shape[1] * self.shape[2]))
        self.waves = SliceEncoding(offsets, self.cycles, scales, keeps_gram=beyond is None)

    def _to_slices(self, encoding: Encoding) -> np.ndarray:
        return encoding.to_slices(self.shape[0], self.grid.voxels[:, 0, 0, 0] if self.grid.wrapped else None)

    def measured(self, scan: Scan, encoding: Encoding) -> np.ndarray:
        """The data (slices, C, K) of any channels of the scan, with relaxation undone and all lines equally noisy."""
        lines = scan.lines[self.lines, :, central(scan.matrix[0], self.shape[0])]
        slices = self._to_slices(encoding) @ lines.transpose(2, 1, 0).reshape(self.shape[0], -1)
        return slices.reshape(self.shape[0], lines.shape[1], -1) * np.sqrt(self.weights).astype(np.float32)

    def data(self, encoding: Encoding) -> np.ndarray:
        """The `measured` data of the problem's own channels, with each line's factor undone too.

        So are the delays that the encoding's array has beyond those of the problem's. The data are not whitened.
        """
        readout, factors = self._to_slices(encoding).tobytes(), encoding.state.line_factors
        if self._measured is None or self._measured[0] != readout:
            self._measured = readout, self.measured(self.problem.scan, encoding)
        data, late = self._measured[1], encoding.array.delays - self.problem.array.delays
        if late.any():
            phases = np.outer(phase_per_delay(encoding.array, self.problem.scan.sequence, len(data)), late)
            data = data * np.exp(-1j * phases).astype(np.complex64)[:, :, None]
        return data * (1 if factors is None else (1 / factors[self.lines]).astype(np.complex64))

    def whitened(self, data: np.ndarray) -> np.ndarray:
        """Data (slices, C, K) with each slice whitened by its own noise."""
        return np.array([whiten(rows) for whiten, rows in zip(self.whiteners, data, strict=True)])

    def _follow_object(self, data: np.ndarray) -> None:
        """An eddy field can push the object's rim out at one end of the readout, so that it comes in at the other.

        The grid then begins at the gap between the two, which shows in the whitened `data`.
        """
        energies = np.sum(np.abs(data[:, :, np.linalg.norm(self.cycles, axis=1) <= _GAP_CYCLES]) ** 2, axis=(1, 2))
        cuts = np.arange(-(len(data) // 4), len(data) // 4 + 1)
        beside = energies[cuts - 1] + energies[cuts]
        if min(energies[0], energies[-1]) > max(_RIM_ENERGY * np.median(energies), beside.min()):
            self.grid = replace(self.grid, wrapped=int(cuts[np.argmin(beside)]))
            self.voxels = self.grid.by_slice(self.grid.voxels)

    def find_object(self, encoding: Encoding) -> None:
        """Set `support` and `body` from zero-filled Fourier images, which must not fold onto themselves."""
        data = self.whitened(smooth_across_slices(self.data(encoding)))
        self._follow_object(data)
        points = encoding.mapping.to_array(self.voxels.reshape(-1, 3))
        points[~np.isfinite(points)] = 1.0
        clear = (self.problem.array.clearance(points) > CLEARANCE).reshape(self.shape)
        points = points.reshape(self.voxels.shape)
        read_window = hann(self.shape[:1])
        line_window = np.prod(np.cos(np.pi / 2 * self.cycles / (self.reach + 1.5)) ** 2, axis=1)
        data *= (line_window / self.weights).astype(np.float32)

        def combine(index: int) -> tuple[np.ndarray, np.ndarray]:
            profile = self.whiteners[index](encoding.profiles(points[index]))
            norm = np.linalg.norm(profile, axis=0)
            images = data[index] @ self.waves.fourier.conj().T
            return np.abs(np.sum(profile.conj() * images, axis=0)) / norm, norm

        amplitude, norm = np.swapaxes(thread_map(combine, range(len(data))), 0, 1).reshape(2, *self.shape)
        noise = np.sqrt(np.mean(read_window**2) * np.sum(line_window**2 / self.weights) / len(self.waves.fourier))
        amplitude, norm, clear = (np.roll(each, -self.grid.wrapped, axis=0) for each in (amplitude, norm, clear))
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
        self.body, self.support = (np.roll(mask, self.grid.wrapped, axis=0) for mask in (self.body, self.support))

    def allow_for_ends(self) -> None:
        """Trust the tones' patterns less in the slices where the object ends along the readout.

        Such an end gives a signal that lasts through the readout, as a tone does. A tone of nearly its frequency is
        therefore subtracted together with a part of it, and that error is the same in every repeat of a line.
        """
        if self.problem.noise.uneven is None or not self.body.any():
            return
        along = self.grid.voxels[..., 0] * self.shape[0] / self.grid.matrix[0]
        distances = np.minimum(np.abs(along - along[self.body].min()), np.abs(along - along[self.body].max()))
        factors = np.where(
            self.grid.by_slice(distances).min(axis=1) < _END_DEPTH / self.detail.read + 0.5, _END_FACTOR, 1.0
        )
        self.whiteners = self.problem.noise.whiteners(self.shape[0], factors)

    @property
    def body_voxels(self) -> np.ndarray:
        """The voxel coordinates (N, 3) of the grid's points within the object."""
        return self.grid.voxels[self.body]

    def solve(self, encoding: Encoding) -> "Slices":
        """Fit the magnetisation in every slice that holds some of the object."""
        unwhitened = self.data(encoding)
        data, inside = self.whitened(unwhitened), self.grid.by_slice(self.support)
        if np.sum(inside.sum(axis=1) ** 2.0) > MAX_SLICE_ENTRIES:
            raise Inconsistent(
                f"The images show signal in {self.support.sum() / np.prod(self.shape):.0f} times the volume of the "
                "field of view, which is more than can be fitted. Look for interference or spoiled lines; or, if the "
                "object is really so large, widen the field of view."
            )
        points = np.full(self.voxels.shape, np.nan)
        points[inside] = encoding.mapping.to_array(self.voxels[inside])
        occupied = np.flatnonzero(np.isfinite(points).any(axis=(1, 2))).tolist()
        fits = thread_map(lambda index: self._solve_slice(index, points[index], data[index], encoding), occupied)
        return Slices(self, encoding, fits, unwhitened, data)

    def _solve_slice(self, index: int, points: np.ndarray, data: np.ndarray, encoding: Encoding) -> SliceFit:
        """`points` are NaN outside the support, and in far corners where the mapping folds."""
        whiten, support = self.whiteners[index], np.flatnonzero(np.isfinite(points).all(axis=1))
        points = points[support]
        seen = encoding.profiles_with_gradient(points)
        unit = whiten(seen.value)
        norm = np.linalg.norm(unit, axis=0)
        unit *= 1 / norm
        conjugate = unit.conj()

        waves, gram = self.waves(encoding, support, points)
        normal = lower_gram(unit.T, "F")
        normal *= gram
        decoding, unfolded = waves.conj().T, None
        plain = overlap = np.sum(conjugate * (data @ decoding), axis=0)
        if self.problem.is_folded:
            noise = np.random.default_rng(index).standard_normal((*data.shape, 2), np.float32).view(np.complex64)
            of_noise = np.sum(conjugate * (noise[..., 0] @ decoding), axis=0) * np.float32(0.5**0.5)
            firm = factor_with_ridge(normal.copy("F"), _UNFOLDING_RIDGE)
            unfolded = linalg.cho_solve((firm, True), np.column_stack([overlap, of_noise]), check_finite=False).T
        factor = factor_with_ridge(normal, RIDGE)
        if self.weights.max() > 1.001:
            plain = np.sum(conjugate * ((data * self._per_shot) @ decoding), axis=0)
        amplitude = linalg.cho_solve((factor, True), overlap, check_finite=False)
        residual = data - (unit * amplitude) @ waves
        return SliceFit(
            encoding,
            whiten,
            index,
            support,
            unit,
            norm,
            points,
            seen,
            waves,
            gram,
            factor,
            amplitude,
            plain,
            unfolded,
            residual,
        )

    def plain_noise(self, band: np.ndarray) -> float:
        """The noise variance of `SliceFit.plain`, once it has been filtered by the k-space window `band`."""
        index = np.round(self.cycles * self.grid.shape[1:] / self.shape[1:]).astype(int) + np.array(band.shape[1:]) // 2
        index = np.clip(index, 0, np.array(band.shape[1:]) - 1)
        squares = np.mean(band[:, index[:, 0], index[:, 1]] ** 2, axis=0)
        return float(np.sum(squares / self.weights) / (self.shape[1] * self.shape[2]))

    @property
    def body_share(self) -> float:
        """The object's volume as a share of the field of view's."""
        return float(self.body.sum() / np.prod(self.shape))

    def band(self, margin: float, flat: float = 0.5) -> np.ndarray:
        """A k-space window for volumes on the grid.

        It reaches zero at `margin` cycles beyond the outermost lines, and is 1 up to the share `flat` of that distance.
        """
        reach = np.array([self.shape[0] / 2, *(self.reach + margin)])
        read, *phase = np.meshgrid(*(f / k for f, k in zip(self.grid.frequencies(), reach, strict=True)), indexing="ij")
        return taper(np.abs(read), flat) * taper(np.hypot(*phase), flat)


@dataclass(frozen=True)
class Slices:
    """The `fits` of all the slices of a `model` under one `encoding`.

    `unwhitened` (slices, C, K) holds the data that were fitted, and `data` the same after whitening.
    """

    model: SliceModel
    encoding: Encoding
    fits: list[SliceFit]
    unwhitened: np.ndarray
    data: np.ndarray

    @cached_property
    def residuals(self) -> np.ndarray:
        """The whitened data less the fit, as (slices, C, K).

        They still hold the ringing from the ends of the readout, which alternates in sign from slice to slice.
        """
        residual = self.data.copy()
        for fit in self.fits:
            residual[fit.index] = fit.residual
        return residual

    def residual_energy(self) -> float:
        """The sum of the squared residuals, with that ringing smoothed away."""
        return float(np.sum(np.abs(smooth_across_slices(self.residuals)) ** 2, dtype=float))

    def predict(self, encoding: Encoding | None = None, lines: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The unwhitened signal (slices, C, lines) of the fitted magnetisation.

        If another `encoding` is given, it is the signal that the channels of that one would receive.
        """
        channels = len((encoding or self.encoding).array)
        prediction = np.zeros((len(self.data), channels, len(self.model.cycles[lines])), np.complex64)
        for fit in self.fits:
            profiles = encoding.profiles(fit.points) if encoding else fit.seen.value
            prediction[fit.index] = (profiles * (fit.amplitude / fit.norm)) @ fit.waves[:, lines]
        return prediction

    def volume(self, values: list[np.ndarray]) -> np.ndarray:
        """One volume on the model's grid, from a value for each point of each fit's support."""
        volume = np.zeros(self.model.voxels.shape[:2], values[0].dtype)
        for fit, value in zip(self.fits, values, strict=True):
            volume[fit.index, fit.support] = value
        return self.model.grid.as_volume(volume)

    def smooth_amplitude(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An image of the amplitudes that has little noise, filtered by the k-space window `band`; and its variance.

        Derivatives that were made from a folded image would have little in common with the true ones. The fit's slope
        could then vanish in some direction, and its steps diverge.
        """

        def filtered(values: list[np.ndarray]) -> np.ndarray:
            return to_image(to_kspace(self.volume(values)) * band)

        unfolded = [fit.unfolded for fit in self.fits if fit.unfolded is not None]
        if not unfolded:
            smooth = filtered([fit.plain for fit in self.fits])
            return smooth, np.full(smooth.shape, self.model.plain_noise(band))
        smooth, noise = (filtered([each[kind] for each in unfolded]) for kind in range(2))
        inside = self.volume([np.ones(len(fit.support)) for fit in self.fits])
        power, share = (ndimage.gaussian_filter(each, _NOISE_BLUR) for each in (np.abs(noise) ** 2 * inside, inside))
        return smooth, power / (share + 1e-9)

    def magnetisation(self, band: np.ndarray) -> np.ndarray:
        """The fitted magnetisation on the model's grid, filtered by the k-space window `band`."""
        return to_image(to_kspace(self.volume([fit.amplitude / fit.norm for fit in self.fits])) * band)


def taper(radius: np.ndarray, flat: float) -> np.ndarray:
    """A window that is 1 up to the `radius` `flat`, and falls smoothly to 0 at the radius 1."""
    return np.cos(np.pi / 2 * np.clip((radius - flat) / (1 - flat), 0, 1)).astype(np.float32) ** 2


def _filter_across_slices(values: np.ndarray, flat: float, power: int = 1) -> np.ndarray:
    count = len(values)
    kernel = np.fft.ifft(taper(2 * np.abs(np.fft.fftfreq(count)), flat) ** power).real
    rows = np.ascontiguousarray(values, np.complex64).reshape(count, -1).view(np.float32)
    return (linalg.circulant(kernel).astype(np.float32) @ rows).view(np.complex64).reshape(values.shape)


def damp_ringing(values: np.ndarray) -> np.ndarray:
    """Remove what alternates from slice to slice, and leave slower changes as they are."""
    return _filter_across_slices(values, flat=0.5)


# The share of white noise's variance that `smooth_across_slices` leaves.
SMOOTHED_NOISE = 3 / 8


def smooth_across_slices(values: np.ndarray, times: int = 1) -> np.ndarray:
    """Smooth values (slices, ...) as a Hann window along the readout would, as many `times` as asked."""
    return _filter_across_slices(values, flat=0, power=times)
