"""The read gradient during phase encoding, which bends the planes of equal phase."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.effects.situation import ScannerEffect, Situation
from ulfd.calibration.fit.effect import Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry

# In weaker concomitant fields than this, a noisy scan may have been taken for the wrong kind of echo.
_TELLS_THE_ECHO = 0.05


class Prephasing(ScannerEffect):
    """Its departure from the readout's own strength, or from the reverse of that in a gradient echo."""

    size = 1
    role = Role.IF_NEEDED

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        is_sure = situation.sequence.echo or abs(situation.start.physical.concomitance) > _TELLS_THE_ECHO
        self.spread, self.odds = (np.array([0.3]), 0.1) if is_sure else (np.array([1.5]), 1.0)

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return situation.has_concomitant_fields

    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry:
        return replace(
            geometry, mapping=replace(geometry.physical, prephasing=geometry.physical.prephasing + values[0])
        )

    def finding(self, outcome: Outcome) -> Finding | None:
        share, echo = outcome.geometry.physical.prephasing, outcome.geometry.physical.echo
        text = f"a {echo} echo, {'as stated' if self.situation.sequence.echo else 'found from the data'}"
        if outcome.is_clear:
            text += f"; during encoding the read gradient is {share:z.2f} ± {outcome.error():.2f} times the readout's"
        return Finding("Echo", text, {"echo": echo, "prephasing": share})
