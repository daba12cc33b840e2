from dataclasses import replace

import numpy as np
import pytest

from conftest import findings, fit, quick_scene, stating, worst_mm
from ulfd.calibration.concomitant_check import PhysicalStart, require_same_echo
from ulfd.fit.problem import NoSolution
from ulfd_sim.settings import Phantom, TrueGeometry

ALONG_B0 = TrueGeometry(rotation_deg=(0, 90, 0))
OBLIQUE = TrueGeometry(rotation_deg=(120, -70, 40), left_handed=True, b0_direction=(-0.5, 0.7, -0.4))


@pytest.mark.parametrize(
    ("echo", "geometry"), [("spin", OBLIQUE), pytest.param("gradient", ALONG_B0, marks=pytest.mark.slow)]
)
def test_either_echo_is_found_and_calibrates_without_bias(echo, geometry):
    scene = quick_scene(geometry, sequence={"echo": echo, "encoding_time": 0.03})
    calibration = fit(scene, scene.scan(), b0=None)
    assert (calibration.model, findings(calibration)["echo"]) == ("physical", echo)
    assert findings(calibration)["encoding_time_s"] == pytest.approx(0.03, rel=0.1)
    assert worst_mm(scene, calibration) < 0.08
    assert not {"t2_s", "gradient_nonlinearity", "b0_unevenness", "gain_scatter"} & findings(calibration).keys()


@pytest.mark.parametrize("header", [{"larmor": None, "dwell": None}, {"larmor": 63.9e6}])
@pytest.mark.slow
def test_fields_that_the_header_does_not_state_are_fitted(realistic, header):
    calibration = fit(realistic, stating(realistic.scan(25), **header))
    assert findings(calibration)["read_gradient_over_b0"] == pytest.approx(0.2, rel=0.02)
    assert worst_mm(realistic, calibration) < calibration.predicted_error * 1e3 < 0.4


@pytest.mark.slow
def test_weak_fields_are_not_taken_for_none():
    scene = quick_scene(sequence={"b0": 1e-3})
    calibration = fit(scene, scene.scan(15))
    assert calibration.model == "physical"
    assert worst_mm(scene, calibration) < 0.25


@pytest.mark.slow
def test_a_receiver_with_the_other_sign_calibrates(realistic):
    scan, (q, r) = realistic.scan(25), realistic.probes
    calibration = fit(realistic, replace(scan, lines=scan.lines.conj()), b0=None)
    assert np.linalg.norm(calibration.to_array(2 * scan.centre - q) - r, axis=1).max() < 0.25e-3
    assert "reverse sign" in calibration.solution.findings[1].text


def test_the_wrong_kind_of_echo_is_pointed_out(realistic):
    reasons = fit(realistic, stating(realistic.scan(10), echo="gradient")).reasons
    assert "show a spin echo, but a gradient echo is stated" in reasons[0]


@pytest.mark.slow
def test_a_model_without_them_is_rejected_and_blames_nothing_else(realistic):
    calibration = fit(realistic, realistic.scan(10), model="inverse-quadratic")
    assert [cause.name for cause in calibration.causes if cause.is_excessive] == ["concomitant fields"]
    assert "Concomitant fields" in " ".join(calibration.reasons)
    assert calibration.solution.predicted_error > 4e-3


@pytest.mark.slow
def test_the_physical_model_can_be_asked_for_on_corrected_data(quick):
    calibration = fit(quick, quick.scan(15), model="physical")
    assert calibration.model == "physical" and "already corrected" in calibration.solution.findings[1].text
    assert worst_mm(quick, calibration) < 0.15


def test_an_echo_that_a_small_ball_hardly_shows_is_counted_in_the_bound(realistic):
    """This draw favours the gradient echo, which is 8 mm from the truth where the ball is not."""
    scene = replace(realistic, phantom=Phantom(radius=0.04, centre=(0.005, 0.012, -0.01)))
    solution = fit(scene, scene.scan(5, seed=0), b0=None, tolerance=np.inf).trusted()
    errors = solution.mapping.to_array(solution.region) - scene.scanner.positions(solution.region)
    assert np.linalg.norm(errors, axis=1).max() < solution.predicted_error
    assert any("stating it would lower" in finding.text for finding in solution.findings)


def test_a_fit_may_not_turn_a_sure_echo_into_the_other_kind(physical_calibration):
    spin = physical_calibration.solution.scanner.fields
    # A flawed helmet of 306 channels can end here, with harmonics of 6 % making up for it.
    crossed = replace(spin, prephasing=-0.18)
    require_same_echo(PhysicalStart(spin, is_echo_sure=False), crossed)
    require_same_echo(PhysicalStart(spin, is_echo_sure=True), replace(spin, prephasing=0.6))
    with pytest.raises(NoSolution, match="began with a spin echo and ended with a gradient echo"):
        require_same_echo(PhysicalStart(spin, is_echo_sure=True), crossed)
