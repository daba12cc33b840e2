"""An effect is one kind of unknown. The solver knows nothing of the scanner but a list of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING

import numpy as np

from ulfd.calibration.fit.changes import Derivative
from ulfd.calibration.fit.geometry import Geometry

if TYPE_CHECKING:
    from ulfd.calibration.fit.inference import Evidence
    from ulfd.calibration.fit.probe import Probe


class Role(Enum):
    ALWAYS = "always fitted"
    IF_NEEDED = "fitted where the data call for it"
    WATCHED = "never fitted, but counted in the error where the data show it"


@dataclass(frozen=True)
class Finding:
    """What an effect says of the scanner: a `text` for people, and `values` in SI units for scripts."""

    name: str
    text: str
    values: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """How one effect came out of a fit. It `is_clear` if the data leave little doubt that it is there."""

    geometry: Geometry
    values: np.ndarray
    covariance: np.ndarray
    fitted: bool
    is_clear: bool

    def error(self) -> float:
        """The standard deviation of the first value."""
        return float(np.sqrt(self.covariance[0, 0]))


class Effect(ABC):
    """Its `size` real values are all zero where the effect is absent.

    spread:  their typical size, as the deviations of a Gaussian prior that the data may widen; None for no prior
    widest:  the most that the data may multiply the spread by
    odds:    how likely the effect is to be there at all, before the data are seen
    matters: it is left out if that moves the mapping by less than this, in metres
    """

    size: int
    role: Role
    spread: np.ndarray | None = None
    widest: float = np.inf
    odds: float = 1.0
    matters: float = 0.0

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def apply(self, geometry: Geometry, values: np.ndarray) -> Geometry: ...

    def derivative(self, probe: "Probe") -> Derivative:
        """By default from `apply`, which is enough for any effect that only moves spins and turns their axes."""
        return probe.by_differences(self)

    def excludes(self, other: "Effect") -> bool:
        """Whether the two cannot be fitted together. It is enough for one of them to say so."""
        return False

    def finding(self, outcome: Outcome) -> Finding | None:
        """For the report."""
        return None

    def complaint(self, evidence: "Evidence") -> str:
        """For the verdict, when the data show a watched effect."""
        return f"The data show an effect that was not fitted, which moves the mapping by {evidence.shift * 1e3:.2f} mm."


@dataclass(frozen=True)
class Estimate:
    """A starting geometry, and the values of the effects that are fitted on top of it, by name."""

    start: Geometry
    values: dict[str, np.ndarray] = field(default_factory=dict)

    def geometry(self, effects: Sequence[Effect]) -> Geometry:
        """The effects act in their order."""
        geometry = self.start
        for effect in effects:
            if effect.name in self.values:
                geometry = effect.apply(geometry, self.values[effect.name])
        return geometry

    def of(self, effect: Effect) -> np.ndarray:
        return self.values.get(effect.name, np.zeros(effect.size))

    def stepped(self, effect: Effect, step: np.ndarray) -> "Estimate":
        return replace(self, values=self.values | {effect.name: self.of(effect) + step})

    def fit_for(self, effects: Sequence[Effect]) -> "Estimate":
        """Without the values that these effects cannot take, as after a change of channels."""
        sizes = {effect.name: effect.size for effect in effects if effect.role is not Role.WATCHED}
        return replace(self, values={name: v for name, v in self.values.items() if sizes.get(name) == len(v)})
