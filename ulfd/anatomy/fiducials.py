"""Finding the three fiducials on a head: the left preauricular point, the nasion and the right preauricular point.

The *nasion* is the deepest point of the dip between the forehead and the nose. A *preauricular point* lies on the skin
just in front of the upper end of the tragus, which is the flap before the ear canal. The tragus is too small for a
low-field image, but the *concha*, the air-filled bowl of the ear behind it, shows as a dark spot. Lengths are in
metres.
"""

import numpy as np
from scipy import ndimage

from ulfd.anatomy.head_image import HeadImage
from ulfd.anatomy.surface import Surface

# The skin is examined on a square grid with this step, as far as this from the template's fiducial.
_STEP, _REACH = 0.001, 0.045
_OFFSETS = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
# A fiducial is sought within about this standard deviation of where the template puts it.
_LEEWAY = 0.014
# The dip of the nasion is measured against the skin this far above and below it, and must be at least this deep. The
# bridge of the nose is this wide to either side.
_DIP_SPAN, _LEAST_DIP, _BRIDGE = 0.012, 0.0005, 0.012
# The face lies far from the sensors, so the fitted scalp may follow noise there. The skin at the nasion is therefore
# sought again, at these distances in front of that scalp, in the mean of the rays within this distance of the nasion.
_SKIN_OFFSETS, _SKIN_PATCH = np.arange(-0.016, 0.0061, 0.0005), 0.005
# The depths under the scalp at which the concha is dark and what surrounds it is not; bone begins further in.
_CONCHA_DEPTHS = np.arange(0.002, 0.0111, 0.0015)
# The standard deviations of the blurs that give the concha's own brightness and that of its surroundings.
_CONCHA, _SURROUNDINGS = 0.003, 0.009
# The concha must be darker than its surroundings by this share of the brain's brightness.
_LEAST_DARKNESS = 0.08
# Forwards and upwards from the middle of the concha: to the template's ear point, and to the preauricular point. Both
# were read from the T1s of the heads in benchmarks/landmarks.py.
_TO_TEMPLATE_POINT, _TO_PREAURICULAR = np.array([0.0, 0.008]), np.array([0.012, 0.005])


def head_axes(fiducials: np.ndarray) -> np.ndarray:
    """The unit vectors (3, 3) to the right, the front and the top of a head that has these `fiducials` (3, 3)."""
    left, nasion, right = fiducials
    across = (right - left) / np.linalg.norm(right - left)
    forward = nasion - left - (nasion - left) @ across * across
    forward /= np.linalg.norm(forward)
    return np.array([across, forward, np.cross(across, forward)])


