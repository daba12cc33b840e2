"""Protocols with several preparations, and the judgement of their T1 maps. The benchmarks use it too."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heads import EARS, Altered, grid_of, soft_inside
from ulfd.signal.sequence import Preparation
from ulfd_sim.anatomy import adult
from ulfd_sim.true_image import true_image

POLARISING = tuple(Preparation(polarising_time=time) for time in (0.12, 0.35, 1.2, 4.0))
EVOLVING = tuple(Preparation(polarising_time=3.0, evolution_time=time) for time in (0.0, 0.05, 0.13, 0.35))
TISSUES = ("scalp", "fluid", "grey matter", "white matter")
# A voxel is away from its tissue's edges if the window brings it less than this share of any other.
PURE = 0.01


def with_cyst(scene, centre=(0.03, -0.005, 0.04), radius=0.017):
    """The scene's adult with a ball of fluid in its brain. Its own fluid is all thinner than the image's blur."""
    inside = soft_inside(radius - np.linalg.norm(grid_of(adult()) - centre, axis=-1))
    densities = adult().densities * (1 - inside[..., None])
    densities[..., 1] += inside
    fields = {name: getattr(scene, name) for name in scene.__dataclass_fields__}
    return Altered(**fields, own=replace(adult(), densities=densities))


def pure_voxels(scene, volume, pose=None, pure=PURE):
    """For each tissue, a mask of the volume's voxels above the ears that lie in it, away from its edges."""
    points = volume.points()
    parts = np.abs([true_image(scene, points.reshape(-1, 3), pose, slice(i, i + 1)) for i in range(len(TISSUES))])
    parts = parts.reshape(-1, *volume.data.shape)
    full = [np.quantile(part[part > 0.05], 0.99) for part in parts]
    is_pure = (parts > (1 - pure) * parts.sum(axis=0)) & (parts > 0.5 * np.reshape(full, (-1, 1, 1, 1)))
    return dict(zip(TISSUES, is_pure & (points[..., 2] > EARS), strict=True))


class Judged(NamedTuple):
    """A tissue's `median` T1 over the true one, the rms of its errors over their stated size, and the `known` share."""

    median: float
    errors: float
    known: float


def judged(maps, mask, true):
    values, stated = maps["t1"].data[mask], maps["t1_error"].data[mask]
    known = values > 0
    errors = np.sqrt(np.mean(((values[known] - true) / stated[known]) ** 2))
    return Judged(float(np.median(values[known]) / true), float(errors), float(known.mean()))
