"""How many shots a commissioned laboratory needs at a low SNR, and which parts of the bound ask for them."""

from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from common import largest_error, row, run
from laboratories import Laboratory
from ulfd.calibration.options import Options
from ulfd.calibration.screening import Screening
from ulfd.calibration.stages import Stages
from ulfd.calibration.uncertainty import ErrorBudget, checked_region, error_bound, flux_draws
from ulfd.calibration.verdict import Residual
from ulfd.fit.effect import Effect
from ulfd.fit.effects.eddy_currents import EddyField
from ulfd.fit.effects.harmonics import UnevenB0
from ulfd.fit.effects.pose import Pose
from ulfd.fit.result import Fit
from ulfd.sensors.array import SensorArray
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
    for seed in range(5):
        (*_, last), count = LABORATORY.daily(helmet(), seed=seed)
        bound, error = last.predicted_error * 1e3, largest_error(LABORATORY.scene, last)
        row(f"draw {seed}", f"{count} shots; bound {bound:.2f} mm, error {error:.2f} mm", "0.5 mm in 200, aim 120")


def _bounds(fit: Fit) -> dict[str, float]:
    """The bound in metres, and what it would be if more were known beforehand.

    The three cases with known effects also leave out the small share of the effects that were not fitted.
    """
    region, posterior = checked_region(fit.model, fit.encoding.mapping), fit.posterior
    budget, tangents = ErrorBudget.of(fit, Residual.of(fit), region), fit.tangents(region)
    hidden = flux_draws(fit, region)

    def knowing(*kinds: type[Effect]) -> float:
        known = [effect for effect in posterior.choice if isinstance(effect, kinds) and not isinstance(effect, Pose)]
        return error_bound(tangents, posterior.without(known).covariance + budget.unseen)

    return {
        "whole": error_bound(tangents, budget.total, hidden),
        "trapped flux alone": error_bound(tangents, np.zeros_like(budget.total), hidden),
        "without trapped flux": error_bound(tangents, budget.total),
        "with B0's unevenness known too": knowing(UnevenB0),
        "and the eddy field": knowing(UnevenB0, EddyField),
        "and all but the pose": knowing(Effect),
        "what no scan can see": error_bound(tangents, budget.unseen),
    }


def parts() -> None:
    for lines in (113, 175, 340):
        row(f"{lines} lines", "; ".join(f"{name} {bound * 1e3:.2f}" for name, bound in _bounds(fitted(lines)).items()))


if __name__ == "__main__":
    run(shots, parts)
