"""The solver takes effects that it has never heard of."""

from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from ulfd.calibration.screening import Screening
from ulfd.fit.changes import SignalChange
from ulfd.fit.effect import Effect, Estimate, Role
from ulfd.fit.effects.base import FitContext
from ulfd.fit.effects.distortion import Distortion
from ulfd.fit.effects.pose import Pose
from ulfd.fit.grid import FINE
from ulfd.fit.inference import error_covariance
from ulfd.fit.solver import Linearisation, solve
from ulfd.model.encoding import Encoding
from ulfd.model.polynomial import PolynomialMapping
from ulfd.model.scanner import Scanner
from ulfd.signal.shot_plan import accelerated_plan


class LeftAmplifier(Effect):
    """One gain for every channel on the left."""

    size, role, spread = 1, Role.IF_NEEDED, np.array([0.02])

    def apply(self, encoding, values):
        return encoding.with_scanner(
            gains=encoding.scanner.gains * np.exp(values[0] * (encoding.array.positions[:, 0] < 0))
        )

    def derivative(self, probe):
        left = probe.encoding.array.positions[:, :1] < 0
        return {SignalChange(lambda _, fit: fit.seen.value * left): np.ones((1, 1))}


def solved(scene, gain, snr, offset=1e-3):
    scan = scene.scan(snr)
    scan.lines[:, scene.array.positions[:, 0] < 0] *= gain
    problem, truth = Screening(scan, scene.array, "the scan").problem(), scene.truth()
    mapping = PolynomialMapping.affine(np.array(truth["A_m"]), np.array(truth["b_m"]) + offset)
    start = Encoding(Scanner.nominal(scene.matrix, mapping, scene.b0, problem.array))
    effects = [Pose(FitContext(start, scan, np.arange(0), "auto", True)), LeftAmplifier()]
    with threadpool_limits(1, "blas"):
        return solve(problem, effects, Estimate(start), FINE)


def test_a_new_effect_is_fitted_where_the_data_call_for_it(quick):
    fit, (q, r) = solved(quick, 1.05, 20), quick.probes
    assert fit.converged and fit.estimate.values["LeftAmplifier"] == pytest.approx(np.log(1.05), abs=0.002)
    assert np.linalg.norm(fit.encoding.mapping.to_array(q) - r, axis=1).max() < 0.1e-3


def test_an_absent_effect_is_left_out_but_what_it_could_hide_is_counted(quick):
    fit = solved(quick, 1, 3)
    assert not fit.has_fitted(LeftAmplifier)
    noise, whole = np.diag(fit.posterior.covariance), np.diag(error_covariance(fit.posterior))
    assert noise[-1] == 0 < whole[-1] < 0.02**2
    assert np.all(whole[:-1] >= noise[:-1])


def test_an_undersampled_fit_is_as_steep_as_its_noise_implies(quick):
    """Derivatives from a folded image gave a slope near zero in some directions, so that a check could diverge."""
    scan = quick.scan(15, steps=accelerated_plan(quick.matrix, quick.voxel_size, (2, 2)))
    problem, truth = replace(Screening(scan, quick.array, "the scan").problem(), is_folded=True), quick.truth()
    mapping = PolynomialMapping.affine(np.array(truth["A_m"]), np.array(truth["b_m"]))
    start = Encoding(Scanner.nominal(quick.matrix, mapping, quick.b0, problem.array))
    context = FitContext(start, scan, np.arange(0), "auto", True)
    with threadpool_limits(1):
        made = solve(problem, [Pose(context), Distortion(context)], Estimate(start), FINE)
    quadratic = made.posterior.inference.quadratic
    ratios = np.linalg.eigvals(np.linalg.solve(quadratic.variance, quadratic.slope)).real
    assert ratios.min() > 0.85 and ratios.max() < 1.3


def test_a_sudden_long_step_is_not_taken_on_an_old_curvature(quick, monkeypatch):
    """Flaws that trade places can outdate a curvature within one short step. Its next step is then nonsense."""
    sound, true_score, moves, spoiled = solved(quick, 1.0, 20, 0.5e-3), Linearisation.score, [], []

    def score(linear, slices, values):
        moves.append(linear.size(values))
        if not values.any() or spoiled:
            return true_score(linear, slices, values)
        spoiled.append(values * 0.014 / moves[-1])
        return true_score(linear, slices, values) + linear.quadratic.slope @ spoiled[0]

    monkeypatch.setattr(Linearisation, "score", score)
    fit, q = solved(quick, 1.0, 20, 0.5e-3), quick.probes[0]
    assert spoiled and fit.converged and max(moves) < 3e-3
    assert fit.encoding.mapping.to_array(q) == pytest.approx(sound.encoding.mapping.to_array(q), abs=2e-5)
