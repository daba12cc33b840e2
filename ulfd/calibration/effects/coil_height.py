"""How far all the coils lie along their normals from where the array has them."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.effects.situation import HELMET_FLAW_ODDS, ScannerEffect
from ulfd.calibration.fit.changes import Derivative, SignalChange
from ulfd.calibration.fit.effect import Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.probe import Probe


class CoilHeight(ScannerEffect):
    """In metres."""

    size = 1
    role = Role.IF_NEEDED
    spread = np.array([0.4e-3])
    widest = 8.0
    odds = HELMET_FLAW_ODDS

    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry:
        sensors = []
        for sensor in geometry.array.sensors:
            loops = tuple(replace(loop, vertices=loop.vertices + values[0] * sensor.normal) for loop in sensor.loops)
            sensors.append(replace(sensor, loops=loops))
        return replace(geometry, array=replace(geometry.array, sensors=tuple(sensors)))

    def derivative(self, probe: Probe) -> Derivative:
        # Moving a coil outwards is moving every spin inwards.
        inward = -probe.geometry.array.normals.T[:, :, None].astype(np.float32)
        return {SignalChange(lambda _, fit: np.sum(inward * fit.seen.gradient, axis=0), harm=1.0): np.ones((1, 1))}

    def finding(self, outcome: Outcome) -> Finding | None:
        if not outcome.is_clear:
            return None
        height = float(outcome.values[0])
        text = (
            f"the coils act as if {height * 1e3:.2f} ± {outcome.error() * 1e3:.2f} mm further along their normals than "
            "stated, which was allowed for. Check the array"
        )
        return Finding("Coil height", text, {"coil_height_m": height})
