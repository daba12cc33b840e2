"""Maximum likelihood by Newton steps on the slice model, for any list of effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ulfd.fit.changes import Change, Derivative, PointChange
from ulfd.fit.effect import Effect, Estimate, Role
from ulfd.fit.grid import Detail
from ulfd.fit.inference import Posterior, select
from ulfd.fit.navigator_fit import NavigatorFit
from ulfd.fit.normal_equations import NormalEquations
from ulfd.fit.outline import outlined_model
from ulfd.fit.probe import Probe
from ulfd.fit.problem import NoSolution, Problem
from ulfd.fit.quadratic import Quadratic
from ulfd.fit.result import Fit
from ulfd.fit.scatters import Scatters
from ulfd.fit.slices import Slices, lines_used

_MOST_STEPS = 15
# After this many steps the scatters keep their widths, so that two which explain the same cannot take turns for ever.
_SETTLING_STEPS = 6
# A fit whose steps have stopped shrinking while they are longer than this, in metres, will not converge.
_WANDERING = 1.5e-3
_FEWEST_BODY_POINTS = 30
_LONGEST_STEP = 0.015
# After a move of this share of a slice's thickness, the curvature is found anew; after a whole, the outline too.
_CURVATURE_LASTS = 0.4
# A step that raises the residual's energy by this factor has gone too far, and is halved up to so many times.
_OVERSHOOT, _MOST_HALVINGS = 1.05, 3
# A long step that is this many times the last one is taken only on a fresh curvature.
_LEAP = 5.0
_DIVERGED = (
    "The fit diverged: the lines do not agree with any one geometry, and the data do not say why. "
    "Scan again with the object held still."
)


def solve(problem: Problem, effects: Sequence[Effect], estimate: Estimate, detail: Detail) -> Fit:
    """Improve an estimate by Newton steps until they are lost in the noise. It raises `NoSolution` if they diverge.

    Each step fits the magnetisation, takes the effects' score from the residual, chooses the effects that the data call
    for, and moves their values.
    """
    estimate, lines = estimate.fit_for(effects), lines_used(problem.scan, estimate.start, detail)
    choice = {
        effect: 1.0
        for effect in effects
        if effect.role is Role.ALWAYS or (effect.role is Role.IF_NEEDED and effect.name in estimate.values)
    }
    since_outline = since_curvature = np.inf
    sizes: list[float] = []
    last: tuple[Estimate, float, float] | None = None
    for steps in range(_MOST_STEPS):
        encoding = estimate.encoding(effects)
        if since_outline > detail.read:
            model, since_outline, since_curvature = outlined_model(problem, encoding, detail, lines), 0.0, np.inf
            last = None
            if model.body.sum() < _FEWEST_BODY_POINTS:
                raise NoSolution(_DIVERGED if steps else "No object that is large enough could be found in the images.")
        # The last step's slices are large, and must go before the next are made.
        slices = None
        slices = model.solve(encoding)
        # Effects that cancel each other, as an eddy field and the pose do, cancel only over a short step.
        for _ in range(_MOST_HALVINGS):
            if not (last and slices.residual_energy() > _OVERSHOOT * last[1] * max(_noise_gain(slices) / last[2], 1)):
                break
            slices, estimate, since_curvature = None, _halfway(last[0], estimate), np.inf
            slices = model.solve(estimate.encoding(effects))
        last = estimate, slices.residual_energy(), _noise_gain(slices)
        if since_curvature > _CURVATURE_LASTS * detail.read:
            linear, since_curvature = Linearisation(slices, effects, estimate), 0.0
            scatters = Scatters(linear.quadratic, estimate.widths).steadied()
            linear.quadratic = scatters.quadratic
        values = np.concatenate([estimate.of(effect) for effect in effects])
        score = linear.score(slices, values)
        if not np.all(np.isfinite(score)):
            raise NoSolution(_DIVERGED)
        if steps < _SETTLING_STEPS:
            scatters = scatters.rewidened(score)
        inference = scatters.inference(score)
        if any(effect.changes_b0 for effect in effects) and (navigators := NavigatorFit.of(slices)):
            inference = navigators.added_to(inference, effects, estimate)
        posterior = select(inference.given(choice))
        step = scatters.completed(score, posterior.values) - values
        if not np.isfinite(size := linear.size(step)):
            raise NoSolution(_DIVERGED)
        # Flaws that are much alike can trade places while the mapping hardly moves, and so outdate the curvature.
        if since_curvature > 0 and size > max(_WANDERING, _LEAP * sizes[-1]):
            since_curvature = np.inf
            continue
        choice = posterior.choice
        values += step * min(1.0, _LONGEST_STEP / max(size, 1e-12))
        estimate = replace(
            estimate,
            values={effect.name: values[linear.quadratic.index(effect)] for effect in (*choice, *scatters.fitted)},
            widths={effect.name: width for effect, width in scatters.widths.items()},
        )
        # A Newton step leaves a few percent of its size, which then vanishes beside the noise.
        is_adrift = since_curvature > 0 and _is_adrift(posterior, step[linear.quadratic.index(*posterior.choice)])
        if converged := not is_adrift and size < max(detail.precision, min(2 * _largest_error(posterior), 0.5e-3)):
            break
        posterior.inference.forget()
        sizes.append(size)
        if len(sizes) > _SETTLING_STEPS and min(sizes[-3:]) > max(_WANDERING, min(sizes[:-3])):
            break
        # Steps that do not shrink are a sign of an outdated curvature.
        since_curvature += np.inf if is_adrift or (len(sizes) > 2 and size > sizes[-3] / 3) else size
        since_outline += size
    assert slices
    return Fit(effects, estimate, slices, score, scatters, posterior, converged)


def _noise_gain(slices: Slices) -> float:
    """The factor by which undoing the relaxation raises the noise's energy. That is no sign of a worse fit."""
    return float(np.mean(np.abs(slices.encoding.readout_factors(slices.model.shape[0])) ** -2))


