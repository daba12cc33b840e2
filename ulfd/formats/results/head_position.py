"""Checking that an image and an MEG recording show the head in the same place.

`info` is the recording's `mne.Info`, and `name` is what messages call the recording. A *pose* is "first" or "last":
where the head lay at that line of the scan.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from ulfd.anatomy.head_shape import Misplacement, misplacement
from ulfd.errors import InputError, warn
from ulfd.formats.results.provenance import Provenance
from ulfd.model.harmonics import sphere_directions
from ulfd.model.poses import HEAD_RADIUS, ShownAt

# Distances at the scalp, in metres: a movement that is worth a warning, and an offset of a digitised head shape that
# hair and the digitiser's own error cannot explain.
_MOVED, _MISPLACED = 1e-3, 4e-3
# Nobody lies still for longer than this many seconds between a scan and a recording.
LONGEST_PAUSE = 3600
# A digitised head shape with fewer points than this is not compared with the scalp.
_FEWEST_POINTS = 20
_POSES: tuple[ShownAt, ShownAt] = ("first", "last")


def device_to_head(recording: Path, info: Any, landmarks: list[list[float]], allow_standard: bool) -> np.ndarray:
    """The recording's transform (4, 4) from the device frame to the head frame, after checking that it can be used.

    It warns if the recording's sensors are not at the `landmarks` of the image's calibration, or if the head's position
    may not be a measured one. A standard position from Maxwell filtering is refused, unless `allow_standard`.
    Without a head position, the head frame is the device frame.
    """
    sensors = np.nan_to_num([channel["loc"][:3] for channel in info["chs"]])
    gap = np.median([np.linalg.norm(sensors - mark, axis=1).min() for mark in landmarks] or 0)
    if gap > 0.5e-3:
        warn(
            f"the sensors of {recording.name} lie {gap * 1e3:.1f} mm from those that the image was calibrated with. "
            "The result holds only if both are the same helmet in the same frame; calibrate with this recording "
            "as the array to be sure."
        )
    if not has_head_position(info):
        return np.eye(4)
    if is_filtered(info):
        _check_filtered(recording, info["dev_head_t"]["trans"], allow_standard)
    return info["dev_head_t"]["trans"]


def has_head_position(info: Any) -> bool:
    """Whether the recording says where the head lay. Acquisition programs store no transform or the identity if not."""
    return info["dev_head_t"] is not None and not np.allclose(info["dev_head_t"]["trans"], np.eye(4))


def is_filtered(info: Any) -> bool:
    """Whether the recording has been through Maxwell filtering."""
    return any(record.get("max_info", {}).get("sss_info") for record in info["proc_history"])


def _check_filtered(recording: Path, transform: np.ndarray, allow_standard: bool) -> None:
    """Refuse or warn, since Maxwell filtering can move the data to another head position and store that instead."""
    is_standard = np.allclose(transform[:3, :3], np.eye(3), atol=1e-5) and np.allclose(transform[:2, 3], 0, atol=1e-6)
    if is_standard and not allow_standard:
        raise InputError(
            f"Maxwell filtering has moved {recording.name} to a standard head position, which the head never had, so "
            "the MRI would be out of place. Give the unprocessed recording; the result serves the filtered one too. "
            "If the head really lay there, pass --allow-standard-position."
        )
    warn(
        f"{recording.name} has been through Maxwell filtering, which may have replaced its head position. The MRI is "
        "in place only if it did not; give the unprocessed recording to be sure."
    )


def to_pose(provenance: Provenance, pose: ShownAt | None, image: Path) -> tuple[ShownAt, np.ndarray]:
    """The pose to use, and the transform (4, 4) from the head as the image shows it to that pose.

    If no `pose` is asked for, it is the one that the image shows.
    """
    if provenance.ends is None:
        if pose == "last":
            raise InputError(
                f"{image} does not say where the head lay at the scan's end. Make it again with `ulfd reconstruct`."
            )
        return "first", np.eye(4)
    shown = int(np.argmin(np.abs(provenance.ends - np.eye(4)).round(6).sum(axis=(1, 2))))
    return pose or _POSES[shown], provenance.ends[_POSES.index(pose) if pose else shown]


def movement(provenance: Provenance, centre: np.ndarray) -> float:
    """The `separation` of the head's places at the scan's first and last line."""
    return 0.0 if provenance.ends is None else separation(provenance.ends[0], provenance.ends[1], centre)


def separation(one: np.ndarray, other: np.ndarray, centre: np.ndarray) -> float:
    """The largest distance in metres between the scalp's places under two transforms (4, 4).

    The scalp is taken to be a sphere of `HEAD_RADIUS` about `centre`.
    """
    scalp = centre + HEAD_RADIUS * sphere_directions(50)
    return float(np.linalg.norm(apply_affine(other - one, scalp), axis=1).max())


def spoken(seconds: float) -> str:
    """A time for a sentence, such as "40 seconds" or "3 days"."""
    if seconds < LONGEST_PAUSE:
        return f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.1f} hours" if seconds < 172800 else f"{seconds / 86400:.0f} days"


def timing_warnings(
    name: str, info: Any, provenance: Provenance, moved: float, pose: ShownAt, is_chosen: bool
) -> list[str]:
    """Warnings that the recording is not of the same sitting as the scan, or that the wrong `pose` may be in use.

    A recording's head position is measured as it begins, so its date says which end of the scan is nearer. `moved` is
    the result of `movement`, and `is_chosen` says whether the user asked for this pose.
    """
    track = f"The head lay {moved * 1e3:.1f} mm from its first place at the scan's end"
    if provenance.period and info["meas_date"]:
        (start, end), began = provenance.period, info["meas_date"].timestamp()
        pause, nearest = max(start - began, began - end), _POSES[int(began > (start + end) / 2)]
        side = "after" if nearest == "last" else "before"
        if pause < 0:
            return [f"{track}, and {name} began in between. Neither pose may be the recording's."] * (moved > _MOVED)
        if pause < LONGEST_PAUSE:
            advice = f"{track}, and {name} began {side} the scan, but its {pose} pose is used. Pass --pose {nearest}."
            return [advice] * (moved > _MOVED and pose != nearest)
        doubt = (
            f"{name} is dated {spoken(pause)} {side} the scan. Unless its date was anonymised or its clock is wrong, "
            "the head will not have lain in the same place. Give a recording of the same sitting, or a pose that "
            "`ulfd locate` found next to it as --located."
        )
        return [doubt, *_undated(track, name, moved, pose, is_chosen)]
    return _undated(track, name, moved, pose, is_chosen)


def _undated(track: str, name: str, moved: float, pose: ShownAt, is_chosen: bool) -> list[str]:
    """The advice on the pose when no date can decide it. `track` is the clause that says how far the head moved."""
    other, side = ("last", "after") if pose == "first" else ("first", "before")
    advice = f"{track}, and its {pose} pose is used. If {name} was recorded {side} the scan, pass --pose {other}."
    return [advice] * (moved > _MOVED and not is_chosen)


def head_shape_warnings(
    name: str, info: Any, scalp: Callable[[np.ndarray], np.ndarray], to_other: np.ndarray, pose: str
) -> list[str]:
    """A warning if the recording has a digitised head shape, and that has slid or turned from the image's scalp.

    `scalp` gives the signed distance from that at points of the array frame. `to_other` (4, 4) takes the head from
    `pose` to the scan's other end, which is suggested if it fits much better.
    """
    from mne.io.constants import FIFF

    digitised = [point["r"] for point in info["dig"] or () if point["kind"] == FIFF.FIFFV_POINT_EXTRA]
    points = np.reshape(digitised, (-1, 3))
    # Only the points above the eyebrows and the ears lie on the scalp.
    points = points[np.isfinite(points).all(axis=1) & (points[:, 2] > 0.02)]
    if len(points) < _FEWEST_POINTS:
        return []
    points = apply_affine(np.linalg.inv(info["dev_head_t"]["trans"]), points)
    found = misplacement(points, scalp)
    if not _is_misplaced(found):
        return []
    remedy = "The head moved between them, or the recording's head position is wrong."
    other = misplacement(apply_affine(np.linalg.inv(to_other), points), scalp)
    if not _is_misplaced(other) and other.largest < found.largest / 2:
        remedy = f"It fits the scan's other end: pass --pose {_POSES[pose == 'first']}."
    return [
        f"The head shape that {name} has lies up to {found.largest * 1e3:.0f} mm from its place on the image's scalp: "
        f"it has slid by about {found.slide * 1e3:.0f} mm and turned by about {found.turn:.0f}°. {remedy}"
    ]


def _is_misplaced(found: Misplacement) -> bool:
    # A turn is less surely known than a slide, so it must also stand out from the scatter of the points.
    return found.slide > _MISPLACED or (found.is_clear and found.largest > _MISPLACED)
