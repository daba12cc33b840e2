"""The nearest that each earlier version of calibration.json can come to a calibration.

Version 1, which ulfd 0.1 reads, has no physical mapping. Version 2, which 0.2 reads, has no stray fields and no delays.
"""

from dataclasses import replace

import numpy as np

from ulfd.calibration.result import Calibration, Solution
from ulfd.calibration.uncertainty import error_bound, filled_region
from ulfd.model.mapping import Mapping
from ulfd.model.physical import PhysicalMapping
from ulfd.model.polynomial import PolynomialMapping


def needed_version(calibration: Calibration) -> int:
    """The oldest version that holds the calibration exactly."""
    if calibration.solution is None:
        return 1
    if _has_delays(calibration):
        return 3
    scanner = calibration.solution.scanner
    return 1 if scanner.mapping.model != "physical" else 3 if scanner.fields.stray_fields else 2


def _has_delays(calibration: Calibration) -> bool:
    solution = calibration.solution
    return bool(calibration.array.delays.any() or (solution and solution.scanner.array.delays.any()))


def in_every_version(calibration: Calibration) -> list[Calibration]:
    """The calibration as each version can hold it, from version 1 to the exact one, which comes last.

    A simpler mapping has a larger predicted error, and is rejected if that misses the tolerance.
    """
    if calibration.solution is None:
        return [calibration]
    plain, exact = _without_delays(calibration, calibration.solution), calibration.solution.mapping
    forms = [plain, calibration]
    if isinstance(exact, PhysicalMapping):
        q = filled_region(calibration.solution.region)
        if exact.stray_fields:
            forms.insert(0, _approximated(plain, _without_stray_fields(exact, q), "stray fields", 3))
        quadratic = PolynomialMapping.through("inverse-quadratic", q, exact.to_array(q))
        forms.insert(0, _approximated(plain, quadratic, "the physical mapping", 2))
    # Of two forms with the same version, the later one is nearer to the truth.
    return list({needed_version(form): form for form in forms}.values())


def in_versions_that_hold_it(calibration: Calibration) -> list[Calibration]:
    """The same, from the oldest version whose mapping is still within the tolerance.

    Earlier releases make images from a stored calibration, which they would do wrongly without the channels' delays.
    """
    if needed_version(calibration) == 1 or _has_delays(calibration):
        return [calibration]
    forms = in_every_version(calibration)
    return forms[[form.accepted for form in forms].index(calibration.accepted) :]


def _without_delays(calibration: Calibration, solution: Solution) -> Calibration:
    """Delays do not bear on the coordinates, so a client that knows nothing of them may still have those."""
    stated, fitted = (
        array.with_electronics(array.gains, np.zeros(len(array)))
        for array in (calibration.array, solution.scanner.array)
    )
    solution = replace(solution, scanner=replace(solution.scanner, array=fitted))
    return replace(calibration, array=stated, solution=solution)


def _approximated(calibration: Calibration, mapping: Mapping, lacking: str, version: int) -> Calibration:
    """The calibration with a simpler mapping, for a client that cannot read what is `lacking` before this `version`."""
    assert calibration.solution
    solution, reasons = _with_mapping(calibration.solution, mapping), calibration.reasons
    if not reasons and solution.predicted_error > calibration.tolerance:
        reasons = (
            f"This scanner needs {lacking}, which this client is too old to read; the nearest that it can is up to "
            f"{solution.predicted_error * 1e3:.2f} mm off. Upgrade ulfd, or read the field version_{version}.",
        )
    return replace(calibration, solution=solution, reasons=reasons)


def _without_stray_fields(exact: PhysicalMapping, q: np.ndarray) -> PhysicalMapping:
    """The mapping whose pose and harmonics put the voxels q nearest to where the `exact` one does."""
    r = exact.to_array(q)
    q, r = (each[np.isfinite(r).all(axis=1)] for each in (q, r))

    def changed(values: np.ndarray) -> PhysicalMapping:
        axes = exact.voxel_axes @ (np.eye(3) + values[3:12].reshape(3, 3))
        harmonics = exact.harmonics + np.vstack([np.zeros_like(exact.harmonics[0]), values[12:].reshape(3, -1)])
        return replace(
            exact, isocentre=exact.isocentre + values[:3], voxel_axes=axes, harmonics=harmonics, stray_fields=()
        )

    def misses(values: np.ndarray) -> np.ndarray:
        return ((changed(values).to_voxel(r) - q) @ exact.voxel_axes.T).ravel() * 1e3

    # Importing this takes long, and most commands have no need of it.
    from scipy import optimize

    return changed(optimize.least_squares(misses, np.zeros(12 + exact.harmonics[1:].size), max_nfev=8).x)


def _with_mapping(solution: Solution, mapping: Mapping) -> Solution:
    """Its predicted error and covariance include the mapping's distance from the solution's own."""
    q, region, exact = filled_region(solution.region), solution.region, solution.mapping
    offsets = np.nan_to_num(mapping.to_array(region) - exact.to_array(region), nan=1.0)
    bound = max(error_bound(exact.tangents(region), solution.covariance, offsets), solution.predicted_error)
    own, theirs = (np.nan_to_num(m.tangents(q)).reshape(3 * len(q), -1) for m in (mapping, exact))
    transfer = np.linalg.lstsq(own, theirs, rcond=None)[0]
    covariance = transfer @ solution.covariance @ transfer.T
    covariance *= (bound / error_bound(np.nan_to_num(mapping.tangents(region)), covariance)) ** 2
    return replace(
        solution, scanner=replace(solution.scanner, mapping=mapping), covariance=covariance, predicted_error=bound
    )
