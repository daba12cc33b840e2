"""Maximum-likelihood geometry: Newton steps on the slice model, and the choice of what to fit."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ulfd.calibration.fit.inference import WIDEST_GAIN_SCATTER, Evidence, Group, Linearised
from ulfd.calibration.fit.normal_equations import Curvature, NormalEquations
from ulfd.calibration.fit.problem import Geometry, Problem
from ulfd.calibration.fit.slices import COARSE, Detail, SliceModel, smooth_across_slices
from ulfd.encoding.polynomial import Model
from ulfd.sensors.profiles import tilt_frame

SIGNIFICANT = 1e-4
# Smaller effects are not worth the variance that fitting them would add.
DISTORTION_THAT_MATTERS = 0.1e-3
_GAIN_SCATTER_THAT_MATTERS = 0.002

_LONGEST_STEP = 0.015
_MOST_STEPS = 15


class NoSolution(Exception):
    """The fit cannot go on; the message says why, for the verdict."""


class Fit:
    """A geometry that is being improved, with the residuals and statistics of its last step."""

    def __init__(self, problem: Problem, geometry: Geometry, detail: Detail, fit_b0: bool) -> None:
        self.problem, self.geometry, self.detail = problem, geometry, detail
        self.groups: list[Group] = ["mapping", "b0"] if fit_b0 else ["mapping"]
        self.converged = False
        self.distortion_evidence: Evidence | None = None
        self._prior_gains = geometry.gains
        self._gain_scatter = WIDEST_GAIN_SCATTER
        self._rebuild()

    def _rebuild(self) -> None:
        self.model = SliceModel(self.problem, self.geometry, self.detail)
        if self.model.body.sum() < 30:
            raise NoSolution("No object that is large enough could be found in the images.")
        self._curvature: Curvature | None = None
        self._moved_since_rebuild = 0.0

    def converge(self) -> None:
        coarse = self.detail is COARSE
        self.converged = False
        moved = 0.0
        for _ in range(_MOST_STEPS):
            if self._moved_since_rebuild > 4e-3:
                self._rebuild()
            elif moved > 1.5e-3:
                self._curvature = None
            self.solved_at = self.geometry
            self.slices = self.model.solve(self.geometry)
            self._equations = NormalEquations(self.model, self.slices, 1 if coarse else 3, with_gains=not coarse)
            self._curvature = self._curvature or self._equations.curvature()
            self._linearise()
            moved = self._step()
            self._moved_since_rebuild += moved
            # A Newton step leaves a few percent of its size, which then vanishes beside the noise.
            if moved < (1e-3 if coarse else max(0.03e-3, min(2 * self._typical_error(), 0.5e-3))):
                self.converged = True
                return

    def _linearise(self) -> None:
        assert self._curvature is not None
        log_gains = np.log(self.solved_at.gains / self._prior_gains + 0j)
        self.linear = Linearised(
            self._equations, self._curvature, self.solved_at.mapping, log_gains, self._gain_scatter
        )

    def _step(self) -> float:
        """Take one Newton step from where the slices were solved; return its size in metres."""
        step, start = self.linear.step(self.groups), self.solved_at
        shifts = start.mapping.tangents(self.model.body_voxels[::7]) @ step["mapping"]
        tilt = complex(*step.get("b0", (0, 0)))
        log_gains = np.array([1, 1j]) @ step["gains"].reshape(2, -1) if "gains" in step else np.zeros(1)
        # A tilt of 1°, or gains that are 2 % off, do about the harm of a third of a millimetre.
        size = max(np.linalg.norm(shifts, axis=1).max(), 0.02 * abs(tilt), 0.015 * np.std(log_gains))
        if not np.isfinite(size):
            raise NoSolution("The fit diverged.")
        damping = min(1.0, _LONGEST_STEP / max(size, 1e-12))
        self.geometry = Geometry(
            start.mapping.stepped(damping * step["mapping"]),
            tilt_frame(start.frame, damping * tilt),
            start.gains * np.exp(damping * log_gains),
        )
        return float(size)

    def _typical_error(self) -> float:
        tangents = self.geometry.mapping.tangents(self.model.body_voxels[::37])
        return float(np.sqrt(abs(np.sum((tangents @ self.covariance()) * tangents)) / len(tangents)))

    def covariance(self) -> np.ndarray:
        return self.linear.mapping_covariance(self.groups)

    def evidence(self, group: Group) -> Evidence:
        return self.linear.evidence(group, self.groups)

    def residual_energy(self) -> float:
        return float(np.sum(np.abs(smooth_across_slices(self.model.residuals(self.slices))) ** 2, dtype=float))

    def use_model(self, model: Model) -> None:
        self.geometry = replace(self.geometry, mapping=self.geometry.mapping.as_model(model, self.model.body_voxels))

    def extend(self, model: Model | Literal["auto"]) -> None:
        """Converge, then add channel gains and (for `auto`) distortion as far as the data call for them."""
        if model != "auto":
            self.use_model(model)
        if np.any(self._prior_gains != 1):
            # The kinds of coil are in different units, whose ratio is known only roughly so far.
            self.groups.append("gains")
            self._gain_scatter = 0.02
        self.converge()
        while wanted := self._wanted(model == "auto"):
            group = max(wanted, key=lambda name: wanted[name].strength)
            if group == "gains":
                self.groups.append("gains")
                self._gain_scatter = min(1.5 * wanted[group].scatter, WIDEST_GAIN_SCATTER)
            else:
                self.use_model("inverse-quadratic")
            self.converge()
        if model == "auto" and self.geometry.mapping.model != "affine":
            self._choose_form()

    def _wanted(self, distortion_is_free: bool) -> dict[Group, Evidence]:
        wanted: dict[Group, Evidence] = {}
        if "gains" not in self.groups:
            gains = self.evidence("gains")
            if gains.p_value < SIGNIFICANT and gains.scatter > _GAIN_SCATTER_THAT_MATTERS:
                wanted["gains"] = gains
        if distortion_is_free and self.geometry.mapping.model == "affine":
            distortion = self.distortion_evidence = self.evidence("quadratic")
            # Gain errors mimic some distortion, so it has to stand with them fitted too.
            beside_gains = self.linear.evidence("quadratic", [*self.groups, *wanted])
            if beside_gains.p_value < SIGNIFICANT and beside_gains.shift > DISTORTION_THAT_MATTERS:
                wanted["quadratic"] = distortion
        return wanted

    def _choose_form(self) -> None:
        """Field errors distort as the inverse quadratic does; take the other form if it fits clearly better."""
        if self.evidence("cubic").p_value > 0.01:
            return
        before = self.evidence("cubic").chi_square
        self.use_model("quadratic")
        self.converge()
        if not self.evidence("cubic").chi_square < before - 10:
            self.use_model("inverse-quadratic")
            self.converge()
