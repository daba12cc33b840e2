from pathlib import Path

import magpylib
import mne
import numpy as np
import pytest

from ulfd.sensors.array import SensorArray, place_sensor
from ulfd.sensors.coils import COIL_TYPES, CoilShape
from ulfd.sensors.profiles import fields

POINTS = np.random.default_rng(0).uniform(-0.04, 0.04, (50, 3))


BELOW = POINTS - [0, 0, 0.08]


def alone(shape):
    return SensorArray("one", (place_sensor("A", "coil", shape.loops(), np.zeros(3), np.eye(3)),))


def test_a_round_coil_has_the_field_of_a_circle():
    points = np.vstack([BELOW, [0.005, 0, -0.018]])
    theirs = magpylib.current.Circle(current=1, diameter=0.018).getB(points)
    ours = fields(alone(CoilShape("magnetometer", "round", 0.018)), points)[:, 0].T
    assert np.all(np.linalg.norm(ours - theirs, axis=1) < 1e-3 * np.linalg.norm(theirs, axis=1))


def test_a_second_order_gradiometer_ignores_uniform_fields_and_gradients():
    loops = CoilShape("axial2", "square", 0.02, 0.03).loops()
    moments = [sum(loop.turns * loop.vertices[0, 2] ** order for loop in loops) for order in range(3)]
    assert moments == pytest.approx([0, 0, 2 * 0.03**2])


@pytest.mark.parametrize("coil_type", COIL_TYPES)
def test_coil_shapes_match_mnes_definitions(coil_type):
    lines = (Path(mne.__file__).parent / "data" / "coil_def.dat").read_text().splitlines()
    start = next(i for i, line in enumerate(lines) if '"' in line and line.split()[1:3] == [str(coil_type), "2"])
    table = np.loadtxt(lines[start + 1 : start + 1 + int(lines[start].split()[3])])
    # Seen from both sides, a shift along the normal cannot pass for the coarseness of MNE's few points.
    points = np.vstack([BELOW, np.eye(3)[2] * np.ptp(table[:, 3]) - BELOW])
    offsets = points[:, None] - table[:, 1:4]
    distance = np.linalg.norm(offsets, axis=2, keepdims=True)
    theirs = table[:, 0] @ (3 * offsets * offsets[..., 2:] / distance**5 - table[:, 4:] / distance**3)
    ours, lowered = (fields(alone(COIL_TYPES[coil_type]), points + z * np.eye(3)[2])[:, 0].T.ravel() for z in (0, 1e-3))
    (scale, millimetres), misfit = np.linalg.lstsq(np.c_[ours, lowered - ours], theirs.ravel(), rcond=None)[:2]
    assert scale > 0
    assert abs(millimetres / scale) < 0.02
    assert np.sqrt(misfit) < (0.02 if COIL_TYPES[coil_type].kind == "planar" else 0.005) * np.linalg.norm(theirs)
