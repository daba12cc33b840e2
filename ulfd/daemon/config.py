"""The site's configuration file, with one class for each section. docs/configuration.md describes every key.

All values are in SI units, whichever unit they were typed in.
"""

import hashlib
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ulfd.calibration.options import DEFAULT_DRIFT_TOLERANCE, Method, ModelChoice, Options
from ulfd.formats.helmets.load import load_array
from ulfd.formats.preparations import Parameters, Preparations
from ulfd.formats.yaml_settings import Settings, load_settings
from ulfd.limits import MAX_ACCELERATION, MAX_ECHOES, MAX_LIVE_MATRIX, MAX_PLANNED_SHOTS, NAME_PATTERN
from ulfd.remote import endpoints
from ulfd.sensors.array import SensorArray
from ulfd.signal.sequence import ENCODING_TIMES, GUARD, PROTON_HZ_PER_TESLA, Echo, StatedSequence
from ulfd.units import Duration, FieldStrength, Frequency, Length, between

Endpoint = Annotated[str, AfterValidator(endpoints.check_endpoint)]
DeviceEndpoint = Annotated[str, AfterValidator(endpoints.check_connectable)]
Side = Annotated[int, Field(ge=10, le=MAX_LIVE_MATRIX)]
VoxelSide = Annotated[Length, between(0.5e-3, 0.03, "m")]
Tolerance = Annotated[Length, between(0.01e-3, 0.02, "m")]
Dwell = Annotated[Duration, between(1e-6, 0.1, "s")]
EchoTime = Annotated[Duration, between(0, 10, "s")]
EncodingTime = Annotated[Duration, between(*ENCODING_TIMES, "s")]
EchoSpacing = Annotated[Duration, between(1e-4, 2, "s")]
Timeout = Annotated[Duration, between(0.05, 86400, "s")]


class ArraySettings(Settings):
    """The section `array`: where the helmet's description comes from, and which of its channels to leave out."""

    source: str = "neuromag306"
    exclude: tuple[str, ...] = ()
    coil_types: dict[int, int] = Field(default_factory=dict)

    def load(self, folder: Path) -> SensorArray:
        """Read the sensor array. A relative path in `source` starts at `folder`."""
        return load_array(self.source, self.exclude, self.coil_types, folder)


class SequenceSettings(Settings):
    """The section `sequence`: the imaging sequence's matrix, nominal voxel size, B0 and timing.

    The axes are the read direction and then the two phase-encoding directions. `dwell` is the time between two samples
    of a line of k-space, so the imaging band is 1 / `dwell` wide.
    """

    matrix: tuple[Side, Side, Side] = (48, 48, 48)
    voxel_size: tuple[VoxelSide, VoxelSide, VoxelSide] = (0.004, 0.004, 0.004)
    b0: Annotated[FieldStrength, between(1e-6, 0.01, "T")] = 50e-6
    dwell: Dwell = 1.175e-3
    echo_time: EchoTime = 0.0
    echo: Echo | None = None
    encoding_time: EncodingTime | None = None
    echoes: int = Field(default=1, ge=1, le=MAX_ECHOES)
    echo_spacing: EchoSpacing | None = None

    @property
    def echo_delays(self) -> tuple[float, ...]:
        """The time from the first echo to each echo. By default their records follow each other with no gap."""
        spacing = self.echo_spacing or self._record_time
        return tuple(echo * spacing for echo in range(self.echoes))

    @property
    def _record_time(self) -> float:
        return (self.matrix[0] + 2 * GUARD) * self.dwell

    @property
    def larmor(self) -> float:
        """The nominal Larmor frequency in Hz, at which protons precess in the field `b0`."""
        return self.b0 * PROTON_HZ_PER_TESLA

    @property
    def stated(self) -> StatedSequence:
        """What a scan's file states of this sequence, and a fit therefore need not find out."""
        return StatedSequence(self.larmor, self.dwell, self.echo, self.encoding_time)

    @model_validator(mode="after")
    def _can_be_played(self) -> Self:
        self.check_timing()
        return self

    def check_timing(self) -> None:
        """Raise `ValueError` if the imaging band comes too near 0 Hz, or if the records of two echoes would overlap."""
        if self.larmor * self.dwell < 1.25:
            raise ValueError(
                f"dwell must be at least {1.25e3 / self.larmor:.3g} ms at this b0, or the band reaches 0 Hz"
            )
        if self.echoes > 1 and self.echo_delays[1] < self._record_time * (1 - 1e-9):
            raise ValueError(f"echo_spacing must be at least {self._record_time * 1e3:.4g} ms, which a record lasts")


