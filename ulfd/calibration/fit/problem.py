"""What a fit works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ulfd.imaging.noise import Whitener
from ulfd.imaging.scan import Scan
from ulfd.sensors.array import SensorArray


class NoSolution(Exception):
    """The fit cannot go on; the messages say why, for the verdict."""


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
