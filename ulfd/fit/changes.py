"""The small changes of the signal whose score the solver can work out. An effect's derivative is a sum of them."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np
from scipy import sparse

from ulfd.fit.grid import Grid
from ulfd.fit.slices import SliceFit, SliceModel


class PointChange(Enum):
    """A change of every spin, by an amount that is a polynomial over the image.

    Its complex weights are those of the `monomials` of the `scaled_voxels`.
    """

    # A shift in metres along x, then y, then z.
    SHIFT = "shift"
    # A tilt of the precession axis, as in `tilt_frame`.
    TILT = "tilt"


@dataclass(frozen=True, eq=False)
class SignalChange:
    """A change of what the channels receive. It has one complex weight, or one for each group of channels.

    profiles: gives the change (C, P) of a slice's unwhitened profiles. By default that is the profiles themselves
    phases:   if given, it returns the change (P, K) of the phase of each point on each line, in radians
    groups:   (C,), the number of each channel's group
    """

    profiles: Callable[[SliceModel, SliceFit], np.ndarray] = lambda _, fit: fit.seen.value
    phases: Callable[[SliceModel, SliceFit], np.ndarray] | None = None
    groups: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of its weights."""
        return 1 if self.groups is None else int(self.groups.max()) + 1

    def summed(self, by_channel: np.ndarray) -> np.ndarray:
        """The sums (any, size, N) of values (any, C, N) over the channels that share each weight."""
        if self.groups is None:
            return by_channel.sum(axis=1, keepdims=True)
        return by_channel if self._members is None else np.array([self._members @ each for each in by_channel])

    @cached_property
    def _members(self) -> sparse.csr_array | None:
        """(size, C): which channels are in each group. It is None if each channel is the group of its own number."""
        assert self.groups is not None
        channels = np.arange(len(self.groups))
        if np.array_equal(self.groups, channels):
            return None
        return sparse.csr_array((np.ones(len(channels), np.float32), (self.groups, channels)))


@dataclass(frozen=True, eq=False)
class LineChange:
    """A change that differs from shot to shot. It has a complex weight for each line, or for each row of `shares`.

    shares:    (size, K), how much of each weight each line gets
    of_object: gives the change of the magnetisation, from its density on the fit's grid. By default that is the density
    itself, so that the weights are factors on the lines
    """

    shares: np.ndarray | None = None
    of_object: Callable[[np.ndarray, Grid], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class ReadoutChange:
    """A change of the spins' phases along the readout, which mixes the slices. It has one weight.

    phases: takes T times and the distances of N planes from the image's centre, in voxels, and gives radians (T, N)
    """

    phases: Callable[[np.ndarray, np.ndarray], np.ndarray]


Change = PointChange | SignalChange | LineChange | ReadoutChange
# For each change, the weights (its size, the effect's size) that a unit of each of the effect's values gives it.
Derivative = dict[Change, np.ndarray]
