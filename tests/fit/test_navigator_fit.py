from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from conftest import findings, fit, quick_scene, worst_mm
from rooms import planned_scan
from ulfd.calibration.options import Options
from ulfd.calibration.screening import Screening
from ulfd.calibration.stages import Stages
from ulfd.model.stray_fields import unit_dipoles
from ulfd_sim.settings import SimulatorSettings
from ulfd_sim.sources import ContinuousSignal

UNEVEN = {"b0_unevenness": 0.003, "t2": 0.1}


@cache
def scanned(echo="spin", snr=8, **physics):
    scene = quick_scene(sequence={"echo": echo}, **physics)
    return scene, planned_scan(ContinuousSignal(scene, on_grid=True), SimulatorSettings(snr=snr), 113, 32)


def calibrated(scene, scan, **navigators):
    return fit(scene, replace(scan, navigators=replace(scan.navigators, **navigators)), b0=None, tolerance=5e-3)


def from_lines_alone(scene, scan):
    return fit(scene, replace(scan, navigators=None), b0=None, tolerance=5e-3)


@cache
def bound_of_lines_alone():
    return from_lines_alone(*scanned(**UNEVEN)).predicted_error


def test_navigators_measure_an_uneven_b0_and_narrow_the_bound():
    scene, scan = scanned(**UNEVEN)
    made = calibrated(scene, scan)
    assert findings(made)["b0_unevenness"] == pytest.approx(0.003, rel=0.1)
    assert worst_mm(scene, made) < made.predicted_error * 1e3 < 0.9e3 * bound_of_lines_alone()


@pytest.mark.slow
def test_navigators_that_the_lines_cannot_predict_do_not_pass_for_trapped_flux():
    scene, scan = scanned("gradient", **UNEVEN)
    made = calibrated(scene, scan)
    assert "trapped_flux_shift_m" not in findings(made) and worst_mm(scene, made) < 0.5


@pytest.mark.slow
def test_navigators_limit_the_trapped_flux_that_the_lines_could_hide():
    scene, scan = scanned(trapped_flux=0.12e-6, seed=1)
    made = calibrated(scene, scan)
    assert worst_mm(scene, made) < made.predicted_error * 1e3 < 0.8e3 * from_lines_alone(scene, scan).predicted_error


@pytest.mark.slow
def test_navigators_and_lines_agree_on_the_sign_of_trapped_flux(monkeypatch):
    monkeypatch.setattr("ulfd.calibration.stages.ON_A_HINT", ())
    scene, scan = scanned(snr=15, trapped_flux=0.3e-6, seed=1)
    cells = Stages(Screening(scan, scene.array, "the scan"), Options()).run()[0].hints.cells
    dipoles = unit_dipoles(scene.array.positions, cells.places, scene.b0)
    right, reversed_ = (replace(cells, sensing=sign * cells.sensing).test(dipoles)[0].max() for sign in (1, -1))
    assert right > 1.5 * reversed_


@pytest.mark.slow
def test_navigators_still_count_where_the_echo_is_off_its_centre():
    scene, scan = scanned(**UNEVEN)
    made = calibrated(scene, replace(scan, lines=np.roll(scan.lines, 1, axis=2)))
    assert worst_mm(scene, made) < made.predicted_error * 1e3 < 0.9e3 * bound_of_lines_alone()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["lost samples", "a burst", "a channel's drift", "idle amplifiers", "only noise"])
def test_spoiled_navigators_do_not_mislead_the_fit(fault):
    scene, scan = scanned(**UNEVEN)
    shots, random = scan.navigators.shots.copy(), np.random.default_rng(0)
    noise = (random.normal(size=(*shots.shape, 2)) @ [1, 1j]).astype(np.complex64)
    if fault == "lost samples":
        shots[1, 5, 3], shots[2] = np.nan, 0
    elif fault == "a burst":
        shots[1, :, 4:9] += np.abs(shots).max() * noise[1, :, 4:9]
    elif fault == "a channel's drift":
        shots[:, np.argmax(np.abs(shots[0, :, 0]))] *= np.exp(0.5j * np.linspace(-1, 1, shots.shape[2]))
    elif fault == "idle amplifiers":
        # They leave a gradient of 1 % of the read gradient, which the eddy field's own gradient stands in for.
        shots = scanned(**UNEVEN, eddy_field=0.6e-6, eddy_gradient=0.1, eddy_times=(1.0,))[1].navigators.shots
    else:
        shots = scan.noise.std() * noise
    made = calibrated(scene, scan, shots=shots)
    assert worst_mm(scene, made) < made.predicted_error * 1e3 < 1.1e3 * bound_of_lines_alone()


@pytest.mark.slow
def test_a_shift_that_the_navigators_lack_is_put_down_to_the_gradients():
    scene, scan = scanned(snr=20, gradient_asymmetry=0.01, t2=0.1)
    made = calibrated(scene, scan)
    assert "gradient_asymmetry" in findings(made) and "b0_unevenness" not in findings(made)
    assert worst_mm(scene, made) < made.predicted_error * 1e3
