"""The measurement that a fit works on, and the ways in which a fit can fail."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ulfd.model import allowances
from ulfd.sensors.array import SensorArray
from ulfd.sensors.outside import distant_patterns
from ulfd.signal.delays import without_delays
from ulfd.signal.fourier import cycles
from ulfd.signal.noise import Noise
from ulfd.signal.room.cleaning import without_interference
from ulfd.signal.room.sources import Interference
from ulfd.signal.scan import Scan


class NoSolution(Exception):
    """The fit cannot go on. The arguments are sentences that say why, for the verdict."""


class Inconsistent(NoSolution):
    """The scan has signal enough, but no scanner and no still object could have given it."""


@dataclass(frozen=True)
class Problem:
    """A `scan`, the `array` that recorded it and its `noise`, all with their channels in the same order.

    It `is_folded` if its plain Fourier images fold, because it lacks lines or the object overhangs the field of view.
    `interference` is what was found in the room, on the channels that the problem had at first.
    `navigators` (N, C, read) are given if the fit is to take the steady fields from them as well as from the lines.
    """

    scan: Scan
    array: SensorArray
    noise: Noise
    is_folded: bool = False
    interference: Interference = field(default_factory=Interference)
    navigators: np.ndarray | None = None

    @classmethod
    def of(cls, scan: Scan, array: SensorArray) -> Self:
        """Take the channels' delays and the room's interference out of the scan, and measure the noise that is left.

        A floor is added for the model's own error, without which no noiseless scan fits.
        """
        scan, noise, interference = without_interference(without_delays(scan, array), distant_patterns(array))
        floor = np.diag(_noise_floor(scan.main(), array, noise))
        return cls(scan, array, replace(noise, covariance=noise.covariance + floor), interference=interference)

    @cached_property
    def floor_share(self) -> float:
        """The share of a typical channel's noise variance that is only the floor for the model's own error."""
        return min(float(np.median(_noise_floor(self.scan, self.array, self.noise) / self.noise.variances)), 1)

    @cached_property
    def weights(self) -> np.ndarray:
        """(L,): how many usual shots each line is worth. Repeats average the noise away, but not the model's error."""
        coherent = allowances.COHERENT_SHARE * self.floor_share
        return 1 / ((1 - coherent) * self.noise.line_variances(self.scan) + coherent)

    def averaged(self) -> Self:
        """The same problem with the repeats of each line averaged."""
        return replace(self, scan=self.scan.averaged(None if self.noise.broadband is None else self.noise.whitener))

    def take(self, channels: np.ndarray) -> Self:
        """The same problem with only the channels of these indices."""
        scan, array = self.scan.take_channels(channels), self.array.take(channels)
        navigators = None if self.navigators is None else self.navigators[:, channels]
        return replace(self, scan=scan, array=array, noise=self.noise.take(channels), navigators=navigators)


def _noise_floor(scan: Scan, array: SensorArray, noise: Noise) -> np.ndarray:
    """(C,): the variance that stands for the model's own error in each channel."""
    centre = np.flatnonzero(np.linalg.norm(scan.cycles, axis=1) <= 6)
    centre = centre[np.unique(scan.steps[centre], axis=0, return_index=True)[1]]
    lines = scan.lines[centre][:, :, np.abs(cycles(scan.matrix[0])) <= 6]
    energy = np.sum(np.abs(lines.astype(complex)) ** 2, axis=(0, 2))
    if noise.broadband is not None:
        of_room = np.sum(np.abs(noise.broadband) ** 2, axis=1) * lines.shape[2] * np.sum(1 / scan.averages[centre])
        energy = np.maximum(energy - of_room, 0)
    read_length = scan.voxel_size[0] * scan.matrix[0] if scan.voxel_size else 0.192
    # The model is exact across the lines but not along them, so its error grows with the voxel there.
    coarseness = np.clip(read_length / scan.read_samples / 0.004, 1, 4) ** 4
    floor = np.full(len(energy), 1e-36)
    for group in array.coil_groups:
        floor[group] += allowances.NOISE_FLOOR * coarseness * np.median(energy[group])
    return floor
