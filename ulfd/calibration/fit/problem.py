"""What a fit works on, and what it changes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ulfd.encoding.polynomial import PolynomialMapping
from ulfd.imaging.noise import Whitener
from ulfd.imaging.scan import Scan
from ulfd.sensors.array import SensorArray


@dataclass(frozen=True)
class Problem:
    """A scan, its sensors and its noise covariance, all in the same channel order."""

    scan: Scan
    array: SensorArray
    covariance: np.ndarray

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener.of(self.covariance)

    def take(self, channels: np.ndarray) -> "Problem":
        covariance = self.covariance[np.ix_(channels, channels)]
        return Problem(self.scan.take_channels(channels), self.array.take(channels), covariance)


@dataclass(frozen=True)
class Geometry:
    """The unknowns: the mapping, the precession frame (e1, e2, e0) and each channel's complex gain."""

    mapping: PolynomialMapping
    frame: np.ndarray
    gains: np.ndarray
