"""The messages between ulfd and the two devices, and their encoding as bytes. docs/protocol.md specifies both.

The *controller* plays the pulse sequence, and the *readout* digitises the sensors. Units are SI. Nothing here does I/O.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, JsonValue, TypeAdapter, ValidationError
from zlib_ng.zlib_ng import crc32

PROTOCOL_VERSION = 1
MAX_HEADER_BYTES = 256 * 2**10
MAX_PAYLOAD_BYTES = 64 * 2**20
MAX_CHANNELS = 1024
# A device may have kept its limits in single precision.
_ROUNDING = 1e-6

Buffer = bytes | memoryview
ShotKind = Literal["line", "noise", "navigator"]
Positive = Annotated[float, Field(gt=0)]
Side = Annotated[int, Field(ge=1, le=512)]
Count = Annotated[int, Field(ge=0)]
Echoes = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0)]
ChannelName = Annotated[str, Field(min_length=1, max_length=64)]

SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4", "complex64": "<c8"}


class ProtocolError(Exception):
    """A message is damaged or not of this protocol."""


class VersionError(ProtocolError):
    """The other side speaks another version of the protocol."""


class Message(BaseModel):
    """The base of all message headers. The field `type` tells them apart on the wire."""

    # Unknown fields are ignored, so that either side can gain some.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Hello(Message):
    """From ulfd: asks a device to describe itself."""

    type: Literal["hello"] = "hello"


class PreparationOffer(Message):
    """The preparations that a controller can play. A *preparation* is what happens before a shot's encoding.

    `most` is how many it can hold at once. Each other field is the lowest and the highest value that it can set, in
    tesla or seconds, or None if it cannot set that one at all.
    """

    most: Count = 0
    polarising_field: tuple[Amount, Amount] | None = None
    polarising_time: tuple[Amount, Amount] | None = None
    evolution_field: tuple[Amount, Amount] | None = None
    evolution_time: tuple[Amount, Amount] | None = None

    def refusal(self, preparations: Sequence[Mapping[str, float]]) -> str | None:
        """Why the controller cannot play these preparations, as a clause; or None if it can."""
        if len(preparations) > self.most:
            offered = f"holds at most {self.most}" if self.most else "offers no"
            return f"the controller {offered} preparations, and the protocol has {len(preparations)}"
        for number, preparation in enumerate(preparations):
            for key, value in preparation.items():
                if not isinstance(limits := getattr(self, key, None), tuple):
                    return f"the controller cannot set the {key}, which preparation {number} states"
                if not limits[0] * (1 - _ROUNDING) <= value <= limits[1] * (1 + _ROUNDING):
                    unit = "T" if key.endswith("field") else "s"
                    return (
                        f"preparation {number} has the {key} {value:g} {unit}, but the controller offers "
                        f"{limits[0]:g} to {limits[1]:g} {unit}"
                    )
        return None


class ControllerInfo(Message):
    """The controller's answer to `Hello`.

    boot:          any string that changes at each start of the device
    echoes:        the most echoes that it can play in one shot
    preparations:  those that it can play; by default none
    """

    type: Literal["controller"] = "controller"
    boot: str
    echoes: Echoes = 1
    preparations: PreparationOffer | None = None


class ReadoutInfo(Message):
    """The readout's answer to `Hello`.

    boot:         any string that changes at each start of the device
    channels:     the channels' names, in the order of the payload
    sample_type:  a real type for ADC samples, or `complex64` for lines that the device has already demodulated
    sample_rate:  of the ADC, in hertz
    scale:        the flux for each unit of a sample, on any scale that all channels share
    full_scale:   the magnitude at which a sample counts as clipped
    echoes:       the most echoes that it can record in one shot
    in_webers:    whether `scale` is in webers through the pickup coil, so that noise can be given in tesla
    references:   those of the `channels` that are reference sensors, which see the room but not the object
    """

    type: Literal["readout"] = "readout"
    boot: str
    channels: tuple[ChannelName, ...] = Field(min_length=1, max_length=MAX_CHANNELS)
    sample_type: Literal["int16", "int32", "float32", "complex64"]
    sample_rate: Positive | None = None
    scale: Positive = 1.0
    full_scale: Positive | None = None
    echoes: Echoes = 1
    in_webers: bool = False
    references: tuple[ChannelName, ...] = Field(default=(), max_length=MAX_CHANNELS)


class Configure(Message):
    """From ulfd: the sequence that both devices must set up. Times are in seconds.

    id:                 the number that `Ready` repeats
    matrix:             the number of voxels along the read direction and the two phase-encoded ones
    voxel_size:         their nominal sides, in metres
    larmor:             the precession frequency in B0, in hertz
    dwell:              the time between the samples of a demodulated line
    echo_time:          the time from the last moment at which all spins are in phase to k = 0; zero for a spin echo
    first_sample_time:  the time of the first sample, counted from the centre of its echo
    samples:            the number of samples for each channel and echo
    echo:               the kind of echo, if the site's configuration states it
    encoding_time:      the duration of the phase encoding, if the site's configuration states it
    echoes:             the number of echoes in each shot, which follow each other by `echo_spacing`
    preparations:       those that the shots choose from. Each has only the keys that the protocol states
    parameters:         the lab's own, just as the protocol gives them
    """

    type: Literal["configure"] = "configure"
    id: Count
    matrix: tuple[Side, Side, Side]
    voxel_size: tuple[Positive, Positive, Positive]
    larmor: Positive
    dwell: Positive
    echo_time: float
    first_sample_time: float
    samples: int = Field(ge=1, le=MAX_PAYLOAD_BYTES)
    echo: Literal["spin", "gradient"] | None = None
    encoding_time: Positive | None = None
    echoes: Echoes = 1
    echo_spacing: Positive | None = None
    preparations: tuple[dict[str, Amount], ...] = ()
    parameters: dict[str, JsonValue] = Field(default_factory=dict)


class Ready(Message):
    """From a device: the `Configure` with this `id` is in effect, and no trigger will be missed."""

    type: Literal["ready"] = "ready"
    id: Count


class Fire(Message):
    """From ulfd: asks the controller to queue a shot.

    shot:         the number by which both devices refer to it
    kind:         a line of k-space, a noise shot without signal, or a navigator, which has all gradients off
    step:         a line's index along the two phase-encoded directions, counted from 0
    preparation:  the index of its preparation among those of `Configure`, if there are any
    """

    type: Literal["fire"] = "fire"
    shot: Count
    kind: ShotKind
    step: tuple[Count, Count] = (0, 0)
    preparation: Count = 0


class Fired(Message):
    """From the controller: this `shot` was played. If it was `spoiled`, ulfd repeats it."""

    type: Literal["fired"] = "fired"
    shot: Count
    spoiled: bool = False


class Data(Message):
    """From the readout: the payload holds the samples of this `shot`. If it was `spoiled`, ulfd repeats it.

    `number` rises by one with each such message, so that lost ones can be counted.
    """

    type: Literal["data"] = "data"
    shot: Count
    number: Count
    spoiled: bool = False


class Stop(Message):
    """From ulfd: asks the controller to drop the shots that it has queued."""

    type: Literal["stop"] = "stop"


class Ping(Message):
    """From ulfd: asks a device to show that it is still there."""

    type: Literal["ping"] = "ping"


class Pong(Message):
    """A device's answer to `Ping`. A new `boot` shows that the device was restarted."""

    type: Literal["pong"] = "pong"
    boot: str


