"""The signal equation as an operator that takes a whole image to a scan's lines, together with its adjoint.

    y(slice, k) = Σ_p s(p) m(p) exp(−2πi k·q_p − i φ(p, k))

The symbols are those of `encoding.py`, and the sum is over the voxels p of one slice. Each slice keeps only the
combinations of channels that see it, which are called its *virtual coils*. Without concomitant fields φ is zero and the
sum is an FFT. With them, its matrix is made anew for a few lines at a time, from φ as a polynomial in k.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iadd
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, linalg, sparse

from ulfd.model.encoding import Encoding
from ulfd.model.kernels import phasors
from ulfd.model.polynomial import monomials
from ulfd.model.scanner import ScanState
from ulfd.parallel import thread_map
from ulfd.signal.noise import Noise
from ulfd.signal.scan import Scan

# The share of the profiles' energy that the virtual coils may lose.
_LOST = 0.004
_POWERS = np.array([(i, degree - i) for degree in range(1, 6) for i in range(degree + 1)])
_LINES_AT_ONCE = 64


@dataclass(frozen=True)
class Domain:
    """A box of voxels that holds the field of view, and whatever of the object lies beyond it.

    low:       (3,), the voxel coordinates of the box's first corner
    positions: (*shape, 3), where each voxel lies. It is NaN far from the unknown voxels, and where the mapping folds
    inside:    a mask of the voxels whose magnetisation is unknown
    support:   a mask of those among them in which the outline shows the object, or cannot rule it out
    body:      a mask of the object itself
    view:      the part of the box that is the field of view
    whole:     the part of the box that holds all the unknown voxels
    """

    low: np.ndarray
    positions: np.ndarray
    inside: np.ndarray
    support: np.ndarray
    body: np.ndarray
    view: tuple[slice, ...]
    whole: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each side of the box."""
        return self.inside.shape

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each voxel's volume in cubic metres, which varies where the fields bend the image."""
        first, second, third = np.gradient(self.positions, axis=(0, 1, 2), edge_order=2)
        volumes = np.abs(np.sum(np.cross(first, second) * third, axis=-1))
        return np.where(np.isfinite(volumes), volumes, np.nanmedian(volumes))


@dataclass(frozen=True)
class _Slice:
    """One slice of P points, with V virtual coils.

    points:   which of the operator's points are in this slice
    coils:    (C, V), the matrix from the whitened channels to the virtual coils
    profiles: (P, V), the virtual coils' profiles
    phase:    (terms, P), each point's phase in turns, as a polynomial in k
    folding:  (n₁ n₂, P), which adds each point to its place in the field of view. It is None unless an FFT can be used
    """

    points: slice
    coils: np.ndarray
    profiles: np.ndarray
    phase: np.ndarray
    folding: sparse.csr_array | None


