"""The coils' width, which a file may state wrongly."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.effects.situation import HELMET_FLAW_ODDS, ScannerEffect
from ulfd.calibration.fit.changes import Derivative, SignalChange
from ulfd.calibration.fit.effect import Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.probe import Probe
from ulfd.sensors.array import Sensor
from ulfd.sensors.coils import Loop

# Large enough for the difference of two fields to stand well above single precision.
_STEP = 0.08
_SMALLEST_AREA = 0.1


class CoilSize(ScannerEffect):
    """The share by which every loop's area is larger, which the profiles follow almost linearly.

    The loops' centres and moments stay as they are.
    """

    size = 1
    role = Role.IF_NEEDED
    spread = np.array([0.16])
    widest = 4.0
    odds = HELMET_FLAW_ODDS

    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry:
        sensors = tuple(
            replace(sensor, loops=_enlarged(sensor, max(1 + values[0], _SMALLEST_AREA)))
            for sensor in geometry.array.sensors
        )
        return replace(geometry, array=replace(geometry.array, sensors=sensors))

    def derivative(self, probe: Probe) -> Derivative:
        # Wider loops and reversed narrower ones give the difference in one pass over the wires.
        array = probe.geometry.array
        step = _STEP / 2 / max(1 + probe.estimate.of(self)[0], _SMALLEST_AREA)
        sensors = tuple(
            replace(sensor, loops=_enlarged(sensor, 1 + step, 1 / _STEP) + _enlarged(sensor, 1 - step, -1 / _STEP))
            for sensor in array.sensors
        )
        difference = replace(probe.geometry, array=replace(array, sensors=sensors), uneven_decay=None)
        return {SignalChange(lambda _, fit: difference.profiles(fit.points), harm=0.005): np.ones((1, 1))}

    def finding(self, outcome: Outcome) -> Finding | None:
        if not outcome.is_clear:
            return None
        factor = float(np.sqrt(max(1 + outcome.values[0], _SMALLEST_AREA)))
        width = f"{factor:.2f} ± {outcome.error() / (2 * factor):.2f}"
        text = f"the coils act as if {width} times their stated width, which was allowed for. Check their type"
        return Finding("Coil size", text, {"coil_scale": factor})


def _enlarged(sensor: Sensor, area: float, weight: float = 1.0) -> tuple[Loop, ...]:
    loops = []
    for loop in sensor.loops:
        centre = loop.vertices.mean(axis=0)
        loops.append(Loop(centre + np.sqrt(area) * (loop.vertices - centre), weight * loop.turns / area))
    return tuple(loops)
