"""From a scan to a calibration, with its predicted error and the verdict on whether it may be used."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage, special
from threadpoolctl import threadpool_limits

from ulfd.calibration import verdict
from ulfd.calibration.causes import ranked_causes
from ulfd.calibration.channels import ChannelComparison
from ulfd.calibration.first_guess import Guess
from ulfd.calibration.options import Options
from ulfd.calibration.result import Calibration, Solution
from ulfd.calibration.screening import Screening
from ulfd.calibration.sphere_edge import constrain_to_sphere, measure_edge
from ulfd.calibration.stages import Stages
from ulfd.calibration.uncertainty import ErrorBudget, checked_region, error_bound, flux_draws, mapping_covariance
from ulfd.errors import InputError
from ulfd.fit.effects.catalogue import Kinds
from ulfd.fit.effects.distortion import Distortion
from ulfd.fit.problem import Inconsistent, NoSolution
from ulfd.fit.result import Fit
from ulfd.model.combination import matched_image
from ulfd.model.scanner import Scanner
from ulfd.sensors.array import SensorArray
from ulfd.signal.fourier import voxel_grid
from ulfd.signal.scan import Scan

_NOT_A_SPHERE = 0.05
# In metres. Even if so small a bulge were the mapping's own error, it would lie well within the usual tolerance.
_HARMLESS_BULGE = 0.25e-3


@dataclass
class _Conclusion:
    """The answer while its parts are still being added. `covariance` is that of the fit's values."""

    scanner: Scanner
    covariance: np.ndarray
    region: np.ndarray
    offsets: np.ndarray | float = 0.0
    reasons: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def calibrate(
    scan: Scan,
    array: SensorArray,
    options: Options,
    source: str = "the scan",
    guess: Guess | None = None,
    expected: Kinds = (),
) -> Calibration:
    """Calibrate on a scan that was taken with this array. Messages refer to the scan as `source`.

    Give the scan shot by shot if you can, because interference is taken out best before repeats are averaged.

    Data that cannot be trusted give a rejected calibration. Only a wrong request raises an error. The fit starts from
    `guess` if one is given, and otherwise finds its own. It considers the `expected` effects even without a hint.
    """
    if conflict := options.conflict():
        raise InputError(conflict)
    if min(scan.matrix) == 1:
        raise InputError(f"{source} is two-dimensional. A calibration needs a three-dimensional scan.")
    if options.method == "published" and not scan.is_complete:
        raise InputError(f"{source} lacks lines that the published method needs. Use method likelihood.")
    screening = Screening(scan, array, source)
    stages = Stages(screening, options, expected, guess)
    solution, is_inconsistent = None, False
    notes: list[str] = []
    try:
        # The slices already keep every core busy; threads inside BLAS would fight them.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            solution, reasons, notes = conclude(*stages.run(), options)
        is_inconsistent = verdict.is_inconsistent(solution.misfit, solution.residual_to_noise)
    except NoSolution as failure:
        reasons, is_inconsistent = list(failure.args), isinstance(failure, Inconsistent)
    except InputError:
        raise
    # A singular matrix gives one, and so do the NaNs of a fit that has diverged.
    except ValueError:
        reasons = ["The data do not determine the mapping. Check the array, the channel names and the phantom."]
    # A spoiled acquisition explains a bad fit, but an empty helmet explains weak navigators.
    reasons = [*scan.warnings, *reasons] if solution or is_inconsistent else [*reasons, *scan.warnings]
    room = screening.room()
    if reasons and room and room.is_costly:
        # Under such interference a failed fit proves nothing against a channel.
        reasons = [room.complaint, *screening.withdraw_fitted_faults(reasons)]
    return replace(
        without_fit(scan, array, options),
        room=room,
        solution=solution,
        reasons=tuple(stages.hints + reasons if reasons else ()),
        notes=tuple(stages.notes + notes),
        channel_faults=tuple(screening.faults),
        is_inconsistent=is_inconsistent,
    )


def without_fit(scan: Scan, array: SensorArray, options: Options) -> Calibration:
    """A rejected calibration whose reasons are the scan's own warnings. It saves fitting data known to be spoiled."""
    return Calibration(
        array=array,
        matrix=scan.matrix,
        nominal_voxel_size=scan.voxel_size,
        method=options.method,
        tolerance=options.tolerance,
        shots=int(scan.averages.sum()),
        solution=None,
        reasons=scan.warnings,
        sequence=scan.sequence,
        is_inconsistent=True,
    )


