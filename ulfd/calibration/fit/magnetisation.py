"""The image that a geometry gives, voxel by voxel."""

import numpy as np

from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.problem import Problem
from ulfd.imaging.combine import Window, combine_channels
from ulfd.imaging.fourier import voxel_grid


def magnetisation(problem: Problem, geometry: Geometry, window: Window = "hann") -> np.ndarray:
    """The complex image on the scan's own matrix."""
    points = geometry.mapping.to_array(voxel_grid(problem.scan.matrix).reshape(-1, 3))

    def profiles_at(voxels: slice) -> np.ndarray:
        return geometry.profiles(np.nan_to_num(points[voxels], nan=1.0))

    return combine_channels(problem.scan, profiles_at, problem.whitener, window)
