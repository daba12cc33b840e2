"""How many shots a commissioned laboratory needs at a low SNR, and which parts of the bound ask for them."""

from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from common import largest_error, row, run
from laboratories import Laboratory
from ulfd.calibration.options import Options
from ulfd.calibration.screening import Screening
from ulfd.calibration.stages import Stages
from ulfd.calibration.uncertainty import ErrorBudget, checked_region, error_bound, hidden_flux_draws
from ulfd.calibration.verdict import Residual
from ulfd.fit.effect import Effect
from ulfd.fit.effects.eddy_currents import EddyField
from ulfd.fit.effects.harmonics import UnevenB0
from ulfd.fit.effects.pose import Pose
from ulfd.fit.result import Fit
from ulfd.model.polynomial import monomials
from ulfd.model.stray_fields import unit_dipoles
from ulfd.sensors.array import SensorArray
from ulfd.sensors.outside import distant_patterns
from ulfd.signal.fourier import cycles
from ulfd_sim.settings import SimulatorSettings

LABORATORY = Laboratory(SimulatorSettings().changed({"scanner": "laboratory", "snr": 2.4}))


@cache
def helmet() -> SensorArray:
    return LABORATORY.commissioned(snr=11)


@cache
def fitted(lines: int) -> Fit:
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        return Stages(Screening(LABORATORY.scan(lines), helmet(), "the scan"), Options()).run()[0]


def shots() -> None:
    for seed in range(3):
        (*_, last), count = LABORATORY.daily(helmet(), seed=seed)
        bound, error = last.predicted_error * 1e3, largest_error(LABORATORY.scene, last)
        row(f"draw {seed}", f"{count} shots; bound {bound:.2f} mm, error {error:.2f} mm", "0.5 mm in 200, aim 120")


def _bounds(fit: Fit) -> dict[str, float]:
    """The bound in metres, and what it would be if more were known beforehand.

    The three cases with known effects also leave out the small share of the effects that were not fitted.
    """
    region, posterior = checked_region(fit.model, fit.encoding.mapping), fit.posterior
    budget, tangents = ErrorBudget.of(fit, Residual.of(fit), region), fit.tangents(region)
    hidden = hidden_flux_draws(fit, region)

    def knowing(*kinds: type[Effect]) -> float:
        known = [effect for effect in posterior.choice if isinstance(effect, kinds) and not isinstance(effect, Pose)]
        return error_bound(tangents, posterior.without(known).covariance + budget.unseen)

    return {
        "whole": error_bound(tangents, budget.total, hidden),
        "hidden flux alone": error_bound(tangents, np.zeros_like(budget.total), hidden),
        "without hidden flux": error_bound(tangents, budget.total),
        "with B0's unevenness known too": knowing(UnevenB0),
        "and the eddy field": knowing(UnevenB0, EddyField),
        "and all but the pose": knowing(Effect),
        "what no scan can see": error_bound(tangents, budget.unseen),
    }


def parts() -> None:
    for lines in (113, 200, 400, 1150):
        row(f"{lines} lines", "; ".join(f"{name} {bound * 1e3:.2f}" for name, bound in _bounds(fitted(lines)).items()))


def _navigator_covariances(fit: Fit, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The Cramér–Rao covariances (S, 3, 3) that one navigator leaves of S dipoles, each with a standard normal prior.

    `shifts` (N, S, 3) are what they would shift the fit's `points` by in a line, in voxels. With the gradients off, so
    many turns of phase build up over the readout. Each channel's own amplitude is left free. So are any cubic
    unevenness of the frequency and of T2, and whatever a distant source could give.
    """
    model, slices, whiten = fit.model, fit.slices, fit.problem.noise.of_navigators
    density, centre = model.grid.by_slice(slices.magnetisation(model.band(2))), np.abs(model.cycles).sum(1).argmin()
    # Each point's share of the echo's peak in the central line, which is its share of a navigator too.
    flux = np.hstack([one.seen.value * density[one.index, one.support] * one.waves[:, centre] for one in slices.fits])
    flux = whiten(flux / np.sqrt(model.weights[centre] * model.shape[0]))
    samples = fit.problem.scan.matrix[0]
    times, powers = cycles(samples) / samples, np.abs(fit.encoding.readout_factors(samples)) ** 2
    lever = 2 * np.pi * np.sqrt(powers @ (times - np.average(times, weights=powers)) ** 2)

    smooth = monomials((points - points.mean(axis=0)) / points.std(), 3)
    free = np.linalg.qr(np.hstack([flux @ smooth, whiten(distant_patterns(fit.problem.array))]))[0]
    slopes = lever * flux @ shifts.swapaxes(0, 1)
    slopes -= free @ (free.conj().T @ slopes)
    return np.linalg.inv(2 * (slopes.conj().swapaxes(1, 2) @ slopes).real + np.eye(3))


def navigators() -> None:
    """What is left open of a dipole in each sensor that shifts the phantom's surface by about 1 mm.

    The calibration does not use navigators. This works out what they could tell it.
    """
    fit = fitted(200)
    hints, scanner = fit.hints, fit.encoding.scanner
    at_points, at_cells, at_surface = (
        unit_dipoles(scanner.array.positions, each, scanner.frame[2])
        for each in (hints.points, hints.cells.places, hints.surface)
    )
    moments = 1e-3 / np.linalg.norm(at_surface, axis=2).max(axis=0)[:, None]
    left = hints.beyond_smooth(at_cells * moments, at_surface * moments)
    cases = {
        "nothing": np.tile(np.eye(3), (len(moments), 1, 1)),
        "200 lines": hints.cells.weigh(at_cells * moments)[2],
        "one navigator": _navigator_covariances(fit, hints.points, at_points * moments / hints.voxel),
    }
    for case, covariances in cases.items():
        errors = np.sqrt(np.einsum("psi,sij,psj->ps", left, covariances, left).max(axis=0)) * 1e3
        row(f"a dipole's largest shift, given {case}", f"± {np.median(errors):.2f} mm; at most ± {errors.max():.2f} mm")


if __name__ == "__main__":
    run(shots, parts, navigators)
