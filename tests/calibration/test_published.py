import numpy as np
import pytest
from scipy import optimize

from conftest import MAGNETOMETERS, SIX_MM, fit, worst_mm
from ulfd.calibration import published
from ulfd.sensors.profiles import precession_frame
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Phantom


def test_the_published_gradient_is_right(six_mm):
    q = np.random.default_rng(0).integers(10, 22, (60, 3))
    u = published.voxel_vectors(six_mm.scan(), q)
    objective = published.Objective(six_mm.array, q * 1.0, u, precession_frame(six_mm.b0), np.ones(102), degree=2)
    start = np.append(np.eye(3, 10, 1), [0, 0]) + 0.1 * np.random.default_rng(1).normal(size=32)
    numeric = optimize.approx_fprime(start, lambda p: objective(p)[0], 2e-3)
    assert np.linalg.norm(numeric - objective(start)[1]) < 0.03 * np.linalg.norm(numeric)


@pytest.mark.parametrize(("inhomogeneity", "snr", "b0"), [(0, 1, None), (0.6, 5, (0, 0, 1))])
@pytest.mark.slow
def test_the_published_method_finds_the_phantom_and_the_mapping(inhomogeneity, snr, b0):
    scene = Scene(MAGNETOMETERS, phantom=Phantom(inhomogeneity=inhomogeneity), **SIX_MM)
    calibration = fit(scene, scene.scan(snr), method="published", b0=b0, tolerance=0.003)
    assert worst_mm(scene, calibration) < calibration.predicted_error * 1e3 < (2.5 if snr == 1 else 0.7)
    assert ("uneven polarisation" in calibration.notes[-1]) == bool(inhomogeneity)


@pytest.mark.slow
def test_the_published_method_fits_quadratic_mappings(distorted):
    calibration = fit(distorted, distorted.scan(20), method="published", model="quadratic")
    assert calibration.model == "quadratic"
    assert worst_mm(distorted, calibration) < 0.8
