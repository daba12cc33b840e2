"""The image's operator for a head that moves. The coils and the fields stay put, and the image moves among them."""

from functools import cache, reduce
from operator import iadd

import numpy as np
from scipy import linalg

from ulfd.model.image_encoding import ImageEncoding
from ulfd.model.kernels import spline_values
from ulfd.model.poses import distance
from ulfd.model.scanner import ScanState
from ulfd.parallel import thread_map

# Lines share a pose if they lie this close, in metres; or further apart, to keep to so many poses.
_SAME_POSE, _MOST_POSES = 0.2e-3, 16
# The adjoint adds up the groups in so many shares. With the number of threads instead, its rounding would vary.
_SHARES = 4


class MovingHead:
    """Applies an `ImageEncoding` to an image that lies, for each line, at that line's pose in the `state`.

    An *image* covers the whole box of the operator's domain. Lines whose poses are nearly alike form one of the
    `groups` and share a pose. Only the lines that are `used` (L,) are worked out, and the others come out as zero.
    """

    def __init__(self, model: ImageEncoding, state: ScanState, used: np.ndarray) -> None:
        self.model, self.polarising = model, state.polarising
        track = np.zeros((len(used), 6)) if state.poses is None else state.poses
        self.groups = [np.flatnonzero(used)[group] for group in _grouped(track[used])]
        poses = np.array([track[lines].mean(axis=0) for lines in self.groups])
        self.moves = bool(len(poses) > 1 or distance(poses[0]) > _SAME_POSE)
        self._warps = thread_map(self._warp, poses) if self.moves else []

    def _warp(self, pose: np.ndarray) -> np.ndarray:
        """(5, N): where in the image each point's tissue is drawn, and the parts of the factor on its magnetisation."""
        model, (terms, sampled, to_terms) = self.model, self.model.smooth_terms
        points, to_voxel = model.points[sampled], model.encoding.mapping.to_voxel
        origins = self.polarising.moved(points, pose, backwards=True)
        change = np.column_stack(
            [to_voxel(origins) - to_voxel(points), self.polarising.gain(origins, points).view(float).reshape(-1, 2)]
        )
        warp = (to_terms @ np.nan_to_num(change)).T.astype(np.float32) @ terms
        for shifts, places in zip(warp, model.index, strict=False):
            np.add(shifts, places, out=shifts, dtype=np.float32)
        return warp

    def values(self, image: np.ndarray) -> np.ndarray:
        """The magnetisation (groups, N) that the image puts at the operator's points, at each group's pose."""
        return _warped(image, self._warps) if self.moves else image[self.model.index][None]

    def values_at(self, image: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """The magnetisation (N,) that the image puts at the operator's points, at any one pose."""
        return _warped(image, [self._warp(pose)])[0]

    def forward(self, image: np.ndarray) -> np.ndarray:
        """The data (slices, lines, virtual coils) that the image gives."""
        return self.model.forward(self.values(image), self.groups)

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """The adjoint of `forward`, which takes data to an image."""
        values, domain = self.model.adjoint(data, self.groups), self.model.domain

        def unwarped(groups: np.ndarray) -> np.ndarray:
            image = np.zeros((*domain.shape[:2], domain.shape[2] + 1), np.complex64)
            for group in groups:
                spline_values(image.view(np.float32), self._warps[group], values[group].view(np.float32), True)
            return image[..., :-1]

        if self.moves:
            shares = np.array_split(np.arange(len(values)), min(len(values), _SHARES))
            return _spline_coefficients(reduce(iadd, thread_map(unwarped, shares)))[..., :-1] * domain.inside
        image = np.zeros(domain.shape, np.complex64)
        image[self.model.index] = values[0]
        return image


def _warped(image: np.ndarray, warps: list[np.ndarray]) -> np.ndarray:
    coefficients, values = _spline_coefficients(image), np.zeros((len(warps), warps[0].shape[1]), np.complex64)
    volume, rows = coefficients.view(np.float32), values.view(np.float32)
    thread_map(lambda group: spline_values(volume, warps[group], rows[group], False), range(len(warps)))
    return values


def _spline_coefficients(image: np.ndarray) -> np.ndarray:
    """The image's quadratic B-spline coefficients. The filter is periodic, which makes it its own adjoint.

    The last axis gets one more entry, a zero, which `spline_values` reads and gives no weight.
    """
    first, second, third = map(_spline_filter, image.shape)
    parts = (image.reshape(-1, len(third)) @ np.pad(third + 0j, [(0, 0), (0, 1)])).view(np.float32)
    parts = second @ (first @ parts.reshape(len(first), -1)).reshape(len(first), len(second), -1)
    return np.asarray(parts.view(np.complex64))


@cache
def _spline_filter(size: int) -> np.ndarray:
    """The filter along one axis as a matrix, which is three times as fast as SciPy's recursion."""
    weights = np.fft.ifft(1 / (0.75 + 0.25 * np.cos(2 * np.pi * np.fft.fftfreq(size)))).real
    return np.asarray(linalg.circulant(weights * (np.abs(weights) > 1e-7)), np.float32)


def _grouped(track: np.ndarray) -> list[np.ndarray]:
    """The indices of the lines in each group of like poses. Each new group starts at the pose furthest from all."""
    gaps, owners = distance(track - track.mean(axis=0)), np.zeros(len(track), int)
    for group in range(1, _MOST_POSES):
        if gaps.max() < _SAME_POSE:
            break
        new = distance(track - track[np.argmax(gaps)])
        owners[new < gaps], gaps = group, np.minimum(gaps, new)
    return [np.flatnonzero(owners == group) for group in np.unique(owners)]
