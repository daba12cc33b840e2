import magpylib
import numpy as np
from scipy.spatial.transform import Rotation

from ulfd.sensors import helmets
from ulfd.sensors.profiles import fields, precession_frame, profiles, profiles_with_gradient, tilt_between, tilt_frame

POINTS = np.random.default_rng(0).uniform(-0.04, 0.04, (50, 3))


def test_fields_match_magpylib():
    array = helmets.built_in_helmet("neuromag306").take([0, 1, 2, 150, 305])
    for sensor, ours in zip(array.sensors, fields(array, POINTS).transpose(1, 2, 0), strict=True):
        wires = [
            magpylib.current.Polyline(current=w.turns, vertices=[*w.vertices, w.vertices[0]]) for w in sensor.loops
        ]
        theirs = magpylib.getB(wires, POINTS, sumup=True)
        assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()


def test_derivatives_match_finite_differences():
    array, frame = helmets.built_in_helmet("neuromag306"), precession_frame([0.3, -0.5, 0.8])
    value, axial, gradient = profiles_with_gradient(array, POINTS, frame)
    for step, slope in zip(5e-4 * np.eye(3), gradient, strict=True):
        numeric = (profiles(array, POINTS + step, frame) - profiles(array, POINTS - step, frame)) / 1e-3
        assert np.abs(numeric - slope).max() < 2e-3 * np.abs(slope).max()
    tilt = 0.003 - 0.002j
    change = profiles(array, POINTS, tilt_frame(frame, tilt)) - value
    assert np.abs(change - tilt * axial).max() < 0.02 * np.abs(change).max()


def test_each_point_may_have_an_axis_of_its_own():
    array, frame = helmets.built_in_helmet("neuromag306").take(range(9)), precession_frame([0.3, -0.5, 0.8])
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.15, (len(POINTS), 2)) @ frame[:2])
    axes = turns.apply(frame[2])
    together = profiles_with_gradient(array, POINTS, frame, axes)
    for n in range(5):
        by_itself = profiles_with_gradient(array, POINTS[[n]], turns[n].apply(frame))
        for ours, theirs in zip(together, by_itself, strict=True):
            assert np.abs(ours[..., [n]] - theirs).max() < 1e-3 * np.abs(theirs).max()

    nearby = Rotation.from_rotvec([0.002, 0.001, -0.002]).apply(axes)
    change = profiles(array, POINTS, frame, nearby) - together.value
    # A turn about the axis only changes the phase of every profile alike, which the magnetisation takes up.
    change -= tilt_between(axes, nearby, frame) * together.axial
    change -= (
        together.value * np.sum(together.value.conj() * change, axis=0) / np.sum(np.abs(together.value) ** 2, axis=0)
    )
    assert np.abs(change).max() < 2e-5 * np.abs(together.value).max()
