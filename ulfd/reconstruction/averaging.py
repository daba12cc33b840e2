"""The mean of several scans of one head, which may have lain differently in each.

Each scan is reconstructed by itself. Its image is then laid on the first by a rigid transform, which is fitted together
with a smooth factor, because the polarising field stays put while the head moves.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from ulfd.errors import InputError
from ulfd.model.polynomial import monomials
from ulfd.model.poses import HEAD_RADIUS, SCALES, Track, as_matrices, distance
from ulfd.reconstruction.images import EchoImages, Images
from ulfd.sensors.array import SensorArray
from ulfd.sensors.interior import is_surrounded
from ulfd.signal.scan import Scan
from ulfd.volumes import Volume

# In metres: the images are compared after a blur of each of these widths in turn. The first can bridge some 30 mm.
_BLURS = (0.016, 0.008, 0.003)
# At each blur, the fit takes up to so many steps on about so many voxels, and ends at a step of this share of the blur.
_MOST_STEPS, _MOST_VOXELS, _SETTLED = 20, 40000, 0.003
# The head is compared with its rim, down to this share of its typical density. No voxel counts as more exact than the
# second share, which is about what the model itself gets wrong.
_RIM, _LEAST_ERROR = 0.1, 0.02
# Beyond their noise, two images of one simulated head differ by 1 to 2 % at the last blur. A head that is 4 % larger
# differs by 6 %, and a mean with it would have its scalp 2 mm out of place.
_MOST_MISFIT = 0.045
# The noise maps may understate the noise's variance by this factor.
_NOISE_MARGIN = 1.5
# In voxels: a head that is cut off at an image's face rings this far into it.
_FACE = 1.5
# Fewer voxels than this cannot place a head.
_FEWEST_VOXELS = 100
# A cubic spline would blur an image that has no window.
_SPLINE_ORDER = 5


@dataclass(frozen=True)
class Mean:
    """The mean `images` of several scans, and one `track` that runs through them all.

    `transforms` has one (4, 4) for each scan, from the head as the mean shows it to the head as that scan's image does.
    """

    images: Images
    transforms: list[np.ndarray]
    track: Track


@dataclass(frozen=True)
class _Overlay:
    """How the image of another scan lies on a reference image.

    transform:  (4, 4), from the head as the reference shows it to the head as the other image shows it, in metres
    factors:    on the reference's voxels, what the other image must be multiplied by to be as bright
    points:     (N, 3), some points of the head above the ears, where the reference shows them
    """

    transform: np.ndarray
    factors: np.ndarray
    points: np.ndarray


def require_alike(scans: Sequence[Scan], names: Sequence[str]) -> None:
    """Raise `InputError` unless the scans of these `names` are different ones, with one contrast and one resolution."""
    first = scans[0]
    for index, (scan, name) in enumerate(zip(scans, names, strict=True)):
        for earlier, other_name in zip(scans[:index], names, strict=False):
            if np.array_equal(scan.lines[:2], earlier.lines[:2], equal_nan=True):
                raise InputError(f"{other_name} and {name} hold the same shots. Give each scan once.")
        sides = scan.voxel_size, first.voxel_size
        differences = {
            "voxels": not np.allclose(sides[0], sides[1], 0.01, 0)
            if sides[0] and sides[1]
            else scan.matrix != first.matrix,
            "preparations": (scan.preparation_numbers, scan.sequence.preparations)
            != (first.preparation_numbers, first.sequence.preparations),
            "echoes": len(scan.echoes) != len(first.echoes)
            or not np.allclose(scan.delays or 0, first.delays or 0, 0.01),
        }
        if different := [what for what, differs in differences.items() if differs]:
            raise InputError(
                f"{name} has other {' and '.join(different)} than {names[0]}, so their mean would mix two kinds of "
                "image. Give scans of one protocol, or reconstruct each by itself."
            )


def average(
    scans: Sequence[tuple[str, Images, Track]], shown: int, array: SensorArray, starts: Sequence[float] | None = None
) -> Mean:
    """The mean of some `scans`, each given by its name, its images and its track, in the order of time.

    It has the voxels and the pose of the scan whose index is `shown`. `starts` are the times of the scans' first lines,
    in seconds. Without them, each is taken to follow the last at once. It raises `InputError` for another head.
    """
    (shown_name, reference, _), overlays = scans[shown], {}
    for index, (name, images, _) in enumerate(scans):
        if index == shown:
            continue
        if (found := _overlay(images, reference, array)) is None:
            raise InputError(
                f"{name} does not show the same head as {shown_name}, or the head lay over 30 mm away, or one of them "
                "shows too little. Reconstruct each by itself, and look at the images."
            )
        overlays[index] = found
    transforms = [overlays[index].transform if index != shown else np.eye(4) for index in range(len(scans))]
    tracks = [track for _, _, track in scans]
    starts = starts or np.cumsum([0, *(track.times[-1] + 1 for track in tracks[:-1])]).tolist()
    times = np.concatenate([track.times + start - starts[0] for track, start in zip(tracks, starts, strict=True)])
    joined = np.concatenate([track.transforms @ each for track, each in zip(tracks, transforms, strict=True)])
    others = [(scans[index][1], found) for index, found in overlays.items()]
    return Mean(_mean_images(reference, others), transforms, Track.of(times, joined, others[0][1].points))


def _overlay(other: Images, reference: Images, array: SensorArray) -> _Overlay | None:
    """Lay the `other` scan's image on the `reference`. It returns None unless both show the same head.

    Only what the helmet of this `array` surrounds is compared, because the neck bends.
    """
    number, everywhere = reference.main, reference.image.points()
    chosen = _blurred(reference, reference.prepared[number], _BLURS[1]).data > _RIM
    chosen[chosen] = is_surrounded(array, everywhere[chosen]) & _is_inner(reference, everywhere[chosen])
    if len(points := everywhere[chosen][:: chosen.sum() // _MOST_VOXELS + 1]) < _FEWEST_VOXELS:
        return None
    pivot, transform = points.mean(axis=0), np.eye(4)
    terms = monomials((points - pivot) / HEAD_RADIUS, 2)
    weights = 1 / np.hypot(_blurred(reference, reference.noise[number], 0).at(points), _LEAST_ERROR)
    for blur in _BLURS:
        target, source = (_blurred(each, each.prepared[number], blur) for each in (reference, other))
        wanted, gradient = target.at(points), _gradient(target, points)
        # The unknowns are the step, in widths of the blur, and the weights of the factor's terms.
        slopes = np.hstack([gradient, np.cross(points - pivot, gradient)]) * blur / SCALES
        for _ in range(_MOST_STEPS):
            there = apply_affine(transform, points)
            counted = weights * _is_covered(other, there) * _is_inner(other, there)
            columns = np.hstack([slopes, terms * source.at(there, order=3)[:, None]])
            solution = np.linalg.lstsq(columns * counted[:, None], wanted * counted, rcond=1e-6)[0]
            step = solution[:6] * blur / SCALES
            transform = transform @ as_matrices(step[None] / max(distance(step) / blur, 1), pivot)[0]
            if distance(step) < _SETTLED * blur:
                break
    noise = np.hypot(
        _noise_after(reference, number, points), (terms @ solution[6:]) * _noise_after(other, number, there)
    )
    signal, left, of_noise = (np.sum((each * counted) ** 2) for each in (wanted, wanted - columns @ solution, noise))
    if np.mean(counted > 0) < 0.5 or not left - _NOISE_MARGIN * of_noise < _MOST_MISFIT**2 * signal:
        return None
    # Beyond the points that were fitted, the polynomial must not run away.
    factors = monomials((everywhere.reshape(-1, 3) - pivot) / HEAD_RADIUS, 2) @ solution[6:]
    factors = np.clip(factors, *np.quantile(terms @ solution[6:], [0, 1])).reshape(everywhere.shape[:3])
    return _Overlay(transform, factors * reference.typical / other.typical, points[:: len(points) // 500 + 1])


def _blurred(images: Images, values: np.ndarray, blur: float) -> Volume:
    """Any `values` on the voxels of the `images`, in typical densities, under a Gaussian of this width in metres."""
    widths = blur / images.image.sides
    return Volume(ndimage.gaussian_filter(values / images.typical, widths, mode="nearest"), images.image.affine)


def _gradient(volume: Volume, points: np.ndarray) -> np.ndarray:
    """The volume's gradient (N, 3) at the `points`, for each metre along x, y and z."""
    along_axes = [Volume(slope, volume.affine).at(points) for slope in np.gradient(volume.data)]
    return np.asarray(np.transpose(along_axes) @ np.linalg.inv(volume.affine[:3, :3]))


