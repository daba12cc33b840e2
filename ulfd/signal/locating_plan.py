"""Which lines to take when an imaged head is to be located."""

import numpy as np

from ulfd.signal.scan import Shape
from ulfd.signal.shot_plan import full_plan

# In cycles per metre: lines further out hold little signal of a head, and the fit does not use them.
_FINEST = 40.0


def locating_plan(matrix: Shape, voxel_size: tuple[float, float, float], budget: int) -> np.ndarray:
    """The steps (budget, 2): every second line along each axis, from the centre outwards, and then those again.

    The coils tell neighbouring lines from each other, so these say more of the head's edges than as many central ones.
    """
    steps = full_plan(matrix, voxel_size)
    cycles = steps - np.array(matrix[1:]) // 2
    is_coarse = np.linalg.norm(cycles / matrix[1:] / voxel_size[1:], axis=1) <= _FINEST
    return np.resize(steps[is_coarse & ~(cycles % 2).any(axis=1)], (budget, 2))
