"""The signal equation as an operator that takes a whole image to a scan's lines, together with its adjoint.

    y(slice, k) = Σ_p s(p) m(p) exp(−2πi k·q_p − i φ(p, k))

The symbols are those of `encoding.py`, and the sum is over the voxels p of one slice. Each slice keeps only the
combinations of channels that see it, which are called its *virtual coils*. The sum is taken patch by patch, as
`patches.py` describes, with the phase from `phase_series.py`. Without concomitant fields φ is zero, and for many lines
an FFT is quicker.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, linalg, sparse

from ulfd.model.encoding import Encoding
from ulfd.model.kernels import AT_ONCE, patch_sums
from ulfd.model.lanes import WIDTH
from ulfd.model.patches import SIDE, Patches
from ulfd.model.phase_series import PhaseSeries
from ulfd.model.polynomial import monomials
from ulfd.model.scanner import ScanState
from ulfd.parallel import thread_map
from ulfd.signal.noise import Noise
from ulfd.signal.scan import Scan

# The share of the profiles' energy that the virtual coils may lose.
_LOST = 0.004
# A noise is like another if it changes no slice's whitened profiles by more than this share.
_LIKE_NOISE = 0.25
# An FFT takes as long for each of its values as the patches do for so many pairs of a point and a line.
_FFT_COST = 7
# A patch has at least and at most so many voxels along each side.
_PATCH_SIDES = 4, 16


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
    """One slice of P points, whose `patches` have R patterns, as V virtual coils see it.

    coils:   (C, V), the matrix from the whitened channels to the virtual coils
    weights: (R, V), the patterns' weights in the virtual coils' profiles
    """

    patches: Patches
    coils: np.ndarray
    weights: np.ndarray

    @cached_property
    def profiles(self) -> np.ndarray:
        """(P, V): the virtual coils' profiles in full, which only the FFT needs."""
        return self.patches.profiles(self.weights)

    @cached_property
    def mixing(self) -> np.ndarray:
        """(2 R, 2 V): the `weights` as a real matrix, between numbers whose real and imaginary parts alternate."""
        both = np.stack([self.weights, 1j * self.weights], axis=1)
        return np.ascontiguousarray(both).reshape(-1, self.weights.shape[1]).view(np.float32)


