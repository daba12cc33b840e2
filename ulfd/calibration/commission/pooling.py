"""The helmet's effects under all the scans together. Their scores and curvatures simply add."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ulfd.calibration.commission.evidence import HelmetEvidence
from ulfd.fit.effect import Effect, Estimate, Role
from ulfd.fit.effects.base import Scatter
from ulfd.fit.effects.channels import Delays, Gains
from ulfd.fit.effects.coils import CoilOffsets
from ulfd.fit.evidence import CLEAR, Evidence, ScoreTest
from ulfd.fit.quadratic import Choice, Joint, Quadratic
from ulfd.sensors.array import SensorArray

# Each round gives every prior the width that the data ask for beside the others.
_ROUNDS = 3
# In dwell times, rms. Shorter delays change the signal by less than the model's own error, which can pass for them.
_HARMLESS_DELAY = 0.004


@dataclass(frozen=True)
class Pooled:
    """The helmet's effects under all the scans: their summed `quadratic` and `score`, and their priors' `widths`."""

    quadratic: Quadratic
    score: np.ndarray
    widths: Choice

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self.quadratic, self.widths)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._joint.values(self.score)

    @cached_property
    def _evidence(self) -> dict[Effect, Evidence]:
        marginals = {effect: self._joint.marginal(effect) for effect in self.quadratic.effects}
        return {
            effect: ScoreTest(effect, each.quadratic.slope, each.quadratic.variance).evidence(each.rows @ self.score)
            for effect, each in marginals.items()
        }

    def rewidened(self) -> "Pooled":
        """A copy in which each prior has the width that the data ask for."""
        widths = {e: v.mean_widening if e.role is Role.SCATTER else v.widening for e, v in self._evidence.items()}
        return replace(self, widths=widths)

    def without(self, kind: type[Effect]) -> "Pooled":
        """A copy in which this kind of effect is known to be absent."""
        whole, widths = self.quadratic, {e: width for e, width in self.widths.items() if not isinstance(e, kind)}
        kept = whole.index(*widths)
        slope, variance, noise = (each[np.ix_(kept, kept)] for each in (whole.slope, whole.variance, whole.noise))
        quadratic = Quadratic(list(widths), slope, variance, noise, whole.displacements[:, kept], whole.terms)
        return Pooled(quadratic, self.score[kept], widths)

    def has(self, kind: type[Effect]) -> bool:
        """Whether this kind of effect was considered for this helmet."""
        return any(isinstance(effect, kind) for effect in self.widths)

    def _effect(self, kind: type[Effect]) -> Effect:
        return next(effect for effect in self.widths if isinstance(effect, kind))

    def evidence(self, kind: type[Effect]) -> Evidence:
        """The evidence for this kind of effect, with all the others allowed for."""
        return self._evidence[self._effect(kind)]

    def values(self, kind: type[Effect]) -> np.ndarray:
        """The likeliest values of this kind of effect."""
        return self._values[self.quadratic.index(self._effect(kind))]

    def deviations(self, kind: type[Effect]) -> np.ndarray:
        """The standard deviation of each of those values."""
        effect, covariance = self._effect(kind), self.evidence(kind).covariance
        return effect.errors(covariance) if isinstance(effect, Scatter) else np.sqrt(np.diag(covariance))

    def covariance_of(self, slopes: dict[type[Effect], np.ndarray]) -> np.ndarray:
        """The covariance of any quantities that have these `slopes` (any, size) by each kind of effect's values."""
        rows = np.hstack([slopes[type(effect)] for effect in self.quadratic.effects])
        return rows @ self._joint.covariance @ rows.T

    def scatter(self, kind: type[Scatter]) -> float:
        """The root-mean-square size of a scatter's values."""
        effect = self._effect(kind)
        assert isinstance(effect, Scatter)
        return effect.typical * self.widths[effect]

    def errors(self, kind: type[Scatter]) -> np.ndarray:
        """For each channel (C,), the root-mean-square error of the values that it or its chip has in this scatter."""
        firsts, chips = self.array.chips
        count, owners = (len(chips), np.arange(len(chips))) if kind is Gains else (len(firsts), chips)
        return np.sqrt(np.mean(self.deviations(kind).reshape(-1, count) ** 2, axis=0))[owners]

    @cached_property
    def array(self) -> SensorArray:
        """The array with every correction applied, the gains included."""
        effects, offsets = self.quadratic.effects, self._effect(CoilOffsets)
        assert isinstance(offsets, Scatter)
        start = offsets.context.start.with_scanner(gains=np.ones(len(offsets.context.start.array), complex))
        values = {effect.name: self.values(type(effect)) for effect in effects}
        return Estimate(start, values).encoding(effects).scanner.array_with_gains()


def pool(by_scan: list[HelmetEvidence], dwell: float | None) -> Pooled:
    """Add up what the scans say, and let the data settle the widths of the priors.

    An array without delays gets some only if they are clear, and matter at this `dwell` time in seconds.
    """
    quadratics = [each.quadratic for each in by_scan]
    slope, variance = (np.sum([getattr(each, name) for each in quadratics], axis=0) for name in ("slope", "variance"))
    quadratic = replace(quadratics[0], slope=slope, variance=variance)
    pooled = Pooled(quadratic, np.sum([each.score for each in by_scan], axis=0), dict.fromkeys(quadratic.effects, 1.0))
    for _ in range(_ROUNDS):
        pooled = pooled.rewidened()
    if dwell and not by_scan[0].array.delays.any():
        is_clear = pooled.evidence(Delays).log_factor > CLEAR
        if not (is_clear and pooled.scatter(Delays) > _HARMLESS_DELAY * dwell):
            return pooled.without(Delays)
    return pooled
