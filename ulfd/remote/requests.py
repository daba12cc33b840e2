"""The requests that the daemon answers, one class each. docs/subscribing.md describes them as they go over the wire.

The client, the command line, the control-room page and the daemon all use these classes. They are plain dataclasses, so
that a script starts quickly. A field's `metadata` holds its limits, as pydantic's `Field` names them. Those are checked
by `Request.from_fields`, on the side that receives the request.
"""

from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, Literal, Self, dataclass_transform

from ulfd.errors import InputError
from ulfd.limits import FEWEST_SHOTS, MAX_PLANNED_SHOTS, PRINTABLE_PATTERN
from ulfd.remote.messages import Json

# Each request's class, by its `command`. A class enters itself when it is defined.
REQUESTS: dict[str, type["Request"]] = {}

_NAME = {"max_length": 128}
_LABEL = {"max_length": 200, "pattern": PRINTABLE_PATTERN}
_CODE = {"max_length": 64, "pattern": PRINTABLE_PATTERN}


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True)
class Request:
    """The base of all requests. A subclass gives its name on the wire as `command=` in its class statement,
    and becomes a frozen dataclass by itself.

    A request that is sent again with the same `request_id`, as after a time-out, acts only once.
    """

    command: ClassVar[str]
    request_id: str | None = field(default=None, kw_only=True, metadata=_NAME)

    def __init_subclass__(cls, command: str = "") -> None:
        dataclass(frozen=True)(cls)
        if command:
            cls.command, REQUESTS[command] = command, cls

    def document(self) -> Json:
        """The request as a JSON object. Fields at their default are left out, since an older daemon may refuse them."""
        given = {each.name: value for each in fields(self) if (value := getattr(self, each.name)) != each.default}
        return {"command": self.command, **given}

    @classmethod
    def from_fields(cls, given: Json) -> Self:
        """Make the request from fields that were received. An unknown or invalid one raises `InputError`."""
        from ulfd.formats.yaml_settings import validate

        return cls(**dict(validate(_pydantic_model(cls.command), given, "the request")))


@cache
def _pydantic_model(command: str) -> Any:
    import pydantic

    from ulfd.formats.yaml_settings import Settings

    own = fields(REQUESTS[command])
    limited: Json = {each.name: (each.type, pydantic.Field(each.default, **each.metadata)) for each in own}
    return pydantic.create_model(command, __base__=Settings, **limited)


def request_class(command: object) -> type[Request]:
    """The class of the request that is called `command` on the wire."""
    if not isinstance(command, str) or command not in REQUESTS:
        raise InputError(
            f"the request: command is {str(command)[:60]!r}, but it should be one of {', '.join(REQUESTS)}."
        )
    return REQUESTS[command]


class _ById(Request):
    """A request that can name a stored scan or calibration by its `id`."""

    id: str | None = field(default=None, metadata=_NAME)


class Action(Request):
    """A request that changes something. The control-room page can send any of these from a button.

    `confirmation` is what the page then tells the operator. Its braces are filled in from the daemon's answer.
    """

    confirmation: ClassVar[str]


class ScanRequest(Action):
    """A request that starts a scan of any kind. Its `label` is free text that is stored with the scan."""

    label: str = field(default="", metadata=_LABEL)


class StartScan(ScanRequest, command="scan"):
    """Start scanning a subject. The answer has the new `scan_id`.

    `protocol` names one of the configuration's protocols; without it, every line of `sequence` is taken. The image will
    show the head as it lay at the `pose` "first" or "last" line. `subject` and `session` say whose scan it is, and of
    which sitting.
    """

    protocol: str | None = field(default=None, metadata=_NAME)
    pose: Literal["first", "last"] = "first"
    subject: str = field(default="", metadata=_CODE)
    session: str = field(default="", metadata=_CODE)
    confirmation = "Started {scan_id}."


class StartCalibration(ScanRequest, command="calibrate"):
    """Start a calibration's scan. The answer has the new `scan_id`.

    With `shots` it takes just that many lines, however soon the predicted error is small enough.
    """

    shots: int | None = field(default=None, metadata={"ge": FEWEST_SHOTS, "le": MAX_PLANNED_SHOTS})
    confirmation = "Started {scan_id}, a calibration."


