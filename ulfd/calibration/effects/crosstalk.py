"""Flux that each channel picks up from its neighbours' coils."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.effects.situation import HELMET_FLAW_ODDS, ScannerEffect, Situation
from ulfd.calibration.fit.changes import Derivative, SignalChange
from ulfd.calibration.fit.effect import Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.probe import Probe

# Coils whose centres are closer than this are on one chip.
_SAME_PLACE = 1e-3


class Crosstalk(ScannerEffect):
    """The share between nearest neighbours. Like a mutual inductance, it falls as the distance cubed."""

    size = 1
    role = Role.IF_NEEDED
    spread = np.array([0.005])
    odds = HELMET_FLAW_ODDS

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        array = situation.start.array
        distances = np.linalg.norm(array.positions[:, None] - array.positions, axis=2)
        distances[distances < _SAME_PLACE] = np.inf
        # Between other kinds of coil, or within a chip, even the sign would be a guess.
        kinds = np.array([sensor.coil for sensor in array.sensors])
        alike = (kinds[:, None] == kinds) & (np.char.find(kinds, "planar") < 0)
        self._coupling = np.nan_to_num(alike * (np.median(distances.min(axis=1)) / distances) ** 3).astype(np.complex64)

    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry:
        return replace(geometry, crosstalk=np.float32(values[0]) * self._coupling)

    def derivative(self, probe: Probe) -> Derivative:
        gains = probe.geometry.gains.astype(np.complex64)
        coupling = gains[:, None] * self._coupling / gains
        return {SignalChange(lambda _, fit: coupling @ fit.seen.value, harm=0.08): np.ones((1, 1))}

    def finding(self, outcome: Outcome) -> Finding | None:
        if not outcome.is_clear:
            return None
        share = float(outcome.values[0])
        text = f"neighbours share {share * 100:.2f} ± {outcome.error():.2%} of their flux, which was allowed for"
        return Finding("Crosstalk", text, {"crosstalk": share})
