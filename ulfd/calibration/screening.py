"""Keeping sick channels out of a fit, and a record of why."""

from dataclasses import replace

import numpy as np

from ulfd.calibration import verdict
from ulfd.calibration.channels import ChannelFault, noisy_channels, unusable_channels
from ulfd.calibration.room_report import RoomReport, room_report
from ulfd.errors import name_some
from ulfd.fit.problem import Inconsistent, NoSolution, Problem
from ulfd.sensors.array import SensorArray
from ulfd.signal.room.sources import Interference
from ulfd.signal.scan import Scan

_TOO_MANY = "Too many channels are bad"


class Screening:
    """Keeps track of which channels of a scan a fit may use.

    `faults` grows as channels are set aside, so that it can be reported even if the fit then fails.
    """

    def __init__(self, scan: Scan, array: SensorArray, source: str) -> None:
        used, self._array = array.match(scan.channels, source)
        self._scan = replace(scan.take_channels(used), channels=self._array.names)
        self.faults: list[ChannelFault] = []
        self._found = Interference(), self._array
        self._plain_faults: int | None = None

    def problem(self) -> Problem:
        """The same as `shot_by_shot`, with the repeats of each line averaged, and with the navigators for the fit."""
        problem = self.shot_by_shot()
        navigators = problem.scan.navigators
        return replace(problem.averaged(), navigators=navigators.shots if navigators else None)

    def shot_by_shot(self) -> Problem:
        """Set aside the channels that are plainly sick, take out the room's interference, and make sure of a signal."""
        unusable = unusable_channels(self._scan)
        if len(unusable) == len(self._array) and all(fault.reason == "dead" for fault in unusable):
            raise NoSolution(verdict.NO_SIGNAL)
        kept = self.set_aside(self._array, unusable)
        problem = Problem.of(self._scan.take_channels(kept), self._array.take(kept))
        self._found = problem.interference, problem.array
        problem = problem.take(self.set_aside(problem.array, noisy_channels(problem.array, problem.noise.covariance)))
        self._plain_faults = len(self.faults)
        centre = problem.scan.take_lines(np.linalg.norm(problem.scan.cycles, axis=1) <= verdict.SIGNAL_RADIUS)
        if not (
            len(centre.steps) and verdict.has_signal(centre.averaged(problem.noise.whitener), problem.noise.whitener)
        ):
            raise NoSolution(verdict.NO_SIGNAL)
        return problem

    def withdraw_fitted_faults(self, reasons: list[str]) -> list[str]:
        """Forget the faults that only a fit has shown, and return the `reasons` without any that rested on them."""
        if self._plain_faults is None:
            return reasons
        del self.faults[self._plain_faults :]
        return [reason for reason in reasons if not reason.startswith(_TOO_MANY)]

    def room(self) -> RoomReport | None:
        """What the scan shows of the room, if the screening has got that far."""
        return room_report(self._found[0], self._scan, self._found[1])

    def set_aside(self, array: SensorArray, faults: list[ChannelFault]) -> np.ndarray:
        """Record the faults, and return the indices of the array's other channels. It raises if too few are left."""
        self.faults += faults
        total, bad = len(self._array), [fault.channel for fault in self.faults]
        if len(bad) > verdict.MOST_BAD_CHANNELS * total:
            raise Inconsistent(
                f"{_TOO_MANY}: {len(bad)} of {total} ({name_some(bad)}); at most "
                f"{verdict.MOST_BAD_CHANNELS:.0%} may be. Check the cabling, the channel names and the array."
            )
        if total - len(bad) < verdict.FEWEST_CHANNELS:
            raise NoSolution(f"A calibration needs at least {verdict.FEWEST_CHANNELS} working channels.")
        return np.flatnonzero([name not in bad for name in array.names])
