"""An *effect* is one kind of unknown, such as the image's pose or the channels' gains.

The solver knows nothing of the scanner but a list of effects.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING

import numpy as np

from ulfd.fit.changes import Derivative
from ulfd.model.encoding import Encoding

if TYPE_CHECKING:
    from ulfd.fit.evidence import Evidence
    from ulfd.fit.probe import Probe


class Role(Enum):
    """When an effect is fitted."""

    ALWAYS = "always fitted"
    IF_NEEDED = "fitted where the data call for it"
    SCATTER = "many like values, fitted as far as they are seen to scatter"
    WATCHED = "never fitted, but counted in the error where the data show it"


@dataclass(frozen=True)
class Finding:
    """What an effect has found out about the scanner: a `text` for people, and `values` in SI units for scripts."""

    name: str
    text: str
    values: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class EffectEstimate:
    """How one effect came out of a fit.

    encoding:   the fit's whole result, with every effect applied
    values:     this effect's own values, and `covariance` their covariance
    fitted:     whether it was fitted, or left at zero
    is_clear:   whether the data leave little doubt that it is there
    widening:   its size as a multiple of the typical size that its prior states
    """

    encoding: Encoding
    values: np.ndarray
    covariance: np.ndarray
    fitted: bool
    is_clear: bool
    widening: float

    def as_clear(self, values: np.ndarray, covariance: np.ndarray) -> "EffectEstimate":
        """A copy that is taken as certain, with other values.

        It words what an effect would be, if it were the cause.
        """
        return replace(self, values=values, covariance=covariance, is_clear=True)

    def error(self) -> float:
        """The standard deviation of the first value."""
        return float(np.sqrt(self.covariance[0, 0]))


class Effect(ABC):
    """One kind of unknown, described by `size` real values that are all zero where it is absent.

    role:          when it is fitted
    spread:        the values' typical sizes. They are the deviations of a Gaussian prior, which the data may widen.
                   None means that there is no prior
    widest:        the most that the data may multiply the spread by
    odds:          the odds that the effect is there at all, before the data are seen
    least_shift:   it is left out if that moves the mapping by less than this, in metres
    labels:        the channel or line that each value belongs to, so that values carry over to a fit of other ones
    changes_coils: whether it changes the array's coils, and nothing else
    changes_b0:    whether it adds a field that navigators show: one that is steady, and there with the gradients off
    flaw:          what a verdict calls it, if it is something that a lab can mend; `remedy` says how
    is_usual:      whether every scanner has this flaw. It is then named only when it is far beyond its typical size
    """

    size: int
    role: Role
    spread: np.ndarray | None = None
    widest: float = np.inf
    odds: float = 1.0
    least_shift: float = 0.0
    labels: Sequence[Hashable] | None = None
    changes_coils: bool = False
    changes_b0: bool = False
    flaw: str = ""
    remedy: str = ""
    is_usual: bool = False

    @property
    def is_suspect(self) -> bool:
        """Whether a verdict may name it as a flaw when it has been fitted."""
        return bool(self.flaw) and self.role in (Role.IF_NEEDED, Role.SCATTER)

    @property
    def name(self) -> str:
        """The name of its class, under which an `Estimate` keeps its values."""
        return type(self).__name__

    @abstractmethod
    def apply(self, encoding: Encoding, values: np.ndarray) -> Encoding:
        """The encoding with this effect added at these values."""

    def derivative(self, probe: "Probe") -> Derivative:
        """How the signal changes with each value.

        By default that is found by differences of `apply`, which is enough for an effect that only moves spins and
        tilts their axes.
        """
        return probe.by_differences(self)

    def carries(self, probe: "Probe") -> np.ndarray | None:
        """Shifts (N, 3, size) of the probe's points that `apply` makes without any change of the signal, if it does."""
        return None

    def excludes(self, other: "Effect") -> bool:
        """Whether the two cannot be fitted together. It is enough for one of them to say so."""
        return False

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """What the report should say of this effect, if anything."""
        return None

    def unseen(self, outcome: EffectEstimate, q: np.ndarray) -> np.ndarray:
        """Errors (N, 3, any) of the voxels q that this effect may cause and that no fit can find.

        Each column is one standard deviation of an independent error, in metres.
        """
        return np.zeros((len(q), 3, 0))

    def complaint(self, evidence: "Evidence") -> str:
        """For an effect that is only watched, the verdict's words for how large the data show it to be."""
        return f"it moves the mapping by {evidence.shift * 1e3:.2f} mm"


@dataclass(frozen=True)
class Estimate:
    """A starting encoding, and the values of the effects that are fitted on top of it.

    values: each fitted effect's values, by its name
    labels: the `Effect.labels` that those values belong to
    widths: the factor by which the data have widened each scatter's prior
    """

    start: Encoding
    values: dict[str, np.ndarray] = field(default_factory=dict)
    labels: dict[str, Sequence[Hashable]] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)

    def encoding(self, effects: Sequence[Effect]) -> Encoding:
        """The start with each fitted effect applied to it, in the order of `effects`."""
        encoding = self.start
        for effect in effects:
            if effect.name in self.values:
                encoding = effect.apply(encoding, self.values[effect.name])
        return encoding

    def of(self, effect: Effect) -> np.ndarray:
        """An effect's values, which are zeros if it is not fitted."""
        return self.values.get(effect.name, np.zeros(effect.size))

    def stepped(self, effect: Effect, step: np.ndarray) -> "Estimate":
        """A copy with `step` added to one effect's values."""
        return replace(self, values=self.values | {effect.name: self.of(effect) + step})

    def without(self, kind: type[Effect]) -> "Estimate":
        """A copy that has forgotten all about one kind of effect."""
        values = {name: values for name, values in self.values.items() if name != kind.__name__}
        return replace(self, values=values, widths={n: width for n, width in self.widths.items() if n != kind.__name__})

    def fit_for(self, effects: Sequence[Effect]) -> "Estimate":
        """A copy with just the values that these effects can take, for use after a change of the channels or lines."""
        values = {}
        for effect in effects:
            if effect.role is Role.WATCHED or (known := self.values.get(effect.name)) is None:
                continue
            if effect.labels is not None:
                by_label = dict(zip(self.labels[effect.name], known, strict=True))
                known = np.array([by_label.get(label, 0.0) for label in effect.labels])
            if len(known) == effect.size:
                values[effect.name] = known
        return replace(self, values=values, labels={e.name: e.labels for e in effects if e.labels is not None})
