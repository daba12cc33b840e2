"""What an effect may know when it settles its role and its prior."""

from dataclasses import dataclass

from ulfd.calibration.fit.effect import Effect
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.options import ModelChoice
from ulfd.encoding.physical import PhysicalMapping
from ulfd.encoding.sequence import StatedSequence

# Of a flaw that all the coils share. The array is trusted, until the data speak against it at over three deviations.
HELMET_FLAW_ODDS = 0.02


@dataclass(frozen=True)
class Situation:
    """`start` is what the effects act on; `model` is the user's choice, or the form that `auto` is trying."""

    start: Geometry
    sequence: StatedSequence
    model: ModelChoice
    b0_is_given: bool

    @property
    def is_physical(self) -> bool:
        return isinstance(self.start.mapping, PhysicalMapping)

    @property
    def has_concomitant_fields(self) -> bool:
        return bool(self.start.physical.concomitance)

    @property
    def readout_time(self) -> float | None:
        return self.sequence.dwell and self.sequence.dwell * self.start.matrix[0]

    def odds(self, in_a_real_scanner: float) -> float:
        """Data without concomitant fields are ideal or corrected, and seldom have the other flaws."""
        return in_a_real_scanner if self.is_physical else in_a_real_scanner / 1000


class ScannerEffect(Effect):
    """An effect that belongs to the catalogue."""

    def __init__(self, situation: Situation) -> None:
        self.situation = situation

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return True