Acceleration = Annotated[int, Field(ge=1, le=MAX_ACCELERATION)]
ProtocolName = Annotated[str, Field(pattern=NAME_PATTERN)]


class ProtocolSettings(Settings):
    """One entry of `protocols`: a named way to scan a subject.

    What it leaves out is as under `sequence` and `acquisition`. An `acceleration` of (a, b) along the two
    phase-encoding directions takes about one line in a × b. Each line is taken once with each of the `preparations`.
    The `parameters` are the lab's own, and are only passed on.
    """

    matrix: tuple[Side, Side, Side] | None = None
    voxel_size: tuple[VoxelSide, VoxelSide, VoxelSide] | None = None
    dwell: Dwell | None = None
    echo_time: EchoTime | None = None
    encoding_time: EncodingTime | None = None
    echoes: int | None = Field(default=None, ge=1, le=MAX_ECHOES)
    echo_spacing: EchoSpacing | None = None
    acceleration: tuple[Acceleration, Acceleration] = (1, 1)
    averages: int | None = Field(default=None, ge=1, le=16)
    navigator_every: int | None = Field(default=None, ge=0)
    preparations: Preparations = ()
    parameters: Parameters = Field(default_factory=dict)

    def sequence(self, base: SequenceSettings) -> SequenceSettings:
        """The `base` sequence with this protocol's own values put in."""
        return base.model_copy(update=self.model_dump(include=set(SequenceSettings.model_fields), exclude_none=True))


class HardwareSettings(Settings):
    """The section `hardware`: the two devices' addresses, how long to wait for them, and the mains frequency.

    `references` names channels that are reference sensors, beside any that the readout itself names.
    """

    controller: DeviceEndpoint = endpoints.CONTROLLER
    readout: DeviceEndpoint = endpoints.READOUT
    silence_timeout: Timeout = 5.0
    ready_timeout: Timeout = 120.0
    shot_timeout: Timeout = 15.0
    mains: Annotated[Frequency, between(15, 500, "Hz")] = 50.0
    references: tuple[str, ...] = ()


class AcquisitionSettings(Settings):
    """The section `acquisition`: how many shots of each kind a scan takes, and how it copes with trouble."""

    noise_shots: int = Field(default=16, ge=8, le=1024)
    navigator_every: int = Field(default=64, ge=0)
    retries: int = Field(default=4, ge=0, le=100)
    averages: int = Field(default=1, ge=1, le=16)
    resume_within: Annotated[Duration, between(0, 86400, "s")] = 600.0
    keep_raw: bool = False
    worker_timeout: Timeout = 1800.0
    preview_every: Annotated[Duration, between(0, 86400, "s")] = 20.0

    @property
    def subject_navigator_every(self) -> int:
        """The number of lines between two navigators in a subject's scan.

        Following a head takes more navigators than following B0, so the default is lower. A site's own choice stands.
        """
        return self.navigator_every if "navigator_every" in self.model_fields_set else 15


