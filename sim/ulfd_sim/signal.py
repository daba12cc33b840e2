"""The signal of an object in a scanner, summed over its spins.

    Ψ_j(k, t) = ∫ flux_j(r) M(r) exp(−i (echo phase + encoding phase(k) + frequency · t) − t / T2) d³r

Here flux_j is what a unit moment that precesses at r sends through coil j, and M is the magnetisation that the
preparation leaves. `spins` gives the phases and the frequency. Time is zero at the centre of each echo, and densities
are those at the first echo's.

Ellipsoids are summed by Gauss quadrature, and heads on a lattice. Either way the points lie in layers of equal
frequency, so that one sum over a layer serves every sample of the readout. Fields that change during the readout add a
phase that differs within a layer, and `chirp` then asks for a few sums.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage
from threadpoolctl import threadpool_limits

from ulfd.parallel import thread_map
from ulfd.sensors.array import SensorArray
from ulfd_sim import pickup
from ulfd_sim.anatomy import SOFTNESS, STEP, Anatomy
from ulfd_sim.chirp import Chirp, navigator_phase
from ulfd_sim.motion import moved
from ulfd_sim.phantoms import Ellipsoid
from ulfd_sim.quadrature import Layers, Surface, polynomial_degree
from ulfd_sim.relaxation import Samples
from ulfd_sim.spins import Scanner, Spins

# Lines are taken in groups of like fineness, so that the central ones need few nodes.
_LINES_AT_ONCE = 384
# The spatial frequencies of the coils' own sensitivities reach this far, in rad/m. They set the fineness for the
# central lines, which must be exact to 1e-4; the outer ones are weak, and their rules have room enough.
_PROFILE_WAVENUMBER = 620.0

# The lattice resolves a head up to this many cycles per metre. Its soft edges leave 3 % of its spectrum there.
_FINEST_DETAIL = 0.41 / SOFTNESS
# A head's lines are taken in groups, whose size times the chirp's moments is about this.
_HEAD_SUMS_AT_ONCE = 192
# Points where a tissue's density is lower than this are left out of its sum.
_FAINTEST = 2e-3
# The degrees of two Chebyshev series in the frequency: for the position along a column of the lattice, and for a
# spin's course in time during a navigator.
_DEGREE = 9
_NAVIGATOR_DEGREE = 15


@dataclass(frozen=True)
class Integrand:
    """The part of the integral that does not depend on the object's shape, the line or the time.

    `array` holds the true coils. `magnetisation` takes points (N, 3) to the complex magnetisation of water there.
    """

    array: SensorArray
    scanner: Scanner
    magnetisation: Callable[[np.ndarray], np.ndarray]

    def flux(self, spins: Spins, amounts: np.ndarray, read_gradient: float) -> np.ndarray:
        """The real and imaginary flux (2, C, N) at k = 0 from `spins` that stand for `amounts` (N,) m³ of water.

        `read_gradient` is 1 for a line and 0 for a navigator.
        """
        weights = amounts * self.magnetisation(spins.points) * np.exp(-1j * spins.echo_phase(read_gradient))
        moments = pickup.rotating_moments(spins.precession_axes(read_gradient), self.scanner.magnets.axes)
        return pickup.flux(self.array, spins.points, moments * weights)


class EllipsoidSignal:
    """The signal of a phantom that is made of ellipsoids."""

    def __init__(self, integrand: Integrand, parts: Sequence[Ellipsoid]) -> None:
        self._flux, self._channels, self._scanner, self._parts = (
            integrand.flux,
            len(integrand.array),
            integrand.scanner,
            parts,
        )

    def lines(self, cycles: np.ndarray, samples: Samples) -> np.ndarray:
        """The signal (K, C, samples) of the lines whose phase encoding is `cycles` (K, 2) per field of view."""
        lines = np.zeros((len(cycles), self._channels, len(samples.times)), np.complex64)
        if not self._parts:
            return lines
        turning = np.array([self._turning(part, cycles) for part in self._parts])
        layers = [Layers(part, self._scanner.frequency) for part in self._parts]
        with threadpool_limits(1, "blas"):
            chirp = Chirp(self._scanner, self._parts[0].sample(), cycles, samples.times, samples.ages)
            for group in np.array_split(np.argsort(turning[0]), -(-len(cycles) // _LINES_AT_ONCE)):
                lines[group] = self._group(layers, turning[:, group].max(axis=1), cycles[group], chirp, samples)
        return lines

    def _group(
        self, layers: list[Layers], turning: np.ndarray, cycles: np.ndarray, chirp: Chirp, samples: Samples
    ) -> np.ndarray:
        times = samples.times
        rules = [_surfaces(layer, phase, times) for layer, phase in zip(layers, turning, strict=True)]
        surfaces = list(chain.from_iterable(rules))
        sums = np.empty((len(surfaces), len(chirp.shares), len(cycles), self._channels), np.complex64)
        thread_map(lambda i: self._sum_over(surfaces[i], cycles, chirp, sums[i]), range(len(surfaces)))
        courses = np.vstack(
            [
                _course(part, np.array([s.frequency for s in rule]), samples)
                for part, rule in zip(self._parts, rules, strict=True)
            ]
        )
        courses = (courses[:, None] * chirp.shares).reshape(-1, len(times))
        halves = thread_map(lambda half: half.T @ courses, np.array_split(sums.reshape(len(courses), -1), 2, axis=1))
        return np.vstack(halves).reshape(*sums.shape[2:], -1)

    def navigator(self, samples: Samples) -> np.ndarray:
        """The signal (C, samples) with every gradient off."""
        total = np.zeros((self._channels, len(samples.times)), np.complex64)
        for part in self._parts:
            for surface in _surfaces(Layers(part, self._scanner.frequency), _profile_phase(part), np.zeros(1)):
                spins = self._scanner.spins(surface.points)
                real, imaginary = self._flux(spins, surface.volumes, read_gradient=0)
                course = _course(part, spins.frequency(read_gradient=0), samples)
                if self._scanner.physics.eddy_field:
                    course *= np.exp(-1j * navigator_phase(spins, samples.times, samples.ages))
                total += (real + 1j * imaginary) @ course
        return total

    def _turning(self, part: Ellipsoid, cycles: np.ndarray) -> np.ndarray:
        """Each line's steepest change of phase (K,) in the part, in radians over its radius."""
        points, step = part.sample(64), 0.01

        def phase(at: np.ndarray) -> np.ndarray:
            spins = self._scanner.spins(at)
            return spins.encoding_phase(cycles) + spins.echo_phase()[:, None]

        slopes = np.array([phase(points + step * axis) for axis in part.axes.T]) - phase(points)
        return np.maximum(np.linalg.norm(slopes, axis=0).max(axis=0) / step, _profile_phase(part))

    def _sum_over(self, surface: Surface, cycles: np.ndarray, chirp: Chirp, out: np.ndarray) -> None:
        """Fill `out` (moments, K, C) with each line's sum over one surface, at each of the chirp's moments."""
        spins = self._scanner.spins(surface.points)
        flux = self._flux(spins, surface.volumes, read_gradient=1).reshape(-1, len(surface.points))
        for phase, sums in zip(chirp.phases(spins, cycles), out, strict=True):
            (real_cos, imag_cos), (real_sin, imag_sin) = (np.split(flux @ f(phase), 2) for f in (np.cos, np.sin))
            sums.real, sums.imag = (real_cos + imag_sin).T, (imag_cos - real_sin).T