class ImageEncoding:
    """The operator for the lines of one scan, on the N unknown voxels of a `domain`.

    A magnetisation is given as `values` (groups, N), in units of the `typical` density. The lines are divided into
    `groups`, each with its own row of values, because a moving head looks different to different lines. *Data* are
    whitened, and have the `shape` (slices, lines, virtual coils).

    index:        where the N voxels lie in the domain's box
    points:       (N, 3), where they lie in the array frame
    sensitivity:  (N,), the whitened signal energy that a value of 1 gives in one line
    density_unit: the magnetisation per volume, in the scan's own units, that a value of 1 stands for
    """

    def __init__(self, encoding: Encoding, scan: Scan, noise: Noise, domain: Domain, typical: float) -> None:
        self.encoding, self.scan, self.domain, self._whiteners = encoding, scan, domain, noise.whiteners(scan.matrix[0])
        index = np.argwhere(domain.inside)
        slices = (index[:, 0] + domain.low[0]) % scan.matrix[0]
        index = index[np.argsort(slices, kind="stable")]
        self.index, self._offsets = tuple(index.T), index + domain.low - scan.centre
        self.points = domain.positions[self.index]
        ends = np.cumsum(np.bincount(slices, minlength=scan.matrix[0])).tolist()
        parts = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

        volume = abs(np.linalg.det(encoding.mapping.jacobian(scan.centre[None] * 1.0)[0]))
        self.density_unit = typical * scan.unit / volume / np.sqrt(np.prod(scan.matrix))
        sizes = typical * domain.volumes[self.index] / volume / np.sqrt(scan.matrix[1] * scan.matrix[2])
        self._factors = (sizes * np.exp(-1j * encoding.fields.echo_phase(self.points))).astype(np.complex64)
        self._reach = np.maximum(scan.reach[1:], 1)
        self._terms = self._monomials(scan.cycles)
        profiles = thread_map(lambda i: self._whiteners[i](self._profiles(parts[i])), range(len(parts)))
        spectra = thread_map(
            lambda i: _spectrum(profiles[i][:, domain.support[self.index][parts[i]]]), range(len(parts))
        )
        count = int(np.quantile([count for count, _ in spectra], 0.9))
        self._slices = thread_map(
            lambda i: self._slice(parts[i], profiles[i], spectra[i][1][:, :count]), range(len(parts))
        )
        self.shape = (len(parts), len(scan.steps), count)
        self.sensitivity = np.concatenate([np.sum(np.abs(each.profiles) ** 2, axis=1) for each in self._slices])

    def for_lines(self, scan: Scan) -> Self:
        """The same operator for the lines of another `scan`, which must reach no further out in k-space."""
        other = copy(self)
        other.scan, other._terms = scan, self._monomials(scan.cycles)
        other.shape = (self.shape[0], len(scan.steps), self.shape[2])
        return other

    @cached_property
    def smooth_terms(self) -> tuple[np.ndarray, slice, np.ndarray]:
        """What is needed to interpolate a smooth function from a few of the points to all of them.

        It returns T polynomials (T, N), the slice that picks those few points, and the matrix that takes the function's
        values there to the polynomials' weights.
        """
        sampled = slice(None, None, len(self.points) // 1500 + 1)
        terms = monomials((self.points - self.points.mean(axis=0)) / np.ptp(self.points), 4).T.astype(np.float32)
        return terms, sampled, np.linalg.pinv(terms[:, sampled].T.astype(float))

    def _profiles(self, part: slice) -> np.ndarray:
        if part.start == part.stop:
            return np.zeros((len(self.encoding.array), 0), np.complex64)
        return self.encoding.profiles(self.points[part]) * self._factors[part]

    def _monomials(self, k: np.ndarray) -> np.ndarray:
        return np.prod((k / self._reach)[:, None] ** _POWERS, axis=2).astype(np.float32)

    def _slice(self, part: slice, profiles: np.ndarray, coils: np.ndarray) -> _Slice:
        size, offsets = np.array(self.scan.matrix[1:]), self._offsets[part, 1:]
        phase, folding = np.zeros((len(_POWERS), len(offsets)), np.float32), None
        if self.encoding.fields.concomitance:
            nodes = chebyshev.chebpts1(8)[np.argwhere(np.ones((8, 8)))] * self._reach
            excess = self.encoding.fields.excess_phase(self.points[part], nodes)
            phase[2:] = np.linalg.pinv(self._monomials(nodes)[:, 2:]) @ excess.T / (2 * np.pi)
        else:
            places = np.ravel_multi_index(tuple((offsets % size).T), tuple(size))
            entries = np.ones(len(places), np.float32), (places, np.arange(len(places)))
            folding = sparse.csr_array(entries, shape=(size.prod(), len(places)))
        phase[:2] = (offsets * self._reach / size).T[::-1]
        return _Slice(part, coils, profiles.T @ coils, phase, folding)

    def data(self, lines: np.ndarray, state: ScanState, echo: Encoding | None = None) -> np.ndarray:
        """Measured `lines` (L, C, read) as data, with the relaxation and the line factors of the `state` undone.

        For an `echo` whose phases change otherwise along the readout than the first one's, give its own encoding.
        """
        read, transform = lines.shape[2], replace(echo or self.encoding, state=state).to_slices(lines.shape[2])
        slices = (transform @ lines.reshape(-1, read).T).reshape(read, *lines.shape[:2])

        def one_slice(index: int) -> np.ndarray:
            return slices[index] @ self._whiteners[index].adjoint(self._slices[index].coils.conj()).conj()

        data = np.array(thread_map(one_slice, range(read)))
        if state.line_factors is not None:
            data *= (1 / state.line_factors).astype(np.complex64)[:, None]
        return data

    def _waves(self, part: _Slice, lines: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the `lines` at a time, with their encoding (lines, P)."""
        for first in range(0, len(lines), _LINES_AT_ONCE):
            turns = self._terms[some := lines[first : first + _LINES_AT_ONCE]] @ part.phase
            waves = np.empty(turns.shape, np.complex64)
            phasors(turns.ravel(), waves.view(np.float32).ravel())
            yield some, waves

    def sampled(self, number: int, chosen: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The operator's own factors for the `chosen` (N,) points of one slice, from which a preconditioner is made.

        It returns those P points' indices, their profiles (P, V), and their phase factors (lines, P) on the given
        `lines`.
        """
        part = self._slices[number]
        here = np.flatnonzero(chosen[part.points])
        waves = [waves for _, waves in self._waves(replace(part, phase=part.phase[:, here]), lines)]
        return here + part.points.start, part.profiles[here], np.vstack([np.zeros((0, len(here)), "c8"), *waves])

    def _encode(self, part: _Slice, seen: np.ndarray, lines: np.ndarray, out: np.ndarray) -> None:
        if part.folding is None or len(lines) < _LINES_AT_ONCE:
            for some, waves in self._waves(part, lines):
                out[some] = waves @ seen
            return
        folded = (part.folding @ seen.view(np.float32)).view(np.complex64).reshape(*self.scan.matrix[1:], -1)
        out[lines] = fft.fft2(folded, axes=(0, 1), overwrite_x=True)[tuple(self.scan.cycles[lines].T)]

    def _transposed(self, part: _Slice, data: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """(P, V): the transpose of `_encode`."""
        if part.folding is None or len(lines) < _LINES_AT_ONCE:
            return reduce(iadd, (waves.T @ data[some] for some, waves in self._waves(part, lines)))
        size = self.scan.matrix[1:]
        places = np.ravel_multi_index(tuple((self.scan.cycles[lines] % size).T), size)
        placing = sparse.csr_array((np.ones(len(lines), "f4"), (places, lines)), shape=(size[0] * size[1], len(data)))
        kspace = (placing @ data.view(np.float32)).view(np.complex64).reshape(*size, -1)
        images = fft.fft2(kspace, axes=(0, 1), overwrite_x=True).reshape(placing.shape[0], -1)
        return (part.folding.T @ images.view(np.float32)).view(np.complex64)

    def forward(self, values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
        """The data that the magnetisation `values` gives. Lines that are in no group are zero."""
        data = np.zeros(self.shape, np.complex64)

        def one_slice(index: int) -> None:
            part = self._slices[index]
            for value, lines in zip(values, groups, strict=True):
                self._encode(part, part.profiles * value[part.points, None], lines, data[index])

        thread_map(one_slice, range(len(data)))
        return data

    def adjoint(self, data: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
        """The adjoint of `forward`, which takes data to values (groups, N)."""
        values = np.zeros((len(groups), len(self.points)), np.complex64)

        def one_slice(index: int) -> None:
            part, conjugate = self._slices[index], data[index].conj()
            for value, lines in zip(values, groups, strict=True):
                back = self._transposed(part, conjugate, lines)
                value[part.points] = np.vecdot(np.conjugate(back, out=back), part.profiles).conj()

        thread_map(one_slice, range(len(data)))
        return values

    def lines(self, values: np.ndarray, groups: Sequence[np.ndarray], state: ScanState) -> np.ndarray:
        """The lines (L, C, read) that the channels would record of `values`, but for each line's own factor."""
        scan = self.scan
        data = np.zeros((scan.matrix[0], *scan.lines.shape[:2]), np.complex64)

        def one_slice(index: int) -> None:
            part = self._slices[index]
            profiles = np.ascontiguousarray(self._profiles(part.points).T)
            for value, lines in zip(values, groups, strict=True):
                self._encode(part, profiles * value[part.points, None], lines, data[index])

        thread_map(one_slice, range(len(data)))
        transform = replace(self.encoding, state=state).from_slices(len(data)).astype(np.complex64)
        return (data.reshape(len(data), -1).T @ transform.T).reshape(scan.lines.shape)


def _spectrum(profiles: np.ndarray) -> tuple[int, np.ndarray]:
    """How many virtual coils the profiles (C, P) need, and the matrix (C, C) of all of them, with the best first."""
    unit = profiles[:, :: profiles.shape[1] // 600 + 1]
    unit = unit / (np.linalg.norm(unit, axis=0) + 1e-30)
    levels, axes = linalg.eigh(unit.conj() @ unit.T, check_finite=False, driver="evd")
    return max(int(np.sum(np.cumsum(levels) > _LOST * levels.sum())), 1), np.ascontiguousarray(axes[:, ::-1])
