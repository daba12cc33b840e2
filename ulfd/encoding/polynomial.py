"""Mappings between voxel coordinates q and array-frame positions r."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

Model = Literal["affine", "quadratic", "inverse-quadratic"]


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """(N, terms): 1, x, y, z, then xx, xy, xz, yy, yz, zz, and so on up to `degree`."""
    terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(points))}
    for order in range(1, degree + 1):
        for axes in combinations_with_replacement(range(3), order):
            terms[axes] = terms[axes[:-1]] * points[:, axes[-1]]
    return np.stack(list(terms.values()), axis=1)


@dataclass(frozen=True)
class PolynomialMapping:
    """A polynomial with `coefficients` (3, 4 or 10) on `monomials`.

    It takes q to r, except for `inverse-quadratic`, where it takes r to q.
    """

    model: Model
    coefficients: np.ndarray

    @classmethod
    def affine(cls, matrix: np.ndarray, offset: np.ndarray) -> "PolynomialMapping":
        return cls("affine", np.column_stack([offset, matrix]))

    @classmethod
    def through(cls, model: Model, q: np.ndarray, r: np.ndarray) -> "PolynomialMapping":
        """The mapping of this model that comes closest to the point pairs."""
        source, target = (r, q) if model == "inverse-quadratic" else (q, r)
        terms = monomials(source, 1 if model == "affine" else 2)
        return cls(model, np.linalg.lstsq(terms, target, rcond=None)[0].T)

    def as_model(self, model: Model, q: np.ndarray) -> "PolynomialMapping":
        return self if model == self.model else PolynomialMapping.through(model, q, self.to_array(q))

    def stepped(self, step: np.ndarray) -> "PolynomialMapping":
        return PolynomialMapping(self.model, self.coefficients + step.reshape(3, -1))

    def to_array(self, q: np.ndarray) -> np.ndarray:
        return self._solve(q) if self.model == "inverse-quadratic" else self._polynomial(q)

    def to_voxel(self, r: np.ndarray) -> np.ndarray:
        return self._polynomial(r) if self.model == "inverse-quadratic" else self._solve(r)

    def jacobian(self, q: np.ndarray) -> np.ndarray:
        """dr/dq (N, 3, 3)."""
        if self.model == "inverse-quadratic":
            return np.linalg.inv(self._derivative(self._solve(q)))
        return self._derivative(q)

    def tangents(self, q: np.ndarray) -> np.ndarray:
        """dr/dp (N, 3, P), p being the coefficients row by row."""
        if self.model == "inverse-quadratic":
            directions, terms = -self.jacobian(q), self._terms(self._solve(q))
        else:
            directions, terms = np.broadcast_to(np.eye(3), (len(q), 3, 3)), self._terms(q)
        return (directions[..., None] * terms[:, None, None, :]).reshape(len(q), 3, self.coefficients.size)

    def voxel_size(self, q: np.ndarray) -> np.ndarray:
        """The three sides, in metres, of the voxel at one point q."""
        return np.linalg.norm(self.jacobian(np.array([q], float))[0], axis=0)

    def _terms(self, points: np.ndarray) -> np.ndarray:
        return monomials(points, 1 if self.model == "affine" else 2)

    def _polynomial(self, points: np.ndarray) -> np.ndarray:
        return self._terms(points) @ self.coefficients.T

    def _derivative(self, points: np.ndarray) -> np.ndarray:
        derivative = np.tile(self.coefficients[:, 1:4], (len(points), 1, 1))
        pairs = combinations_with_replacement(range(3), 2)
        for (i, j), column in zip(pairs, self.coefficients.T[4:], strict=False):
            derivative[:, :, i] += points[:, j, None] * column
            derivative[:, :, j] += points[:, i, None] * column
        return derivative

    def _solve(self, targets: np.ndarray) -> np.ndarray:
        """Invert the polynomial by Newton's method. Where it folds over, the answer is NaN."""
        points = np.linalg.solve(self.coefficients[:, 1:4], (targets - self.coefficients[:, 0]).T).T
        if self.model == "affine":
            return points
        tolerance = 1e-9 * np.abs(self.coefficients[:, 0]).max() + 1e-12
        pending = np.arange(len(points))
        for _ in range(30):
            miss = self._polynomial(points[pending]) - targets[pending]
            unsolved = ~(np.abs(miss).max(axis=1) < tolerance)
            pending, miss = pending[unsolved], miss[unsolved]
            if not len(pending):
                break
            points[pending] -= np.linalg.solve(self._derivative(points[pending]), miss[..., None])[..., 0]
        points[pending] = np.nan
        return points
