"""The mapping of a scanner whose fields obey Maxwell's equations.

Let F₀, F₁ and F₂ be the three gradients' fields, scaled so that their parts along B0 count voxels, and U the
unevenness of B0, scaled as F₀. With κ the read gradient's field across one voxel as a share of B0, the field is
B = e₀ + κ (U + F₀) during the readout and E = e₀ + κ (U + ρ F₀) during phase encoding, in units of B0. Then

    q₀ = (|B| − 1) / κ        qᵢ = Fᵢ · E / |E|

from the image's centre, and a line at k cycles has the phase 2π (|E + βκH| − |E|) / βκ, with H = Σ kᵢ Fᵢ / nᵢ.
Everything stays finite as κ goes to 0, where the concomitant terms vanish.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ulfd.model.harmonics import HARMONICS, REFERENCE_RADIUS, harmonic_tables, linear_table
from ulfd.model.mapping import Mapping, invert
from ulfd.model.polynomial import displacement_tangents, monomials
from ulfd.model.stray_field import StrayField
from ulfd.signal.sequence import Echo

# In voxels.
_TOLERANCE = 1e-7
# Steps with the central Jacobian are cheap, and settle all but the far corners.
_CHEAP_STEPS = 14
# The fields of this many points stay in the processor's cache from step to step.
_CACHED_POINTS = 3000
# So many points lie close enough together to share a start: a node of a lattice with this spacing, in voxels. They are
# the voxels of an image, for which this tolerance is ample.
_MANY_POINTS, _NODE_SPACING, _IMAGE_TOLERANCE, _NODE_STEPS = 20_000, 4, 1e-4, 6


@dataclass(frozen=True)
class PhysicalMapping(Mapping):
    """The scanner's fields under one sequence, in the symbols of this module's equations.

    With the default values the scanner is ideal, and the mapping is affine.

    matrix:         n, the size of the image
    isocentre:      where the gradients' fields vanish, which is the centre of the image, in metres
    voxel_axes:     (3, 3), whose columns are a voxel's edges there
    frame:          its rows e₁, e₂ and e₀ are the scanner's x, y and z axes in the array frame, with e₀ along B0
    concomitance:   κ n₀ / 2, the read gradient's field over half the field of view as a share of B0. It is negative for
                    a receiver that mixes with the other sign
    prephasing:     ρ, the read gradient during the encoding: 1 in a spin echo and −1 in a gradient echo
    duration_ratio: β, the readout's duration divided by the encoding time. It is negative in a spin echo
    harmonics:      (4, 12), the weights of `HARMONICS` in U, F₀, F₁ and F₂, each as a share of its gradient's linear
                    field
    transverse:     a factor on the parts of the harmonics that lie across B0
    stray_fields:   any other sources of field, which add to U
    """

    matrix: tuple[int, int, int]
    isocentre: np.ndarray
    voxel_axes: np.ndarray
    frame: np.ndarray
    concomitance: float = 0.0
    prephasing: float = 1.0
    duration_ratio: float = -2.0
    harmonics: np.ndarray = field(default_factory=lambda: np.zeros((4, len(HARMONICS))))
    transverse: float = 1.0
    stray_fields: tuple[StrayField, ...] = ()

    model = "physical"

    @property
    def centre(self) -> np.ndarray:
        """The voxel coordinates of the isocentre."""
        return np.array(self.matrix) // 2

    @property
    def echo(self) -> Echo:
        """Whether the sequence is a spin echo or a gradient echo, which follows from the sign of the prephasing."""
        return "spin" if self.prephasing > 0 else "gradient"

    @cached_property
    def gradients(self) -> np.ndarray:
        """The three gradients as rows (3, 3), along the scanner's axes, in voxels per reference radius."""
        return np.linalg.inv(self.voxel_axes) @ self.frame.T * REFERENCE_RADIUS

    @property
    def _kappa(self) -> float:
        return 2 * self.concomitance / self.matrix[0]

    @property
    def b0_over_read_gradient(self) -> float:
        """The distance in metres over which the read gradient adds as much as B0. It needs concomitant fields."""
        return float(REFERENCE_RADIUS / (self._kappa * np.linalg.norm(self.gradients[0])))

    @cached_property
    def _coil_tables(self) -> np.ndarray:
        """The polynomials (4, 3, terms) of B0's own part of U, and of F₀, F₁ and F₂, along the scanner's axes."""
        strengths = np.linalg.norm(self.gradients, axis=1)[[0, 0, 1, 2]]
        tables = np.tensordot(self.harmonics * strengths[:, None], harmonic_tables(), 1)
        tables[:, :2] *= self.transverse
        tables[1:] += [linear_table(row) for row in self.gradients]
        return tables

    @cached_property
    def _table(self) -> np.ndarray:
        """The rows give U + F₀, U + ρF₀, F₁ and F₂ along the scanner's axes."""
        uneven, read, first, second = self._coil_tables
        return np.vstack([uneven + read, uneven + self.prephasing * read, first, second])

    def _fields(self, r: np.ndarray) -> np.ndarray:
        """The fields U + F₀, U + ρF₀, F₁ and F₂ at the positions r, along the scanner's axes, as (4, 3, N)."""
        fields = (self._table @ self._terms(r)).reshape(4, 3, len(r))
        for stray in self.stray_fields:
            to_voxels = self._in_voxels(stray)
            reading, encoding = to_voxels @ stray.during_readout(r).T, stray.during_encoding(r)
            fields[0] += reading
            fields[1] += reading if encoding is None else to_voxels @ encoding.T
        return fields

    def _terms(self, r: np.ndarray) -> np.ndarray:
        return monomials((r - self.isocentre) @ (self.frame.T / REFERENCE_RADIUS), 3).T

    def _in_voxels(self, stray: StrayField) -> np.ndarray:
        """The matrix that scales a stray field as U is scaled, and turns it onto the scanner's axes."""
        return stray.strength * np.linalg.norm(self.gradients[0]) / REFERENCE_RADIUS * self.frame

    def _frequency(self, field: np.ndarray) -> np.ndarray:
        """(|B| − 1) / κ for B = e₀ + κ `field`, in a form that stays finite as κ goes to 0."""
        return (2 * field[2] + self._kappa * _dot(field, field)) / (self._with_b0(field)[1] + 1)

    def off_resonance(self, r: np.ndarray) -> np.ndarray:
        """The frequency (N,) of the spins at r while the gradients are off, in voxels along the readout."""
        strays = (self._in_voxels(stray) @ stray.during_readout(r).T for stray in self.stray_fields)
        return self._frequency(sum(strays, self._coil_tables[0] @ self._terms(r)))

    @property
    def dephasing_time(self) -> float:
        """For how many readouts an `off_resonance` has added to `echo_phase`. A spin echo undoes it."""
        return 2 / self.duration_ratio if self.concomitance and self.echo == "gradient" else 0.0

    def _with_b0(self, gradient_field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The total field's direction (3, N) and strength (N,)."""
        total = self._kappa * gradient_field
        total[2] += 1
        strength = np.sqrt(_dot(total, total))
        return total / strength, strength

    def to_voxel(self, r: np.ndarray) -> np.ndarray:
        """The voxel coordinates of the positions r, by the equations of this module."""
        reading, encoding, first, second = self._fields(r)
        axis = self._with_b0(encoding)[0]
        return self.centre + np.column_stack([self._frequency(reading), _dot(axis, first), _dot(axis, second)])

    def to_array(self, q: np.ndarray) -> np.ndarray:
        """The positions of the voxel coordinates q, which are found by inverting `to_voxel` numerically."""
        if len(q) > _MANY_POINTS and np.abs(q).max() < 1e5:
            cells = np.round(q / _NODE_SPACING).astype(int)
            _, firsts, owners = np.unique(cells @ [2**40, 2**20, 1], return_index=True, return_inverse=True)
            if 8 * len(firsts) < len(q):
                return self._from_nodes(q, cells[firsts] * float(_NODE_SPACING), owners)
        return self._in_blocks(q)

    def _in_blocks(self, q: np.ndarray) -> np.ndarray:
        return np.vstack([self._solve(block) for block in np.array_split(q, len(q) // _CACHED_POINTS + 1)])

    @np.errstate(all="ignore")
    def _from_nodes(self, q: np.ndarray, nodes: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Each point starts from the node that `owners` names, and steps with the Jacobian there."""
        at_nodes = self._in_blocks(nodes)
        jacobians, r, unsettled = np.linalg.inv(self._derivative(at_nodes)), at_nodes[owners], []
        for pending in np.array_split(np.arange(len(q)), len(q) // _CACHED_POINTS + 1):
            miss = q[pending] - nodes[owners[pending]]
            for _ in range(_NODE_STEPS):
                r[pending] += np.einsum("nij,nj->ni", jacobians[owners[pending]], miss)
                miss = q[pending] - self.to_voxel(r[pending])
                is_off = ~(np.einsum("ni,ni->n", miss, miss) < _IMAGE_TOLERANCE**2)
                if not len(pending := pending[is_off]):
                    break
                miss = miss[is_off]
            unsettled.append(pending)
        r[pending] = self._in_blocks(q[pending := np.concatenate(unsettled)])
        return r

    def _solve(self, q: np.ndarray) -> np.ndarray:
        r, pending = self.isocentre + (q - self.centre) @ self.voxel_axes.T, np.arange(len(q))
        for _ in range(_CHEAP_STEPS):
            miss = q[pending] - self.to_voxel(r[pending])
            r[pending] += np.clip(miss @ self.voxel_axes.T, -0.02, 0.02)
            pending = pending[~(np.abs(miss).max(axis=1) < _TOLERANCE)]
            if not len(pending):
                return r
        r[pending] = invert(self.to_voxel, self._derivative, q[pending], r[pending], _TOLERANCE)
        return r

    def _derivative(self, r: np.ndarray) -> np.ndarray:
        """dq/dr (N, 3, 3)"""
        q, step = self.to_voxel(r), 1e-7
        return np.stack([self.to_voxel(r + step * axis) - q for axis in np.eye(3)], axis=2) / step

    def jacobian(self, q: np.ndarray) -> np.ndarray:
        """The derivative dr/dq (N, 3, 3), by finite differences."""
        return np.linalg.inv(self._derivative(self.to_array(q)))

    def tangents(self, q: np.ndarray) -> np.ndarray:
        """Shifts along x, y and z by each cubic term.

        The scanner's own parameters overlap too much to state errors in.
        """
        return displacement_tangents(q, self.matrix, degree=3)

    def moved(self, matrix: np.ndarray, offset: np.ndarray) -> Self:
        """A copy whose isocentre and voxel axes are changed so that `matrix @ q + offset` adds to
        the affine part of r.
        """
        isocentre = self.isocentre + matrix @ self.centre + offset
        return replace(self, isocentre=isocentre, voxel_axes=self.voxel_axes + matrix)

    def precession_axes(self, r: np.ndarray) -> np.ndarray:
        """The direction (N, 3) of the total field at r during the readout, about which the spins there precess."""
        if not self.concomitance:
            return np.tile(self.frame[2], (len(r), 1))
        return self._with_b0(self._fields(r)[0])[0].T @ self.frame

    def readout_phase(self, times: np.ndarray) -> np.ndarray:
        """The phase in radians that stray fields add to all the spins alike, at `times` in units of the readout."""
        return sum((stray.readout_phase(times) for stray in self.stray_fields), np.zeros(len(times)))

    def readout_warp(self, times: np.ndarray) -> np.ndarray:
        """What a changing read gradient adds to the `times`, where they multiply a spin's place along the readout."""
        return sum((stray.readout_warp(times) for stray in self.stray_fields), np.zeros(len(times)))

    def excess_phase(self, r: np.ndarray, cycles: np.ndarray) -> np.ndarray:
        """The phase φ (N, K), in radians, that the lines at `cycles` (K, 2) give the spins at r beyond its linear part.

        With p the part of H along E, it is 2π βκ (H² − p²) / (|E + βκH| + |E| + βκp). That form loses no digits when κ
        is small.
        """
        _, encoding, first, second = self._fields(r)
        axis, strength = self._with_b0(encoding)
        a, b = _dot(axis, first), _dot(axis, second)
        across = [_dot(first, first) - a * a, _dot(first, second) - a * b, _dot(second, second) - b * b]
        (i, j), step = cycles.T / np.array(self.matrix[1:])[:, None], np.float32(self.duration_ratio * self._kappa)
        excess = np.array(across, np.float32).T @ np.array([i * i, 2 * i * j, j * j], np.float32)
        along = np.array([strength, a, b], np.float32).T @ np.array([np.ones(len(i)), step * i, step * j], np.float32)
        length = along**2
        length += step**2 * excess
        along += np.sqrt(length, out=length)
        excess /= along
        excess *= 2 * np.float32(np.pi) * step
        return excess

    def echo_phase(self, r: np.ndarray) -> np.ndarray:
        """The phase φ₀ (N,), in radians, of the spins at r at the centre of k-space.

        A spin echo has none. In a gradient echo the prephasing undoes only the linear part of the readout's phase.
        """
        if not self.concomitance or self.echo == "spin":
            return np.zeros(len(r))
        reading, encoding = (self._with_b0(each)[1] for each in self._fields(r)[:2])
        return 2 * np.pi * (reading + encoding - 2) / (self._kappa * self.duration_ratio)


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->n", one, other)
