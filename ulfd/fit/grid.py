"""How finely a fit looks at a scan, and the grid of points at which it takes the magnetisation as unknown."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ulfd.model import allowances
from ulfd.model.physical import PhysicalMapping
from ulfd.signal.scan import Shape


@dataclass(frozen=True)
class Detail:
    """The resolution of one fit. All lengths are in metres.

    read, phase:      the voxel sizes down to which k-space is used, along the readout and along the two steps
    profile_scale:    the finest detail of the profiles, which the grid resolves on top of the lines' own detail
    degree:           the degree of the polynomials that stand for the effects' derivatives
    curvature_slices: about how many slices the curvature is taken from. It changes slowly from one to the next
    precision:        a step this short ends the fit, whatever the noise
    """

    read: float
    phase: float
    profile_scale: float
    degree: int = 3
    curvature_slices: int = 14
    precision: float = 0.03e-3


# A fit needs at least this many cycles per field of view on each side of the centre of k-space.
FEWEST_CYCLES = 4

COARSE = Detail(read=0.014, phase=0.019, profile_scale=0.048, degree=2, curvature_slices=7, precision=1e-3)
FINE = Detail(read=0.004, phase=0.010, profile_scale=0.04)
# A sphere's edge, unlike the profiles, has much to say at higher k.
SHARP = Detail(read=0.004, phase=0.0075, profile_scale=0.048)

# A gradient echo winds the magnetisation's phase, which brings strong signal to the rim of the lines.
_WOUND_SCALE = 0.028
# No fit has this many slices.
_EVERY_SLICE = 1000


def for_concomitant_fields(detail: Detail, mapping: PhysicalMapping, snr: float) -> Detail:
    """The detail to use under concomitant fields.

    Each slice then needs a matrix of its own, which is slow. So no more detail is taken than can show at this SNR.
    """
    if snr >= allowances.THICK_SLICE_SNR:
        # The concomitant parts of third-order harmonics are of the fourth order.
        detail = replace(detail, degree=4)
    if mapping.prephasing < 0:
        return replace(detail, profile_scale=_WOUND_SCALE)
    return replace(detail, read=0.006, curvature_slices=10) if snr < allowances.THICK_SLICE_SNR else detail


def survey_detail(mapping: PhysicalMapping) -> Detail:
    """A detail that is coarse and quick, but fine enough that its own error does not pass for flaws of the helmet."""
    return replace(COARSE, degree=3, profile_scale=_WOUND_SCALE if mapping.prephasing < 0 else COARSE.profile_scale)


def for_single_coils(detail: Detail) -> Detail:
    """The detail to use when each coil's place is fitted.

    One coil sees only a few centimetres well, so the curvature is taken from slices that lie about 12 mm apart. Thicker
    slices will do, because their error is small beside that of the coils.
    """
    return replace(detail, read=0.006 if detail.phase == FINE.phase else detail.read, curvature_slices=12)


def for_trapped_flux(detail: Detail) -> Detail:
    """The detail to use when trapped flux is fitted. The curvature is then taken from every slice.

    A dipole beyond one end of the readout acts on only the last slice or two of the object. If those were skipped, its
    curvature would come out several times too low. Noise would then pass for flux, and the steps would overshoot.
    """
    return replace(detail, curvature_slices=_EVERY_SLICE)


@dataclass(frozen=True)
class Grid:
    """A regular grid with `view` points across the field of view of an image of `matrix` voxels.

    It has `before` and `after` more points beyond the two ends of each axis. Two planes that lie a whole field of view
    apart along the readout give the same frequency, so together they make one *slice*. The margins along the readout
    are therefore whole fields of view.

    A grid without margins may have `wrapped` planes. So many of the first lie one field of view further along the
    readout, or if it is negative, so many of the last lie that far back.
    """

    matrix: Shape
    view: Shape
    before: Shape = (0, 0, 0)
    after: Shape = (0, 0, 0)
    wrapped: int = 0

    @classmethod
    def holding(cls, q: np.ndarray, matrix: Shape, view: Shape) -> Self:
        """A grid whose margins are wide enough to hold the voxel coordinates q (N, 3)."""
        index = cls(matrix, view).index_of(q[np.isfinite(q).all(axis=1)])
        margins = np.ceil([-index.min(axis=0, initial=0), (index + 1 - view).max(axis=0, initial=0)]).astype(int)
        margins[:, 0] += -margins[:, 0] % view[0]
        before, after = map(tuple, margins.tolist())
        return cls(matrix, view, before, after)

    @property
    def shape(self) -> Shape:
        """The number of points along each axis, margins included."""
        x, y, z = np.sum([self.before, self.view, self.after], axis=0).tolist()
        return x, y, z

    @property
    def in_view(self) -> tuple[slice, ...]:
        """The part of a volume on this grid that is the field of view."""
        return tuple(slice(first, first + size) for first, size in zip(self.before, self.view, strict=True))

    @cached_property
    def voxels(self) -> np.ndarray:
        """The voxel coordinates of the points, with the shape (*shape, 3)."""
        axes = [
            n // 2 + (np.arange(-before, size + after) - size // 2) * n / size
            for n, size, before, after in zip(self.matrix, self.view, self.before, self.after, strict=True)
        ]
        axes[0] -= self.matrix[0] * ((np.arange(self.shape[0]) - self.wrapped) // self.shape[0])
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def index_of(self, q: np.ndarray) -> np.ndarray:
        """The fractional indices on this grid of the voxel coordinates q (..., 3)."""
        matrix, view = np.array(self.matrix), np.array(self.view)
        return (q - matrix // 2) * view / matrix + view // 2 + self.before

    def frequencies(self) -> list[np.ndarray]:
        """The frequencies of a volume's centred DFT along each axis, in cycles per field of view."""
        return [(np.arange(n) - n // 2) * size / n for n, size in zip(self.shape, self.view, strict=True)]

    def by_slice(self, volume: np.ndarray) -> np.ndarray:
        """Rearrange a volume (*shape, ...) into (slices, points, ...)."""
        folds = volume.reshape(-1, self.view[0], self.shape[1] * self.shape[2], *volume.shape[3:])
        return folds.swapaxes(0, 1).reshape(self.view[0], -1, *volume.shape[3:])

    def as_volume(self, slices: np.ndarray) -> np.ndarray:
        """Rearrange (slices, points, ...) into a volume (*shape, ...). It is the inverse of `by_slice`."""
        folds = slices.reshape(self.view[0], -1, self.shape[1] * self.shape[2], *slices.shape[2:])
        return folds.swapaxes(0, 1).reshape(*self.shape, *slices.shape[2:])
