"""The last steps on a fit whose head has been tracked: its exact image, its later echoes, and its noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ulfd.calibration.transfer import has_eddy_field
from ulfd.model.encoding import Encoding
from ulfd.model.moving_head import MovingHead
from ulfd.model.scanner import ScanState
from ulfd.reconstruction.eddy_field import echo_field, offset_of
from ulfd.reconstruction.image_fit import DROPPED, EXACT, ROUGH, ImageFit
from ulfd.reconstruction.least_squares import least_squares
from ulfd.reconstruction.nuisance import per_line
from ulfd.reconstruction.output_grid import windowed
from ulfd.signal.combine import Window

# In voxels: the noise of one replica is averaged over this scale.
_NOISE_SCALE = 2.5


def settle(
    fit: ImageFit, still_lines: Callable[[], np.ndarray], fits_encoding_time: bool, tolerance: float = EXACT
) -> float:
    """Solve the fit's first echo, and give its misfit. `still_lines` gives its `motion_corrected` ones."""
    if not fit.is_surveyed:
        fit.survey(still_lines(), fits_encoding_time)
    fit.solve(tolerance)
    if len(spoiled := fit.spoiled_lines(predicted := fit.predicted)):
        # The image must first forget them, and then the survey.
        fit.trust[spoiled] = DROPPED
        fit.solve(tolerance / 3)
        fit.survey(fit.motion_corrected(), fits_encoding_time)
        fit.solve(tolerance / 3)
        predicted = fit.predicted
    misfit = fit.misfit(predicted)
    factors, before = 1 + fit.nuisance(predicted).values(fit.data - predicted)[0], fit.state.line_factors
    fit.state = replace(fit.state, line_factors=factors * (1 if before is None else before))
    return misfit


def windowed_echoes(fit: ImageFit, window: Window) -> np.ndarray:
    """The complex images (echoes, ...) of a settled fit's train, under the window."""
    return np.array([windowed(fit.image, fit.model, window), *_later_echoes(fit, window)])


def _later_echoes(fit: ImageFit, window: Window) -> Iterator[np.ndarray]:
    """The windowed image of each later echo. An eddy field shifts each one less than the one before.

    The train then ends at the first echo that is too weak to show its shift, as it would only blur the image.
    """

    def image_of(lines: np.ndarray, own: Encoding | None = None) -> np.ndarray:
        data = fit.model.data(lines, fit.state, own)
        share = np.sum(per_line(fit.data, data)) / np.sum(per_line(fit.data, fit.data))
        return windowed(fit.image_of(data, EXACT, np.complex64(share) * fit.image), fit.model, window)

    encoding = fit.model.encoding
    if fit.scan.later is None or not has_eddy_field(encoding.scanner):
        yield from map(image_of, fit.scan.echoes[1:])
        return
    first = last = echo_field(fit.problem, encoding, offset_of(encoding))
    for lines in fit.scan.later:
        last = last and echo_field(replace(fit.problem, scan=replace(fit.scan, lines=lines)), encoding, last.offset)
        if not (first and last):
            return
        yield last.aligned(image_of(lines, last.relative_to(first, encoding)), fit.model.domain, first)


def noise_image(fit: ImageFit) -> np.ndarray:
    """The complex image that the fit makes of pure noise, which is as strong as that of its own lines."""
    problem = fit.problem
    deviations = np.sqrt((1 - problem.averaged().floor_share) * problem.noise.line_variances(fit.scan) / 2)
    pairs = np.random.default_rng(0).standard_normal((*fit.data.shape, 2), np.float32)
    data = pairs.view(np.complex64)[..., 0] * deviations.astype(np.float32)[:, None]
    # Neither the head's movement nor the concomitant phases change the noise by more than one replica can show.
    still = MovingHead(fit.model.linear(), ScanState(), np.ones(len(deviations), bool))
    return least_squares(still, data, fit.weighted, fit.preconditioner, ROUGH).image


def noise_of(fit: ImageFit, noise: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation of each voxel of one echo's image, from its `noise_image`; and that image's real part."""
    model, domain = fit.model, fit.model.domain
    replica = windowed(noise, model, window)
    # The sensitivity is known exactly, so only what the unfolding and the prior add to it is averaged.
    expected = np.zeros(domain.shape)
    expected[model.index] = 1 / (fit.weights.sum() * model.sensitivity + 1)
    expected = ndimage.gaussian_filter(expected, 0.7)
    ratio = np.divide(np.abs(replica) ** 2, expected, out=np.zeros(domain.shape), where=domain.inside)
    ratio, weight = (ndimage.gaussian_filter(each, _NOISE_SCALE) for each in (ratio, domain.inside * 1.0))
    return np.sqrt(expected * ratio / (weight + 1e-9) / 2), replica.real
