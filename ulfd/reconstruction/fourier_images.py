"""Images that need only a Fourier transform: one for a scan with no calibration, and one to compare others with."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ulfd.calibration.channels import unusable_channels
from ulfd.calibration.result import Calibration
from ulfd.model.combination import matched_image, voxel_positions
from ulfd.reconstruction.images import Images
from ulfd.reconstruction.problem import subject_problem
from ulfd.signal.combine import Window, kspace_window, sum_of_squares
from ulfd.signal.fourier import to_image
from ulfd.signal.room.cleaning import without_interference
from ulfd.signal.scan import Scan
from ulfd.volumes import Volume, orthogonal_grid

# The voxels beyond this quantile lie next to the coils. The head's middle has about the second share of their value.
_BRIGHT, _TYPICAL = 0.99, 0.2
# The least noise that is assumed, as a share of the largest sample.
_LEAST_NOISE = 1e-6
_CHANNELS_AT_ONCE = 16


def uncalibrated_image(slices: Sequence[Scan], window: Window = "hann") -> Volume:
    """The sum-of-squares image on the nominal voxels, with the centre of the field of view at the origin.

    `slices` holds the scans of a file's two-dimensional slices, or else its one three-dimensional scan.
    Of several preparations, it shows the main one.
    """
    main = slices[len(slices) // 2].main_preparation
    data = np.concatenate([_of_all_echoes(scan.of_preparation(main), window) * scan.unit for scan in slices], axis=2)
    sides = np.array(slices[0].voxel_size or (1e-3, 1e-3, 1e-3))
    affine = np.diag([*sides, 1.0])
    affine[:3, 3] = -sides * (np.array(data.shape) // 2)
    return Volume(data.astype(np.float32), affine)


def uncalibrated_preparations(slices: Sequence[Scan], image: Volume, window: Window = "hann") -> Images | None:
    """The images of a scan's preparations, on the voxels of its `uncalibrated_image`. It is None if it has only one.

    They come from the first echo, and nothing is corrected in them but the room's interference.
    """
    middle = slices[len(slices) // 2]
    if middle.sets is None:
        return None
    images, deviations = np.concatenate([_by_preparation(scan, window) for scan in slices], axis=-1)
    numbers, main = middle.preparation_numbers, middle.main_preparation
    # The images are in units of the noise. They are put on the scale of the sum of squares, where that is bright.
    bright = image.data >= np.quantile(image.data, _BRIGHT)
    scale = image.data[bright].sum(dtype=float) / (images[numbers.index(main)][bright].sum() + 1e-30)
    prepared, noise = (dict(zip(numbers, each * scale, strict=True)) for each in (images, deviations))
    typical = _TYPICAL * float(np.median(image.data[bright]))
    return Images(Volume(prepared[main], image.affine), main, prepared, noise, typical, middle.sequence)


def _by_preparation(scan: Scan, window: Window) -> np.ndarray:
    """The image of each preparation and its standard deviation (2, P, X, Y, Z), in units of one shot's noise.

    A sum of squares would put the noise's own power under a weak image, and lengthen its decay. But a voxel reaches the
    channels in one pattern under every preparation. So its values are the best fit of one pattern to them all.
    """
    sick = {fault.channel for fault in unusable_channels(scan)}
    working = [index for index, name in enumerate(scan.channels) if name not in sick]
    if not working:
        return np.zeros((2, len(scan.preparation_numbers), *scan.matrix))
    scan, noise, _ = without_interference(replace(scan.take_channels(working), later=None))
    # A scan with no noise at all must still be whitened.
    floor = np.eye(len(working)) * (_LEAST_NOISE * np.abs(scan.lines).max()) ** 2
    whitened = replace(scan, lines=replace(noise, covariance=noise.covariance + floor).whitener(scan.lines))
    parts = [whitened.of_preparation(number).averaged() for number in scan.preparation_numbers]
    weights = kspace_window(scan.main(), window)
    levels = np.sqrt(
        [
            np.mean((weights**2).mean(axis=0)[tuple(part.steps.T)] / part.averages) * len(part.steps) / weights[0].size
            for part in parts
        ]
    )
    products = np.zeros((*scan.matrix, len(parts), len(parts)), np.complex64)
    for first in range(0, len(working), _CHANNELS_AT_ONCE):
        some = slice(first, first + _CHANNELS_AT_ONCE)
        images = np.array([to_image(part.kspace(channels=some) * weights) for part in parts])
        by_voxel = np.moveaxis(images, (0, 1), (-2, -1)) / levels.astype(np.float32)[:, None]
        products += by_voxel @ by_voxel.conj().swapaxes(-1, -2)
    powers, shares = np.linalg.eigh(products)
    signal = np.maximum(powers[..., -1] - len(working), 0)
    values = np.abs(shares[..., -1]) * np.sqrt(signal)[..., None]
    # The pattern has noise of its own, which counts where the signal is no stronger than all the channels' noise.
    deviations = np.sqrt((1 + len(working) / (signal + 1)) / 2)[..., None] * np.ones(len(parts))
    return np.moveaxis(np.array([values, deviations]) * levels, -1, 1)


def _of_all_echoes(scan: Scan, window: Window) -> np.ndarray:
    """Each is weighted by its strength, on the scale of the first."""
    finite = (replace(scan, lines=np.nan_to_num(lines, posinf=0, neginf=0)).averaged() for lines in scan.echoes)
    images = np.array([sum_of_squares(echo, window) for echo in finite])
    weights = np.tensordot(images, images[0], 3) + np.finfo(float).tiny
    weights /= weights[0]
    return np.tensordot(weights / (weights @ weights), images, 1)


def plain_image(scan: Scan, calibration: Calibration) -> Volume:
    """What a Fourier transform and a warp alone make of a scan, to be shown beside the real reconstruction.

    Missing lines are zero, and the channels are combined by their profiles. The scale is arbitrary.
    """
    problem, encoding = subject_problem(scan, calibration, (), {}, "the scan")
    problem = problem.averaged()
    positions = voxel_positions(encoding)
    volumes = np.abs(np.linalg.det(np.stack(np.gradient(positions, axis=(0, 1, 2)), axis=-1)))
    image = np.nan_to_num(
        np.abs(matched_image(encoding, problem.scan, problem.noise.whitener)) * np.nanmedian(volumes) / volumes
    )
    step = encoding.mapping.voxel_size(scan.centre).min()
    points, affine = orthogonal_grid(positions[np.isfinite(positions).all(axis=-1)], step)
    voxels = np.nan_to_num(encoding.mapping.to_voxel(points.reshape(-1, 3)), nan=-9)
    return Volume(np.maximum(ndimage.map_coordinates(image, voxels.T, np.float32), 0).reshape(points.shape[:3]), affine)
