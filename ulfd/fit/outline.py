"""Finding the object in a scan whose plain Fourier images fold, because lines are missing or the object overhangs.

A coarse image is unfolded over all the space inside the helmet, in a few passes. Each pass takes the last one's image
as the width of its prior, which drains the ghosts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ulfd.fit.grid import COARSE, Detail, Grid
from ulfd.fit.problem import Problem
from ulfd.fit.slices import SliceModel, lines_used, smooth_across_slices
from ulfd.model import allowances
from ulfd.model.encoding import Encoding
from ulfd.parallel import thread_count, thread_map
from ulfd.sensors.interior import CLEARANCE, has_room, is_surrounded, room
from ulfd.signal.fourier import to_image, to_kspace
from ulfd.triangular import factor_with_ridge, lower_gram
from ulfd.volumes import largest_part

_PASSES = 3
# The object is looked for up to so many fields of view beyond each face.
_MOST_FOLDS = 1
# As shares of the typical density. Blur alone brings at most 0.3 to the first points beyond the object's edge.
_BODY, _OVERHANG, _FAINT = 0.45, 0.35, 0.05
_LEAST_OVERHANG = 0.01


@dataclass(frozen=True)
class Outline:
    """A coarse image of the object on a `grid`.

    density:  its magnitude, as a share of the typical one
    unknown:  a mask of the places where the data cannot tell whether there is anything
    typical:  the object's usual magnitude, on the scale of a unitary transform of the scan's whole matrix
    contents: (N,), the complex magnetisation without any window, at the `points` (N, 3) that hold some
    """

    grid: Grid
    density: np.ndarray
    unknown: np.ndarray
    typical: float
    points: np.ndarray
    contents: np.ndarray

    def _main_part(self, least: float) -> np.ndarray:
        """Specks where the coils hardly see are the model's error."""
        return largest_part((self.density > least) & ~self.unknown, self.grid.in_view)

    @property
    def blurred_object(self) -> np.ndarray:
        """A mask of the object together with its blurred rim."""
        return self._main_part(2 * _FAINT)

    @property
    def overhangs(self) -> bool:
        """Whether a part of the object lies outside the field of view."""
        dense = self._main_part(_OVERHANG)
        return bool(dense.sum() - dense[self.grid.in_view].sum() > _LEAST_OVERHANG * dense.sum())

    def support(self, q: np.ndarray) -> np.ndarray:
        """Whether each of the voxels q (..., 3) may hold signal."""
        return (self._at(self.density, q) > _FAINT) | (self._at(self.unknown * 1.0, q) > 0.5)

    def body(self, q: np.ndarray) -> np.ndarray:
        """Whether each of the voxels q (..., 3) lies within the object itself."""
        return self._at(self.density, q) > _BODY

    def _at(self, volume: np.ndarray, q: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(volume, np.moveaxis(self.grid.index_of(q), -1, 0), order=1, mode="grid-constant")


def find_outline(problem: Problem, encoding: Encoding) -> Outline:
    """Unfold a coarse image of the scan. The encoding need be no better than a first guess."""
    # The coils cannot unfold more than this, and a wild guess of tiny voxels must not make the grid grow without end.
    matrix = np.array(problem.scan.matrix)
    anywhere = np.clip(
        encoding.mapping.to_voxel(room(problem.array)), -_MOST_FOLDS * matrix, (1 + _MOST_FOLDS) * matrix - 1
    )
    model = SliceModel(problem, encoding, COARSE, lines_used(problem.scan, encoding, COARSE), anywhere)
    grid, data = model.grid, model.whitened(smooth_across_slices(model.data(encoding)))
    points, allowed = allowed_points(problem, encoding, grid.voxels)
    points, supports = grid.by_slice(points), list(map(np.flatnonzero, grid.by_slice(allowed)))

    def normal_equations(index: int) -> tuple[np.ndarray, np.ndarray]:
        here = points[index, supports[index]]
        profiles = model.whiteners[index](encoding.profiles(here)) * np.float32(scale)
        waves, gram = model.waves(encoding, supports[index], here)
        overlap = np.sum(profiles.conj() * (data[index] @ waves.conj().T), axis=0)
        return lower_gram(profiles.T, "F") * gram, overlap

    def volume(values: list[np.ndarray]) -> np.ndarray:
        slices = np.zeros(points.shape[:2], complex)
        for row, support, value in zip(slices, supports, values, strict=True):
            row[support] = value
        return grid.as_volume(slices)

    # Profiles are brought near 1, so that their squares fit single precision.
    scale = 1 / np.abs(problem.noise.whitener(encoding.profiles(points[grid.by_slice(allowed)][::37]))).mean()
    systems = thread_map(normal_equations, range(len(data)))
    weight = volume([np.diag(normal) for normal, _ in systems]).real
    energy = float(np.sum(np.abs(data) ** 2, dtype=float))
    noise, band = 1 + allowances.FIRST_GUESS_MISFIT**2 * energy / data.size, model.band(margin=1.5, flat=0)
    variance = np.full(grid.shape, energy / (np.median(weight[allowed]) * allowed.sum()) + 1e-30)
    for _ in range(_PASSES):
        ridges = grid.by_slice(noise / variance + 1e-3 * weight)
        solved = thread_map(_solve_with_ridge, zip(systems, ridges, supports, strict=True))
        density = np.abs(to_image(to_kspace(volume(solved)) * band)) * allowed
        typical = _typical(density, weight)
        variance = 4 * density**2 + (0.1 * typical) ** 2
    unknown = allowed & ((typical**2 * weight < 4) | _is_dephased(encoding, grid.as_volume(points)))
    unit = scale * np.sqrt(np.prod(grid.view) / np.prod(grid.matrix))
    kept = allowed & (density > _FAINT * typical)
    return Outline(grid, density / typical, unknown, typical * unit, grid.as_volume(points)[kept], volume(solved)[kept])


def _solve_with_ridge(system: tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]) -> np.ndarray:
    """Solve one slice, from its normal equations, the ridge of all its points, and the points that are in use."""
    (normal, overlap), ridge, support = system
    factor = factor_with_ridge(normal.copy(order="F"), ridge[support].astype(np.float32))
    return linalg.cho_solve((factor, True), overlap)


