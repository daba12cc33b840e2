"""Estimates, evidence and errors for any choice of effects, from the log-likelihood near one geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ulfd.calibration.fit.changes import Change, Derivative, PointChange
from ulfd.calibration.fit.effect import Effect, Estimate
from ulfd.calibration.fit.normal_equations import Curvature

# The effects that are fitted, each with the factor by which the data have widened its prior.
Choice = dict[Effect, float]

# An effect may be this many times its typical size. Up to a factor of two is usual; more is rare, but never ruled out.
_WIDENINGS = 2.0 ** np.arange(0, 6.5, 0.5)
_CHANCES = 1 / (1 + (np.log2(_WIDENINGS) / 1.2) ** 4)


@dataclass(frozen=True)
class Evidence:
    """What the data say of an effect, beside others that are fitted.

    chi_square, freedom: the score test of its absence
    log_factor:          the log of how much likelier the data are with it than without
    widening:            the likeliest factor on its prior
    values, covariance:  its values under that prior
    shift:               how far leaving it out moves the mapping, in metres
    """

    chi_square: float
    freedom: int
    log_factor: float
    widening: float
    values: np.ndarray
    covariance: np.ndarray
    shift: float

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.freedom, self.chi_square)) if self.freedom else 1.0


class Quadratic:
    """The curvature in the effects' own values. It changes little from step to step, and is kept for several.

    `terms` (N, T) are the point changes' polynomials at the points where shifts are judged.
    """

    def __init__(
        self,
        derivatives: dict[Effect, Derivative],
        where: dict[Change, np.ndarray],
        curvature: Curvature,
        terms: np.ndarray,
    ) -> None:
        self.effects, self.where, self.terms = list(derivatives), where, terms
        ends = np.cumsum([effect.size for effect in derivatives])
        self._index = {effect: np.arange(end - effect.size, end) for effect, end in zip(derivatives, ends, strict=True)}
        self._blocks = [
            (np.concatenate([where[change] for change in derivative]), np.vstack(list(derivative.values())))
            for derivative in derivatives.values()
        ]
        self.weights = self._times_weights(np.eye(len(curvature.slope)))
        self.slope, self.variance = (
            self.in_values(self._times_weights(m)) for m in (curvature.slope, curvature.variance)
        )
        self.displacements = self.weights[where[PointChange.SHIFT]].real

    def _times_weights(self, matrix: np.ndarray) -> np.ndarray:
        return np.hstack([matrix[:, rows] @ block for rows, block in self._blocks])

    def in_values(self, by_change: np.ndarray) -> np.ndarray:
        return 2 * np.concatenate([(block.conj().T @ by_change[rows]).real for rows, block in self._blocks])

    def index(self, *effects: Effect) -> np.ndarray:
        return np.concatenate([self._index[effect] for effect in effects])

    def largest_shift(self, displacement: np.ndarray) -> float:
        return float(np.linalg.norm(self.terms @ displacement.reshape(3, -1).T, axis=1).max())


class Inference:
    """The score at one estimate, carried to where every value is zero."""

    def __init__(self, quadratic: Quadratic, score: np.ndarray, estimate: Estimate) -> None:
        self.quadratic = quadratic
        self.values = np.concatenate([estimate.of(effect) for effect in quadratic.effects])
        self.score = quadratic.in_values(score) + quadratic.slope @ self.values
        self._posteriors: dict[frozenset[tuple[Effect, float]], Posterior] = {}

    def given(self, choice: Choice) -> "Posterior":
        if (key := frozenset(choice.items())) not in self._posteriors:
            self._posteriors[key] = Posterior(self, choice)
        return self._posteriors[key]

    def forget(self) -> None:
        """Free the choices that were tried. They refer back to this, so they would wait for a collection."""
        self._posteriors.clear()


class Posterior:
    """What follows when the effects of `choice` are fitted and all others are zero."""

    def __init__(self, inference: Inference, choice: Choice) -> None:
        self.choice, self.inference, self._quadratic = choice, inference, inference.quadratic
        self._fitted = self._quadratic.index(*choice)
        precision = np.diag(
            np.concatenate(
                [np.zeros(e.size) if e.spread is None else (e.spread * w) ** -2.0 for e, w in choice.items()]
            )
        )
        slope = self._quadratic.slope[np.ix_(self._fitted, self._fitted)] + precision
        scale = np.abs(np.diag(slope)) ** -0.5
        self._inverse = np.linalg.inv(slope * np.outer(scale, scale)) * np.outer(scale, scale)
        self._variance = self._quadratic.variance[np.ix_(self._fitted, self._fitted)] + precision
        self.values = np.zeros(len(inference.score))
        self.values[self._fitted] = self._inverse @ inference.score[self._fitted]
        self._evidence: dict[Effect, Evidence] = {}

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of all the values; it is zero for those that are not fitted."""
        covariance = np.zeros_like(self._quadratic.slope)
        covariance[np.ix_(self._fitted, self._fitted)] = self._inverse @ self._variance @ self._inverse.T
        return covariance

    def of(self, *effects: Effect) -> tuple[np.ndarray, np.ndarray]:
        """Their values and their joint covariance."""
        index = self._quadratic.index(*effects)
        return self.values[index], self.covariance[np.ix_(index, index)]

    def without(self, effects: Sequence[Effect]) -> "Posterior":
        return self.inference.given({e: widening for e, widening in self.choice.items() if e not in effects})

    def including(self, effect: Effect) -> "Posterior":
        return self.inference.given(self.choice | {effect: self.evidence(effect).widening})

    def response(self, effect: Effect) -> np.ndarray:
        """(all values, its size): the errors that each unit of an effect causes when it is left out."""
        tested = self._quadratic.index(effect)
        response = np.zeros((len(self.values), effect.size))
        response[self._fitted] = self._inverse @ self._quadratic.slope[np.ix_(self._fitted, tested)]
        response[tested] = -np.eye(effect.size)
        return response

    def evidence(self, effect: Effect) -> Evidence:
        """For an effect that is fitted, this is the evidence beside all the others."""
        if effect not in self._evidence:
            fitted = effect in self.choice
            self._evidence[effect] = self.without([effect]).evidence(effect) if fitted else self._test(effect)
        return self._evidence[effect]

    def log_odds(self, effect: Effect) -> float:
        """On its being there, now that the data are seen."""
        return self.evidence(effect).log_factor + float(np.log(effect.odds))

    def _test(self, effect: Effect) -> Evidence:
        quadratic, fitted, tested = self._quadratic, self._fitted, self._quadratic.index(effect)
        spread = np.ones(effect.size) if effect.spread is None else effect.spread
        mimicked = quadratic.slope[np.ix_(tested, fitted)] @ self._inverse
        shared = mimicked @ quadratic.variance[np.ix_(fitted, tested)]
        variance = (
            quadratic.variance[np.ix_(tested, tested)] - shared - shared.T + mimicked @ self._variance @ mimicked.T
        )
        response = self.response(effect)
        slope = -quadratic.slope[tested] @ response
        score = self.inference.score[tested] - quadratic.slope[tested] @ self.values

        # In these axes the scores are independent, of unit variance, and each grows by `gain` with a typical effect.
        levels, axes = linalg.eigh(variance * np.outer(spread, spread), check_finite=False)
        seen = levels > max(1e-6 * levels.max(), 1e-9)
        whiten = (axes[:, seen] / np.sqrt(levels[seen])).T * spread
        sensitivity = whiten @ slope * spread
        squared_gains, axes = linalg.eigh(sensitivity @ sensitivity.T, check_finite=False)
        scores, sensitivity = axes.T @ (whiten @ score), axes.T @ sensitivity
        excess = np.outer(_WIDENINGS**2, np.maximum(squared_gains, 0))
        log_factors = (scores**2 * excess / (1 + excess) - np.log1p(excess)).sum(axis=1) / 2
        chances = _CHANCES * (effect.widest >= _WIDENINGS)
        log_factors += np.log(chances / chances.sum(), out=np.full(len(chances), -np.inf), where=chances > 0)
        best = np.argmax(log_factors)
        widths = spread * _WIDENINGS[best]
        reach = widths[:, None] * sensitivity.T * _WIDENINGS[best]
        values = reach @ (scores / (1 + excess[best]))
        return Evidence(
            chi_square=float(scores @ scores),
            freedom=int(seen.sum()),
            log_factor=float(special.logsumexp(log_factors)),
            widening=float(_WIDENINGS[best]),
            values=values,
            covariance=np.diag(widths**2) - reach / (1 + excess[best]) @ reach.T,
            shift=quadratic.largest_shift(quadratic.displacements @ response @ values),
        )
