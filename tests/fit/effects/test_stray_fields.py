"""Eddy fields, lag and trapped flux are fitted, named, stored and undone."""

import json
from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS, findings, fit, quick_scene, worst_mm
from heads import centre_of
from ulfd import load_calibration
from ulfd.calibration.verify import verify
from ulfd.compat.for_older_clients import FILE_NAME, save_for_older_clients
from ulfd.daemon.config import SequenceSettings
from ulfd.formats.results.calibration_file import parse_calibration, save_calibration
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import short_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, TYPICAL_FLAWS, Phantom

FIELDS = {"eddy_field": 2e-6, "eddy_times": (0.04,), "eddy_direction": (0.5, 0.2, -1), "gradient_lag": 0.05}
BALL = Phantom(centre=(0.01, 0.02, 0.0), radius=0.045)


@pytest.fixture(scope="module")
def calibrated():
    scene = quick_scene(**FIELDS)
    return scene, fit(scene, scene.scan(25), b0=None)


@pytest.mark.slow
def test_a_strong_eddy_field_is_fitted_and_named_and_no_channel_is_blamed(calibrated):
    scene, calibration = calibrated
    assert worst_mm(scene, calibration) < calibration.predicted_error * 1e3 and not calibration.channel_faults
    assert findings(calibration)["eddy_slope_t_per_s"] == pytest.approx(
        2e-6 / np.linalg.norm([0.5, 0.2, 1]) / 0.04, rel=0.15
    )
    assert "a decaying eddy field" in [cause.name for cause in calibration.causes]


@pytest.mark.slow
def test_an_eddy_field_along_b0_does_not_make_the_fit_diverge():
    """It shifts the image by 3 cm, which the pose takes back. A whole Newton step of both overshoots."""
    physics = REALISTIC.model_copy(update={"eddy_field": 2e-6, "gradient_lag": 0.05, "seed": 1})
    scene = Scene(MAGNETOMETERS, sequence=SequenceSettings(matrix=(48, 20, 20), voxel_size=(0.004, 0.0096, 0.0096)))
    scene = replace(scene, physics=physics)
    calibration = fit(scene, scene.scan(30), b0=None)
    assert worst_mm(scene, calibration) < calibration.predicted_error * 1e3 < 1


@pytest.mark.slow
def test_a_lag_beside_a_decaying_eddy_field_does_not_make_the_fit_of_single_coils_diverge():
    """The two nearly cancel in one direction, where the measured slope of the score is then negative."""
    fields = {"eddy_field": 2e-6, "gradient_lag": 0.05, "trapped_flux": 0.2e-6, "seed": 1}
    scene = Scene(MAGNETOMETERS, sequence=SequenceSettings(matrix=(48, 20, 20), voxel_size=(0.004, 0.0096, 0.0096)))
    scene = replace(
        scene, physics=REALISTIC.model_copy(update=fields), flaws=TYPICAL_FLAWS.model_copy(update={"seed": 1})
    )
    calibration = fit(scene, scene.scan(12, 1, short_plan(scene.matrix, scene.voxel_size, 600)), b0=None)
    assert worst_mm(scene, calibration) < calibration.predicted_error * 1e3 < 1


def test_a_scanner_without_such_fields_gets_none(physical_calibration):
    assert not physical_calibration.solution.mapping.stray_fields


@pytest.mark.slow
def test_the_second_releases_client_gets_the_nearest_mapping_that_it_can_read(calibrated, tmp_path):
    scene, calibration = calibrated
    save_for_older_clients(calibration, tmp_path)
    document = json.loads(text := (tmp_path / FILE_NAME).read_bytes())
    assert (document.pop("version_3")["version"], document["version_2"]["version"]) == (3, 2)
    older, ours = parse_calibration(json.dumps(document).encode(), "older"), parse_calibration(text, "today's")
    assert not older.solution.mapping.stray_fields and worst_mm(scene, older) < older.predicted_error * 1e3
    np.testing.assert_array_equal(ours.to_array(scene.probes[0]), calibration.to_array(scene.probes[0]))


@pytest.mark.slow
@pytest.mark.parametrize("sequence", [{}, {"dwell": 1.5e-3}], ids=["its own readout", "a weaker read gradient"])
def test_the_stored_fields_are_undone_in_an_image_and_are_no_drift(calibrated, tmp_path, sequence):
    stored = load_calibration(save_calibration(calibrated[1], tmp_path))
    made = Reconstruction(quick_scene(phantom=BALL, sequence=sequence, **FIELDS).scan(50), stored)
    assert not made.warnings and np.linalg.norm(centre_of(made.image) - BALL.centre) < 0.4e-3
    assert verify(quick_scene(sequence=sequence, **FIELDS).scan(25, seed=1), stored, 1e-3).outcome == "holds"


@pytest.mark.slow
def test_another_eddy_field_under_the_same_sequence_is_a_drift(calibrated):
    scan = quick_scene(**FIELDS | {"eddy_field": 1.7e-6}).scan(25, seed=1)
    assert verify(scan, calibrated[1], 1e-3).outcome == "drifted"


@pytest.mark.slow
def test_later_echoes_are_laid_on_the_first(calibrated):
    scene = quick_scene(phantom=BALL, sequence={"echoes": 3}, t2=0.2, **FIELDS)
    first, later = scene.scan(), scene.trains(scene.every_step)[:, 1:].swapaxes(0, 1)
    made = Reconstruction(replace(first, later=later, delays=scene.sequence.echo_delays), calibrated[1])
    assert np.linalg.norm(centre_of(made.image) - BALL.centre) < 0.4e-3
    assert np.quantile(made.t2.data[made.image.data > 0.5 * made.image.data.max()], [0.1, 0.9]) == pytest.approx(
        0.2, rel=0.2
    )


@pytest.mark.slow
def test_a_lag_alone_is_measured():
    scene = quick_scene(gradient_lag=0.08, gradient_lag_time=0.012)
    calibration, readout = fit(scene, scene.scan(25), b0=None), 32 * scene.sequence.dwell
    growth = 0.08 * (np.exp(-readout / 4 / 0.012) - np.exp(-3 * readout / 4 / 0.012))
    assert findings(calibration)["read_gradient_growth"] == pytest.approx(growth, rel=0.35)
    assert worst_mm(scene, calibration) < 0.4


def test_the_navigators_eddy_offset_is_stored_and_is_zero_in_files_of_earlier_releases(physical_calibration, tmp_path):
    file = save_calibration(replace(physical_calibration, eddy_offset=85.0), tmp_path)
    assert load_calibration(file).eddy_offset == 85
    document = json.loads(file.read_text())
    del document["eddy_offset_hz"]
    assert document["version"] == 2 and parse_calibration(json.dumps(document).encode(), "older").eddy_offset == 0


@pytest.mark.slow
def test_an_eddy_field_across_b0_gives_no_chirp_but_is_within_the_bound():
    scene = quick_scene(eddy_field=0.7e-6, eddy_direction=(1, 0.3, 0))
    calibration = fit(scene, scene.scan(10), b0=None, tolerance=2e-3)
    assert worst_mm(scene, calibration) < calibration.predicted_error * 1e3
