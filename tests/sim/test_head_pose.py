import json
import subprocess
import sys

import numpy as np
import pytest

from ulfd_sim.motion import furthest_shift, moved, pose_at
from ulfd_sim.settings import Jump, Motion, Phantom


def test_a_head_that_was_put_elsewhere_stays_there_and_moves_on_from_there():
    motion = Motion(shift=(0.004, 0, 0), turn_deg=(0, 0, 3), jumps=(Jump(at=10, shift=(0, 0.001, 0)),))
    assert np.allclose(pose_at(motion, 0), [(0.004, 0, 0), (0, 0, 3)])
    assert np.allclose(pose_at(motion, 5000), [(0.004, 0.001, 0), (0, 0, 3)])
    assert furthest_shift(motion, 0.1) == pytest.approx(0.005 + 0.1 * np.radians(3))


def test_the_pose_counts_from_rest_however_the_head_rests():
    phantom = Phantom(shape="adult", centre=(0, 0.01, -0.01), rotation_deg=(10, 0, 0))
    transform = pose_at(Motion(shift=(0.004, 0, 0), turn_deg=(0, 0, 20)), 0).from_rest(phantom)
    turn = np.radians(20)
    expected = [(0.004, 0.01, -0.01), (0.004 + 0.1 * np.cos(turn), 0.01 + 0.1 * np.sin(turn), -0.01)]
    assert np.allclose(moved(transform, np.array([phantom.centre, (0.1, 0.01, -0.01)])), expected)


@pytest.mark.slow
def test_the_live_simulator_gives_the_pose_that_it_was_set_to(start_simulator):
    sequence = {"matrix": [12, 12, 12], "voxel_size": ["16 mm"] * 3}
    simulator = start_simulator(phantom={"shape": "adult"}, sequence=sequence)
    assert np.allclose(simulator.head_pose(), np.eye(4))
    simulator.set(motion={"shift": ["4 mm", 0, "-6 mm"]})
    simulator.set(snr=8)
    assert np.allclose(simulator.head_pose()[:3], np.column_stack([np.eye(3), (0.004, 0, -0.006)]))
    command = [sys.executable, "-m", "ulfd_sim", "head-pose", "--endpoint", simulator.control]
    assert np.allclose(json.loads(subprocess.check_output(command))["transform"], simulator.head_pose())
