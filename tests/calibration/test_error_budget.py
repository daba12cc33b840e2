from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from conftest import MAGNETOMETERS, fit
from ulfd.calibration.commission.measure import _passed_on
from ulfd.model.harmonics import sphere_directions
from ulfd.sensors.uncertainty import Uncertainty
from ulfd.sensors.whole_array import aligned, closest_modes, mode_shifts, share_of_scatter
from ulfd_sim.flaws import true_array
from ulfd_sim.settings import Flaws


def test_the_whole_arrays_share_is_what_random_helmets_have():
    helmets = (true_array(MAGNETOMETERS, Flaws(coil_offset=0.5e-3, seed=seed)) for seed in range(100))
    modes = np.array([closest_modes(MAGNETOMETERS, helmet) for helmet in helmets])
    assert modes.std(axis=0) == pytest.approx(np.sqrt(np.diag(share_of_scatter(MAGNETOMETERS))), rel=0.25)


def test_an_aligned_array_is_neither_shifted_nor_turned():
    helmet = aligned(true_array(MAGNETOMETERS, Flaws(coil_offset=2e-3)), MAGNETOMETERS, scale=0.01)
    assert closest_modes(MAGNETOMETERS, helmet) == pytest.approx([0, 0, 0, 0, 0, 0, 0.01], abs=1e-9)


@pytest.mark.parametrize(
    ("modes", "shift", "turn"), [([0, 1, 2], 1e-4, 0), ([2], 1e-4 / 3**0.5, 0), ([3, 4, 5], 0, 1e-4), ([6], 0, 0)]
)
def test_a_helmet_states_the_shift_and_turn_that_its_errors_pass_on(modes, shift, turn):
    outline = MAGNETOMETERS.positions.mean(axis=0) + 0.08 * sphere_directions(200)
    pulls = 1e-4 * mode_shifts(MAGNETOMETERS, outline).reshape(-1, 7)[:, modes]
    scan = SimpleNamespace(array=MAGNETOMETERS, outline=outline, pulls=pulls)
    variances = _passed_on(SimpleNamespace(covariance_of=lambda rows: rows @ rows.T), scan)
    assert variances == pytest.approx([shift**2, turn**2], abs=1e-11)


def test_what_the_array_states_reaches_the_bound_and_not_the_mapping(quick, quick_calibration):
    unsure = replace(quick, array=replace(quick.array, uncertainty=Uncertainty(shift=0.5e-3)))
    calibration = fit(unsure, quick.scan(15))
    assert 0.2e-3 < quick_calibration.predicted_error < 0.3e-3 < 1.3e-3 < calibration.solution.predicted_error
    assert "No fit of this scan can check" in calibration.reasons[0] and not calibration.causes
    assert np.allclose(calibration.solution.mapping.coefficients, quick_calibration.solution.mapping.coefficients)
