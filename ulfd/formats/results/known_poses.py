"""Gathering all that is known of where an imaged head lay and when: its located poses, and the ends of its scan."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath

import numpy as np

from ulfd.errors import InputError
from ulfd.formats.results.pose_file import FORMAT, LocatedPose, load_pose, poses_folder
from ulfd.formats.results.provenance import Provenance
from ulfd.formats.text import read_typed_text
from ulfd.model.poses import ShownAt

# Two statements of one scan's times agree to within this many seconds.
_SAME_TIME = 2.0
_ENDS: tuple[ShownAt, ShownAt] = ("first", "last")


@dataclass(frozen=True)
class KnownPose:
    """Where the head lay at some time.

    kind:       "first" or "last" for those lines of the head's scan, or "located"
    transform:  (4, 4), in the array frame, from the head as the image shows it to where it lay
    error:      the 95 % bound on that transform's largest error in the brain, in metres
    period:     the Unix times between which it lay there, or None if they are not known
    file:       the file of a located pose
    """

    kind: str
    transform: np.ndarray
    error: float = 0.0
    period: tuple[float, float] | None = None
    file: Path | None = None

    @property
    def name(self) -> str:
        """What a sentence calls it."""
        return f"the pose in {self.file.name}" if self.file else f"the scan's {self.kind} line"


def scan_ends(provenance: Provenance) -> list[KnownPose]:
    """The poses at the scan's first and last line. An image without a track is of a head that kept still."""
    transforms = [np.eye(4)] * 2 if provenance.ends is None else provenance.ends
    periods = [(time, time) for time in provenance.period] if provenance.period else [None, None]
    return [KnownPose(kind, each, 0, period) for kind, each, period in zip(_ENDS, transforms, periods, strict=True)]


def located_poses(image: Path, provenance: Provenance, given: Sequence[Path]) -> list[KnownPose]:
    """The located poses of the head in this image.

    They come from the `given` files and folders. If none is given, they come from beside the image and from the folder
    that has the image's name and ends in _poses. A folder may hold other heads' poses too, which are passed over.
    """
    found: list[tuple[Path, LocatedPose]] = []
    if not given:
        found += [each for each in _poses_in(image.parent) if _is_of(each[1], provenance)]
        found += [each for each in _poses_in(poses_folder(image)) if _is_of(each[1], provenance) is not False]
    for path in given:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give --located a file that `ulfd locate --out` wrote.")
        offered = _poses_in(path) if path.is_dir() else [(path, load_pose(path))]
        if not offered:
            raise InputError(f"{path} holds no located pose. Give a folder of files that `ulfd locate --out` wrote.")
        if not (own := [each for each in offered if _is_of(each[1], provenance) is not False]):
            raise InputError(
                f"{path} locates the head of another scan ({offered[0][1].head or 'unnamed'}) than the one that "
                f"{image.name} shows ({provenance.scan or 'unnamed'}). Give the image of that scan, or run "
                "`ulfd locate` with this image's scan as --head."
            )
        found += own
    ends = {end.kind: end.transform for end in scan_ends(provenance)}
    return [
        KnownPose("located", pose.transform @ ends[pose.shown_at], pose.predicted_error, pose.period, path)
        for path, pose in found
    ]


def _poses_in(folder: Path) -> list[tuple[Path, LocatedPose]]:
    """The files in a folder that say that they are poses, with their contents. A damaged one is an error."""
    return [(path, load_pose(path)) for path in sorted(folder.glob("*.json")) if _is_pose_file(path)]


def _is_pose_file(path: Path) -> bool:
    with suppress(InputError, OSError, ValueError, RecursionError):
        document = json.loads(read_typed_text(path))
        return isinstance(document, dict) and document.get("format") == FORMAT and not path.name.startswith(".")
    return False


def _is_of(pose: LocatedPose, provenance: Provenance) -> bool | None:
    """Whether the pose is that of the head in this image, or None if that cannot be told."""
    if pose.head_period and provenance.period:
        return bool(np.abs(np.subtract(pose.head_period, provenance.period)).max() < _SAME_TIME)
    if pose.subject and provenance.subject and pose.subject != provenance.subject:
        return False
    if pose.head and provenance.scan:
        # A scan that is fetched from the daemon is usually saved under its id.
        one, other = PurePath(pose.head), PurePath(provenance.scan)
        return one.name in (other.name, other.stem) or one.stem == other.name
    return None
