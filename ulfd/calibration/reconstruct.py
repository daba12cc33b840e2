"""Images in the array frame."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.channels import unusable_channels
from ulfd.calibration.fit.problem import Geometry, Problem
from ulfd.calibration.result import Calibration
from ulfd.calibration.verdict import millimetres
from ulfd.errors import InputError
from ulfd.imaging.combine import Window, combine_channels, sum_of_squares
from ulfd.imaging.fourier import voxel_grid
from ulfd.imaging.noise import noise_covariance
from ulfd.imaging.resample import Volume, resample_orthogonal
from ulfd.imaging.scan import Scan
from ulfd.sensors.profiles import precession_frame, profiles


def check_sequence(calibration: Calibration, scan: Scan, source: str) -> None:
    """A calibration holds only for the matrix and field of view that it was made with."""
    sizes = (calibration.nominal_voxel_size, scan.voxel_size)
    if scan.matrix == calibration.matrix and (not (sizes[0] and sizes[1]) or np.allclose(sizes[0], sizes[1], 1e-4, 0)):
        return
    made, given = (
        "×".join(map(str, matrix)) + (f" voxels of {millimetres(size)}" if size else " voxels")
        for matrix, size in zip((calibration.matrix, scan.matrix), sizes, strict=True)
    )
    raise InputError(f"{source} has {given}, but the calibration is for {made}. Calibrate with this sequence.")


def magnetisation(problem: Problem, geometry: Geometry, window: Window = "hann") -> np.ndarray:
    """The complex image on the scan's own matrix."""
    points = geometry.mapping.to_array(voxel_grid(problem.scan.matrix).reshape(-1, 3))
    gains = geometry.gains.astype(np.complex64)[:, None]

    def profiles_at(voxels: slice) -> np.ndarray:
        return gains * profiles(problem.array, np.nan_to_num(points[voxels], nan=1.0), geometry.frame)

    return combine_channels(problem.scan, profiles_at, problem.whitener, window)


def calibrated_image(
    scan: Scan,
    calibration: Calibration,
    window: Window = "hann",
    orthogonal: bool = False,
    leave_out: tuple[str, ...] = (),
    source: str = "the scan",
) -> Volume:
    """The magnitude image. A distorted one is always resampled, so that its affine is exact."""
    solution = calibration.trusted()
    check_sequence(calibration, scan, source)
    faults = [*calibration.channel_faults, *unusable_channels(scan)]
    used, array = calibration.array.without([*leave_out, *(f.channel for f in faults)]).match(scan.channels, source)
    scan = scan.take_channels(used)
    covariance = noise_covariance(scan, array.coil_groups)
    mapping = solution.mapping
    gains = np.array([solution.gains.get(name, 1) for name in array.names])
    geometry = Geometry(mapping, precession_frame(solution.b0_direction), gains)
    image = np.abs(magnetisation(Problem(scan, array, covariance), geometry, window))
    # Dividing by the voxel's volume gives a density, which distortion does not brighten or dim.
    volumes = np.abs(np.linalg.det(mapping.jacobian(voxel_grid(scan.matrix).reshape(-1, 3))))
    image = np.nan_to_num(image / volumes.reshape(scan.matrix) / np.sqrt(image.size) * scan.unit).astype(np.float32)
    if orthogonal or mapping.model != "affine":
        return resample_orthogonal(image, mapping.to_array, mapping.to_voxel, mapping.voxel_size(scan.centre).min())
    return Volume(image, np.vstack([np.roll(mapping.coefficients, -1, axis=1), [0, 0, 0, 1]]))


def uncalibrated_image(scan: Scan, window: Window = "hann") -> Volume:
    """Sum of squares on nominal voxels, with the centre of the field of view at the origin."""
    sides = np.array(scan.voxel_size or (1e-3, 1e-3, 1e-3))
    affine = np.diag([*sides, 1.0])
    affine[:3, 3] = -sides * scan.centre
    finite = replace(scan, lines=np.nan_to_num(scan.lines, posinf=0, neginf=0))
    return Volume((sum_of_squares(finite, window) * scan.unit).astype(np.float32), affine)