class Error(Message):
    """From a device: it cannot do what was asked, and `message` says why."""

    type: Literal["error"] = "error"
    message: str


AnyMessage = Hello | ControllerInfo | ReadoutInfo | Configure | Ready | Fire | Fired | Data | Stop | Ping | Pong | Error
_MESSAGES: TypeAdapter[AnyMessage] = TypeAdapter(Annotated[AnyMessage, Field(discriminator="type")])


def _checksum(header: Buffer, payload: Buffer) -> bytes:
    return crc32(payload, crc32(header)).to_bytes(4, "little")


def encode(message: Message | dict[str, Any], payload: Buffer = b"") -> list[Buffer]:
    """Turn a message into its three frames: the JSON header, the payload, and the CRC-32 of both."""
    fields = message if isinstance(message, dict) else message.model_dump()
    header = json.dumps({"protocol": PROTOCOL_VERSION, **fields}).encode()
    return [header, payload, _checksum(header, payload)]


def decode(frames: Sequence[Buffer]) -> tuple[AnyMessage, Buffer]:
    """Check a message's three frames, and return its header and its payload. Raises `ProtocolError` on any fault."""
    if len(frames) != 3:
        raise ProtocolError(f"a message has {len(frames)} frames instead of 3")
    header, payload, checksum = frames
    if len(header) > MAX_HEADER_BYTES or len(payload) > MAX_PAYLOAD_BYTES:
        raise ProtocolError("a message is over the size limit")
    if bytes(checksum) != _checksum(header, payload):
        raise ProtocolError("a message fails its checksum")
    try:
        fields = json.loads(bytes(header))
    except (ValueError, RecursionError):
        raise ProtocolError("a header is not JSON") from None
    version = fields.get("protocol") if isinstance(fields, dict) else None
    if version != PROTOCOL_VERSION:
        raise VersionError(
            f"the other side speaks protocol version {str(version)[:20]}, and this side {PROTOCOL_VERSION}"
        )
    try:
        return _MESSAGES.validate_python(fields), payload
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise ProtocolError(f"a header is wrong at {where}: {problem['msg'][:200]}") from None


def samples_of(payload: Buffer, readout: ReadoutInfo, count: int, echoes: int = 1) -> np.ndarray:
    """View the payload of a `Data` message as an array of shape (echoes × channels, count), without copying it.

    Raises `ProtocolError` if it does not hold `count` samples for each channel and echo.
    """
    sample_type = np.dtype(SAMPLE_TYPES[readout.sample_type])
    expected = echoes * len(readout.channels) * count * sample_type.itemsize
    if len(payload) != expected:
        raise ProtocolError(
            f"{len(payload)} bytes instead of {expected}, for {count} {readout.sample_type} samples a channel"
        )
    return np.frombuffer(payload, sample_type).reshape(-1, count)
