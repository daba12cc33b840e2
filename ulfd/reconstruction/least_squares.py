"""The image that explains the data best, by preconditioned conjugate gradients.

The data are whitened, so the weight of the prior follows from the measured noise. The prior is on the differences
between neighbouring voxels, which leaves the coarse image unbiased. It is so wide that it acts only where the coils
hardly see.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage
from scipy.linalg import blas

from ulfd.model.image_encoding import ImageEncoding
from ulfd.model.moving_head import MovingHead
from ulfd.parallel import thread_map
from ulfd.reconstruction.domain import Domain
from ulfd.triangular import factor_with_ridge, lower_gram

# In metres: the least spacing of the coarse points. On the simulated adult, two thirds of it saves each solve at most
# one step, and takes as long to prepare as five steps do.
_SPACING = 0.011
# The coarse matrix is only an approximation, so it may claim no combination to be weaker than this.
_RIDGE = 0.02


class Preconditioner:
    """A rough inverse of the normal matrix, for lines of these `weights` (L,) and a prior of this diagonal.

    Unfolding is hardest for the coarse part of the image, which also holds most of its energy. That part is solved
    exactly, slice by slice, on every few voxels. For the rest, the diagonal is enough.
    """

    def __init__(self, model: ImageEncoding, weights: np.ndarray, prior: np.ndarray) -> None:
        scan, shape = model.scan, model.domain.shape
        diagonal = prior.copy()
        diagonal[model.index] += np.float32(weights.sum()) * model.sensitivity
        self._scale = diagonal**-0.5
        strides = np.ceil(_SPACING / model.encoding.mapping.voxel_size(scan.centre)[1:]).astype(int)
        self._down = [_thinning(size, stride) for size, stride in zip(shape[1:], strides, strict=True)]
        self._up = [down.T * np.float32(stride) for down, stride in zip(self._down, strides, strict=True)]
        period = scan.matrix[1:] / strides
        lines = np.flatnonzero(((scan.cycles >= -period / 2) & (scan.cycles < period / 2)).all(axis=1))
        index = np.array(model.index)
        is_coarse = ~(index[1:].T % strides).any(axis=1)

        def factored(number: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
            points, profiles, waves = model.sampled(number, is_coarse, lines)
            scale = self._scale[tuple(index[:, points])]
            profiles *= scale[:, None]
            waves *= np.sqrt(strides.prod() * weights[lines, None]).astype(np.float32)
            if not len(points):
                return (), np.zeros((0, 0))
            normal = lower_gram(profiles, "F")
            normal *= lower_gram(waves.T, "F")
            factor = factor_with_ridge(normal, _RIDGE + prior[tuple(index[:, points])] * scale**2 / 4)
            return tuple(index[:, points] // np.append(1, strides)[:, None]), factor

        self._slices = [each for each in thread_map(factored, range(model.shape[0])) if each[1].size]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        scaled = residual * self._scale
        coarse = self._down[0] @ scaled @ self._down[1].T
        change = np.zeros_like(coarse)
        for places, factor in self._slices:
            halfway = blas.ctrsv(factor, coarse[places], lower=1)
            change[places] = blas.ctrsv(factor, halfway, lower=1, trans=2) - coarse[places]
        return (scaled + self._up[0] @ change @ self._up[1].T) * self._scale


def _thinning(size: int, stride: int) -> np.ndarray:
    """(coarse, size): a low-pass filter, read at every `stride`-th voxel."""
    nyquists = np.abs(np.fft.fftfreq(size)) * 2 * stride
    taper = np.cos(np.pi / 2 * np.clip(2.5 * nyquists - 1.5, 0, 1)) if stride > 1 else np.ones(size)
    return linalg.circulant(np.fft.ifft(taper).real)[::stride].astype(np.complex64)


# In typical densities: the prior's deviation of neighbours' differences, of the object's voxels, and of air's.
_STEP, _OBJECT, _AIR = 2.0, 10.0, 0.5
_MOST_ITERATIONS = 40
# A head that can be followed moves by no more than so many slices.
_FURTHEST_SLICE = 5

Weighting = Callable[[np.ndarray], np.ndarray]


def _ridge(domain: Domain) -> np.ndarray:
    return np.where(domain.support, _OBJECT**-2, _AIR**-2).astype(np.float32)


def preconditioner(model: ImageEncoding, weights: np.ndarray, moves: bool = False) -> Preconditioner:
    """The preconditioner for `least_squares`, whose prior it knows.

    The virtual coils of a slice in which the outline shows nothing hardly see that slice. If the head `moves`, its
    voxels are drawn into the slices nearby, and so are taken to be seen as well as those.
    """
    prior = _ridge(model.domain) + np.float32(6 * _STEP**-2)
    if moves:
        seen, is_empty = np.zeros_like(prior), ~model.domain.support.any(axis=(1, 2))
        seen[model.index] = weights.sum() * model.sensitivity
        prior[is_empty] += ndimage.maximum_filter1d(seen, 2 * _FURTHEST_SLICE + 1, axis=0)[is_empty]
    return Preconditioner(model, weights, prior)


class Solved(NamedTuple):
    """An `image`, the data that it gives as `predicted`, and the `tolerance` that it is known to meet.

    `change` is how far the solver has taken it from its start, as a share of it.
    """

    image: np.ndarray
    predicted: np.ndarray
    tolerance: float = np.inf
    change: float = 1.0


def least_squares(
    head: MovingHead,
    data: np.ndarray,
    weighting: Weighting,
    precondition: Preconditioner,
    tolerance: float,
    start: Solved | None = None,
) -> Solved:
    """The image that best explains the `data`. `weighting` multiplies data by their inverse covariance.

    It stops when a step changes the object, as the Hann window will show it, by less than the share `tolerance`.
    """
    domain = head.model.domain
    ridge, links = _ridge(domain), [domain.inside[_before(axis)] & domain.inside[_after(axis)] for axis in range(3)]
    judged = domain.body if domain.body.any() else domain.inside

    def prior(image: np.ndarray) -> np.ndarray:
        pull = ridge * image
        for axis, link in enumerate(links):
            difference = np.diff(image, axis=axis) * link * np.float32(_STEP**-2)
            pull[_after(axis)] += difference
            pull[_before(axis)] -= difference
        return pull

    def size(image: np.ndarray) -> float:
        return float(np.linalg.norm(_hann_smoothed(image)[judged]))

    if start is None:
        image, predicted = np.zeros(domain.shape, np.complex64), np.zeros_like(data)
        residual = head.adjoint(weighting(data))
    else:
        image, predicted = start.image.copy(), start.predicted.copy()
        residual = head.adjoint(weighting(data - predicted)) - prior(image)
    direction, before, step, reached = 0 * image, np.inf, np.inf, np.inf
    for _ in range(_MOST_ITERATIONS):
        scaled = precondition(residual) * domain.inside
        if not (now := _dot(residual, scaled)) > 0:
            break
        direction, before = scaled + np.float32(now / before) * direction, now
        seen, pulled = head.forward(direction), prior(direction)
        weighted = weighting(seen)
        length = np.float32(now / (_dot(seen, weighted) + _dot(direction, pulled)))
        image += length * direction
        predicted += length * seen
        last_step, step = step, float(length) * size(direction)
        # The steps do not shrink steadily, so one short one is not enough.
        if (reached := max(step, last_step / 2) / (size(image) + 1e-30)) < tolerance:
            break
        residual -= length * (head.adjoint(weighted) + pulled)
    return Solved(image, predicted, reached, size(image - start.image) / (size(image) + 1e-30) if start else 1.0)


def _dot(one: np.ndarray, other: np.ndarray) -> float:
    rows = (each.view(np.float32).reshape(len(each), -1) for each in (one, other))
    return float(np.sum(np.vecdot(*rows), dtype=float))


def _before(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(None, -1))


def _after(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(1, None))


def _hann_smoothed(image: np.ndarray) -> np.ndarray:
    """The image under a Hann window, apart from a constant factor and the rim of the box."""
    for axis in (0, 0, 1, 1, 2, 2):
        image = image[_before(axis)] + image[_after(axis)]
    return np.pad(image, 1)