class StartLocating(ScanRequest, command="locate"):
    """Start the few shots that find where an imaged head lies now. The answer has their `scan_id`.

    `head` is the id of the scan that imaged the head. By default it is the latest sound one of the `subject`, or of
    anybody if no subject is given. The shots belong to that scan's subject, and to its session unless one is given.
    """

    head: str | None = field(default=None, metadata=_NAME)
    subject: str = field(default="", metadata=_CODE)
    session: str = field(default="", metadata=_CODE)
    confirmation = "Started {scan_id}, which locates the head."


class Reprocess(_ById, ScanRequest, command="reprocess"):
    """Make a new image of the stored scan `id`, and keep the earlier one. The answer has the new image's `scan_id`.

    By default the `calibration` is the scan's own, or the one in force if it had none. `denoise` takes noise out.
    """

    calibration: str | None = field(default=None, metadata=_NAME)
    denoise: bool = False
    confirmation = "Started {scan_id}, a new image of those shots."


class StartCheck(Action, command="check"):
    """Start a quick check of the noise and the Larmor frequency. The answer has its `check_id`.

    Its `label` is free text that goes into the quality log.
    """

    label: str = field(default="", metadata=_LABEL)
    confirmation = "Started a quick check."


class Abort(Action, command="abort"):
    """Stop the scan or the quick check that is under way. The answer's `scan_id` is None unless that is a scan."""

    confirmation = "Stopping {scan_id}. What it has acquired will be kept."


class Pause(Action, command="pause"):
    """Stop firing the shots of the subject's scan that is under way, until it is resumed. The answer has its `scan_id`.

    The status's `pause` says when the last shot is over.
    """

    confirmation = "Asked {scan_id} to pause."


class Resume(Action, command="resume"):
    """Go on with the paused scan. The answer has its `scan_id`.

    It stays paused if the head is out of the helmet or far from where it was, unless it is to go on `anyway`.
    """

    anyway: bool = False
    confirmation = "Asked {scan_id} to go on."


class Acknowledge(Action, command="acknowledge"):
    """Record that somebody has seen the `condition` with this id. That does not end it. `by` may give their name."""

    condition: str = field(default="", metadata=_CODE)
    by: str = field(default="", metadata=_CODE)
    confirmation = "Acknowledged. It stays until its cause is gone."


class RollBack(_ById, Action, command="rollback"):
    """Put the calibration `id` in force, or else the accepted one before the present one. The answer describes it."""

    confirmation = "{id} is in force."


class GetStatus(Request, command="status"):
    """Ask what the daemon is doing, and for the hardware, the calibration and the conditions that stand."""


class GetHistory(Request, command="history"):
    """Ask for a description of every stored scan and calibration.

    With a `subject` or a `session`, only the scans that have it are described.
    """

    subject: str | None = field(default=None, metadata=_CODE)
    session: str | None = field(default=None, metadata=_CODE)


class GetQuality(Request, command="quality"):
    """Ask for some `entries` of the quality log, after the first `skip`. The answer also has their `total`."""

    skip: int = field(default=0, metadata={"ge": 0, "le": 2**31})


class GetScan(_ById, command="scan_info"):
    """Ask for the description of the scan `id`, which says whether it has finished."""


class GetArchive(_ById, command="archive"):
    """Ask for a piece of the ISMRMRD file of the scan `id`, from byte `offset` on. Past the end the piece is empty."""

    offset: int = field(default=0, metadata={"ge": 0, "le": 2**62})


class GetCalibration(_ById, command="calibration"):
    """Ask for the document of the calibration `id`, or else of the one in force."""


class GetReport(_ById, command="report"):
    """Ask for the HTML report of the calibration `id`."""


class GetImage(_ById, command="image"):
    """Ask for the image of the scan `id`; or the first one finished `after` that scan; or else the last one."""

    after: str | None = field(default=None, metadata=_NAME)


class GetMaps(GetImage, command="maps"):
    """Ask for the maps and the head's track that belong to an image, which is chosen as there."""


class GetPreview(Request, command="preview"):
    """Ask for the latest preview of the subject's scan that is under way."""


class GetNoise(Request, command="noise"):
    """Ask for each channel's noise level and spectrum, as the last scan or quick check measured them."""


class GetHelmet(Request, command="helmet"):
    """Ask for the names and positions of the channels that are in use."""
