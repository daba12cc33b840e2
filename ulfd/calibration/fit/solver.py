"""Maximum likelihood by Newton steps on the slice model, for any list of effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ulfd.calibration.fit.changes import PointChange, SignalChange
from ulfd.calibration.fit.detail import Detail
from ulfd.calibration.fit.effect import Effect, Estimate, Finding, Outcome, Role
from ulfd.calibration.fit.geometry import Geometry
from ulfd.calibration.fit.inference import Evidence, Inference, Posterior, Quadratic
from ulfd.calibration.fit.normal_equations import NormalEquations
from ulfd.calibration.fit.probe import Probe
from ulfd.calibration.fit.problem import NoSolution, Problem
from ulfd.calibration.fit.selection import select
from ulfd.calibration.fit.slices import SliceModel, Slices
from ulfd.encoding.polynomial import displacement_tangents

_MOST_STEPS = 15
_SIGNIFICANT = 1e-4
# The log of the odds above which an effect is reported as found.
_CLEAR = np.log(50)
_PROBE_POINTS = 300
_FEWEST_BODY_POINTS = 30
_LONGEST_STEP = 0.015
# After a move of this share of a slice's thickness, the curvature is found anew; after a whole, the outline too.
_CURVATURE_LASTS = 0.4
# A tilt of 1° does about the harm of a third of a millimetre.
_HARM_PER_TILT = 0.02
_DIVERGED = (
    "The fit diverged: the lines do not agree with any one geometry. Look for shots that vary in strength or timing, "
    "and for movement."
)


@dataclass(frozen=True)
class Fit:
    """`slices` were solved one step before `estimate`, and `posterior` describes that last step."""

    effects: Sequence[Effect]
    estimate: Estimate
    slices: Slices
    posterior: Posterior
    converged: bool

    @cached_property
    def geometry(self) -> Geometry:
        return self.estimate.geometry(self.effects)

    @property
    def model(self) -> SliceModel:
        return self.slices.model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def evidence(self, kind: type[Effect]) -> Evidence:
        return self.posterior.evidence(next(effect for effect in self.effects if isinstance(effect, kind)))

    def has_fitted(self, kind: type[Effect]) -> bool:
        return any(isinstance(effect, kind) for effect in self.posterior.choice)

    def shows(self, kind: type[Effect]) -> bool:
        """Whether such an effect was fitted, and the data leave little doubt of it."""
        return any(isinstance(e, kind) and self.posterior.log_odds(e) > _CLEAR for e in self.posterior.choice)

    def unfitted(self) -> dict[Effect, Evidence]:
        """The watched effects that the data show. Each is tested beside those before it."""
        posterior, shown = self.posterior, {}
        for effect in self.effects:
            if effect.role is Role.WATCHED and posterior.evidence(effect).p_value < _SIGNIFICANT:
                shown[effect], posterior = posterior.evidence(effect), posterior.including(effect)
        return shown

    def findings(self) -> list[Finding]:
        # A fitted effect may only be making up for one that could not be fitted, so it must stand beside those too.
        unfitted = {effect: evidence.widening for effect, evidence in self.unfitted().items()}
        fair, found = self.posterior.inference.given(self.posterior.choice | unfitted), []
        for effect in self.effects:
            is_clear = effect in fair.choice and (effect.spread is None or fair.log_odds(effect) > _CLEAR)
            values, covariance = self.estimate.of(effect), self.posterior.of(effect)[1]
            found.append(
                effect.finding(Outcome(self.geometry, values, covariance, effect in self.posterior.choice, is_clear))
            )
        return [finding for finding in found if finding]

    def tangents(self, q: np.ndarray) -> np.ndarray:
        """(N, 3, all values): how each of the effects' values moves the voxels q."""
        shifts = displacement_tangents(q, self.geometry.matrix, self.model.detail.degree)
        return shifts @ self.posterior.inference.quadratic.displacements

    def stepped(self, step: np.ndarray) -> Geometry:
        """The geometry after a further `step` in all the values, of which only the fitted ones count."""
        return _stepped(self.estimate, self.posterior, step).geometry(self.effects)


