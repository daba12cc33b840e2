"""The small changes of the signal that the solver can work with. An effect's derivative is a mixture of them."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ulfd.calibration.fit.slices import SliceFit, SliceModel


class PointChange(Enum):
    """A change of each spin, as a polynomial over the image. Its complex weights are on `scaled_voxels`' monomials."""

    # A shift in metres along x, then y, then z.
    SHIFT = "shift"
    # A tilt of the precession axis, as in `tilt_frame`.
    TILT = "tilt"


@dataclass(frozen=True)
class SignalChange:
    """Any other change, with one complex weight, or one for each channel.

    profiles: the change (C, P) of a slice's unwhitened profiles; by default the profiles themselves
    phases:   if given, it multiplies that by −i times these (P, K), as a change of each line's phase does
    harm:     roughly how far a unit weight moves the mapping, in metres; it only sizes the solver's steps
    """

    profiles: Callable[[SliceModel, SliceFit], np.ndarray] = lambda _, fit: fit.seen.value
    phases: Callable[[SliceModel, SliceFit], np.ndarray] | None = None
    per_channel: bool = False
    harm: float = 0.015


Change = PointChange | SignalChange
# For each change, the weights (its size, the effect's size) that a unit of each of the effect's values gives it.
Derivative = dict[Change, np.ndarray]