def _surfaces(layers: Layers, phase_across: float, times: np.ndarray) -> list[Surface]:
    """Enough surfaces for the phase that the encoding gives across the readout, and that `times` give along it."""
    along_read = (layers.highest - layers.lowest) / 2 * np.abs(times).max()
    # Bent surfaces lean, which turns some of the encoding along the readout.
    phase = np.hypot(along_read + phase_across / 8, phase_across)
    return layers.surfaces(int(polynomial_degree(phase) / 2) + 1, phase_across)


def _profile_phase(part: Ellipsoid) -> float:
    return _PROFILE_WAVENUMBER * float(np.linalg.norm(part.axes, 2))


def _course(part: Ellipsoid, frequencies: np.ndarray, samples: Samples) -> np.ndarray:
    """How spins of each frequency turn and decay in time (frequencies, times), weighted by the part's density."""
    phase = np.outer(frequencies, samples.times).astype(np.float32)
    return (np.cos(phase) - 1j * np.sin(phase)) * part.added_density(samples).astype(np.float32)


@dataclass(frozen=True)
class _Layer:
    """The lattice's points at one frequency. `flux` (N, C) is what each would give if it were filled with water."""

    frequency: float
    spins: Spins
    flux: np.ndarray


class HeadSignal:
    """The signal of a head on a grid, in any pose. The lattice stays put in the scanner, and the head moves through it.

    A `placement` (4, 4) takes the head's own frame to the array frame. The lattice covers the head in every placement
    that moves no point more than `margin` metres from where `rest` puts it.
    """

    def __init__(self, integrand: Integrand, anatomy: Anatomy, rest: np.ndarray, margin: float) -> None:
        scanner = integrand.scanner
        self._flux, self._scanner, self._anatomy = integrand.flux, scanner, anatomy
        self._t2s = np.array(anatomy.t2s) * (scanner.physics.t2 or np.inf)
        with threadpool_limits(1, "blas"):
            self._layers = thread_map(lambda nodes: self._layer(*nodes), _lattice(scanner, anatomy, rest, margin))

    def _layer(self, frequency: float, points: np.ndarray, volumes: np.ndarray) -> _Layer:
        spins = self._scanner.spins(points)
        return _Layer(frequency, spins, np.ascontiguousarray(self._flux(spins, volumes, 1).T).view("c8")[..., 0])

    def _strengths(self, samples: Samples) -> np.ndarray:
        """The share (tissues, T) of each tissue's full signal that each sample has."""
        return np.array(list(map(samples.strength, self._anatomy.t1s, self._t2s)))

    def lines(self, cycles: np.ndarray, samples: Samples, placement: np.ndarray) -> np.ndarray:
        """The signal (K, C, samples) of the head in `placement`. The other arguments are as for ellipsoids."""
        to_head, times, ages = np.linalg.inv(placement), samples.times, samples.ages
        waves = np.exp(-1j * np.outer([layer.frequency for layer in self._layers], times))
        chirp = Chirp(self._scanner, moved(placement, self._anatomy.sample()), cycles, times, ages)
        courses = waves[:, None, None] * chirp.shares[:, None] * self._strengths(samples)
        courses = courses.reshape(-1, len(times)).astype(np.complex64)

        def some_lines(some: np.ndarray) -> np.ndarray:
            sums = np.array(thread_map(lambda layer: self._sums(layer, some, chirp, to_head), self._layers))
            return (sums.reshape(len(courses), -1).T @ courses).reshape(len(some), -1, len(times))

        with threadpool_limits(1, "blas"):
            groups = np.array_split(cycles, min(-(-len(cycles) * len(chirp.shares) // _HEAD_SUMS_AT_ONCE), len(cycles)))
            return np.concatenate([some_lines(group) for group in groups])

    def _sums(self, layer: _Layer, cycles: np.ndarray, chirp: Chirp, to_head: np.ndarray) -> np.ndarray:
        """Each tissue's sum (moments, tissues, K, C) over one layer, at each of the chirp's moments."""
        densities = self._anatomy.at(moved(to_head, layer.spins.points)).T
        phases = np.stack(list(chirp.phases(layer.spins, cycles)), axis=1)
        sums = np.array([_tissue_sum(layer, density, phases) for density in densities])
        return sums.swapaxes(0, 1)

    def navigator(self, samples: Samples, placement: np.ndarray) -> np.ndarray:
        """The signal (C, samples) with the gradients off, for which coarse cells that move with the head are enough."""
        times, ages, strengths = samples.times, samples.ages, self._strengths(samples)

        def of_tissue(tissue: int) -> np.ndarray:
            centroids, contents = self._anatomy.cells[tissue]
            spins = self._scanner.spins(moved(placement, centroids))
            frequency = spins.frequency(read_gradient=0)
            if self._scanner.physics.eddy_field:
                real, imaginary = self._flux(spins, contents, 0)
                phase = np.outer(frequency, times).astype(np.float32) + navigator_phase(spins, times, ages)
                course = np.cos(phase) - 1j * np.sin(phase)
                return (real + 1j * imaginary) @ course * strengths[tissue]
            widest, nodes = np.abs(frequency).max() + 1e-9, chebyshev.chebpts1(_NAVIGATOR_DEGREE + 1)
            # The frequencies differ little, so each one's course is a short series in it.
            series = chebyshev.chebfit(nodes, np.exp(-1j * widest * np.outer(nodes, times)), _NAVIGATOR_DEGREE)
            terms = chebyshev.chebvander(frequency / widest, _NAVIGATOR_DEGREE).astype(np.float32)
            real, imaginary = self._flux(spins, contents, 0) @ terms
            return (real + 1j * imaginary) @ series * strengths[tissue]

        with threadpool_limits(1, "blas"):
            return np.sum(thread_map(of_tissue, range(len(self._t2s))), axis=0).astype(np.complex64)

    def voxel_power(self, placement: np.ndarray) -> np.ndarray:
        """The squared flux (C,) from one Hann-windowed voxel, averaged over the head above the ears."""
        scanner, points = self._scanner, self._anatomy.sample(8000)
        taps = np.argwhere(np.ones((3, 3, 3))) - 1
        offsets = taps @ scanner.voxel_axes.T @ placement[:3, :3]
        density = sum(
            0.5 ** (3 + np.abs(tap).sum()) * self._anatomy.at(points + offset).sum(axis=1)
            for tap, offset in zip(taps, offsets, strict=True)
        )
        flux = self._flux(scanner.spins(moved(placement, points)), density * abs(np.linalg.det(scanner.voxel_axes)), 1)
        return np.sum(flux.astype(float) ** 2, axis=0).mean(axis=1)


def _tissue_sum(layer: _Layer, density: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """One tissue's sums (moments, K, C) over a layer whose points have these `phases` (N, moments, K) on the lines."""
    here = np.flatnonzero(np.abs(density) > _FAINTEST)
    own = phases.reshape(len(phases), -1)[here]
    flux = layer.flux[here].view(np.float32)
    flux *= density[here, None]
    # Real products need no complex copy of the waves.
    cosines, sines = ((wave(own).T @ flux).view(np.complex64) for wave in (np.cos, np.sin))
    return np.asarray(cosines - 1j * sines).reshape(*phases.shape[1:], -1)


def _lattice(
    scanner: Scanner, anatomy: Anatomy, rest: np.ndarray, margin: float
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Each layer's frequency, points and volumes. The points lie on straight columns along the readout."""
    sides = np.linalg.norm(scanner.voxel_axes, axis=0)
    axes = scanner.voxel_axes / sides / (_FINEST_DETAIL + 1 / (2 * sides))
    cells = moved(rest, np.vstack([centroids for centroids, _ in anatomy.cells])) @ np.linalg.inv(axes).T
    reach = np.ceil((margin + 2 * STEP) / np.linalg.norm(axes, axis=0)).astype(int)
    low = np.floor(cells.min(axis=0)).astype(int) - reach - 1
    near = np.zeros(np.ceil(cells.max(axis=0)).astype(int) + reach + 2 - low, bool)
    near[tuple((np.round(cells).astype(int) - low).T)] = True
    near = ndimage.maximum_filter(near, 2 * reach + 1)

    columns = np.argwhere(near.any(axis=0))
    along = near[:, columns[:, 0], columns[:, 1]]
    first, last = along.argmax(axis=0), len(near) - 1 - along[::-1].argmax(axis=0)
    # Trapped flux bends the layers sharply near the sensors.
    degree = 2 * _DEGREE if scanner.physics.trapped_flux else _DEGREE
    heights = first[:, None] + np.outer(last - first, (1 + chebyshev.chebpts2(degree + 1)) / 2)

    def position(height: np.ndarray, column: np.ndarray) -> np.ndarray:
        return (np.column_stack([height, columns[column]]) + low) @ axes.T

    every = np.repeat(np.arange(len(columns)), degree + 1)
    frequencies = scanner.frequency(position(heights.ravel(), every)).reshape(heights.shape)
    middle, half = (frequencies[:, -1] + frequencies[:, 0]) / 2, (frequencies[:, -1] - frequencies[:, 0]) / 2
    series = chebyshev.chebfit(chebyshev.chebpts2(degree + 1), (frequencies.T - middle) / half, degree)

    # Where the gradient is weak, the layers lie further apart.
    spacing = np.quantile(2 * half / (last - first), 0.2)
    layers = []
    for level in np.arange(frequencies.min() + spacing / 2, frequencies.max(), spacing):
        column = np.flatnonzero(np.abs(level - middle) < half)
        place, slope = _inverse(series[:, column], (level - middle[column]) / half[column])
        length = (last - first)[column] / 2
        height, volumes = (
            first[column] + length * (1 + place),
            abs(np.linalg.det(axes)) * spacing * length / (half[column] * slope),
        )
        if (kept := along[np.round(height).astype(int), column]).any():
            layers.append((float(level), position(height[kept], column[kept]), volumes[kept]))
    return layers


def _inverse(series: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each column's Chebyshev `series` takes its value, between −1 and 1, and its slope there."""
    places, derivative = values, chebyshev.chebder(series)
    for _ in range(5):
        # In the air beside a trapped dipole the frequency can stop rising, which must not throw a point far off.
        slopes = np.maximum(chebyshev.chebval(places, derivative, tensor=False), 0.1)
        places = np.clip(places - (chebyshev.chebval(places, series, tensor=False) - values) / slopes, -1, 1)
    return places, slopes
