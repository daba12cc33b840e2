from pathlib import Path

import magpylib
import mne
import numpy as np
import pytest

from ulfd.errors import InputError, UlfdWarning
from ulfd.sensors import helmets
from ulfd.sensors.array import SensorArray, place_sensor
from ulfd.sensors.coils import COIL_TYPES, CoilShape
from ulfd.sensors.profiles import fields, precession_frame, profiles, profiles_with_gradient, tilt_frame

POINTS = np.random.default_rng(0).uniform(-0.04, 0.04, (50, 3))
BELOW = POINTS - [0, 0, 0.08]


def alone(shape):
    return SensorArray("one", (place_sensor("A", "coil", shape.loops(), np.zeros(3), np.eye(3)),))


def test_fields_match_magpylib():
    array = helmets.built_in_helmet("neuromag306").take([0, 1, 2, 150, 305])
    for sensor, ours in zip(array.sensors, fields(array, POINTS).transpose(1, 2, 0), strict=True):
        wires = [
            magpylib.current.Polyline(current=w.turns, vertices=[*w.vertices, w.vertices[0]]) for w in sensor.loops
        ]
        theirs = magpylib.getB(wires, POINTS, sumup=True)
        assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()


def test_a_round_coil_has_the_field_of_a_circle():
    points = np.vstack([BELOW, [0.005, 0, -0.018]])
    theirs = magpylib.current.Circle(current=1, diameter=0.018).getB(points)
    ours = fields(alone(CoilShape("magnetometer", "round", 0.018)), points)[:, 0].T
    assert np.all(np.linalg.norm(ours - theirs, axis=1) < 1e-3 * np.linalg.norm(theirs, axis=1))


def test_a_second_order_gradiometer_ignores_uniform_fields_and_gradients():
    loops = CoilShape("axial2", "square", 0.02, 0.03).loops()
    moments = [sum(loop.turns * loop.vertices[0, 2] ** order for loop in loops) for order in range(3)]
    assert moments == pytest.approx([0, 0, 2 * 0.03**2])


def test_derivatives_match_finite_differences():
    array, frame = helmets.built_in_helmet("neuromag306"), precession_frame([0.3, -0.5, 0.8])
    value, axial, gradient = profiles_with_gradient(array, POINTS, frame)
    for step, slope in zip(5e-4 * np.eye(3), gradient, strict=True):
        numeric = (profiles(array, POINTS + step, frame) - profiles(array, POINTS - step, frame)) / 1e-3
        assert np.abs(numeric - slope).max() < 2e-3 * np.abs(slope).max()
    tilt = 0.003 - 0.002j
    change = profiles(array, POINTS, tilt_frame(frame, tilt)) - value
    assert np.abs(change - tilt * axial).max() < 0.02 * np.abs(change).max()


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


@pytest.mark.parametrize("name", helmets.BUILT_IN)
def test_the_quick_way_to_a_helmet_equals_mnes_own(name):
    slow = SensorArray(name, tuple(helmets.sensor_from_fif(*channel) for channel in helmets._from_mne(name)))
    assert slow.fingerprint() == helmets.built_in_helmet(name).fingerprint()


def test_channels_match_by_name():
    array = helmets.built_in_helmet("neuromag306").without(["MEG 0113"])
    used, sensors = array.match(["meg0121", "MEG0113", "MEG 0111"], "scan")
    assert (list(used), sensors.names) == ([0, 2], ("MEG 0121", "MEG 0111"))
    with pytest.raises(InputError, match=r"scan has 1 channel that neuromag306 lacks: EOG"):
        array.match(["MEG 0111", "EOG"], "scan")
    with pytest.warns(UlfdWarning, match="no channel MEG111 to exclude"):
        array.without(["MEG111", "EOG"]).match(["MEG 0111", "EOG"], "scan")
    with pytest.raises(InputError, match="twice"):
        array.match(["MEG 0111", "meg0111"], "scan")
