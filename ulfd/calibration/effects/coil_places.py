"""Each coil's own place and tilt. Coils that share a position are on one chip, and move together."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.effects.situation import ScannerEffect, Situation
from ulfd.calibration.fit.changes import Derivative, SignalChange
from ulfd.calibration.fit.effect import Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.probe import Probe
from ulfd.sensors.array import Sensor
from ulfd.sensors.coils import Loop
from ulfd.sensors.profiles import precession_frame

# Real Vectorviews' fine-calibration files tilt their magnetometers by 0.5 to 0.8°.
_OFFSET, _TILT = 0.5e-3, np.radians(0.5)
# In radians: large enough for the difference of two fields to stand well above single precision.
_STEP = 0.02
# Memory grows as the square of the channels, and is 2.5 GB for 306.
_MOST_CHANNELS = 320


class CoilPlaces(ScannerEffect):
    """For every chip, its shifts along x, y and z, and its tilts about two axes in its plane.

    The share of them that moves the whole array cannot be seen, so its prior stays in the predicted error.
    """

    role = Role.IF_NEEDED
    widest = 8.0

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        array = situation.start.array
        _, firsts, chips = np.unique(array.positions.round(4), axis=0, return_index=True, return_inverse=True)
        self._chips = chips.ravel()
        self._tilt_axes = np.array([precession_frame(normal)[:2] for normal in array.normals[firsts]])[self._chips]
        self.size = 5 * len(firsts)
        self.spread = np.repeat([_OFFSET] * 3 + [_TILT] * 2, len(firsts))

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return len(situation.start.array) <= _MOST_CHANNELS

    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry:
        by_channel = values.reshape(5, -1).T[self._chips]
        turns = np.einsum("ci,cij->cj", by_channel[:, 3:], self._tilt_axes)
        sensors = tuple(
            replace(sensor, loops=_moved(sensor, turn, shift))
            for sensor, turn, shift in zip(geometry.array.sensors, turns, by_channel[:, :3], strict=True)
        )
        return replace(geometry, array=replace(geometry.array, sensors=sensors))

    def derivative(self, probe: Probe) -> Derivative:
        changes = [_shift(axis) for axis in range(3)] + [_tilt(probe.geometry, self._tilt_axes[:, i]) for i in range(2)]
        members = np.eye(self.size // 5)[self._chips]
        return {change: np.kron(row, members) for change, row in zip(changes, np.eye(5), strict=True)}

    def finding(self, outcome: Outcome) -> Finding | None:
        if not outcome.is_clear:
            return None
        squares = (outcome.values**2 + np.diag(outcome.covariance)).reshape(5, -1)
        offset, tilt = float(np.sqrt(squares[:3].mean())), float(np.sqrt(squares[3:].mean()))
        text = (
            f"single coils lie about {offset * 1e3:.1f} mm and {np.degrees(tilt):.1f}° from where the array has them, "
            "which was allowed for. A recording from this helmet may describe it better"
        )
        return Finding("Coils", text, {"coil_offset_m": offset, "coil_tilt_rad": tilt})


def _shift(axis: int) -> SignalChange:
    """Moving a coil one way is moving every spin the other."""
    return SignalChange(lambda _, fit: -fit.seen.gradient[axis], per_channel=True, harm=1.0)


def _tilt(geometry: Geometry, axes: np.ndarray) -> SignalChange:
    """Loops tilted one way, and reversed ones the other, give the difference in one pass over the wires."""
    sensors = tuple(
        replace(sensor, loops=_moved(sensor, turn, 0, 1 / _STEP) + _moved(sensor, -turn, 0, -1 / _STEP))
        for sensor, turn in zip(geometry.array.sensors, axes * _STEP / 2, strict=True)
    )
    difference = replace(geometry, array=replace(geometry.array, sensors=sensors), uneven_decay=None)
    return SignalChange(lambda _, fit: difference.profiles(fit.points), per_channel=True, harm=0.02)


def _moved(sensor: Sensor, turn: np.ndarray, shift: np.ndarray | float, weight: float = 1.0) -> tuple[Loop, ...]:
    """`turn` is a small rotation vector, which is followed to the second order."""
    cross = np.array([[0, turn[2], -turn[1]], [-turn[2], 0, turn[0]], [turn[1], -turn[0], 0]])
    change = cross + cross @ cross / 2
    return tuple(
        Loop(loop.vertices + (loop.vertices - sensor.position) @ change + shift, weight * loop.turns)
        for loop in sensor.loops
    )
