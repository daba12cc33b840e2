"""The third-order harmonic that each symmetric gradient coil has."""

import numpy as np

from ulfd.calibration.effects.field_harmonics import AT_THE_REFERENCE_RADIUS, FieldHarmonics
from ulfd.calibration.effects.situation import Situation
from ulfd.calibration.fit.effect import Finding, Outcome
from ulfd.encoding.harmonics import HARMONICS
from ulfd.encoding.physical import PhysicalMapping

_OF_X_Y_Z = [HARMONICS.index((3, m)) for m in (1, -1, 0)]


class GradientNonlinearity(FieldHarmonics):
    """The z coil's weight, and three for the x and y coils, whose turn about B0 is not known."""

    size = 4
    spread = np.array([0.01, 0.01, 0.01, 0.007])

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.odds = situation.odds(10)

    def weights(self, mapping: PhysicalMapping, values: np.ndarray) -> np.ndarray:
        z, x, y, shared = values
        directions = mapping.gradients / np.linalg.norm(mapping.gradients, axis=1, keepdims=True)
        weights = np.zeros_like(mapping.harmonics)
        weights[1:, _OF_X_Y_Z] = directions @ [[x, shared, 0], [shared, y, 0], [0, 0, z]]
        return weights

    def finding(self, outcome: Outcome) -> Finding | None:
        if not outcome.is_clear:
            return (
                Finding("Linearity", "no nonlinearity of the gradients shows") if self.situation.is_physical else None
            )
        read, first, second = self.peaks(outcome)[1:]
        text = (
            f"read, step 1 and step 2 depart from linear by up to {read:.1%}, {first:.1%} and {second:.1%}, "
            f"{AT_THE_REFERENCE_RADIUS} (third-order harmonics)"
        )
        return Finding("Linearity", text, {"gradient_nonlinearity": float(max(read, first, second))})
