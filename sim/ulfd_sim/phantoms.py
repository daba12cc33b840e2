"""Objects made of ellipsoids, each filled with one tissue."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ulfd_sim.relaxation import FLUID, GREY, SCALP, T1, Samples


@dataclass(frozen=True)
class Tissue:
    """A material with a spin `density` relative to water's, and the relaxation times `t2` and `t1` in seconds."""

    density: float
    t2: float = np.inf
    t1: T1 = GREY

    def density_at(self, samples: Samples) -> np.ndarray:
        """The density (T,) that gives signal in each of the `samples`."""
        return self.density * samples.strength(self.t1, self.t2)


_AIR = Tissue(0.0)


@dataclass(frozen=True)
class Ellipsoid:
    """One part of a phantom: the points `centre + axes @ u` with |u| ≤ 1, in the array frame and in metres.

    The columns of `axes` (3, 3) are its semi-axes. Within it, `tissue` takes the place of `surrounding`.
    """

    centre: np.ndarray
    axes: np.ndarray
    tissue: Tissue
    surrounding: Tissue = _AIR

    def added_density(self, samples: Samples) -> np.ndarray:
        """What this part adds (T,) to the density of its surroundings in each of the `samples`."""
        return self.tissue.density_at(samples) - self.surrounding.density_at(samples)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each of the `points` (..., 3) lies in the ellipsoid."""
        return np.linalg.norm((points - self.centre) @ np.linalg.inv(self.axes).T, axis=-1) <= 1

    def sample(self, count: int = 2000) -> np.ndarray:
        """Points (count, 3), always the same, spread through the ellipsoid. A quarter of them lie on its surface."""
        random = np.random.default_rng(0)
        directions = random.normal(size=(count, 3))
        radii = np.where(np.arange(count) % 4 == 0, 1, random.random(count) ** (1 / 3))
        return self.centre + (directions * (radii / np.linalg.norm(directions, axis=1))[:, None]) @ self.axes.T


def sphere(centre: np.ndarray, radius: float, t2: float) -> list[Ellipsoid]:
    """The calibration phantom: one ball of water."""
    return [Ellipsoid(centre, radius * np.eye(3), Tissue(1.0, t2))]


# Centre and semi-axes in units of the head's half length; the part that it lies in; the density that it adds to
# that; its T2 over the brain's; and its T1.
_HEAD_PARTS = [
    ((0, 0, 0), (0.82, 1.0, 0.90), None, 1.0, 1.25, SCALP),  # scalp
    ((0, 0, 0.01), (0.74, 0.92, 0.81), 0, -0.85, 0.5, SCALP),  # skull
    ((0, -0.01, 0.03), (0.67, 0.84, 0.72), 1, 0.5, 1.0, GREY),  # brain
    ((-0.17, 0.02, 0.08), (0.10, 0.33, 0.14), 2, 0.6, 15.0, FLUID),  # ventricles, of unequal size
    ((0.16, 0.06, 0.06), (0.07, 0.24, 0.11), 2, 0.6, 15.0, FLUID),
    ((-0.12, 0.50, -0.25), (0.18, 0.14, 0.13), 2, -0.6, 1.0, GREY),  # a cavity
    ((0.33, -0.36, 0.30), (0.08, 0.08, 0.08), 2, 2.5, 3.0, FLUID),  # the marker
]


def head(centre: np.ndarray, radius: float, rotation: Rotation, variant: int, t2: float) -> list[Ellipsoid]:
    """An asymmetric head of seven ellipsoids with strong contrast. The first is the scalp, the last a bright marker.

    `radius` is half its length, and `t2` is the brain's. Variants other than 0 have other proportions and contrasts,
    and fit in the same radius.
    """
    random = np.random.default_rng(variant)
    spread = 0.0 if variant == 0 else 1.0
    frame = rotation.as_matrix() * radius * (1 - spread * random.uniform(0, 0.15, 3))
    parts: list[Ellipsoid] = []
    for i, (offset, semi_axes, within, added, relative_t2, t1) in enumerate(_HEAD_PARTS):
        around = _AIR if within is None else parts[within].tissue
        density = around.density + added * (1 + spread * random.uniform(-0.4, 0.4) * (i > 1))
        tissue = Tissue(density, relative_t2 * t2, t1)
        parts.append(Ellipsoid(centre + frame @ np.array(offset), frame * np.array(semi_axes), tissue, around))
    return parts
