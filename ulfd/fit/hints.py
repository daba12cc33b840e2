"""A quick look at a fit's residual for shifts along the readout that its effects do not explain.

Every field along B0 shifts the spins that way. The look takes each point by itself, so its errors are only rough. That
is enough to decide whether an effect that takes long to fit is worth fitting.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ulfd.fit.navigator_fit import NavigatorFit
from ulfd.fit.slices import SliceFit, Slices, damp_ringing
from ulfd.model.harmonics import sphere_directions
from ulfd.model.polynomial import monomials, scaled_voxels
from ulfd.parallel import thread_map
from ulfd.signal.fourier import to_image, to_kspace

# In metres: points are pooled in cubes of this side where a pattern is smooth.
_CELL = 0.014
# In metres: a shift near one sensor is about this wide.
_LOCAL = 0.043
# The surface of a head is sampled about every 15 mm.
_DIRECTIONS = 400
# In metres: the outermost points of a fit's grid lie about this far inside the true surface.
_SHORT_OF_SURFACE = 0.003
# The ordinary effects fit every shift that is as smooth as a polynomial of this degree.
_FITTED_DEGREE = 3


@dataclass(frozen=True)
class Cells:
    """What a residual shows of shifts along the readout at some `places` (M, 3), with their `errors` (M,) in metres.

    `sensing` (R, M) says how a metre of shift at each place changes the R numbers that the navigators give, if the scan
    has any. `observed` (M + R,) are the shifts that the lines show, over their errors, and then those numbers. `known`
    (M + R, any) are orthonormal patterns of them that are put down to something else.
    """

    places: np.ndarray
    errors: np.ndarray
    sensing: np.ndarray
    observed: np.ndarray
    known: np.ndarray

    def _seen(self, patterns: np.ndarray) -> np.ndarray:
        """What the `patterns` (M, any) of shifts would add to the `observed`."""
        return np.vstack([patterns / self.errors[:, None], self.sensing @ patterns])

    def allowing_for(self, patterns: np.ndarray) -> Self:
        """The same cells, with shifts of these `patterns` (M, any) put down to something else too."""
        return replace(self, known=np.linalg.qr(np.hstack([self.known, self._seen(patterns)]))[0])

    def _evidence(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is seen of the `patterns` and not yet known (S, M + R, any), and how the observed pull (S, any)."""
        columns = self._seen(patterns.reshape(len(patterns), -1))
        columns = (columns - self.known @ (self.known.T @ columns)).reshape(-1, *patterns.shape[1:]).swapaxes(0, 1)
        return columns, self.observed @ columns

    def test(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of S sets of `patterns` (M, S, any): the χ² that it explains, and the largest shift that adds."""
        columns, pulls = self._evidence(patterns)
        weights = np.linalg.pinv(columns.swapaxes(1, 2) @ columns, hermitian=True) @ pulls[..., None]
        shifts = (columns[:, : len(self.errors)] @ weights)[..., 0] * self.errors
        return np.sum(weights[..., 0] * pulls, axis=1), np.abs(shifts).max(axis=1)

    def weigh(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the shifts say of S sets of `patterns` (M, S, n), whose weights have a standard normal prior.

        For each set it returns the log of the Bayes factor (S,), and the mean (S, n) and the covariance (S, n, n) of
        the weights.
        """
        columns, pulls = self._evidence(patterns)
        covariances = np.linalg.inv(columns.swapaxes(1, 2) @ columns + np.eye(patterns.shape[2]))
        means = (covariances @ pulls[..., None])[..., 0]
        return (np.sum(means * pulls, axis=1) + np.linalg.slogdet(covariances)[1]) / 2, means, covariances


class Hints:
    """What each of the N points of solved `slices` says of a shift along the readout.

    points:  (N, 3), where they lie in the array frame
    offsets: (N,), how far they lie from the isocentre along the readout, in voxels
    voxel:   the length of a voxel along the readout, in metres

    `is_folded` is the problem's own.
    """

    def __init__(self, slices: Slices) -> None:
        model, fits, self.encoding = slices.model, slices.fits, slices.encoding
        self._navigators = NavigatorFit.of(slices)
        self.is_folded = model.problem.is_folded
        fields, residuals = slices.encoding.fields, damp_ringing(slices.residuals)
        along = fields.voxel_axes[:, 0].astype(np.float32)

        def one_slice(fit: SliceFit) -> tuple[np.ndarray, np.ndarray]:
            turn = fit.whitener(np.tensordot(along, fit.seen.gradient, 1))
            turn -= fit.unit * np.einsum("cp,cp->p", fit.unit.conj(), turn)
            pull = np.einsum("cp,cp->p", turn.conj(), residuals[fit.index] @ fit.waves.conj().T)
            return pull, np.sum(turn.real**2 + turn.imag**2, axis=0)

        def at_points(volume: np.ndarray) -> np.ndarray:
            return np.concatenate([model.grid.by_slice(volume)[fit.index, fit.support] for fit in fits])

        self._pulls, self._weights = map(np.concatenate, zip(*thread_map(one_slice, fits), strict=True))
        self._weights = self._weights * np.median(model.weights)
        # A scan repeats its central lines most, and those carry most of what is known of a local shift.
        frequencies = model.cycles / (np.linalg.norm(fields.voxel_axes, axis=0) * model.grid.matrix)[1:]
        shares = np.exp(-np.sum((_LOCAL * frequencies) ** 2, axis=1))
        self._local_gain = np.average(model.weights, weights=shares) / np.median(model.weights)
        spectrum = to_kspace(slices.volume([fit.plain / fit.norm for fit in fits])) * model.band(margin=2, flat=0.2)
        times = model.grid.frequencies()[0][:, None, None] / model.grid.matrix[0]
        self._density, self._by_time = at_points(to_image(spectrum)), at_points(to_image(spectrum * times))
        self._q, self._is_body = at_points(model.grid.voxels), at_points(model.body)
        self.points, self.voxel = np.vstack([fit.points for fit in fits]), float(np.linalg.norm(along))
        self.offsets = self._q[:, 0] - fields.to_voxel(fields.isocentre[None])[0, 0]

    def _smooth_shifts(self, q: np.ndarray, degree: int) -> np.ndarray:
        return monomials(scaled_voxels(q, self.encoding.scanner.matrix), degree)

    def growing_shift(self, pattern: np.ndarray | float) -> tuple[float, float]:
        """The size and the error of a shift that is `pattern` (N,) voxels times the time from the echo, in readouts."""
        root = np.sqrt(self._weights)
        test = root * pattern * self._by_time
        # Uneven relaxation, and the step that the fit has yet to take, would look a little like it.
        known = (root * self._density)[:, None] * self._smooth_shifts(self._q, 2)
        test = test - known @ np.linalg.lstsq(known.conj().T @ known, known.conj().T @ test, rcond=1e-10)[0]
        information = np.vdot(test, test).real + 1e-30
        return float(np.vdot(test, self._pulls / root).real / information), float((2 * information) ** -0.5)

    @cached_property
    def cells(self) -> Cells:
        """The object's points pooled into small cubes, for testing shifts that are steady."""
        points, q, density = self.points[self._is_body], self._q[self._is_body], self._density[self._is_body]
        cell = np.unique(np.floor(points / _CELL) @ [1, 1e3, 1e6], return_inverse=True)[1]
        weights = self._local_gain * self._weights[self._is_body] * np.abs(density) ** 2 + 1e-30
        information = np.bincount(cell, weights)
        places, q = (np.column_stack([np.bincount(cell, weights * x) / information for x in p.T]) for p in (points, q))
        shifts = np.bincount(cell, (density.conj() * self._pulls[self._is_body]).real) / information
        errors, smooth = self.voxel / np.sqrt(2 * information), self._smooth_shifts(q, _FITTED_DEGREE)
        sensing, residual, of_navigators = np.zeros((0, len(q))), np.zeros(0), np.zeros((0, 0))
        if self._navigators:
            nearest = np.argmin(np.sum(places**2, axis=1) - 2 * self._navigators.points @ places.T, axis=1)
            # Spins that precess faster than the fit has it lie less far along the readout than their voxel says.
            sensing = -self._navigators.response(np.eye(len(q), dtype=np.float32)[nearest]) / self.voxel
            residual, of_navigators = self._navigators.residual, linalg.orth(sensing @ smooth, 1e-4)
        # A gradient's flaws give smooth shifts that the navigators lack, so each kind of shot has its own.
        known = linalg.block_diag(np.linalg.qr(smooth / errors[:, None])[0], of_navigators)
        return Cells(places, errors, sensing, np.concatenate([shifts * self.voxel / errors, residual]), known)

    def beyond_smooth(self, at_cells: np.ndarray, at_surface: np.ndarray) -> np.ndarray:
        """What the ordinary effects cannot follow of some patterns of shifts, on the object's `surface`.

        The patterns are given at the `cells` (M, …) and on the surface (N, …).
        """
        cells, middle = self.cells, self.surface.mean(axis=0)
        size = np.abs(self.surface - middle).max()
        inner, outer = (monomials((each - middle) / size, _FITTED_DEGREE) for each in (cells.places, self.surface))
        follow = outer @ np.linalg.pinv(inner / cells.errors[:, None]) / cells.errors
        return at_surface - np.tensordot(follow, at_cells, 1)

    @cached_property
    def surface(self) -> np.ndarray:
        """Points (M, 3) on the object's surface, in many directions from its middle."""
        points = self.points[self._is_body]
        arms = points - points.mean(axis=0)
        outermost_first = np.argsort(-np.linalg.norm(arms, axis=1))
        directions = np.argmax(arms[outermost_first] @ sphere_directions(_DIRECTIONS).T, axis=1)
        chosen = outermost_first[np.unique(directions, return_index=True)[1]]
        return points[chosen] + _SHORT_OF_SURFACE * arms[chosen] / (
            np.linalg.norm(arms[chosen], axis=1)[:, None] + 1e-9
        )
