"""Where a head lies at each shot."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ulfd_sim.settings import Motion, Phantom, Triple

# Each new pose costs a pass over the head. So drifts and nods advance only at every fourth shot, and are rounded to
# these steps, in metres and degrees.
_HELD_SHOTS, _LEAST_SHIFT, _LEAST_TURN = 4, 0.05e-3, 0.05


class Pose(NamedTuple):
    """How far a head has moved from rest.

    It is turned about the phantom's centre by the rotation vector `turn`, in degrees, and then moved by `shift`, in
    metres. Both are in the array frame.
    """

    shift: Triple = (0.0, 0.0, 0.0)
    turn: Triple = (0.0, 0.0, 0.0)

    def matrix(self, phantom: Phantom) -> np.ndarray:
        """The rigid transform (4, 4) from the head's own frame to the array frame, in metres."""
        turned, rest = (Rotation.from_rotvec(vector, degrees=True) for vector in (self.turn, phantom.rotation_deg))
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = (turned * rest).as_matrix(), np.add(phantom.centre, self.shift)
        return matrix

    def from_rest(self, phantom: Phantom) -> np.ndarray:
        """The rigid transform (4, 4) that takes each point of the head at rest to its place in this pose."""
        return self.matrix(phantom) @ np.linalg.inv(AT_REST.matrix(phantom))


AT_REST = Pose()


def pose_at(motion: Motion, shot: int) -> Pose:
    """The head's pose after `shot` earlier lines and navigators: the sum of all the parts of its `motion`."""
    time = shot // _HELD_SHOTS * _HELD_SHOTS
    progress = min(time / motion.drift_shots, 1)
    shift, turn = progress * np.array(motion.drift), progress * np.array(motion.drift_deg)
    turn[0] += motion.nod_deg * np.sin(np.pi * time / motion.nod_shots) ** 2
    shift, turn = np.round(shift / _LEAST_SHIFT) * _LEAST_SHIFT, np.round(turn / _LEAST_TURN) * _LEAST_TURN
    shift, turn = shift + motion.shift, turn + motion.turn_deg
    for jump in motion.jumps:
        shift, turn = shift + np.multiply(jump.shift, shot >= jump.at), turn + np.multiply(jump.deg, shot >= jump.at)
    return Pose(tuple(shift.tolist()), tuple(turn.tolist()))


def furthest_shift(motion: Motion, radius: float) -> float:
    """An upper bound, in metres, on how far any point within `radius` of the phantom's centre ever moves."""
    shifts = np.linalg.norm([motion.shift, motion.drift, *(jump.shift for jump in motion.jumps)], axis=1).sum()
    turns = np.linalg.norm([motion.turn_deg, motion.drift_deg, *(jump.deg for jump in motion.jumps)], axis=1).sum()
    return float(shifts + radius * np.radians(turns + abs(motion.nod_deg)))


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The `points` (N, 3) after the affine transform `matrix` (4, 4)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]