def conclude(fit: Fit, comparison: ChannelComparison, options: Options) -> tuple[Solution, list[str], list[str]]:
    """Judge a finished fit. It returns the solution, the reasons to reject it if there are any, and notes."""
    encoding, names = fit.encoding, fit.problem.array.names
    residual, region = verdict.Residual.of(fit), checked_region(fit.model, encoding.mapping)
    budget, causes = ErrorBudget.of(fit, residual, region), ranked_causes(fit, residual)
    conclusion = _Conclusion(encoding.scanner, budget.total, region)
    uncorrected = [cause.sentence for cause in causes if not cause.corrected]
    conclusion.reasons += residual.reasons(bool(uncorrected))
    conclusion.reasons += verdict.implausible_geometry(conclusion.scanner.mapping, fit.problem.scan, region)
    if not fit.converged:
        conclusion.reasons.append("The fit did not converge. The signal may be too weak.")
    if options.model == "auto":
        conclusion.notes.append(_model_note(fit))
    if fit.problem.is_folded and (options.sphere_radius or options.method == "published"):
        conclusion.reasons.append(
            "The images fold, because the scan lacks lines or the object overhangs the field of view. Use method "
            "likelihood, without a sphere radius."
        )
    if not conclusion.reasons and options.sphere_radius:
        _use_sphere(conclusion, fit, options.sphere_radius)
    if not conclusion.reasons and options.method == "published":
        _use_published(conclusion, fit, options)

    tangents = fit.tangents(region)
    unfitted = sum(evidence.shift for effect, evidence in fit.unfitted.items() if evidence.shift > effect.least_shift)
    of_flux = flux_draws(fit, region, with_hidden=not options.is_check)
    bound = error_bound(tangents, conclusion.covariance, conclusion.offsets + of_flux) + unfitted
    if not np.isfinite(bound):
        raise NoSolution(*conclusion.reasons, "The fit diverged.")
    if bound > options.tolerance and not conclusion.reasons:
        summary = f"The predicted error, {bound * 1e3:.2f} mm, is over the tolerance of {options.tolerance * 1e3:g} mm."
        if unfitted > bound / 2:
            remedy = "" if uncorrected else verdict.NO_KNOWN_FLAW
        else:
            remedy = _remedy(budget, tangents, residual, options.tolerance)
        conclusion.reasons.append(f"{summary} {remedy}".strip())
    if conclusion.reasons:
        conclusion.reasons += [cause.sentence for cause in causes if cause.is_excessive]
    else:
        conclusion.notes += uncorrected
    covariance = mapping_covariance(fit, conclusion.covariance, conclusion.scanner.mapping, region)
    solution = Solution(
        scanner=conclusion.scanner,
        covariance=covariance * (bound / error_bound(conclusion.scanner.mapping.tangents(region), covariance)) ** 2,
        b0_fitted=options.b0 is None,
        region=region,
        predicted_error=bound,
        misfit=residual.misfit,
        residual_to_noise=residual.to_noise,
        snr=verdict.paper_snr(fit),
        channel_residuals=dict(zip(names, map(float, comparison.residual_levels()), strict=True)),
        preview=_preview(fit),
        findings=tuple(fit.findings()),
        causes=tuple(causes),
    )
    return solution, conclusion.reasons, conclusion.notes


def _remedy(budget: ErrorBudget, tangents: np.ndarray, residual: verdict.Residual, tolerance: float) -> str:
    noise, misfit, rest = (
        error_bound(tangents, part) for part in (budget.noise, budget.misfit, budget.priors + budget.unseen)
    )
    if misfit > max(noise, rest):
        return f"The sensor model misses {residual.misfit:.1%} of the signal. {verdict.NO_KNOWN_FLAW}"
    if (unseen := error_bound(tangents, budget.unseen)) > tolerance:
        return f"No fit of this scan can check {unseen * 1e3:.2f} mm of that; see the array's `uncertainty`."
    if noise > rest:
        return "More signal or more shots would lower it."
    return (
        "Much of it is what the data leave open about the helmet and the scanner. More shots would lower it a little."
    )


def _preview(fit: Fit) -> np.ndarray:
    image = np.abs(fit.slices.magnetisation(fit.model.band(margin=1, flat=0.2)))
    image = image[fit.model.grid.in_view] / np.quantile(image[fit.model.body], 0.99)
    return np.round(255 * np.nan_to_num(np.clip(image, 0, 1))).astype(np.uint8)