class _Plan(NamedTuple):
    """How the lines of some groups are worked out. Those for the patches' kernel are laid out in its blocks.

    by_fft: the number and the lines of each group that is transformed instead
    lines:  the other groups' lines, and `lanes` their places among the blocks' lanes
    groups: each block's group, and `terms` the terms of its lines' phase
    """

    by_fft: list[tuple[int, np.ndarray]]
    lines: np.ndarray
    lanes: np.ndarray
    groups: np.ndarray
    terms: np.ndarray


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
        self.encoding, self.scan, self.domain = encoding, scan, domain
        axes = encoding.mapping.jacobian(scan.centre[None] * 1.0)[0]
        index, slices, is_start = _by_patch(domain, scan.matrix[0], np.linalg.norm(axes, axis=0))
        self.index, self._offsets = tuple(index.T.copy()), (index + domain.low - scan.centre)[:, 1:]
        self.points = domain.positions[self.index]
        ends = np.searchsorted(slices, np.arange(scan.matrix[0] + 1)).tolist()
        parts = [slice(start, end) for start, end in pairwise(ends)]

        volume = abs(np.linalg.det(axes))
        self.density_unit = typical * scan.unit / volume / np.sqrt(np.prod(scan.matrix))
        sizes = (typical * domain.volumes[self.index] / volume / np.sqrt(np.prod(scan.matrix[1:]))).astype(np.float32)
        scales = (np.abs(encoding.scanner.gains * encoding.array.gains) / np.sqrt(noise.variances)).astype(np.float32)

        def patches(part: slice) -> tuple[Patches, np.ndarray]:
            bare = np.zeros((len(scales), 0), np.complex64)
            if part.start < part.stop:
                bare = encoding.bare_profiles(self.points[part])
                bare *= sizes[part]
            found, weights = Patches.of(bare, scales, np.flatnonzero(is_start[part]), part.start)
            return found, encoding.received(np.ascontiguousarray(weights.T))

        self._patches = thread_map(patches, parts)
        self._series = PhaseSeries(encoding, scan, self.points[:: len(index) // 2000 + 1])
        self._terms, self._is_linear = self._series.terms(scan.cycles), not encoding.fields.concomitance
        phase = thread_map(lambda part: self._series.weights(self.points[part], self._offsets[part]), parts)
        self._phase = np.vstack([*phase, np.zeros((AT_ONCE, self._terms.shape[1]), np.float32)])
        self._lengths = [
            self._series.lengths(weights, np.flatnonzero(is_start[part]))
            for weights, part in zip(phase, parts, strict=True)
        ]
        self._whiteners = noise.whiteners(scan.matrix[0])
        self._choose_coils(self._whitened())

    def _whitened(self) -> list[np.ndarray]:
        """Each slice's weights (R, C) in the whitened channels."""
        return [whiten(weights).T for whiten, (_, weights) in zip(self._whiteners, self._patches, strict=True)]

    def _choose_coils(self, whitened: list[np.ndarray]) -> None:
        support = self.domain.support[self.index]

        def spectrum(number: int) -> tuple[int, np.ndarray]:
            patches = self._patches[number][0]
            return _spectrum(patches.profiles(whitened[number]), np.flatnonzero(support[patches.points]))

        spectra = thread_map(spectrum, range(len(whitened)))
        count = int(np.quantile([count for count, _ in spectra], 0.9))
        self._slices = [
            _Slice(patches, coils[:, :count].copy(), weights @ coils[:, :count])
            for (patches, _), weights, (_, coils) in zip(self._patches, whitened, spectra, strict=True)
        ]
        self.shape = (len(self._slices), len(self.scan.steps), count)
        parts = (each.patches.profiles(each.weights).view(np.float32) for each in self._slices)
        self.sensitivity = np.concatenate([np.vecdot(each, each) for each in parts])

    def _lost(self, whitened: list[np.ndarray]) -> float:
        """The share of these `_whitened` weights' energy that the virtual coils miss, in the object's slices."""
        support = self.domain.support[self.index]
        filled = [number for number, each in enumerate(self._slices) if support[each.patches.points].any()]
        kept = sum(_energy(self._slices[number].weights) for number in filled)
        return 1 - kept / (sum(_energy(whitened[number]) for number in filled) + 1e-300)

    def for_lines(self, scan: Scan, noise: Noise | None = None) -> Self:
        """The same operator for the lines of another `scan`, and for another `noise` if one is given.

        Under a noise that is much like the present one, it keeps the virtual coils and the very same `sensitivity`.
        """
        other = copy(self)
        other.scan, other._terms = scan, self._series.terms(scan.cycles)
        other.shape = (self.shape[0], len(scan.steps), self.shape[2])
        if noise is None:
            return other
        other._whiteners = noise.whiteners(scan.matrix[0])
        whitened = other._whitened()
        other._slices = [
            replace(each, weights=new @ each.coils) for each, new in zip(self._slices, whitened, strict=True)
        ]
        earlier = self._whitened()
        changes = (
            _energy(new - old) > _LIKE_NOISE**2 * _energy(old) for old, new in zip(earlier, whitened, strict=True)
        )
        if any(changes) or other._lost(whitened) > self._lost(earlier) + _LOST / 4:
            other._choose_coils(whitened)
        return other

    def linear(self) -> Self:
        """The operator without φ, which an FFT applies. It blurs an image, but gives noise the same variance."""
        other = copy(self)
        other._is_linear, other._slices = True, [replace(each) for each in self._slices]
        other._terms = self._series.terms(self.scan.cycles, is_linear=True)
        return self if self._is_linear else other

    @cached_property
    def smooth_terms(self) -> tuple[np.ndarray, slice, np.ndarray]:
        """What is needed to interpolate a smooth function from a few of the points to all of them.

        It returns T polynomials (T, N), the slice that picks those few points, and the matrix that takes the function's
        values there to the polynomials' weights.
        """
        sampled = slice(None, None, len(self.points) // 1500 + 1)
        terms = monomials((self.points - self.points.mean(axis=0)) / np.ptp(self.points), 4).T.astype(np.float32)
        return terms, sampled, np.linalg.pinv(terms[:, sampled].T.astype(float))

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

    def sampled(self, number: int, chosen: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The operator's own factors for the `chosen` (N,) points of one slice, from which a preconditioner is made.

        It returns those P points' indices, their profiles (P, V), and their phase factors (lines, P) on the given
        `lines`.
        """
        part = self._slices[number]
        here = np.flatnonzero(chosen[part.patches.points])
        points = here + part.patches.points.start
        angles = np.float32(-2 * np.pi) * (self._terms[lines] @ self._phase[points].T)
        waves = np.empty(angles.shape, np.complex64)
        waves.real, waves.imag = np.cos(angles), np.sin(angles)
        return points, part.patches.profiles(part.weights)[here], waves

    def _plan(self, groups: Sequence[np.ndarray], coils: int) -> _Plan:
        fewest = _FFT_COST * int(np.prod(self.scan.matrix)) * coils / max(len(self.points), 1)
        is_transformed = [len(lines) > fewest and self._is_linear for lines in groups]
        others = [lines[: 0 if is_so else None] for lines, is_so in zip(groups, is_transformed, strict=True)]
        blocks = [-(-len(lines) // WIDTH) for lines in others]
        firsts = WIDTH * (np.cumsum(blocks) - blocks)
        lanes = np.concatenate([first + np.arange(len(lines)) for first, lines in zip(firsts, others, strict=True)])
        lines, terms = np.concatenate(others), np.zeros((WIDTH * sum(blocks), self._terms.shape[1]), np.float32)
        terms[lanes] = self._terms[lines]
        by_fft = [(number, groups[number]) for number in np.flatnonzero(is_transformed).tolist()]
        in_blocks = terms.reshape(-1, WIDTH, terms.shape[1]).swapaxes(1, 2).copy()
        return _Plan(by_fft, lines, lanes, np.repeat(np.arange(len(groups)), blocks), in_blocks)

    @cached_property
    def _foldings(self) -> list[sparse.csc_array]:
        """For each slice, the matrix (n₁ n₂, P) that adds each point to its place in the field of view."""
        size = self.scan.matrix[1:]
        places = np.ravel_multi_index(tuple((self._offsets % size).T), size)
        return [_placing(places[patches.points], size[0] * size[1]) for patches, _ in self._patches]

    def _patch_sums(self, index: int, plan: _Plan, values: np.ndarray, sums: np.ndarray, is_adjoint: bool) -> None:
        patches, phase = self._patches[index][0], (plan.terms, self._phase, self._lengths[index])
        rows = sums.reshape(-1, 2, sums.shape[1])
        patch_sums(values.view(np.float32), plan.groups, *phase, patches.layout, patches.patterns, rows, is_adjoint)

    def _encoded(self, slices: Sequence[_Slice], values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
        data = np.zeros((*self.shape[:2], slices[0].weights.shape[1]), np.complex64)
        plan, values = self._plan(groups, data.shape[2]), np.ascontiguousarray(values, np.complex64)
        foldings = self._foldings if plan.by_fft else []

        def one_slice(index: int) -> None:
            if not len((part := slices[index]).weights):
                return
            if len(plan.lines):
                sums = np.empty((len(part.mixing), WIDTH * len(plan.groups)), np.float32)
                self._patch_sums(index, plan, values, sums, False)
                data[index, plan.lines] = (sums.T @ part.mixing).view(np.complex64)[plan.lanes]
            for group, lines in plan.by_fft:
                seen = part.profiles * values[group, part.patches.points, None]
                folded = (foldings[index] @ seen.view(np.float32)).view(np.complex64).reshape(*self.scan.matrix[1:], -1)
                data[index, lines] = fft.fft2(folded, axes=(0, 1), overwrite_x=True)[tuple(self.scan.cycles[lines].T)]

        thread_map(one_slice, range(len(data)))
        return data

    def forward(self, values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
        """The data that the magnetisation `values` gives. Lines that are in no group are zero."""
        return self._encoded(self._slices, values, groups)

    def adjoint(self, data: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
        """The adjoint of `forward`, which takes data to values (groups, N)."""
        values, plan = np.zeros((len(groups), len(self.points)), np.complex64), self._plan(groups, self.shape[2])
        size, foldings = self.scan.matrix[1:], self._foldings if plan.by_fft else []
        places = np.ravel_multi_index(tuple((self.scan.cycles % size).T), size)
        placings = [_placing(places[lines], size[0] * size[1]) for _, lines in plan.by_fft]

        def one_slice(index: int) -> None:
            if not len((part := self._slices[index]).weights):
                return
            if len(plan.lines):
                laid = np.zeros((WIDTH * len(plan.groups), self.shape[2]), np.complex64)
                laid[plan.lanes] = data[index, plan.lines]
                self._patch_sums(index, plan, values, part.mixing @ laid.view(np.float32).T, True)
            for (group, lines), placing in zip(plan.by_fft, placings, strict=True):
                kspace = (placing @ data[index, lines].view(np.float32)).view(np.complex64).reshape(*size, -1)
                images = fft.ifft2(kspace, axes=(0, 1), norm="forward", overwrite_x=True).reshape(-1, self.shape[2])
                values[group, part.patches.points] = np.vecdot(part.profiles, images[foldings[index].indices])

        thread_map(one_slice, range(len(data)))
        return values

    def lines(self, values: np.ndarray, groups: Sequence[np.ndarray], state: ScanState) -> np.ndarray:
        """The lines (L, C, read) that the channels would record of `values`, but for each line's own factor."""
        channels = np.eye(len(self.encoding.array))
        data = self._encoded([_Slice(each, channels, weights.T) for each, weights in self._patches], values, groups)
        transform = replace(self.encoding, state=state).from_slices(len(data)).astype(np.complex64)
        return (data.reshape(len(data), -1).T @ transform.T).reshape(self.scan.lines.shape)


def _by_patch(domain: Domain, slices: int, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknown voxels (N, 3) in order of slice and patch, each one's slice, and whether it begins a patch."""
    index, (first, second) = np.argwhere(domain.inside), np.clip(np.round(SIDE / sides[1:]), *_PATCH_SIDES).astype(int)
    (x, y, z), size = index.T, (slices, *domain.shape)
    own = (x + domain.low[0]) % slices
    patch = np.ravel_multi_index((own, x, y // first, z // second), size)
    # Step 1 runs fastest, so that `spline_values` does not read what it has only just written in part.
    order = np.argsort(patch * second + z % second, kind="stable")
    return index[order], own[order], np.diff(patch[order], prepend=-1) > 0


def _energy(values: np.ndarray) -> float:
    return float(np.linalg.norm(values.astype(complex)) ** 2)


def _placing(places: np.ndarray, size: int) -> sparse.csc_array:
    """The matrix (size, N) that adds each of N rows to the row that `places` names."""
    return sparse.csc_array((np.ones(len(places), np.float32), places, np.arange(len(places) + 1)), (size, len(places)))


def _spectrum(profiles: np.ndarray, chosen: np.ndarray) -> tuple[int, np.ndarray]:
    """How many virtual coils the `chosen` rows of the profiles (P, C) need, and all of them (C, C), the best first."""
    unit = profiles[chosen[:: len(chosen) // 600 + 1]]
    unit /= np.linalg.norm(unit, axis=1, keepdims=True) + 1e-30
    levels, axes = linalg.eigh(unit.conj().T @ unit, check_finite=False, driver="evd")
    return max(int(np.sum(np.cumsum(levels) > _LOST * levels.sum())), 1), np.ascontiguousarray(axes[:, ::-1])