def find_fiducials(image: HeadImage, scalp: Surface, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fiducials (3, 3) on the `scalp`, and for each whether it was found from the head's own shape.

    The `guesses` (3, 3) are the template's, which lie near the scalp. One is kept where its feature does not show.
    """
    right, front, up = head_axes(guesses)
    found = [
        _preauricular(image, scalp, guesses[0], -right, front, up),
        _nasion(scalp, guesses[1], front, right, up),
        _preauricular(image, scalp, guesses[2], right, front, up),
    ]
    points = [guess if point is None else point for point, guess in zip(found, guesses, strict=True)]
    fiducials = _on_scalp(scalp, np.array(points), np.array([-right, front, right]))
    if found[1] is not None:
        fiducials[1] = _on_skin(image, fiducials[1], front, right, up)
    return fiducials, np.array([point is not None for point in found])


def as_found(template: np.ndarray) -> np.ndarray:
    """The `template`'s fiducials (3, 3), with its ear points moved to where `find_fiducials` would place them.

    Those of fsaverage lie at the root of the ear's rim, which is behind and above the preauricular point.
    """
    return template + np.outer([1, 0, 1], (_TO_PREAURICULAR - _TO_TEMPLATE_POINT) @ head_axes(template)[1:])


def _on_scalp(scalp: Surface, points: np.ndarray, outward: np.ndarray) -> np.ndarray:
    """The `points` (..., 3), each moved along the `outward` direction until it lies on the scalp."""
    for _ in range(6):
        points = points - scalp.distance(points.reshape(-1, 3)).reshape(*points.shape[:-1], 1) * outward
    return points


def _patch(scalp: Surface, middle: np.ndarray, outward: np.ndarray, along: np.ndarray, up: np.ndarray) -> np.ndarray:
    """A grid (N, N, 3) on the scalp about `middle`. Its first index runs `along`, and its second `up`."""
    return _on_scalp(scalp, middle + _OFFSETS[:, None, None] * along + _OFFSETS[:, None] * up, outward)


def _nasion(
    scalp: Surface, guess: np.ndarray, front: np.ndarray, right: np.ndarray, up: np.ndarray
) -> np.ndarray | None:
    """The saddle of the scalp: on the ridge of the nose, where that dips furthest."""
    patch = _patch(scalp, guess, front, right, up)[np.abs(_OFFSETS) <= _BRIDGE]
    heights = ndimage.gaussian_filter(patch @ front, 0.003 / _STEP, mode="nearest")
    ridge = heights.max(axis=0)
    above, below = (np.interp(_OFFSETS + span, _OFFSETS, ridge) for span in (_DIP_SPAN, -_DIP_SPAN))
    dips = (above + below) / 2 - ridge
    level = np.argmax(dips * np.exp(-((_OFFSETS / _LEEWAY) ** 2) / 2))
    # The ridge is sharper on the nose below than in the dip itself.
    middle = np.argmax(heights[:, max(level - round(_DIP_SPAN / _STEP), 0) : level + 1].mean(axis=1))
    return patch[middle, level] if dips[level] > _LEAST_DIP else None


def _on_skin(image: HeadImage, point: np.ndarray, front: np.ndarray, right: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The `point`, moved along `front` to where the image's brightness falls most steeply."""
    across = _OFFSETS[np.abs(_OFFSETS) <= _SKIN_PATCH]
    starts = (point + across[:, None, None] * right + across[:, None] * up).reshape(-1, 3)
    profile = image.corrected.at(starts + _SKIN_OFFSETS[:, None, None] * front, np.nan).mean(axis=1)
    # The edge of the field of view is no skin.
    if not np.isfinite(profile).all():
        return point
    slopes = ndimage.gaussian_filter1d(profile, 4, order=1, mode="nearest")
    return point + _SKIN_OFFSETS[np.argmin(slopes)] * front


def _preauricular(
    image: HeadImage, scalp: Surface, guess: np.ndarray, outward: np.ndarray, front: np.ndarray, up: np.ndarray
) -> np.ndarray | None:
    """The point at its usual place before the concha, which is the darkest small spot under the scalp."""
    plane = np.array([front, up])
    patch = _patch(scalp, guess - _TO_TEMPLATE_POINT @ plane, outward, front, up)
    # The fitted scalp dips into the ear by a varying amount, so depths are taken from a smoothed one.
    patch = ndimage.gaussian_filter(patch, (_SURROUNDINGS / _STEP,) * 2 + (0,), mode="nearest")
    values = image.corrected.at(patch - _CONCHA_DEPTHS[:, None, None, None] * outward, np.nan).mean(axis=0)
    own, around = (
        ndimage.gaussian_filter(values, width / _STEP, mode="nearest", truncate=2) for width in (_CONCHA, _SURROUNDINGS)
    )
    # Near the edge of the field of view the darkness is not a number, and nothing is found.
    darkness = np.nan_to_num(around - own)
    nearness = np.exp(-(_OFFSETS[:, None] ** 2 + _OFFSETS**2) / (2 * _LEEWAY**2))
    row, column = np.unravel_index(np.argmax(darkness * nearness), darkness.shape)
    if darkness[row, column] < _LEAST_DARKNESS:
        return None
    return patch[row, column] + _TO_PREAURICULAR @ plane