def _model_note(fit: Fit) -> str:
    mapping = fit.encoding.mapping
    if mapping.model == "physical":
        found = "concomitant fields" if fit.encoding.fields.concomitance else "harmonics in the fields"
        return f"The mapping is the scanner's physical one, because the data show {found}."
    evidence = fit.evidence(Distortion)
    test = f"χ² = {evidence.chi_square:.0f} on {evidence.freedom} degrees of freedom"
    if mapping.model != "affine":
        return f"The mapping has distortion terms: they are significant ({test}), but no concomitant fields show."
    return f"The mapping is affine: no concomitant fields show, and no distortion that matters ({test})."


def _use_sphere(conclusion: _Conclusion, fit: Fit, radius: float) -> None:
    voxel_volume = abs(np.linalg.det(conclusion.scanner.mapping.jacobian(fit.problem.scan.centre[None] * 1.0)[0]))
    seen = float(np.cbrt(fit.model.body_share * np.prod(fit.problem.scan.matrix) * voxel_volume * 3 / 4 / np.pi))
    if abs(seen / radius - 1) < 0.2:
        edge = measure_edge(fit, radius)
        if edge.misfit > _NOT_A_SPHERE:
            conclusion.reasons.append("The object is not a smoothly filled sphere. Calibrate without a sphere radius.")
            return
        seen = edge.seen_radius
        scanner, covariance, chi_square = constrain_to_sphere(edge, fit, conclusion.covariance)
        if special.chdtrc(6, chi_square) > 1e-4 or np.abs(edge.bulge).max() < Distortion.least_shift:
            conclusion.scanner, conclusion.covariance = scanner, covariance
            conclusion.notes.append(
                f"The sphere's edge was used for scale and shear; the sensors give it {seen * 1e3:.2f} mm."
            )
            return
        if abs(seen - radius) < Distortion.least_shift:
            _out_of_round(conclusion, float(np.abs(edge.bulge).max()))
            return
    conclusion.reasons.append(
        f"The data contradict a sphere of radius {radius * 1e3:g} mm: the object's mean radius is {seen * 1e3:.1f} mm. "
        "Give the inner radius of a round phantom, or leave the radius out."
    )


def _out_of_round(conclusion: _Conclusion, departure: float) -> None:
    """The edge has the right mean radius, but another shape. It then says nothing of the shear."""
    found = f"The phantom has the given mean radius, but its edge seems {departure * 1e3:.2f} mm out of round"
    if departure < _HARMLESS_BULGE:
        conclusion.notes.append(f"{found}, so the edge was not used for the mapping.")
    else:
        conclusion.reasons.append(f"{found}. Use a rounder phantom, or leave the radius out.")


def _use_published(conclusion: _Conclusion, fit: Fit, options: Options) -> None:
    """Replace the mapping by the paper's. That method has no error estimate, so this fit is its yardstick."""
    from ulfd.calibration import published

    problem, model = fit.problem, fit.model
    matrix = problem.scan.matrix
    on_model_grid = (voxel_grid(matrix) - problem.scan.centre) / matrix * model.shape + np.array(model.shape) // 2
    body = ndimage.map_coordinates(model.body * 1.0, np.moveaxis(on_model_grid, -1, 0), order=1) > 0.5
    image = np.abs(matched_image(fit.encoding, problem.scan, problem.noise.whitener))
    voxels = published.interior_voxels(published.find_phantom(image, body))
    if len(voxels) < 30:
        conclusion.reasons.append(
            "Too few voxels lie deep inside the phantom. Use smaller voxels, or method likelihood."
        )
        return
    # The paper's channels are all alike; this gives each kind of coil the same noise.
    scale = np.empty(len(problem.array))
    for group in problem.array.coil_groups:
        scale[group] = np.median(problem.noise.variances[group]) ** -0.5
    distorted = options.model == "quadratic" or (
        options.model == "auto" and conclusion.scanner.mapping.model != "affine"
    )
    result = published.fit_published(
        problem.array,
        voxels.astype(float),
        published.voxel_vectors(problem.scan, voxels) * scale[:, None],
        fit.encoding.scanner.frame,
        model="quadratic" if distorted else "affine",
        fit_b0=options.b0 is None,
        weights=scale * fit.encoding.scanner.gains,
    )
    conclusion.offsets = result.mapping.to_array(conclusion.region) - conclusion.scanner.mapping.to_array(
        conclusion.region
    )
    gap = np.linalg.norm(conclusion.offsets, axis=1).max()
    conclusion.scanner = replace(conclusion.scanner, mapping=result.mapping, frame=result.frame)
    rounds = f", after {result.rounds} rounds for uneven polarisation" if result.rounds else ""
    conclusion.notes.append(
        f"The published objective reached {result.objective:.4f} on {len(voxels)} voxels{rounds}. "
        f"Its mapping lies up to {gap * 1e3:.2f} mm from the likelihood estimate."
    )
