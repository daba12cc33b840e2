"""Taking noise out of an image without blurring its edges.

The prior is that the image is *sparse* in small blocks. Each block of 3 × 3 × 3 voxels is a sum of 27 cosine patterns.
Within a tissue it needs only the flat one, and at an edge a few more, while noise is spread over them all. So a pattern
that is weak beside its own noise is turned down, and a strong one is left as it is. That is done for the block around
every voxel, and each voxel takes the weighted mean of the blocks that hold it.

Nothing has to be tuned to a scan. The noise map gives the noise's size at each place, and an image of pure noise gives
its size in each pattern, whatever the window and the missing lines have done to it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

_BLOCK = 3
_COSINES = fft.dct(np.eye(_BLOCK), axis=0, norm="ortho").astype(np.float32)
# A first estimate keeps the patterns that are over this many times their noise. Noise alone passes in 0.7 % of them.
_THRESHOLD = 2.7
# The second is a Wiener filter that takes the first for the truth. That has lost all weak detail, so the noise's
# variance is counted at this share.
_NOISE_SHARE = 0.5
# This share of the linear image is kept in the result. A lesion that barely stands out of the noise then keeps two
# thirds of its contrast, where it would keep under half. It was chosen so on the simulated adult at SNR 3.
_KEPT = 0.4
# The window's blur is half undone beforehand, which gathers a small feature into fewer blocks. Frequencies at which the
# noise has less than this share of its highest power are raised no further.
_FAINTEST_POWER = 1e-4
# In voxels: the image is mirrored this far beyond its faces, so that opposite faces do not meet in the transforms.
_MARGIN = 4


def denoised(image: np.ndarray, noise: np.ndarray, pure_noise: np.ndarray) -> np.ndarray:
    """The real `image` (X, Y, Z) with less noise. `noise` is the standard deviation of each of its voxels.

    `pure_noise` is noise alone, as the same reconstruction gives it, divided by that deviation.
    """
    if not (unit := float(noise.max())) > 0:
        return image
    values, deviations, pure = (
        np.pad(each.astype(np.float32), _MARGIN, "symmetric") for each in (image / unit, noise / unit, pure_noise)
    )
    blur, is_measured = _half_blur(pure), deviations > 0
    values, pure = _filtered(values, 1 / blur), _filtered(pure, 1 / blur)
    levels = np.array([np.sqrt(np.mean(pattern[is_measured] ** 2)) for pattern in _patterns(pure)])
    first = _shrunk(values, deviations, levels, None)
    result = _filtered(_shrunk(values, deviations, levels, first), blur)[(slice(_MARGIN, -_MARGIN),) * 3] * unit
    return np.asarray(_KEPT * image + (1 - _KEPT) * result, np.float32)


def _half_blur(pure_noise: np.ndarray) -> np.ndarray:
    """The square root of the filter that would make white noise into this, at the frequencies of the image's FFT."""
    power, spectrum = np.abs(fft.fftn(pure_noise)) ** 2, np.ones(())
    for others in (1, 2), (0, 2), (0, 1):
        along = ndimage.gaussian_filter1d(power.mean(axis=others), 1, mode="wrap") + 1e-30
        spectrum = np.multiply.outer(spectrum, along / along.max())
    return np.asarray((spectrum + _FAINTEST_POWER) ** 0.25, np.float32)


def _filtered(image: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.asarray(fft.ifftn(fft.fftn(image) * factors).real)


def _patterns(image: np.ndarray, axis: int = 0) -> Iterator[np.ndarray]:
    """How much of each cosine pattern in turn the block around each voxel holds. The flat pattern is first."""
    for cosine in _COSINES:
        part = ndimage.correlate1d(image, cosine, axis, mode="wrap")
        yield from [part] if axis == 2 else _patterns(part, axis + 1)


def _shrunk(image: np.ndarray, noise: np.ndarray, levels: np.ndarray, first: np.ndarray | None) -> np.ndarray:
    """The image with its weak patterns turned down: by a threshold, or given a `first` estimate, by a Wiener filter.

    A pattern's noise is the `noise` at its place times its entry in `levels`.
    """

    def gains() -> Iterator[np.ndarray]:
        for index, (pattern, level) in enumerate(
            zip(_patterns(image if first is None else first), levels, strict=True)
        ):
            power, variance = pattern**2, (level * noise) ** 2
            if index == 0:
                yield np.ones_like(power)
            elif first is None:
                yield (power > _THRESHOLD**2 * variance).astype(np.float32)
            else:
                yield power / (power + np.float32(_NOISE_SHARE) * variance + np.float32(1e-30))

    # A block counts for more, the less noise it lets through.
    weights = 1 / sum((gain * level) ** 2 for gain, level in zip(gains(), levels + 1e-9, strict=True))
    total = np.zeros_like(image)
    for orders, pattern, gain in zip(np.ndindex((_BLOCK,) * 3), _patterns(image), gains(), strict=True):
        part = pattern * gain * weights
        for axis, order in enumerate(orders):
            part = ndimage.convolve1d(part, _COSINES[order], axis, mode="wrap")
        total += part
    return np.asarray(total / ndimage.convolve(weights, np.ones((_BLOCK,) * 3), mode="wrap"))