def _halfway(before: Estimate, after: Estimate) -> Estimate:
    """The estimate after half of the step. An effect that only one of the two has fitted is zero in the other."""
    halves = {name: values / 2 for name, values in before.values.items()}
    return replace(
        after, values=halves | {name: halves.get(name, 0) + values / 2 for name, values in after.values.items()}
    )


def _is_adrift(posterior: Posterior, step: np.ndarray) -> bool:
    """Whether flaws of the coils that are much alike are still trading places, although the mapping hardly moves."""
    changes_coils = np.repeat(
        [effect.changes_coils for effect in posterior.choice], [effect.size for effect in posterior.choice]
    )
    return bool(np.any(changes_coils & ((step / 2) ** 2 > np.diag(posterior.of(*posterior.choice)[1]))))


def _largest_error(posterior: Posterior) -> float:
    """The root-mean-square error of the worst point."""
    quadratic = posterior.inference.quadratic
    covariance = quadratic.displacements @ posterior.covariance @ quadratic.displacements.T
    shifts = np.kron(np.eye(3), quadratic.terms)
    return float(np.sqrt(np.abs(np.sum((shifts @ covariance) * shifts, axis=1).reshape(3, -1).sum(axis=0)).max()))


_PROBE_POINTS = 300
# For the size of a step, a change of the signal by 2 % counts as a third of a millimetre.
_HARM = 0.015


class Linearisation:
    """The effects' derivatives at one estimate, and the `quadratic` that they give.

    They change little from step to step, and so are kept for several.
    """

    def __init__(self, slices: Slices, effects: Sequence[Effect], estimate: Estimate) -> None:
        body = slices.model.body_voxels
        probe = Probe(effects, estimate, body[:: len(body) // _PROBE_POINTS + 1], slices.model.detail.degree)
        derivatives = [effect.derivative(probe) for effect in effects]
        equations = NormalEquations(slices, (change for derivative in derivatives for change in derivative))
        self._where = equations.index
        self._blocks = [_real_block(derivative, self._where) for derivative in derivatives]
        self._signal_energy = float(np.sum(np.abs(slices.data - slices.residuals) ** 2, dtype=float))

        curvature = equations.curvature()
        slope, variance = (
            2 * self._in_values(self._in_values(_real_form(matrix)).T).T
            for matrix in (curvature.slope, curvature.variance)
        )
        shifts_alone = np.zeros((2 * len(curvature.slope), len(self._where[PointChange.SHIFT])))
        shifts_alone[2 * self._where[PointChange.SHIFT], np.arange(shifts_alone.shape[1])] = 1
        displacements = self._in_values(shifts_alone).T
        self.quadratic = Quadratic(effects, slope, variance, variance, displacements, probe.terms)
        for effect in effects:
            if (shifts := effect.carries(probe)) is not None:
                displacements[:, self.quadratic.index(effect)] += probe.shifts(shifts)[PointChange.SHIFT]

    def _in_values(self, by_change: np.ndarray) -> np.ndarray:
        """From a first axis over the real and imaginary part of each weight, to one over the effects' values."""
        return np.concatenate([block.T @ by_change[rows] for rows, block in self._blocks])

    def score(self, slices: Slices, values: np.ndarray) -> np.ndarray:
        """The score of `slices` that were solved at these `values`, extrapolated to where every value is zero."""
        by_change = NormalEquations(slices, self._where).score()
        return 2 * self._in_values(by_change.view(float)) + self.quadratic.slope @ values

    def size(self, step: np.ndarray) -> float:
        """The size of a step, in metres.

        That is how far it moves the mapping, or else what its change of the signal is worth, if that is more.
        """
        share = np.sqrt(np.abs(step @ self.quadratic.variance @ step) / (2 * self._signal_energy))
        return float(np.maximum(self.quadratic.largest_shift(self.quadratic.displacements @ step), _HARM * share))


def _real_form(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that acts on pairs of real and imaginary parts as this one does on complex numbers."""
    pairs = np.empty((len(matrix), 2, len(matrix)), complex)
    pairs[:, 0] = matrix.conj()
    pairs[:, 1] = 1j * pairs[:, 0]
    return pairs.view(float).reshape(2 * len(matrix), -1)


def _real_block(
    derivative: Derivative, where: dict[Change, np.ndarray]
) -> tuple[np.ndarray, np.ndarray | sparse.csr_array]:
    """The parts of the weights that an effect changes, and by how much for a unit of each of its values.

    Weight n has its real part at 2 n and its imaginary part at 2 n + 1. Most effects change only one of the two.
    """
    rows, block = np.concatenate([where[change] for change in derivative]), np.vstack([*derivative.values()])
    rows, block = np.concatenate([2 * rows, 2 * rows + 1]), np.vstack([block.real, block.imag])
    rows, block = rows[block.any(axis=1)], block[block.any(axis=1)]
    return rows, sparse.csr_array(block) if np.count_nonzero(block) < block.size / 30 else block