def _typical(density: np.ndarray, weight: np.ndarray) -> float:
    """Most of the signal comes from the blurred rim, so the upper part of what gives signal is taken."""
    signal = density * np.sqrt(weight)
    return max(float(np.quantile(density[signal >= 0.25 * np.quantile(signal, 0.998)], 0.7)), 1e-30)


def allowed_points(problem: Problem, encoding: Encoding, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of `voxels` (..., 3), and a mask of those where there could be an object.

    Such a voxel is clear of the coils, and lies inside the helmet or the field of view.
    """
    q, (low, high) = voxels.reshape(-1, 3), _bounds(encoding.mapping.to_voxel(room(problem.array)))
    in_view = ((q >= -0.5) & (q <= np.array(problem.scan.matrix) - 0.5)).all(axis=1)
    points, tried = np.full(q.shape, np.nan), in_view | ((q > low) & (q < high)).all(axis=1)
    points[tried] = encoding.mapping.to_array(q[tried])
    allowed = np.zeros(len(q), bool)

    def judge(some: np.ndarray) -> None:
        some = some[in_view[some] | has_room(problem.array, points[some])]
        allowed[some] = problem.array.clearance(points[some]) > CLEARANCE

    thread_map(judge, np.array_split(np.flatnonzero(np.isfinite(points).all(axis=1)), thread_count()))
    return points.reshape(voxels.shape), allowed.reshape(voxels.shape[:-1])


def _bounds(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.nanmin(q, axis=0, initial=0), np.nanmax(q, axis=0, initial=0)
    return low - (high - low) / 20, high + (high - low) / 20


def _is_dephased(encoding: Encoding, points: np.ndarray) -> np.ndarray:
    """Where a gradient echo winds the phase so fast that the central lines miss the object."""
    phase = encoding.fields.echo_phase(points.reshape(-1, 3)).reshape(points.shape[:3])
    return np.asarray(np.abs(np.gradient(phase)).max(axis=0) > np.pi / 3)


def outlined_model(problem: Problem, encoding: Encoding, detail: Detail, lines: np.ndarray) -> SliceModel:
    """A slice model whose `support` and `body` have been found.

    Of a head that overhangs the field of view, only what the helmet surrounds counts as the body.
    """
    if not problem.is_folded:
        model = SliceModel(problem, encoding, detail, lines)
        model.find_object(encoding)
        model.allow_for_ends()
        return model
    outline = find_outline(problem, encoding)
    coarse = outline.grid.voxels
    model = SliceModel(problem, encoding, detail, lines, coarse[outline.support(coarse)])
    (points, allowed), q = allowed_points(problem, encoding, model.grid.voxels), model.grid.voxels
    model.support, model.body = outline.support(q) & allowed, ndimage.binary_fill_holes(outline.body(q)) & allowed
    surrounded = is_surrounded(problem.array, points[model.body])
    if surrounded.mean() > 0.25:
        model.body[model.body.copy()] = surrounded
    model.allow_for_ends()
    return model