def solve(problem: Problem, effects: Sequence[Effect], estimate: Estimate, detail: Detail) -> Fit:
    estimate = estimate.fit_for(effects)
    choice = {effect: 1.0 for effect in effects if effect.role is Role.ALWAYS or effect.name in estimate.values}
    since_outline = since_curvature = last_size = np.inf
    for steps in range(_MOST_STEPS):
        geometry = estimate.geometry(effects)
        if since_outline > detail.read:
            model, since_outline, since_curvature = SliceModel(problem, geometry, detail), 0.0, np.inf
            if model.body.sum() < _FEWEST_BODY_POINTS:
                raise NoSolution(_DIVERGED if steps else "No object that is large enough could be found in the images.")
        # The last step's slices are large, and must go before the next are made.
        slices = None
        slices = model.solve(geometry)
        if since_curvature > _CURVATURE_LASTS * detail.read:
            (score, quadratic), since_curvature = _linearise(slices, effects, estimate), 0.0
        else:
            score = NormalEquations(slices, [c for c in quadratic.where if isinstance(c, SignalChange)]).score()
        posterior = select(Inference(quadratic, score, estimate).given(choice))
        step, choice = posterior.values - posterior.inference.values, posterior.choice
        size = _size(quadratic, step)
        estimate = _stepped(estimate, posterior, step * min(1.0, _LONGEST_STEP / max(size, 1e-12)))
        # A Newton step leaves a few percent of its size, which then vanishes beside the noise.
        if converged := size < max(detail.precision, min(2 * _largest_error(posterior), 0.5e-3)):
            break
        posterior.inference.forget()
        # Steps that do not shrink are a sign of an outdated curvature.
        since_curvature += size if size < last_size / 2 else np.inf
        since_outline, last_size = since_outline + size, size
    assert slices
    return Fit(effects, estimate, slices, posterior, converged)


def _linearise(slices: Slices, effects: Sequence[Effect], estimate: Estimate) -> tuple[np.ndarray, Quadratic]:
    body = slices.model.body_voxels
    probe = Probe(effects, estimate, body[:: len(body) // _PROBE_POINTS + 1], slices.model.detail.degree)
    derivatives = {effect: effect.derivative(probe) for effect in effects}
    changes = dict.fromkeys(c for derivative in derivatives.values() for c in derivative if isinstance(c, SignalChange))
    equations = NormalEquations(slices, list(changes))
    return equations.score(), Quadratic(derivatives, equations.index, equations.curvature(), probe.terms)


def _stepped(estimate: Estimate, posterior: Posterior, step: np.ndarray) -> Estimate:
    index = posterior.inference.quadratic.index
    return replace(estimate, values={e.name: estimate.of(e) + step[index(e)] for e in posterior.choice})


def _size(quadratic: Quadratic, step: np.ndarray) -> float:
    """In metres: the most that any of a step's changes does."""
    weights, sizes = quadratic.weights @ step, []
    for change, index in quadratic.where.items():
        if change is PointChange.SHIFT:
            sizes.append(quadratic.largest_shift(weights[index]))
        elif change is PointChange.TILT:
            sizes.append(_HARM_PER_TILT * np.abs(quadratic.terms @ weights[index]).max())
        else:
            sizes.append(change.harm * np.sqrt(np.mean(np.abs(weights[index]) ** 2)))
    if not np.all(np.isfinite(sizes)):
        raise NoSolution(_DIVERGED)
    return float(max(sizes))


def _largest_error(posterior: Posterior) -> float:
    """The root-mean-square error of the worst point."""
    quadratic = posterior.inference.quadratic
    covariance = quadratic.displacements @ posterior.covariance @ quadratic.displacements.T
    shifts = np.kron(np.eye(3), quadratic.terms)
    return float(np.sqrt(np.abs(np.sum((shifts @ covariance) * shifts, axis=1).reshape(3, -1).sum(axis=0)).max()))