def _is_covered(images: Images, points: np.ndarray) -> np.ndarray:
    """Whether the images know anything of each of the `points` (..., 3)."""
    return Volume((images.noise[images.main] > 0) * np.float32(1), images.image.affine).at(points) > 0.99


def _is_inner(images: Images, points: np.ndarray) -> np.ndarray:
    """Whether each of the `points` (N, 3) lies so far within the images' faces that they can be interpolated there."""
    places = apply_affine(np.linalg.inv(images.image.affine), points)
    return np.asarray(((places > _FACE) & (places < np.array(images.image.data.shape) - 1 - _FACE)).all(axis=1))


def _noise_after(images: Images, number: int, points: np.ndarray) -> np.ndarray:
    """The noise (N,) of one preparation's image at the `points` after the last blur, in typical densities."""
    assert images.pure_noise is not None
    blurred = ndimage.gaussian_filter(images.pure_noise, _BLURS[-1] / images.image.sides)
    return _blurred(images, images.noise[number], 0).at(points) * blurred.std() / (images.pure_noise.std() + 1e-30)


def _mean_images(reference: Images, others: Sequence[tuple[Images, _Overlay]]) -> Images:
    """The mean of the `reference` and of the `others`, which are each given with their overlay, on its voxels.

    Each scan counts by the inverse of its noise's variance in the head.
    """
    points, number = reference.image.points(), reference.main
    scans = [(reference, _Overlay(np.eye(4), np.ones(points.shape[:3]), others[0][1].points)), *others]

    def laid(index: int, values: np.ndarray, order: int = _SPLINE_ORDER) -> np.ndarray:
        images, lay = scans[index]
        there = apply_affine(lay.transform, points)
        return Volume(values, images.image.affine).at(there, order=order) * lay.factors if index else values

    noise = {
        key: np.array([laid(i, each.noise[key], 1) for i, (each, _) in enumerate(scans)]) for key in reference.noise
    }
    head = reference.image.data > 0.5 * np.quantile(reference.image.at(others[0][1].points), 0.9)
    variances = np.median(noise[number][:, head], axis=1).astype(float) ** 2 + (1e-4 * reference.typical) ** 2
    weights = np.array([_is_covered(each, apply_affine(lay.transform, points)) for each, lay in scans], float)
    weights[0] = 1
    weights /= variances[:, None, None, None]
    weights /= weights.sum(axis=0)

    def mean(volumes: Iterable[np.ndarray]) -> np.ndarray:
        return np.asarray(sum(weights[index] * laid(index, each) for index, each in enumerate(volumes)), np.float32)

    prepared = {key: mean(each.prepared[key] for each, _ in scans) for key in reference.prepared}
    deviations = {key: np.linalg.norm(weights * own, axis=0).astype(np.float32) for key, own in noise.items()}
    trains, echoes = [each.echoes for each, _ in scans if each.echoes], None
    if len(trains) == len(scans):
        parts = np.array(list(map(mean, zip(*(train.parts for train in trains), strict=False))))
        echoes = EchoImages(parts, trains[0].delays[: len(parts)], trains[0].gain)
    image = Volume(np.maximum(prepared[number], 0), reference.image.affine)
    return replace(reference, image=image, prepared=prepared, noise=deviations, echoes=echoes)
