"""How strongly a preparation leaves each tissue magnetised, by a T1 that depends on the field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ulfd.signal.sequence import Preparation

# In tesla: the two fields at which the tissues' T1 has been measured.
_LOW_FIELD, _HIGH_FIELD = 46e-6, 50e-3


class T1(NamedTuple):
    """A tissue's T1 in seconds, at 46 µT and at 50 mT."""

    low: float
    high: float

    def at(self, field: float) -> float:
        """The T1 in a field of so many tesla. It follows a power law between the two fields, and is constant beyond."""
        place = np.log(np.clip(field, _LOW_FIELD, _HIGH_FIELD) / _LOW_FIELD) / np.log(_HIGH_FIELD / _LOW_FIELD)
        return float(self.low * (self.high / self.low) ** place)


# At 46 µT from arXiv:0811.0389, and at 50 mT from O'Reilly and Webb (2022). The scalp's at 50 mT is made up.
GREY, WHITE, FLUID, SCALP = T1(0.103, 0.327), T1(0.075, 0.275), T1(0.344, 3.695), T1(0.124, 0.2)


class FieldCycle(NamedTuple):
    """A preparation with all its values filled in, in tesla and seconds.

    `usual_field` is the scanner's own polarising field. Magnetisations are shares of the equilibrium in that field.
    """

    usual_field: float
    polarising_field: float
    polarising_time: float
    evolution_field: float
    evolution_time: float

    @classmethod
    def of(cls, preparation: Preparation, usual_field: float, b0: float) -> Self:
        """Fill in what is left out: the spins are fully polarised in the usual field, and are encoded at once."""
        return cls(usual_field, usual_field, np.inf, b0, 0.0)._replace(**preparation.document())

    def magnetisation(self, t1: T1) -> float:
        """What a tissue is left with. It starts from nothing, and relaxes towards each field's equilibrium in turn."""
        value = 0.0
        for field, time in (self.polarising_field, self.polarising_time), (self.evolution_field, self.evolution_time):
            equilibrium = field / self.usual_field
            value = equilibrium + (value - equilibrium) * float(np.exp(-time / t1.at(field)))
        return value


# A shot of which no preparation is stated.
FULL = FieldCycle(1.0, 1.0, np.inf, 0.0, 0.0)


@dataclass(frozen=True)
class Samples:
    """The T moments at which a signal is wanted: those of every echo in a row, and again for each field cycle.

    Only a tissue's strength depends on the field cycle, so one sum over the spins serves them all.

    times:  (T,), in seconds from each echo's own centre
    ages:   (T,), in seconds from the first echo's centre
    """

    times: np.ndarray
    ages: np.ndarray
    field_cycles: Sequence[FieldCycle] = (FULL,)

    @classmethod
    def of(cls, times: np.ndarray, delays: Sequence[float], field_cycles: Sequence[FieldCycle]) -> Self:
        """The samples at these `times` of each echo, when the echoes come so many seconds after the first."""
        ages = np.tile(np.add.outer(delays, times).ravel(), len(field_cycles))
        return cls(np.tile(times, len(delays) * len(field_cycles)), ages, field_cycles)

    def strength(self, t1: T1, t2: float) -> np.ndarray:
        """The share (T,) of a tissue's full signal that each sample has."""
        prepared = np.repeat(
            [cycle.magnetisation(t1) for cycle in self.field_cycles], len(self.times) // len(self.field_cycles)
        )
        return np.asarray(prepared * np.exp(-self.ages / t2))
