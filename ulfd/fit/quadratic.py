"""The log-likelihood near one encoding, as a quadratic form in the effects' values."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ulfd.fit.effect import Effect

# Effects that are fitted, each with the factor by which the data have widened its prior.
Choice = dict[Effect, float]

# A slope counts as at least this share of what its variance suggests. Sound fits keep above 0.7 in every direction.
_LEAST_SLOPE = 0.6
# That is judged beside priors which are this many times as wide as usual, since the data may widen them.
_WIDE_PRIOR = 6.0


@dataclass(frozen=True)
class Quadratic:
    """The curvature of the log-likelihood in the values of `effects`, which stand one after another in a vector.

    slope:         the score falls by `slope @ values`
    variance:      the score's covariance, and `noise` the part of it that comes from the noise
    displacements: for a unit of each value, the weights of `terms` in the shifts along x, y and z that it makes
    terms:         (N, T), polynomials at the points where shifts are judged
    """

    effects: Sequence[Effect]
    slope: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    displacements: np.ndarray
    terms: np.ndarray

    @cached_property
    def _index(self) -> dict[Effect, np.ndarray]:
        ends = np.cumsum([effect.size for effect in self.effects])
        return {effect: np.arange(end - effect.size, end) for effect, end in zip(self.effects, ends, strict=True)}

    def index(self, *effects: Effect) -> np.ndarray:
        """Where the values of these effects stand in the vector."""
        return np.concatenate([self._index[effect] for effect in effects])

    def missing_slope(self, effects: Sequence[Effect], usual: float) -> np.ndarray | None:
        """What must be added to the slope among these `effects` to make Newton's steps safe, or None if nothing.

        The slope is measured with the noisy magnetisation, and is `usual` times the variance in most directions. Where
        two effects nearly cancel, as an eddy field's decay and a lagging gradient do, it can come out near zero or
        below. A step would then overshoot without limit. The solution itself does not depend on the slope.
        """
        block, prior = (
            np.ix_(*[self.index(*effects)] * 2),
            np.diag(prior_precision(dict.fromkeys(effects, _WIDE_PRIOR))),
        )
        found, expected = (self.slope[block] + self.slope[block].T) / 2 + prior, usual * self.variance[block] + prior
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        try:
            shares, directions = linalg.eigh(found / scale, expected / scale, subset_by_value=(-np.inf, _LEAST_SLOPE))
        except ValueError:
            # No slope could save such a fit, and the verdict rejects it.
            return None
        pulls = (expected / scale) @ directions
        return (pulls * (_LEAST_SLOPE - shares)) @ pulls.T * scale if len(shares) else None

    def largest_shift(self, displacement: np.ndarray) -> float:
        """The longest shift of any point, in metres, for these weights of `terms` along x, y and z."""
        return float(np.linalg.norm(self.terms @ displacement.reshape(3, -1).T, axis=1).max())


@dataclass(frozen=True)
class Marginal:
    """The `quadratic` of some effects when the others are integrated out. Their score is `rows` times the whole one."""

    quadratic: Quadratic
    rows: np.ndarray


class Joint:
    """A fit of all of a quadratic's effects at once, with each prior widened by its factor in `widths`."""

    def __init__(self, quadratic: Quadratic, widths: Choice) -> None:
        self._quadratic, self.widths = quadratic, widths
        self._precision = prior_precision({effect: widths[effect] for effect in quadratic.effects})
        self._inverse = balanced_inverse(quadratic.slope + np.diag(self._precision))

    def marginal(self, *effects: Effect) -> Marginal:
        """What is known of these effects when all the others are integrated out."""
        whole, kept = self._quadratic, self._quadratic.index(*effects)
        stiffness = balanced_inverse(self._inverse[np.ix_(kept, kept)])
        rows, others = stiffness @ self._inverse[kept], self._precision.copy()
        others[kept] = 0
        noise = rows @ whole.variance @ rows.T
        slope, variance = stiffness - np.diag(self._precision[kept]), noise + rows * others @ rows.T
        return Marginal(Quadratic(effects, slope, variance, noise, whole.displacements[:, kept], whole.terms), rows)

    def values(self, score: np.ndarray) -> np.ndarray:
        """The likeliest values of all the effects, for this score."""
        return self._inverse @ score

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the values of all the effects."""
        return self._inverse

    def regression(self, weights: np.ndarray, effects: Sequence[Effect]) -> tuple[np.ndarray, np.ndarray]:
        """How the likeliest sums `weights @ values` follow the values of `effects`, when those are held.

        It returns each sum's slope by each of their values, and the variance that the sum then still has.
        """
        given, with_all = self._quadratic.index(*effects), weights @ self._inverse
        slopes = with_all[..., given] @ balanced_inverse(self._inverse[np.ix_(given, given)])
        variances = np.sum(with_all * weights, axis=-1) - np.sum(slopes * with_all[..., given], axis=-1)
        return slopes, np.maximum(variances, 0.0)

    def completed(self, score: np.ndarray, effects: Sequence[Effect], values: np.ndarray) -> np.ndarray:
        """The likeliest values of all the effects, when those of `effects` are held at the given `values`."""
        given, free = self._quadratic.index(*effects), self.values(score)
        pull = balanced_inverse(self._inverse[np.ix_(given, given)]) @ (values - free[given])
        return free + self._inverse[:, given] @ pull


def prior_precision(choice: Choice) -> np.ndarray:
    """The inverse variance of the prior of each of the chosen effects' values. It is zero where there is no prior."""
    return np.concatenate([np.zeros(e.size) if e.spread is None else (e.spread * w) ** -2.0 for e, w in choice.items()])


def balanced_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a matrix whose rows have many different units. Its diagonal is scaled to 1 first."""
    scale = np.abs(np.diag(matrix)) ** -0.5
    scale = np.outer(scale, scale)
    # The verdict rejects such a fit, in words that a user can act on.
    with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
        return linalg.inv(matrix * scale, overwrite_a=True, check_finite=False) * scale
