"""Where a head lies, and the polarising field that it moves through.

A *pose* is a row of six numbers: a shift in metres, then a rotation vector in radians. The rotation is about a *pivot*
near the middle of the head. All of them are in the array frame.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from ulfd.model.polynomial import monomials
from ulfd.sensors.coil_changes import rotation_matrix

# In metres: a turn counts for what it moves a point this far from the pivot.
HEAD_RADIUS = 0.09
SCALES = np.repeat([1, HEAD_RADIUS], 3)
POLARISATION_TERMS = 9
# The prior deviations of the polarising field's real and then its imaginary terms, about the image's own shading.
POLARISATION_PRIOR = np.repeat([0.08, 0.04], POLARISATION_TERMS)


def distance(change: np.ndarray) -> np.ndarray:
    """About how far a change of pose (..., 6) moves the scalp, in metres."""
    return np.linalg.norm(change * SCALES, axis=-1)


def furthest_movement(pose: np.ndarray) -> float:
    """How far a small `pose` (6,) moves that point of a round head's scalp which it moves most, in metres."""
    shift, turn = pose[:3], float(np.linalg.norm(pose[3:]))
    # A turn moves no point along its own axis, and moves some point along the rest of the shift.
    along = shift @ pose[3:] / turn if turn else 0.0
    return float(np.hypot(along, np.sqrt(max(shift @ shift - along**2, 0)) + turn * HEAD_RADIUS))


def as_matrices(poses: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """The rigid transforms (N, 4, 4) of `poses` (N, 6) that turn about this pivot."""
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3] = [rotation_matrix(turn) for turn in poses[:, 3:]]
    matrices[:, :3, 3] = pivot + poses[:, :3] - matrices[:, :3, :3] @ pivot
    return matrices


def as_poses(matrices: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """The poses (N, 6), about this pivot, of rigid transforms (N, 4, 4)."""
    # Importing this takes long, and a calibration or a client has no need of it.
    from scipy.spatial.transform import Rotation

    shifts = matrices[:, :3, :3] @ pivot + matrices[:, :3, 3] - pivot
    return np.hstack([shifts, Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()])


def relative_to(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The same `poses` (N, 6), but counted from the pose `reference` instead of from zero."""
    pivot = np.zeros(3)
    return as_poses(as_matrices(poses, pivot) @ np.linalg.inv(as_matrices(reference[None], pivot)), pivot)


@dataclass(frozen=True)
class PolarisingField:
    """The shape of the polarising field around the head. Tissue that moves through it grows brighter or dimmer.

    pivot:        the middle of the head, about which poses turn and the field is expanded
    polarisation: (9,), the field's complex logarithm as weights of the `terms`
    shading:      (9,), the same weights for the image's own brightness, which are the prior guess of those
    """

    pivot: np.ndarray = field(default_factory=lambda: np.zeros(3))
    polarisation: np.ndarray = field(default_factory=lambda: np.zeros(POLARISATION_TERMS, complex))
    shading: np.ndarray = field(default_factory=lambda: np.zeros(POLARISATION_TERMS, complex))

    @classmethod
    def of(cls, points: np.ndarray, magnetisation: np.ndarray, weights: np.ndarray) -> Self:
        """A first guess, from a smooth image's `magnetisation` (N,) at `points` (N, 3) inside the head."""
        if not len(points):
            return cls()
        even = cls(np.average(points, axis=0, weights=weights))
        terms = np.column_stack([np.ones(len(points)), even.terms(points)]) * np.sqrt(weights)[:, None]
        logarithms = np.log(magnetisation * np.exp(-1j * np.angle(weights @ magnetisation)) + 1e-30)
        # A small object says little of a whole head's shading.
        gram = terms.T @ terms + 1e-3 * weights.sum() * np.diag(np.arange(terms.shape[1]) > 0)
        shading = np.linalg.solve(gram, terms.T @ (logarithms * np.sqrt(weights)))[1:]
        return cls(even.pivot, shading, shading)

    @property
    def departure(self) -> np.ndarray:
        """(18,): the real and then the imaginary parts of what the `polarisation` has beyond the `shading`."""
        difference = self.polarisation - self.shading
        return np.concatenate([difference.real, difference.imag])

    def stepped(self, step: np.ndarray) -> Self:
        """The field with a `step` (18,) added to its `departure`."""
        return replace(self, polarisation=self.polarisation + np.array([1, 1j]) @ step.reshape(2, -1))

    def moved(self, points: np.ndarray, pose: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Where a pose takes the `points` (N, 3); or, `backwards`, where they came from."""
        matrix = as_matrices(pose[None], self.pivot)[0]
        matrix = np.linalg.inv(matrix) if backwards else matrix
        return points @ matrix[:3, :3].T + matrix[:3, 3]

    def terms(self, points: np.ndarray) -> np.ndarray:
        """The first-order and second-order monomials (N, 9) of the points' distance from the pivot, in head radii."""
        return monomials((points - self.pivot) / HEAD_RADIUS, 2)[:, 1:]

    def gain(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The factor (N,) on the magnetisation of tissue that moves from `origins` to `points`."""
        change = self.terms(points) - self.terms(origins)
        return np.exp(change @ self.polarisation.real + 1j * (change @ self.polarisation.imag))

    def velocities(self, points: np.ndarray) -> np.ndarray:
        """How a unit of each of the six values of a pose moves the points, with the shape (6, N, 3)."""
        turns = np.cross(np.eye(3)[:, None], points - self.pivot)
        return np.concatenate([np.broadcast_to(np.eye(3)[:, None], turns.shape), turns])


# The line at whose pose an image shows the head.
ShownAt = Literal["first", "last"]


@dataclass(frozen=True)
class Track:
    """Where the head lay at each of a scan's L lines.

    times:      (L,), in seconds from the first line. Where a file has no times, they count the lines
    transforms: (L, 4, 4), from the head as the image shows it to where it lay then, in the array frame
    largest:    the furthest that any point of the head above the ears moved, in metres
    """

    times: np.ndarray
    transforms: np.ndarray
    largest: float

    @classmethod
    def of(cls, times: np.ndarray, transforms: np.ndarray, points: np.ndarray) -> Self:
        """The track whose `largest` movement is that of these `points` (N, 3) of the head."""
        shifts = (transforms - np.eye(4))[:, :3] @ np.column_stack([points, np.ones(len(points))]).T
        return cls(times, transforms, float(np.linalg.norm(shifts, axis=1).max()))

    @property
    def ends(self) -> np.ndarray:
        """The transforms (2, 4, 4) of the first and the last line."""
        return self.transforms[[0, -1]]
