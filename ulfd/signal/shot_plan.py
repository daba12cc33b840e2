"""Which lines to acquire, in which order, and when a short calibration scan has enough."""

from itertools import product

import numpy as np

from ulfd.limits import FEWEST_SHOTS, MAX_ACCELERATION
from ulfd.signal.scan import Shape, is_in_full_centre

# After these lines, from the centre outwards: is anything there, and a first provisional fit.
SIGNAL_CHECK_SHOTS = 13
PROVISIONAL_SHOTS = 69
# Every acceleration that the daemon can have, beginning with none at all.
ACCELERATIONS = tuple(product(range(1, MAX_ACCELERATION + 1), range(1, MAX_ACCELERATION + 1)))

# In cycles per metre: lines further out hold little signal of a head, and locating it does not use them.
_FINEST_TO_LOCATE = 40.0
_MOST_FAILURES = 3
# Of the shots, after the first, the second and any later fit whose error is too large.
_LEAST_GROWTH, _MOST_GROWTH = (1.3, 1.5, 2.0), 3.0


def _lines_by_radius(matrix: Shape, voxel_size: tuple[float, float, float]) -> tuple[np.ndarray, np.ndarray]:
    """All steps (N, 2) from the centre outwards, and their radii in cycles per 192 mm."""
    steps = np.argwhere(np.ones(matrix[1:]))
    field_of_view = np.array(matrix[1:]) * voxel_size[1:]
    radii = np.linalg.norm((steps - np.array(matrix[1:]) // 2) / field_of_view, axis=1) * 0.192
    order = np.argsort(radii.round(9), kind="stable")
    return steps[order], radii[order]


def full_plan(matrix: Shape, voxel_size: tuple[float, float, float], averages: int = 1) -> np.ndarray:
    """The steps (N, 2) of every line, from the centre outwards, so that a scan which is cut short gives an image."""
    return np.tile(_lines_by_radius(matrix, voxel_size)[0], (averages, 1))


def accelerated_plan(
    matrix: Shape, voxel_size: tuple[float, float, float], acceleration: tuple[int, int]
) -> np.ndarray:
    """The steps (N, 2) of about one line in R₁ R₂, from the centre outwards. R₁ and R₂ are the `acceleration`.

    The lines form a lattice with a small, fully sampled centre. The corners of k-space are left out to pay for that
    centre.
    """
    steps, _ = _lines_by_radius(matrix, voxel_size)
    (first, second), cycles = acceleration, steps - np.array(matrix[1:]) // 2
    # Shearing a sparse lattice puts the voxels that fold onto each other further apart.
    shear = cycles[:, 0] // first * (min(acceleration) > 2)
    wanted = (cycles[:, 0] % first == 0) & ((cycles[:, 1] - shear) % second == 0)
    wanted |= is_in_full_centre(cycles)
    outermost_last = np.argsort(np.linalg.norm(cycles[wanted] / matrix[1:], axis=1).round(9), kind="stable")
    # In a small matrix the centre is much of all, and the corners cannot pay for it.
    count = max(len(steps) // (first * second), int(0.85 * wanted.sum()))
    return steps[wanted][np.sort(outermost_last[:count])]


def locating_plan(matrix: Shape, voxel_size: tuple[float, float, float], budget: int) -> np.ndarray:
    """The steps (budget, 2) that locate an imaged head: every second line along each axis, and then those again.

    They go from the centre outwards. The coils tell neighbouring lines from each other, so these say more of the head's
    edges than as many central ones.
    """
    steps = full_plan(matrix, voxel_size)
    cycles = steps - np.array(matrix[1:]) // 2
    is_coarse = np.linalg.norm(cycles / matrix[1:] / voxel_size[1:], axis=1) <= _FINEST_TO_LOCATE
    return np.resize(steps[is_coarse & ~(cycles % 2).any(axis=1)], (budget, 2))


def line_cost(radii: np.ndarray) -> np.ndarray:
    """How many shots at these radii, in cycles, tell as much about the mapping as one of the central line."""
    return (1 + (radii / 3.5) ** 2) ** 2


def short_plan(matrix: Shape, voxel_size: tuple[float, float, float], budget: int) -> np.ndarray:
    """The steps (budget, 2) of a calibration scan: the central lines once, then the line or repeat that tells most."""
    steps, radii = _lines_by_radius(matrix, voxel_size)
    steps, radii = steps[:600], radii[:600]
    repeats = np.arange(1, budget // 8 + 2)[:, None]
    # A resumed scan finds its place by the index into this plan, so even the order of ties must never change.
    cost = repeats * line_cost(radii)
    cost[0, :FEWEST_SHOTS] = 0
    return steps[np.argsort(cost, axis=None, kind="stable")[:budget] % len(steps)]


class StoppingRule:
    """Decides after each fit of a calibration scan whether to stop, or how many shots to have before the next fit.

    The scan stops when the predicted error is within the `tolerance`, in metres, or when the `budget` of shots is
    spent.
    """

    def __init__(self, tolerance: float, budget: int) -> None:
        self._tolerance, self._budget, self._failures, self._misses = tolerance, budget, 0, 0

    def next_total(self, shots: int, predicted_error: float | None) -> int | None:
        """The number of shots to reach before the next fit, or None to stop.

        `shots` have been taken so far. `predicted_error` is None if their fit was rejected for any reason but that
        error.
        """
        self._failures = self._failures + 1 if predicted_error is None else 0
        if shots >= self._budget or self._failures > _MOST_FAILURES:
            return None
        if shots < FEWEST_SHOTS:
            return min(FEWEST_SHOTS, self._budget)
        if predicted_error is None:
            return min(2 * shots, self._budget)
        if predicted_error <= self._tolerance:
            return None
        # Each look is a chance for a lucky fit to pass, so there are few. Part of the error does not fall at all.
        self._misses += 1
        least = _LEAST_GROWTH[min(self._misses, len(_LEAST_GROWTH)) - 1]
        return min(int(shots * np.clip((predicted_error / self._tolerance) ** 3, least, _MOST_GROWTH)), self._budget)
