"""The signal equation. Every prediction that ulfd makes of a scan takes its factors from here.

Channel j records, on the line at k cycles per field of view and at the time t from the echo's centre,

    y_j(k, t) = c(k) d(t) ∫ s_j(r) m(r) exp(−i φ₀(r)) exp(−2πi (t q₀(r) + k·q₁₂(r) / n)) exp(−i φ(r, k)) dr

Here t is in units of the readout's duration, and the other symbols are:

    m       the magnetisation at the position r, in the array frame
    q       the voxel coordinates of r, counted from the centre of an image of n voxels (`Encoding.mapping`)
    s_j     the channel's sensitivity profile (`Encoding.profiles`)
    φ₀, φ   the phase at the centre of k-space, and the part of a line's phase that is not linear in k. Both come from
            concomitant fields, and vanish without them (`Encoding.fields`)
    d       the relaxation, and any phase that all the spins gain along the readout (`Encoding.readout_factors`)
    c       the factor that the shots' own strength and timing put on the line (`ScanState.line_factors`)

Dividing by c and d and transforming along t leaves one equation for each *slice*, which is a surface of equal q₀.
A read gradient that lags puts the samples at uneven steps of t, which that transform allows for (`Encoding.to_slices`).
`slice_encoding.py` writes that as a dense matrix for the fit, and `image_encoding.py` applies it for images.
`navigator.py` covers the shots that are taken with the gradients off.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ulfd.model.mapping import Mapping
from ulfd.model.physical import PhysicalMapping
from ulfd.model.polynomial import monomials, scaled_voxels
from ulfd.model.scanner import Scanner, ScanState
from ulfd.model.stray_field import StrayField
from ulfd.sensors.array import SensorArray
from ulfd.sensors.profiles import Profiles, profiles, profiles_with_gradient
from ulfd.signal.fourier import cycles, to_image, to_kspace


@dataclass(frozen=True)
class Encoding:
    """How a `scanner`, under its sequence and in the `state` of one scan, turns magnetisation into signal."""

    scanner: Scanner
    state: ScanState = field(default_factory=ScanState)

    @property
    def mapping(self) -> Mapping:
        """Where each voxel lies in the array frame."""
        return self.scanner.mapping

    @property
    def fields(self) -> PhysicalMapping:
        """The scanner's magnetic fields. An ideal scanner has them too, with zeros for its flaws."""
        return self.scanner.fields

    @property
    def array(self) -> SensorArray:
        """The pickup coils of the channels that are in use."""
        return self.scanner.array

    def with_scanner(self, **changes: Any) -> Self:
        """A copy in which these attributes of the `Scanner` are changed."""
        return replace(self, scanner=replace(self.scanner, **changes))

    def with_fields(self, **changes: Any) -> Self:
        """A copy in which these attributes of the `PhysicalMapping` are changed. Its mapping is then a physical one."""
        return self.with_scanner(mapping=replace(self.fields, **changes))

    def with_stray_field(self, stray: StrayField) -> Self:
        """A copy with one more source of field."""
        return self.with_fields(stray_fields=(*self.fields.stray_fields, stray))

    def with_state(self, **changes: Any) -> Self:
        """A copy in which these attributes of the `ScanState` are changed."""
        return replace(self, state=replace(self.state, **changes))

    def without_gradients(self) -> Self:
        """The encoding of a navigator, in which every spin precesses about B0 at one frequency."""
        return self.with_fields(concomitance=0.0).with_state(uneven_decay=None)

    def profiles(self, points: np.ndarray) -> np.ndarray:
        """The signal s (C, N) that each channel receives from a unit of magnetisation at each of `points` (N, 3).

        It includes the tilt of the precession axis, the crosstalk between channels and their gains.
        """
        return self.received(self.bare_profiles(points))

    def bare_profiles(self, points: np.ndarray) -> np.ndarray:
        """The `profiles` (C, N) before the crosstalk and the gains, which `received` adds."""
        if self.state.uneven_decay is not None:
            return self.bare_with_gradient(points).value
        return profiles(self.array, points, self.scanner.frame, self.fields.precession_axes(points))

    def profiles_with_gradient(self, points: np.ndarray) -> Profiles:
        """The `profiles`, together with their derivatives by the position and by a tilt of the precession axis."""
        return Profiles(*map(self.received, self.bare_with_gradient(points)))

    def bare_with_gradient(self, points: np.ndarray) -> Profiles:
        """The `bare_profiles`, with their derivatives."""
        axes = self.fields.precession_axes(points)
        value, axial, gradient = profiles_with_gradient(self.array, points, self.scanner.frame, axes)
        if self.state.uneven_decay is not None:
            q = self.mapping.to_voxel(points)
            excess = monomials(scaled_voxels(q, self.scanner.matrix), 2) @ self.state.uneven_decay
            value += np.einsum("icn,ni->cn", gradient, (excess[:, None] * self.shift_per_decay(q)).astype(np.complex64))
        return Profiles(value, axial, gradient)

    def shift_per_decay(self, q: np.ndarray) -> np.ndarray:
        """The imaginary shift (N, 3), in metres, that has the effect of one unit of decay at the voxels q (N, 3).

        A decay is an imaginary frequency, and the read gradient turns frequency into position. So a spin that decays
        shows the profile that lies an imaginary distance along the readout.
        """
        return 1j / (2 * np.pi) * self.mapping.jacobian(q)[:, :, 0]

    def readout_factors(self, samples: int) -> np.ndarray:
        """The complex factor d on each of a line's central `samples`, which is the same for all spins and lines."""
        times = cycles(samples) / self.scanner.matrix[0]
        return np.exp(-self.state.decay * times - 1j * self.fields.readout_phase(times))

    def to_slices(self, samples: int, places: np.ndarray | None = None) -> np.ndarray:
        """The square matrix that divides a line's central `samples` by d, and transforms them into as many slices.

        A slice holds spins from planes that are a field of view apart. Where the read gradient lags, it matters which
        of them the object is in. `places` says that in voxel coordinates; by default it is nearest the isocentre.
        """
        if self.fields.readout_warp(cycles(samples) / self.scanner.matrix[0]).any():
            return np.linalg.inv(self.from_slices(samples, places)).astype(np.complex64)
        return to_image(np.diag(1 / self.readout_factors(samples)), 1).T.astype(np.complex64)

    def from_slices(self, samples: int, places: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `to_slices`: the signal (samples, slices) that a unit in each slice gives along a line."""
        size = self.scanner.matrix[0]
        if places is None:
            first = self.fields.to_voxel(self.fields.isocentre[None])[0, 0] - size / 2
            places = first + (size // 2 + cycles(samples) * size / samples - first) % size
        lag = np.exp(-2j * np.pi * np.outer(self.fields.readout_warp(cycles(samples) / size), places - size // 2))
        return self.readout_factors(samples)[:, None] * to_kspace(np.eye(samples, dtype=complex), 1).T * lag

    def received(self, flux: np.ndarray) -> np.ndarray:
        """Add the crosstalk and the gains to the coils' `flux` (..., C, N), in place."""
        if self.array.leaks is not None:
            flux += self.array.leaks @ flux
        flux *= (self.scanner.gains * self.array.gains).astype(np.complex64)[:, None]
        return flux
