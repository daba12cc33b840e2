"""*Scatters* are the effects that have a value for every coil or line, all drawn from one distribution.

They have hundreds of values, so they are integrated out. That makes it cheap to choose among the other effects.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ulfd.fit.effect import Effect, Role
from ulfd.fit.evidence import Evidence, ScoreTest
from ulfd.fit.inference import Inference
from ulfd.fit.quadratic import Choice, Joint, Marginal, Quadratic

# A prior this narrow holds an effect at zero, and still lets it be tested.
ABSENT = 1e-3
_FAINTEST_CHANCE = 0.1
# A width that would change by less than this factor is kept, which saves inverting the largest matrix again.
_SAME_WIDTH = 1.2


class Scatters:
    """The scatters of a quadratic, each with its prior widened by its factor in `widths`."""

    def __init__(self, quadratic: Quadratic, widths: dict[str, float]) -> None:
        self.quadratic = quadratic
        self.effects = [effect for effect in quadratic.effects if effect.role is Role.SCATTER]
        self._others = [effect for effect in quadratic.effects if effect.role is not Role.SCATTER]
        self.widths: Choice = {e: widths.get(e.name, 1.0 if e.odds >= 1 else ABSENT) for e in self.effects}
        self._joint = Joint(quadratic, dict.fromkeys(self._others, 1.0) | self.widths)

    @property
    def fitted(self) -> list[Effect]:
        """The scatters that are fitted, rather than held at zero."""
        return [effect for effect, width in self.widths.items() if width > ABSENT]

    @cached_property
    def _tests(self) -> dict[Effect, tuple[np.ndarray, ScoreTest]]:
        marginals = {effect: self._joint.marginal(effect) for effect in self.effects}
        return {e: (m.rows, ScoreTest(e, m.quadratic.slope, m.quadratic.variance)) for e, m in marginals.items()}

    @cached_property
    def _rest(self) -> Marginal:
        return self._joint.marginal(*self._others)

    def evidence(self, score: np.ndarray) -> dict[Effect, Evidence]:
        """The evidence for each scatter, with every other effect allowed for."""
        return {effect: test.evidence(rows @ score) for effect, (rows, test) in self._tests.items()}

    def evidence_without(self, score: np.ndarray, effect: Effect, other: Effect) -> Evidence:
        """The evidence for `effect` that there would be if the `other` effect were known to be absent."""
        marginal = Joint(self.quadratic, self._joint.widths | {other: ABSENT}).marginal(effect)
        return ScoreTest(effect, marginal.quadratic.slope, marginal.quadratic.variance).evidence(marginal.rows @ score)

    def rewidened(self, score: np.ndarray) -> "Scatters":
        """The scatters with each prior as wide as the data make likely, counting the chance that it is not there."""
        widths = {}
        for effect, evidence in self.evidence(score).items():
            chance = special.expit(evidence.log_factor + np.log(effect.odds))
            widths[effect] = float(np.sqrt(chance) * evidence.mean_widening) if chance > _FAINTEST_CHANCE else ABSENT
        if all(1 / _SAME_WIDTH < widths[effect] / width < _SAME_WIDTH for effect, width in self.widths.items()):
            return self
        return Scatters(self.quadratic, {effect.name: width for effect, width in widths.items()})

    def steadied(self) -> "Scatters":
        """The same, with the slope of the other effects raised wherever it is too low to step by."""
        whole, moving = self.quadratic, [effect for effect in self._others if effect.role is not Role.WATCHED]
        index = whole.index(*moving)
        felt = index[np.diag(whole.variance)[index] > 0]
        usual = float(np.median(whole.slope[felt, felt] / whole.variance[felt, felt]))
        if (missing := self._rest.quadratic.missing_slope(moving, usual)) is None:
            return self
        slope = whole.slope.copy()
        slope[np.ix_(index, index)] += missing
        return Scatters(replace(whole, slope=slope), {effect.name: width for effect, width in self.widths.items()})

    def inference(self, score: np.ndarray) -> Inference:
        """The inference for the other effects, with the scatters integrated out."""
        return Inference(self._rest.quadratic, self._rest.rows @ score)

    def completed(self, score: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The values of all the effects, given those of the `others` that are not scatters."""
        return self._joint.completed(score, self._others, others)
