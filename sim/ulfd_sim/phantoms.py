"""Objects made of ellipsoids, and quadrature rules over them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation


@dataclass(frozen=True)
class Ellipsoid:
    """The points `centre + axes @ u` with |u| ≤ 1. Where ellipsoids overlap, their densities add."""

    centre: np.ndarray
    axes: np.ndarray
    density: float = 1.0

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - self.centre) @ np.linalg.inv(self.axes).T, axis=-1) <= 1

    def quadrature(self, wavenumber: float) -> tuple[np.ndarray, np.ndarray]:
        """Gauss nodes (N, 3) and weights that integrate waves of up to `wavenumber` rad/m."""
        phase = wavenumber * np.linalg.norm(self.axes, 2)
        nodes, weights = [], []
        radii, radial_weights = np.polynomial.legendre.leggauss(int(0.3 * phase) + 8)
        for radius, radial_weight in zip((radii + 1) / 2, radial_weights / 2, strict=True):
            order = phase * radius + 3 * (phase * radius) ** (1 / 3) + 6
            heights, polar_weights = np.polynomial.legendre.leggauss(int(order / 2) + 2)
            for height, polar_weight in zip(heights, polar_weights, strict=True):
                ring = np.sqrt(1 - height**2)
                count = int(order * ring) + 8
                angles = 2 * np.pi * np.arange(count) / count
                nodes.append(radius * np.c_[ring * np.cos(angles), ring * np.sin(angles), [height] * count])
                weights.append(np.full(count, radius**2 * radial_weight * polar_weight * 2 * np.pi / count))
        scale = self.density * abs(np.linalg.det(self.axes))
        return self.centre + np.vstack(nodes) @ self.axes.T, scale * np.concatenate(weights)

    def sample(self, count: int = 2000) -> np.ndarray:
        """Points spread through the ellipsoid, a quarter of them on its surface."""
        random = np.random.default_rng(0)
        directions = random.normal(size=(count, 3))
        radii = np.where(np.arange(count) % 4 == 0, 1, random.random(count) ** (1 / 3))
        return self.centre + (directions * (radii / np.linalg.norm(directions, axis=1))[:, None]) @ self.axes.T


def sphere(centre: np.ndarray, radius: float) -> list[Ellipsoid]:
    return [Ellipsoid(centre, radius * np.eye(3))]


# Centre and semi-axes in units of the head's half length, then the density added.
_HEAD_PARTS = [
    ((0, 0, 0), (0.82, 1.0, 0.90), 1.0),  # scalp
    ((0, 0, 0.01), (0.74, 0.92, 0.81), -0.85),  # skull
    ((0, -0.01, 0.03), (0.67, 0.84, 0.72), 0.5),  # brain
    ((-0.17, 0.02, 0.08), (0.10, 0.33, 0.14), 0.6),  # ventricles, of unequal size
    ((0.16, 0.06, 0.06), (0.07, 0.24, 0.11), 0.6),
    ((-0.12, 0.50, -0.25), (0.18, 0.14, 0.13), -0.6),  # a cavity
    ((0.33, -0.36, 0.30), (0.08, 0.08, 0.08), 2.5),  # the marker
]


def head(centre: np.ndarray, radius: float, rotation: Rotation, variant: int = 0) -> list[Ellipsoid]:
    """An asymmetric head with strong contrast; its last part is a bright marker.

    Variants other than 0 have other proportions and contrasts, and fit in the same `radius`.
    """
    random = np.random.default_rng(variant)
    spread = 0.0 if variant == 0 else 1.0
    frame = rotation.as_matrix() * radius * (1 - spread * random.uniform(0, 0.15, 3))
    return [
        Ellipsoid(
            centre + frame @ np.array(offset),
            frame * np.array(semi_axes),
            density * (1 + spread * random.uniform(-0.4, 0.4) * (i > 1)),
        )
        for i, (offset, semi_axes, density) in enumerate(_HEAD_PARTS)
    ]
