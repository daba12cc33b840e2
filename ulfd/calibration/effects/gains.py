"""Each channel's own gain and phase."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.effects.situation import ScannerEffect, Situation
from ulfd.calibration.fit.changes import Derivative, SignalChange
from ulfd.calibration.fit.effect import Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.probe import Probe

# Gains that are 2 % off do about the harm of a third of a millimetre.
CHANNEL_GAINS = SignalChange(per_channel=True, harm=0.015)


class Gains(ScannerEffect):
    """The logarithms of the gains, then the phases. Their common factor is left to the magnetisation."""

    role = Role.IF_NEEDED

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.size = 2 * len(situation.start.array)
        # The gains in real Vectorviews' fine-calibration files scatter by 0.2 to 1 %.
        self.spread = np.full(self.size, 0.005)
        self.odds = situation.odds(0.5)

    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry:
        return replace(geometry, gains=geometry.gains * np.exp(np.array([1, 1j]) @ values.reshape(2, -1)))

    def derivative(self, probe: Probe) -> Derivative:
        return {CHANNEL_GAINS: np.kron([1, 1j], np.eye(self.size // 2))}

    def finding(self, outcome: Outcome) -> Finding | None:
        if not outcome.is_clear:
            return None
        gain, phase = outcome.values.reshape(2, -1).std(axis=1)
        text = f"the channels' gains scatter by {gain:.1%} and {np.degrees(phase):.1f}°"
        return Finding("Gains", text, {"gain_scatter": float(gain), "phase_scatter_rad": float(phase)})
