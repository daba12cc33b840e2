"""The sensitivity profiles of the pickup coils to precessing spins.

By reciprocity, a magnetic moment m at a point sends the flux B·m through a coil, where B is the field that a unit
current in the coil would make at that point. For spins that precess about the unit vector e0, the profile is

    s = B·e1 − i B·e2,

in tesla per ampere. The right-handed triple (e1, e2, e0) is called the *frame*, and is given as the rows of a 3 × 3
matrix in array coordinates, with e0 along B0. Where other fields tip the spins' axis away from B0, each point uses that
frame after the shortest rotation that takes e0 to its own axis.

The profiles are those of the bare coils, without gains or crosstalk. C counts channels, and N points.
"""

from typing import NamedTuple

import numpy as np

from ulfd.parallel import thread_count, thread_map
from ulfd.sensors.array import SensorArray
from ulfd.sensors.coils import right_handed_frame

# Threads save time only when there are more pairs of a wire and a point than this.
_THREADED_WORK = 1_000_000


class Profiles(NamedTuple):
    """The profiles at N points, with what is needed to differentiate them.

    value:     the profiles s, of shape (C, N)
    axial:     the component of B along the precession axis, of shape (C, N). It says how s changes as that axis tilts
    gradient:  the derivatives of s along the array's x, y and z, per metre, of shape (3, C, N)
    """

    value: np.ndarray
    axial: np.ndarray
    gradient: np.ndarray


def precession_frame(b0: np.ndarray) -> np.ndarray:
    """A frame (e1, e2, e0) with e0 along the vector `b0`. The choice of e1 only sets the profiles' common phase."""
    return right_handed_frame(np.eye(3)[np.argmin(np.abs(b0))], np.asarray(b0, float))


def tilt_frame(frame: np.ndarray, tilt: complex) -> np.ndarray:
    """The frame whose axis is tilted to e0 − Re(tilt) e1 + Im(tilt) e2, for a small `tilt` in radians.

    To first order, a profile in the new frame is `value + tilt · axial` of the old one.
    """
    return right_handed_frame(frame[0], frame[2] - tilt.real * frame[0] + tilt.imag * frame[1])


def tilt_between(axes: np.ndarray, nearby: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """The complex tilts (N,), in the sense of `tilt_frame`, that take unit `axes` (N, 3) to `nearby` ones."""
    (nx, ny, nz), (x, y, z) = frame @ axes.T, frame @ (nearby - axes).T
    return (nx - 1j * ny) * (z + (nx * x + ny * y) / (1 + nz)) - (x - 1j * y)


def profiles(array: SensorArray, points: np.ndarray, frame: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
    """The profiles s, of shape (C, N), at `points` (N, 3) in metres in the array frame.

    `axes` (N, 3) are the unit vectors about which the spins precess, if they differ from the frame's e0.
    """
    return _evaluate(array, points, frame, axes, 0)[0]


def profiles_with_gradient(
    array: SensorArray, points: np.ndarray, frame: np.ndarray, axes: np.ndarray | None = None
) -> Profiles:
    """Like `profiles`, and also gives their spatial gradient and the field along the precession axis."""
    value, extras = _evaluate(array, points, frame, axes, 4)
    in_frame = extras[1:].view(np.float32).reshape(3, -1)
    gradient = (frame.T.astype(np.float32) @ in_frame).view(np.complex64).reshape(3, *value.shape)
    return Profiles(value, extras[0], gradient)


def fields(array: SensorArray, points: np.ndarray) -> np.ndarray:
    """The field B of a unit current in each coil at `points` (N, 3), of shape (3, C, N), in tesla per ampere."""
    value, extras = _evaluate(array, points, np.eye(3), None, 1)
    return np.stack([value.real, -value.imag, extras[0].real])


def _evaluate(
    array: SensorArray, points: np.ndarray, frame: np.ndarray, axes: np.ndarray | None, extra_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run `wire_fields` in the coordinates of `frame`, and return its profiles and its `extra_count` extras."""
    from ulfd.sensors.biot_savart import wire_fields

    segments, starts = array.wires
    turned = segments.copy()
    turned[:, :6] = (segments[:, :6].reshape(-1, 3) @ frame.T).reshape(-1, 6)
    axes = np.tile(frame[2], (len(points), 1)) if axes is None else axes
    columns, axis_columns = (np.ascontiguousarray(frame @ rows.T, np.float32) for rows in (points, axes))

    def channels(part: np.ndarray) -> np.ndarray:
        rows = value[part[0] : part[-1] + 1]
        extras = np.empty((extra_count, *rows.shape), np.complex64)
        wire_fields(turned, starts[part[0] : part[-1] + 2], columns, axis_columns, rows, extras)
        return extras

    value = np.empty((len(array), len(points)), np.complex64)
    threads = min(thread_count(), len(array)) if len(segments) * len(points) > _THREADED_WORK else 1
    parts = thread_map(channels, np.array_split(np.arange(len(array)), threads))
    return value, parts[0] if threads == 1 else np.concatenate(parts, axis=1)
