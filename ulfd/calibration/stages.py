"""From a scan to a converged fit: noise, a first guess, sick channels, then the fine model."""

from dataclasses import replace

import numpy as np

from ulfd.calibration import verdict
from ulfd.calibration.channels import ChannelComparison, ChannelFault, noisy_channels, unusable_channels
from ulfd.calibration.first_guess import first_guess, flat_plane
from ulfd.calibration.fit.problem import Geometry, Problem
from ulfd.calibration.fit.slices import COARSE, FINE, SHARP, Detail
from ulfd.calibration.fit.solver import Fit, NoSolution
from ulfd.calibration.options import Options
from ulfd.encoding.polynomial import PolynomialMapping
from ulfd.errors import name_some
from ulfd.imaging.noise import noise_covariance
from ulfd.imaging.scan import Scan
from ulfd.sensors.array import SensorArray
from ulfd.sensors.profiles import precession_frame

_HOPELESS_MISFIT = 0.3
_MIRROR_CHI_SQUARE = 100.0


class Estimator:
    """`faults` and `notes` fill up as it runs, so that they survive a fit that fails."""

    def __init__(self, scan: Scan, array: SensorArray, options: Options) -> None:
        self._scan, self._array, self._options = scan, array, options
        self.faults: list[ChannelFault] = []
        self.notes: list[str] = []
        self.hints: list[str] = []

    def prepare(self) -> Problem:
        """Set aside the channels that are plainly sick, measure the noise, and make sure of a signal."""
        unusable = unusable_channels(self._scan)
        if len(unusable) == len(self._array) and all(fault.reason == "dead" for fault in unusable):
            raise NoSolution(verdict.NO_SIGNAL)
        kept = self._set_aside(self._array, unusable)
        scan, array = self._scan.take_channels(kept), self._array.take(kept)
        covariance = noise_covariance(scan, array.coil_groups)
        problem = Problem(scan, array, covariance)
        problem = problem.take(self._set_aside(array, noisy_channels(array, covariance)))
        if not verdict.has_signal(problem.scan, problem.whitener):
            raise NoSolution(verdict.NO_SIGNAL)
        return problem

    def run(self) -> tuple[Fit, ChannelComparison]:
        problem = self.prepare()
        if problem.scan.reach.min() < verdict.FEWEST_CYCLES:
            raise NoSolution(
                f"The scan is too coarse: it needs at least {2 * verdict.FEWEST_CYCLES + 1} central samples "
                "along each axis."
            )
        fit, _ = self._fit_healthy_channels(problem, self._start(problem), COARSE)
        residual = verdict.Residual.of(fit)
        if residual.misfit > _HOPELESS_MISFIT:
            raise NoSolution(*residual.reasons())
        if plane := flat_plane(fit.problem.array):
            fit = self._choose_side(fit, *plane)
        return self._fit_healthy_channels(fit.problem, fit.geometry, SHARP if self._options.sphere_radius else FINE)

    def _set_aside(self, array: SensorArray, faults: list[ChannelFault]) -> np.ndarray:
        """Record the faults, and return the indices of the other channels."""
        self.faults += faults
        total, bad = len(self._array), [fault.channel for fault in self.faults]
        if len(bad) > verdict.MOST_BAD_CHANNELS * total:
            raise NoSolution(
                f"Too many channels are bad: {len(bad)} of {total} ({name_some(bad)}); at most "
                f"{verdict.MOST_BAD_CHANNELS:.0%} may be. Check the cabling, the channel names and the array."
            )
        if total - len(bad) < verdict.FEWEST_CHANNELS:
            raise NoSolution(f"A calibration needs at least {verdict.FEWEST_CHANNELS} working channels.")
        return np.flatnonzero([name not in bad for name in array.names])

    def _start(self, problem: Problem) -> Geometry:
        """Found with one kind of coil, because the kinds may be recorded in different units."""
        groups = problem.array.coil_groups
        main = max(groups, key=lambda group: len(group) * (1 + 2 * ("magnet" in problem.array.sensors[group[0]].coil)))
        subset = problem.take(main) if len(main) >= 30 else problem
        guess = first_guess(subset)
        if guess is None:
            raise NoSolution(
                "No object could be located. Either the signal is too weak, or the array and the channel "
                "names are not this scanner's."
            )
        mapping, b0 = guess
        if self._options.b0 is not None:
            given = np.array(self._options.b0) / np.linalg.norm(self._options.b0)
            if b0 @ given < np.cos(np.radians(15)) and not flat_plane(problem.array):
                self.hints.append(
                    f"The data suggest B0 along {', '.join(f'{x:.2f}' for x in b0)}, not the given direction. "
                    "Leave the direction out to have it fitted."
                )
            b0 = given
        geometry = Geometry(mapping, precession_frame(b0), np.ones(len(subset.array), complex))
        if len(subset.array) == len(problem.array):
            return geometry
        fit = self._converged(subset, geometry, COARSE)
        return replace(fit.geometry, gains=self._units_of_coil_kinds(fit, problem, main))

    def _units_of_coil_kinds(self, fit: Fit, problem: Problem, main: np.ndarray) -> np.ndarray:
        predicted = fit.model.predict(fit.slices, fit.solved_at, problem.array).astype(complex)
        overlaps = np.sum(predicted.conj() * fit.model.measured(problem.scan), axis=(0, 2))
        ratios = overlaps / np.sum(np.abs(predicted) ** 2, axis=(0, 2))
        gains = np.ones(len(problem.array), complex)
        for group in problem.array.coil_groups:
            ratio = np.median(ratios[group].real) / np.median(ratios[main].real)
            # This estimate is rough; the fit of the gains finds smaller differences by itself.
            if not 0.6 < ratio < 1.5:
                gains[group] = ratio
                coil = problem.array.sensors[group[0]].coil
                self.notes.append(f"The {coil} channels are recorded at about {ratio:.2g} times the others' scale.")
        return gains

    def _converged(self, problem: Problem, geometry: Geometry, detail: Detail) -> Fit:
        fit = Fit(problem, geometry, detail, fit_b0=self._options.b0 is None)
        if detail is COARSE:
            fit.converge()
        else:
            fit.extend("auto" if self._options.method == "published" else self._options.model)
        return fit

    def _fit_healthy_channels(
        self, problem: Problem, geometry: Geometry, detail: Detail
    ) -> tuple[Fit, ChannelComparison]:
        gain_limit, shape_limit = (0.5, 0.5) if detail is COARSE else (0.3, 0.15)
        while True:
            fit = self._converged(problem, geometry, detail)
            # With B0 plainly wrong every channel looks sick, and naming them would mislead.
            if self.hints and (residual := verdict.Residual.of(fit)).misfit > _HOPELESS_MISFIT:
                raise NoSolution(*residual.reasons())
            comparison = ChannelComparison(fit)
            faults = comparison.faults(gain_limit, shape_limit)
            if not faults:
                return fit, comparison
            kept = self._set_aside(problem.array, faults)
            mapping = fit.geometry.mapping.as_model("affine", fit.model.body_voxels)
            problem, geometry = problem.take(kept), Geometry(mapping, fit.geometry.frame, geometry.gains[kept])

    def _choose_side(self, fit: Fit, point: np.ndarray, normal: np.ndarray) -> Fit:
        """A flat array sees an object and its mirror image alike, unless B0 is known and oblique."""
        reflection = np.eye(3) - 2 * np.outer(normal, normal)
        coefficients = reflection @ fit.geometry.mapping.coefficients
        coefficients[:, 0] += 2 * (point @ normal) * normal
        # B0 is an axial vector, so a mirror also reverses it.
        frame = fit.geometry.frame if self._options.b0 else precession_frame(-reflection @ fit.geometry.frame[2])
        mirrored = self._converged(
            fit.problem, Geometry(PolynomialMapping("affine", coefficients), frame, fit.geometry.gains), COARSE
        )
        energies = [fit.residual_energy(), mirrored.residual_energy()]
        if abs(energies[0] - energies[1]) < _MIRROR_CHI_SQUARE + 0.2 * min(energies):
            raise NoSolution(
                "The array is flat, and the object's mirror image on its other side fits as well. "
                "Add sensors out of the plane, or give a B0 direction that is oblique to it."
            )
        return fit if energies[0] < energies[1] else mirrored
