"""Which lines to acquire, in which order, and when a short calibration scan has enough."""

import numpy as np

from ulfd.imaging.scan import Shape

# After these lines, from the centre outwards: is anything there; a first provisional fit; a fit that may stand.
SIGNAL_CHECK_SHOTS = 13
PROVISIONAL_SHOTS = 69
FEWEST_SHOTS = 113

_MOST_FAILURES = 3


def _lines_by_radius(matrix: Shape, voxel_size: tuple[float, float, float]) -> tuple[np.ndarray, np.ndarray]:
    """All steps (N, 2) from the centre outwards, and their radii in cycles per 192 mm."""
    steps = np.argwhere(np.ones(matrix[1:]))
    field_of_view = np.array(matrix[1:]) * voxel_size[1:]
    radii = np.linalg.norm((steps - np.array(matrix[1:]) // 2) / field_of_view, axis=1) * 0.192
    order = np.argsort(radii.round(9), kind="stable")
    return steps[order], radii[order]


def full_plan(matrix: Shape, voxel_size: tuple[float, float, float], averages: int = 1) -> np.ndarray:
    """Every line from the centre outwards, so that a scan that is cut short still gives an image."""
    return np.tile(_lines_by_radius(matrix, voxel_size)[0], (averages, 1))


def short_plan(matrix: Shape, voxel_size: tuple[float, float, float], budget: int) -> np.ndarray:
    """(budget, 2): the central lines once, then whichever line or repeat is worth most.

    What a line tells about the mapping falls steeply with its radius, so the centre is averaged often.
    """
    steps, radii = _lines_by_radius(matrix, voxel_size)
    steps, radii = steps[:600], radii[:600]
    repeats = np.arange(1, budget // 8 + 2)[:, None]
    cost = repeats * (1 + (radii / 3.5) ** 2) ** 2
    cost[0, :FEWEST_SHOTS] = 0
    return steps[np.argsort(cost, axis=None, kind="stable")[:budget] % len(steps)]


class StoppingRule:
    """Decides after each fit how many shots to have in all before the next one."""

    def __init__(self, tolerance: float, budget: int) -> None:
        self._tolerance, self._budget, self._failures = tolerance, budget, 0

    def next_total(self, shots: int, predicted_error: float | None) -> int | None:
        """None means stop. `predicted_error` is None after a fit that failed for any other reason."""
        self._failures = self._failures + 1 if predicted_error is None else 0
        if shots >= self._budget or self._failures > _MOST_FAILURES:
            return None
        if shots < FEWEST_SHOTS:
            return min(FEWEST_SHOTS, self._budget)
        if predicted_error is None:
            return min(2 * shots, self._budget)
        if predicted_error <= self._tolerance:
            return None
        growth = np.clip((predicted_error / self._tolerance) ** 2, 1.1, 2.5)
        return min(int(shots * growth), self._budget)
