from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS, findings, fit, quick_scene, worst_mm
from rooms import rooms, scan_in
from ulfd import load_calibration
from ulfd.calibration.options import Options
from ulfd.calibration.screening import Screening
from ulfd.calibration.stages import Stages
from ulfd.fit.effects.trapped_flux import hidden_shifts
from ulfd.fit.grid import FINE
from ulfd.fit.outline import outlined_model
from ulfd.fit.slices import lines_used
from ulfd.formats.results.calibration_file import save_calibration
from ulfd.model.encoding import Encoding
from ulfd.model.stray_fields import Chirp
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC


@pytest.mark.slow
def test_trapped_flux_is_found_stored_and_counted_in_the_bound(tmp_path):
    scene = quick_scene(trapped_flux=0.3e-6, seed=1)
    calibration = load_calibration(save_calibration(fit(scene, scene.scan(40), b0=None, tolerance=2e-3), tmp_path))
    assert 0.5e-3 < findings(calibration)["trapped_flux_shift_m"] < 3e-3
    assert "trapped flux" in [cause.name for cause in calibration.causes]
    q, r = scene.probes
    without = np.linalg.norm(replace(calibration.solution.mapping, stray_fields=()).to_array(q) - r, axis=1).max()
    assert worst_mm(scene, calibration) < min(calibration.predicted_error, 0.6 * without) * 1e3


def test_what_tones_leave_at_the_objects_ends_cannot_pass_for_trapped_flux(quick, quick_signal, quick_calibration):
    problem = Screening(scan_in(quick_signal, rooms(10)["mains"]), quick.array, "the scan").problem()
    encoding = Encoding(quick_calibration.solution.scanner)
    model = outlined_model(problem, encoding, FINE, lines_used(problem.scan, encoding, FINE))
    leftover = problem.noise.uneven.by_slice(model.shape[0])
    sizes = np.array([np.linalg.norm(whiten(each), 2) for whiten, each in zip(model.whiteners, leftover, strict=True)])
    planes = np.flatnonzero(model.body.any(axis=(1, 2)))
    assert sizes[planes[[0, 1, -2, -1]]].max() <= 0.1 and sizes[planes[6:-6]].max() > 0.3


@pytest.mark.slow
def test_flux_that_is_too_weak_to_find_counts_in_the_bound_until_more_signal_rules_it_out(realistic):
    def hidden(snr):
        """The 95 % bounds on its shift, without and with a sign that the pulse leaves fields behind."""
        made = Stages(
            Screening(realistic.scan(snr), realistic.array, "the scan"), Options(b0=tuple(realistic.b0))
        ).run()[0]
        scanners = (each.scanner for each in (made.encoding, made.encoding.with_stray_field(Chirp(np.zeros(3)))))
        return [
            np.quantile(np.abs(hidden_shifts(made.hints, each, np.empty((0, 3)), 1000)[1]), 0.95) for each in scanners
        ]

    (clean, weak), (_, strong) = hidden(3), hidden(30)
    assert strong < 0.4e-3 and weak > 0.6e-3 and clean < weak / 2


@pytest.mark.slow
def test_noise_in_the_objects_last_slices_cannot_pass_for_trapped_flux():
    """A curvature that skips those slices finds a dipole in this scan, and the calibration is then 1 mm off."""
    scene = Scene(MAGNETOMETERS, physics=REALISTIC.model_copy(update={"seed": 4}))
    central = scene.every_step[np.linalg.norm(scene.every_step - 24, axis=1) <= 9.6]
    calibration = fit(scene, scene.scan(5, 23, central), b0=None)
    assert not calibration.solution.mapping.stray_fields and worst_mm(scene, calibration) < 0.5
