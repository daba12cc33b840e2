"""Newton steps, covariances and score tests for chosen groups of parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from ulfd.calibration.fit.normal_equations import Curvature, NormalEquations
from ulfd.encoding.polynomial import PolynomialMapping

Group = Literal["mapping", "b0", "gains", "quadratic", "cubic"]

# So wide that it only pins the gains' common factor, which the data cannot see. It is also the prior
# of the mean gain of each kind of coil.
WIDEST_GAIN_SCATTER = 0.2


@dataclass(frozen=True)
class Evidence:
    """A score test of a group that was left out. `shift` is how far fitting it would move the object."""

    chi_square: float
    freedom: int
    shift: float
    step: np.ndarray
    scatter: float

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.freedom, self.chi_square))

    @property
    def strength(self) -> float:
        return (self.chi_square - self.freedom) / np.sqrt(2 * self.freedom)


class Linearised:
    """The log-likelihood near one geometry, in real parameters.

    `log_gains` are measured from the centre of their Gaussian prior, whose width is `gain_scatter`.
    """

    def __init__(
        self,
        equations: NormalEquations,
        curvature: Curvature,
        mapping: PolynomialMapping,
        log_gains: np.ndarray,
        gain_scatter: float,
    ) -> None:
        q = equations.model.body_voxels
        terms = equations.terms(q[:: len(q) // 400 + 1])
        tangents = mapping.tangents(q[:: len(q) // 400 + 1])
        count, size = terms.shape[1], len(curvature.slope)
        self._terms = terms

        unit = np.eye(size)
        as_terms = np.linalg.lstsq(terms, tangents.reshape(len(terms), -1), rcond=None)[0]
        mapping_columns = unit[:, : 3 * count] @ as_terms.reshape(count, 3, -1).swapaxes(0, 1).reshape(3 * count, -1)
        term = np.arange(3 * count) % count
        tilt, gains = unit[:, 3 * count : 3 * count + 1], unit[:, 3 * count + 1 :]
        columns: dict[Group, np.ndarray] = {
            "mapping": mapping_columns,
            "b0": np.hstack([tilt, 1j * tilt]),
            "gains": np.hstack([gains, 1j * gains]),
            "quadratic": unit[:, np.flatnonzero((term >= 4) & (term < 10))],
            "cubic": unit[:, np.flatnonzero(term >= 10)],
        }
        ends = np.cumsum([block.shape[1] for block in columns.values()])
        self._index = {
            name: np.arange(end - columns[name].shape[1], end) for name, end in zip(columns, ends, strict=True)
        }
        self._columns = np.hstack(list(columns.values()))
        adjoint = 2 * self._columns.conj().T
        self._score = (adjoint @ equations.score()).real
        self._slope = (adjoint @ curvature.slope @ self._columns).real
        self._variance = (adjoint @ curvature.variance @ self._columns).real
        if gains.size:
            index = self._index["gains"]
            precision: np.ndarray = np.eye(len(log_gains)) / gain_scatter**2
            for group in equations.model.problem.array.coil_groups:
                precision[np.ix_(group, group)] += (WIDEST_GAIN_SCATTER**-2 - gain_scatter**-2) / len(group)
            precision = np.kron(np.eye(2), precision)
            self._score[index] -= precision @ np.concatenate([log_gains.real, log_gains.imag])
            self._slope[np.ix_(index, index)] += precision
            self._variance[np.ix_(index, index)] += precision

    def step(self, groups: Sequence[Group]) -> dict[Group, np.ndarray]:
        full = self._full_step(groups)
        return {group: full[self._index[group]] for group in groups}

    def mapping_covariance(self, groups: Sequence[Group]) -> np.ndarray:
        """Of the mapping's coefficients, when `groups` (the mapping first) are fitted together."""
        index = self._indices(groups)
        rows = self._inverse_slope(index)[: len(self._index["mapping"])]
        covariance = rows @ self._variance[np.ix_(index, index)] @ rows.T
        return (covariance + covariance.T) / 2

    def evidence(self, group: Group, fitted: Sequence[Group]) -> Evidence:
        tested, given = self._index[group], self._indices(fitted)
        both = np.concatenate([tested, given])
        mimicked = self._slope[np.ix_(tested, given)] @ self._inverse_slope(given)
        contrast = np.hstack([np.eye(len(tested)), -mimicked])
        score, variance = contrast @ self._score[both], contrast @ self._variance[np.ix_(both, both)] @ contrast.T
        chi_square = float(score @ np.linalg.solve(variance, score))
        change = self._full_step([*fitted, group]) - self._full_step(fitted)
        displacement = (self._columns[: 3 * self._terms.shape[1]] @ change).real.reshape(3, -1)
        shift = float(np.linalg.norm(self._terms @ displacement.T, axis=1).max())
        scatter = float(np.sqrt(max(chi_square - len(tested), 0) / np.trace(variance)))
        return Evidence(chi_square, len(tested), shift, change[tested], scatter)

    def _indices(self, groups: Sequence[Group]) -> np.ndarray:
        return np.concatenate([self._index[group] for group in groups])

    def _inverse_slope(self, index: np.ndarray) -> np.ndarray:
        slope = self._slope[np.ix_(index, index)]
        scale = np.abs(np.diag(slope)) ** -0.5
        return np.linalg.inv(slope * np.outer(scale, scale)) * np.outer(scale, scale)

    def _full_step(self, groups: Sequence[Group]) -> np.ndarray:
        index = self._indices(groups)
        step = np.zeros(len(self._score))
        step[index] = self._inverse_slope(index) @ self._score[index]
        return step
