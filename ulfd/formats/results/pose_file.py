"""A located pose, which says where an imaged head lay at a later time, and its JSON file. See docs/formats.md."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ulfd.errors import InputError
from ulfd.formats.atomic import check_writable, write_text
from ulfd.formats.text import read_typed_text
from ulfd.model.poses import ShownAt

if TYPE_CHECKING:
    from ulfd.reconstruction.locate.body import ImagedHead
    from ulfd.reconstruction.locate.locate import Location
    from ulfd.signal.scan import Scan

FORMAT, VERSION = "ulfd-pose", 1
# A transform that was rounded to five decimals is still rigid to within this.
_RIGID = 1e-4


@dataclass(frozen=True)
class LocatedPose:
    """Where a head that was imaged earlier lay during a few later shots.

    transform:       (4, 4), in metres in the array frame, from the head as its image shows it to where it lay then
    predicted_error: the 95 % bound on that transform's largest error in the brain, in metres
    period:          the Unix times of the first and the last of those shots, or None if their file states none
    head:            the scan that imaged the head: the daemon's id of it, or else the name of its file
    head_period:     the Unix times of that scan's start and end, which identify it under any name
    shown_at:        the line of that scan, "first" or "last", at whose pose the image shows the head
    moved:           how far the transform moves the point of the brain that it moves furthest, in metres
    shots:           how many shots were used
    calibration_id:  the calibration under which those shots were read
    scan:            the daemon's id of those shots, or else the name of their file
    subject, session: as they were given to the daemon
    """

    transform: np.ndarray
    predicted_error: float
    period: tuple[float, float] | None = None
    head: str | None = None
    head_period: tuple[float, float] | None = None
    shown_at: ShownAt = "first"
    moved: float | None = None
    shots: int | None = None
    calibration_id: str | None = None
    scan: str | None = None
    subject: str = ""
    session: str = ""

    @classmethod
    def of(cls, found: "Location", shots: "Scan", head: "ImagedHead", shown_at: ShownAt) -> Self:
        """The pose that was `found` in these `shots`, with the times of both scans but with none of the names."""
        pose = cls(found.transform, found.predicted_error, shots.period, head_period=head.problem.scan.period)
        return replace(pose, shown_at=shown_at, moved=found.moved, shots=found.shots)

    def document(self) -> dict[str, Any]:
        """The pose as JSON."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "transform": self.transform.tolist(),
            "predicted_error_m": self.predicted_error,
            "period": self.period and list(self.period),
            "head": self.head,
            "head_period": self.head_period and list(self.head_period),
            "shown_at": self.shown_at,
            "moved_m": self.moved,
            "shots": self.shots,
            "calibration_id": self.calibration_id,
            "scan": self.scan,
            "subject": self.subject,
            "session": self.session,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pose as a JSON file, which `ulfd export-mne --located` reads."""
        write_text(Path(path), json.dumps(self.document(), indent=2) + "\n")


_Row = tuple[float, float, float, float]


class _Document(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    transform: tuple[_Row, _Row, _Row, _Row]
    predicted_error_m: Annotated[float, Field(ge=0)]
    period: tuple[float, float] | None = None
    head: str | None = None
    head_period: tuple[float, float] | None = None
    shown_at: ShownAt = "first"
    moved_m: float | None = None
    shots: int | None = None
    calibration_id: str | None = None
    scan: str | None = None
    subject: str = ""
    session: str = ""


def parse_pose(document: object, source: object) -> LocatedPose:
    """The pose in a JSON document. Only its transform and its bound must be there. Errors name the `source`."""
    remedy = "Give a file that `ulfd locate --out` wrote."
    if not isinstance(document, dict) or document.get("format", FORMAT) != FORMAT:
        raise InputError(f"{source} does not hold a located pose. {remedy}")
    if str(document.get("version", VERSION)) != str(VERSION):
        raise InputError(
            f"{source} is a pose of version {document['version']!r}, which needs a later ulfd. Upgrade it."
        )
    try:
        read = _Document.model_validate(document)
    except ValidationError as error:
        field = error.errors()[0]["loc"][0]
        raise InputError(f"{source} does not hold a located pose: `{field}` is missing or wrong. {remedy}") from None
    transform = np.array(read.transform)
    if not _is_rigid(transform):
        raise InputError(f"the transform in {source} is not a turn and a shift in metres. {remedy}")
    return LocatedPose(
        transform,
        read.predicted_error_m,
        moved=read.moved_m,
        **read.model_dump(exclude={"transform", "predicted_error_m", "moved_m"}),
    )


def load_pose(path: str | os.PathLike[str]) -> LocatedPose:
    """Read a pose that `ulfd locate --out` or `LocatedPose.save` wrote."""
    try:
        document = json.loads(read_typed_text(Path(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON in line {error.lineno}: {error.msg}. Correct that line.") from None
    except RecursionError:
        document = None
    return parse_pose(document, path)


def check_pose_path(path: Path) -> None:
    """Raise an error unless a pose can be written to `path` without replacing anything but another pose."""
    if path.suffix.lower() != ".json":
        raise InputError(f"{path} is not a JSON file name. End it in .json.")
    check_writable(path)
    try:
        if path.exists():
            load_pose(path)
    except InputError:
        raise InputError(
            f"{path} holds something other than a pose, so it is not replaced. Choose another name."
        ) from None


def poses_folder(image: Path) -> Path:
    """The folder beside an image that holds the poses of its head. For head.nii.gz it is head_poses."""
    return image.with_name(f"{image.name.rpartition('.nii')[0]}_poses")


def _is_rigid(transform: np.ndarray) -> bool:
    turn = transform[:3, :3]
    is_turn = np.allclose(turn @ turn.T, np.eye(3), atol=_RIGID) and np.linalg.det(turn) > 0
    return bool(is_turn and np.allclose(transform[3], [0, 0, 0, 1]) and np.linalg.norm(transform[:3, 3]) < 0.5)