class CalibrationSettings(Settings):
    """The section `calibration`: when to calibrate, by which method, and how accurate the result must be."""

    startup: Literal["always", "if-stale", "never"] = "always"
    max_age: Annotated[Duration, between(0, 1e9, "s")] = 86400.0
    scan: Literal["short", "full"] = "short"
    shot_budget: int = Field(default=2304, ge=113, le=MAX_PLANNED_SHOTS)
    tolerance: Tolerance = 0.5e-3
    method: Method = "likelihood"
    model: ModelChoice = "auto"
    b0_direction: tuple[float, float, float] | None = None
    sphere_radius: Annotated[Length, between(0.01, 0.2, "m")] | None = None
    verify: bool = True
    drift_tolerance: Tolerance = DEFAULT_DRIFT_TOLERANCE

    def options(self) -> Options:
        """Those of these settings that the fit itself needs."""
        return Options(self.method, self.model, self.b0_direction, self.sphere_radius, self.tolerance)

    @model_validator(mode="after")
    def _choices_agree(self) -> Self:
        if conflict := self.options().conflict():
            raise ValueError(conflict)
        if self.method == "published" and self.scan == "short":
            raise ValueError("the published method needs every line. Add `scan: full`")
        return self


class LocatingSettings(Settings):
    """The section `locate`: how well the head's pose must be known, and how many lines may be taken for that."""

    tolerance: Tolerance = 0.5e-3
    shot_budget: int = Field(default=42, ge=10, le=160)


class NetworkSettings(Settings):
    """The section `network`: where the daemon listens for clients, and the keys that keep strangers out."""

    control: Endpoint = endpoints.CONTROL
    publish: Endpoint = endpoints.PUBLISH
    keys: Path | None = None
    allow_unencrypted: bool = False

    @model_validator(mode="after")
    def _remote_access_is_meant(self) -> Self:
        exposed = [endpoint for endpoint in (self.control, self.publish) if not endpoints.is_local(endpoint)]
        if exposed and not (self.keys or self.allow_unencrypted):
            raise ValueError(
                f"{exposed[0]} can be reached from other hosts. Set `keys` to a folder made by `ulfd keys`, "
                "or set `allow_unencrypted: true`"
            )
        return self


class Config(Settings):
    """A whole configuration file. `store` is the folder that holds the scans and calibrations."""

    version: int = Field(default=1, ge=1, le=1)
    store: Path
    array: ArraySettings = ArraySettings()
    sequence: SequenceSettings = SequenceSettings()
    protocols: dict[ProtocolName, ProtocolSettings] = Field(default_factory=dict)
    hardware: HardwareSettings = HardwareSettings()
    acquisition: AcquisitionSettings = AcquisitionSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    locate: LocatingSettings = LocatingSettings()
    network: NetworkSettings = NetworkSettings()

    @model_validator(mode="after")
    def _protocols_can_be_played(self) -> Self:
        for name, protocol in self.protocols.items():
            try:
                protocol.sequence(self.sequence).check_timing()
            except ValueError as error:
                raise ValueError(f"protocols.{name}: {error}") from None
        return self

    @model_validator(mode="after")
    def _endpoints_differ(self) -> Self:
        if len({self.hardware.controller, self.hardware.readout, self.network.control, self.network.publish}) < 4:
            raise ValueError("the endpoints under hardware and network must all differ. Give each its own port")
        return self


def load_config(path: Path) -> tuple[Config, SensorArray]:
    """Read and check a configuration file, and load the array that it names. Its paths are relative to its folder."""
    config, folder = load_settings(path, Config), path.resolve().parent
    keys = config.network.keys and folder / config.network.keys.expanduser()
    network = config.network.model_copy(update={"keys": keys})
    config = config.model_copy(update={"store": folder / config.store.expanduser(), "network": network})
    return config, config.array.load(folder)


def setup_key(array: SensorArray, sequence: SequenceSettings) -> str:
    """A short hash that names a set-up, which is one array under one sequence.

    A calibration is put in force only for the set-up that it was made with.
    """
    numbers = (*sequence.matrix, *sequence.voxel_size, sequence.b0, sequence.dwell, sequence.echo_time)
    # Left out unless given, so that set-ups which never state them keep their keys.
    encoding = [str(value) for value in (sequence.echo, sequence.encoding_time) if value]
    text = " ".join([array.fingerprint(), *(f"{number:.9g}" for number in numbers), *encoding])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
