"""Which effects the data call for, and what the others could still hide."""

import numpy as np
from scipy import special

from ulfd.calibration.fit.effect import Effect, Role
from ulfd.calibration.fit.inference import Posterior

# An effect stays until its support falls this far below what let it in, so that choices settle.
_LOYALTY = 1.0


def select(posterior: Posterior) -> Posterior:
    """Add an effect, drop one, or exchange one for another, for as long as that makes the data likelier."""
    tried = {frozenset(posterior.choice)}
    while (better := _improved(posterior)) and frozenset(better.choice) not in tried:
        posterior = better
        tried.add(frozenset(better.choice))
    return _rewidened(posterior)


def _improved(posterior: Posterior) -> Posterior | None:
    best, support = _best_absent(posterior)
    if best and support > 0:
        return posterior.including(best)
    present = {
        e: _support(posterior, e, e.matters / 2) + _LOYALTY for e in posterior.choice if e.role is Role.IF_NEEDED
    }
    for effect in sorted(present, key=present.__getitem__):
        if present[effect] < 0:
            return posterior.without([effect])
        rival, support = _best_absent(posterior.without([effect]))
        if rival and rival is not effect and support > present[effect]:
            return posterior.without([effect]).including(rival)
    return None


def _best_absent(posterior: Posterior) -> tuple[Effect | None, float]:
    supports = ((effect, _support(posterior, effect, effect.matters)) for effect in _possible(posterior))
    return max(supports, key=lambda pair: pair[1], default=(None, -np.inf))


def _rewidened(posterior: Posterior) -> Posterior:
    """With each prior as wide as the data now ask for."""
    widenings = {e: 1.0 if e.spread is None else posterior.evidence(e).widening for e in posterior.choice}
    return posterior if widenings == posterior.choice else posterior.inference.given(widenings)


def _possible(posterior: Posterior) -> list[Effect]:
    """The effects that could still be added."""
    fitted = posterior.choice
    effects = (effect for effect in posterior.inference.quadratic.effects if effect.role is Role.IF_NEEDED)
    return [e for e in effects if e not in fitted and not any(e.excludes(f) or f.excludes(e) for f in fitted)]


def _support(posterior: Posterior, effect: Effect, matters: float) -> float:
    """The log of the odds on an effect. Good prior odds alone do not let it in; the data must favour it too."""
    evidence = posterior.evidence(effect)
    if evidence.shift < matters:
        return -np.inf
    return evidence.log_factor + min(np.log(effect.odds), 0)


def error_covariance(posterior: Posterior) -> np.ndarray:
    """Of all the values: the noise, and each effect that was left out, weighted by the chance that it is there."""
    covariance = posterior.covariance.copy()
    for effect in _possible(posterior):
        evidence, response = posterior.evidence(effect), posterior.response(effect)
        chance = special.expit(evidence.log_factor + np.log(effect.odds))
        covariance += (
            chance * response @ (evidence.covariance + np.outer(evidence.values, evidence.values)) @ response.T
        )
    return covariance
