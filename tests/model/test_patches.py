import numpy as np
from scipy import ndimage

from conftest import MAGNETOMETERS
from ulfd.model.kernels import spline_values
from ulfd.model.patches import Patches
from ulfd.sensors.profiles import profiles
from ulfd_sim.scene import complex_noise


def test_a_few_patterns_give_every_channels_profile_whatever_its_unit():
    square = 0.004 * np.argwhere(np.ones((1, 9, 9)))
    # Deep in the head, close under the crown's coils, a single point, and two that coincide.
    top = MAGNETOMETERS.positions[np.argmax(MAGNETOMETERS.positions[:, 2])]
    points = np.vstack([square, square + top - [0, 0.016, 0.052], np.zeros((3, 3))])
    scales = np.where(np.arange(len(MAGNETOMETERS)) % 2, 1e6, 1e9).astype(np.float32)
    exact = profiles(MAGNETOMETERS, points, np.eye(3)) * 1e6 / scales[:, None]
    patches, weights = Patches.of(exact, scales, np.array([0, 81, 162, 163]), first=7)
    errors, sizes = (np.linalg.norm(each * scales, axis=1) for each in (patches.profiles(weights) - exact.T, exact.T))
    assert patches.points == slice(7, 172) and np.diff(patches.layout[:, 1]).max() <= 24
    assert np.sqrt(np.mean((errors / sizes) ** 2)) < 2e-3 and np.max(errors / sizes) < 0.01


def test_the_spline_is_scipys_and_is_zero_outside():
    random = np.random.default_rng(0)
    volume, places = complex_noise(random, (6, 7, 9)).astype("c8"), random.uniform(0.5, 4.4, (3, 50))
    places[2, 0], places[0, 1] = 6.6, 0.4
    warp, values = np.vstack([places, np.tile([[0.6], [0.8]], 50)]).astype("f4"), np.zeros(50, "c8")
    spline_values(volume.view("f4"), warp, values.view("f4"), False)
    expected = (0.6 + 0.8j) * ndimage.map_coordinates(volume, places, order=2, prefilter=False)
    assert np.allclose(values[2:], expected[2:], atol=1e-5) and not values[:2].any()
