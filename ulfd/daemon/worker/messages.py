"""The tasks that the worker can be given, and their results. They pass between the two processes as JSON."""

from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_snake

from ulfd.calibration.options import Options
from ulfd.daemon.store.scan_record import Frequency, ScanRecord


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")


class HeadPose(_Message):
    """Where the head lay at the last navigator, relative to the first, as the `pose` message gives it.

    `lines` is the number of lines before that navigator. `transform` is 4 × 4, in metres in the array frame, and is
    None if no pose could be found. `shift_m` and `turn_deg` are the sizes of its shift and its rotation.
    `moved_m` is how far the two together have moved the scalp, where that has moved most.
    """

    lines: int = 0
    transform: list[list[float]] | None = None
    shift_m: float = 0.0
    turn_deg: float = 0.0
    moved_m: float = 0.0


class Contradictions(_Message):
    """The lines that should be repeated, by their places in the plan, and the head's latest `pose`.

    `lines` are those that their neighbours in k-space contradict. `jumped` are those during which the head jumped.
    """

    lines: tuple[int, ...]
    jumped: tuple[int, ...] = ()
    pose: HeadPose = HeadPose()


class ProvisionalFit(_Message):
    """A fit to the `lines` so far, as the `provisional` message gives it. One that failed has only its `reasons`."""

    lines: int
    predicted_error_m: float | None
    provisional_mapping: dict[str, Any] | None
    reasons: tuple[str, ...]


class ArchiveSummary(_Message):
    """What was learned while archiving: the Larmor `frequency`, and all the `warnings` about the shots.

    `shots` counts those of each kind that were there. `loss` says so if damage to the journal has cost any lines.
    """

    frequency: Frequency
    warnings: tuple[str, ...]
    shots: dict[str, int]
    loss: str | None = None


class ImageSummary(_Message):
    """What the image message says of a subject's scan.

    That is how the calibration stood up to it, why the image is suspect if it is, and what it shows of the `room`.
    """

    verification: dict[str, Any] | None
    warnings: tuple[str, ...]
    room: dict[str, Any] | None = None


class Whereabouts(_Message):
    """Where an imaged head lies, as the document of a `pose`. Without one, `suspect` and `message` say why not."""

    pose: dict[str, Any] | None = None
    suspect: str | None = None
    message: str = ""


Result = TypeVar("Result")
# Each task's class, by its name. A class enters itself when it is defined.
TASKS: dict[str, type["Task[Any]"]] = {}


class Task(_Message, Generic[Result]):
    """One piece of work on a scan. The type in brackets is that of its `result`.

    A subclass's fields are its arguments, and its `name` in snake case is the method of `Tasks` that does it. The
    worker's answer fills in either `result` or `error`. One that `is_brief` takes about a second at most.
    """

    name: ClassVar[str]
    is_brief: ClassVar[bool] = False
    result: Result | None = None
    error: str | None = None

    def __init_subclass__(cls) -> None:
        cls.name = to_snake(cls.__name__)
        TASKS[cls.name] = cls


class CheckSignal(Task[bool]):
    """Find out whether the first lines show a signal on enough working channels to go on with a calibration."""


class CheckEmptiness(Task[bool]):
    """Find out whether neither the first lines nor the navigators show any signal, at any frequency."""

    is_brief: ClassVar[bool] = True


class Inspect(Task[Contradictions]):
    """Check the journalled lines against each other, to find those that should be repeated."""


class FindPose(Task[HeadPose]):
    """Find from the navigators so far how the head has moved."""


class WorkAhead(Task[Contradictions]):
    """Find the head's pose and the lines during which it jumped, and start the work on the image that the shots allow.

    That work goes on after the answer. It is not started if the head jumped during some lines, but during no more than
    `repeatable`, because those will be taken back. `drift_tolerance` is that which `MakeImage` will be given.
    """

    is_brief: ClassVar[bool] = True
    drift_tolerance: float | None
    repeatable: int


class MakePreview(Task[None]):
    """Write an image of the lines so far to the scan's preview file."""


class FitProvisionally(Task[ProvisionalFit]):
    """Fit a calibration to the lines so far, to see whether more are needed. Nothing is stored."""

    options: Options


class Archive(Task[ArchiveSummary]):
    """Write the journal as an ISMRMRD file.

    `is_damaged` says that the journal no longer has its checksum. The `mains` frequency, in Hz, is needed to demodulate
    raw samples again.
    """

    is_damaged: bool = False
    mains: float = 50.0


class Calibrate(Task[None]):
    """Fit a calibration to the archived scan, and store it with its drift from the calibration named `previous`."""

    options: Options
    previous: str | None


class Report(Task[None]):
    """Write the HTML report of the scan's calibration."""


class MakeImage(Task[ImageSummary]):
    """Reconstruct and store a subject's image. With a `drift_tolerance`, in metres, the calibration is checked too."""

    drift_tolerance: float | None


class RecallHead(Task[None]):
    """Have the image of the scan `head` ready, so that no time passes between the shots that locate it."""

    head: ScanRecord


class Locate(Task[Whereabouts]):
    """Find the head of the scan `head`: from the shots so far, or from the archive once the scan has one."""

    head: ScanRecord


class Order(_Message):
    """One line on the worker's standard input: a task's `name` and `arguments`, and its scan and store."""

    root: Path
    record: ScanRecord
    name: str
    arguments: dict[str, Any]
