import pytest

from conftest import fit, worst_mm


@pytest.mark.slow
def test_the_spheres_radius_helps_and_is_checked(six_mm):
    scan = six_mm.scan(2)
    free, constrained = fit(six_mm, scan), fit(six_mm, scan, sphere_radius=0.085)
    assert constrained.predicted_error < 0.8 * free.predicted_error
    assert worst_mm(six_mm, constrained) < constrained.predicted_error * 1e3
    assert "contradict a sphere of radius 83 mm" in fit(six_mm, scan, sphere_radius=0.083).reasons[0]
