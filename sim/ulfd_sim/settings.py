"""The simulator's configuration. docs/simulator.md describes each key."""

from itertools import permutations
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ulfd.daemon.config import ArraySettings, Endpoint, SequenceSettings
from ulfd.errors import InputError
from ulfd.formats.preparations import Preparations
from ulfd.formats.yaml_settings import Settings, validate
from ulfd.limits import MAX_ECHOES, MAX_PREPARATIONS
from ulfd.remote import endpoints
from ulfd.sensors.array import SensorArray
from ulfd.units import Duration, FieldStrength, Frequency, Length, NoiseDensity, between, share_up_to
from ulfd_sim.room_settings import TYPICAL_ROOM, RawElectronics, Room

Coordinate = Annotated[Length, between(-1, 1, "m")]
Point = tuple[Coordinate, Coordinate, Coordinate]
Triple = tuple[float, float, float]
Share = Annotated[float, Field(ge=0, le=1)]
Size = Annotated[float, Field(ge=0)]
Scale = Annotated[float, Field(ge=0.5, le=2)]


def _not_zero(direction: Triple) -> Triple:
    if not any(direction):
        raise ValueError("a direction cannot be zero")
    return direction


class SimulatedArray(ArraySettings):
    """The helmet, named as in the daemon's configuration, and which of its coils are simulated."""

    coils: Literal["magnetometers", "all"] = "magnetometers"

    def load(self, folder: Path) -> SensorArray:
        """Read the helmet, with paths relative to `folder`. One that has no magnetometers keeps all its coils."""
        array = super().load(folder)
        chosen = [i for i, sensor in enumerate(array.sensors) if "magnetometer" in sensor.coil]
        return array.take(chosen) if chosen and self.coils == "magnetometers" else array


class TrueGeometry(Settings):
    """Where the voxels and B0 really lie in the array frame. The defaults are the reference scene.

    The sequence's nominal voxels are stretched by `scale`, sheared and turned by the rotation vector `rotation_deg`.
    The middle voxel lies at `centre`, which is also the gradients' isocentre.
    """

    centre: Point = (0.001, 0.008, -0.009)
    rotation_deg: Triple = (6.0, -5.0, 6.0)
    scale: tuple[Scale, Scale, Scale] = (1.0, 1.0, 1.0)
    shear: float = Field(default=0.0, ge=-0.5, le=0.5)
    left_handed: bool = False
    distortion: float = Field(default=0.0, ge=0, le=0.3)
    b0_direction: Annotated[Triple, AfterValidator(_not_zero)] = (0.0, 0.0, 1.0)


class Phantom(Settings):
    """The object in the helmet: its shape, its place, and how evenly it is polarised."""

    shape: Literal["sphere", "head", "adult", "volume", "none"] = "sphere"
    file: Path | None = None
    centre: Point = (0.0, 0.010, -0.010)
    radius: Annotated[Length, between(0.005, 0.15, "m")] = 0.085
    rotation_deg: Triple = (0.0, 0.0, 0.0)
    variant: int = Field(default=0, ge=0)
    inhomogeneity: float = Field(default=0.0, ge=0, lt=1)
    phase_deg: float = 0.0
    falloff: Annotated[Length, between(0.05, 10, "m")] | None = None

    @model_validator(mode="after")
    def _a_volume_has_a_file(self) -> Self:
        if self.shape == "volume" and not self.file:
            raise ValueError("the shape `volume` needs a NIfTI `file`")
        return self


Offset = Annotated[Length, between(-0.03, 0.03, "m")]
Degrees = Annotated[float, Field(ge=-20, le=20)]


class Jump(Settings):
    """A sudden movement of the head at the shot `at`: a `shift` in metres and a rotation vector `deg` in degrees."""

    at: int = Field(ge=0)
    shift: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    deg: tuple[Degrees, Degrees, Degrees] = (0.0, 0.0, 0.0)


class Motion(Settings):
    """Where a head lies, and how it moves during a scan. All the parts add up.

    `shift` and the rotation vector `turn_deg` take it away from its place of rest for good. From there it may drift
    steadily, nod periodically and jump.
    """

    shift: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    turn_deg: tuple[Degrees, Degrees, Degrees] = (0.0, 0.0, 0.0)
    drift: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    drift_deg: tuple[Degrees, Degrees, Degrees] = (0.0, 0.0, 0.0)
    drift_shots: int = Field(default=600, ge=1)
    nod_deg: Degrees = 0.0
    nod_shots: int = Field(default=300, ge=1)
    jumps: tuple[Jump, ...] = ()


SmallShare = Annotated[float, share_up_to(0.1)]
DecayTime = Annotated[Duration, between(0.003, 1, "s")]


class Physics(Settings):
    """How the fields and the relaxation depart from the paper's idealised scanner, which the defaults describe."""

    concomitant: bool = False
    t2: Annotated[Duration, between(0.01, 10, "s")] | None = None
    gradient_nonlinearity: SmallShare = 0.0
    gradient_asymmetry: SmallShare = 0.0
    b0_unevenness: Annotated[float, share_up_to(0.01)] = 0.0
    eddy_field: Annotated[FieldStrength, between(0, 20e-6, "T")] = 0.0
    eddy_times: tuple[DecayTime, ...] = Field(default=(0.006, 0.05), min_length=1, max_length=8)
    eddy_direction: Annotated[Triple, AfterValidator(_not_zero)] | None = None
    eddy_gradient: Annotated[float, share_up_to(0.5)] = 0.1
    gradient_lag: Annotated[float, share_up_to(0.2)] = 0.0
    gradient_lag_time: DecayTime = 0.015
    trapped_flux: Annotated[FieldStrength, between(0, 1e-6, "T")] = 0.0
    seed: int = Field(default=0, ge=0)

    @property
    def changes_during_a_shot(self) -> bool:
        """Whether any field changes while a line is encoded and read."""
        return bool(self.eddy_field or self.gradient_lag)


# The fields and relaxation of `scanner: realistic`, and of `scanner: laboratory`.
REALISTIC = Physics(concomitant=True, t2=0.1, gradient_nonlinearity=0.02, b0_unevenness=0.001)
LABORATORY = REALISTIC.model_copy(update={"eddy_field": 0.3e-6, "gradient_lag": 0.01, "trapped_flux": 0.05e-6})


class Flaws(Settings):
    """How the real helmet and its electronics differ from what ulfd is told. Random sizes are standard deviations."""

    coil_offset: Annotated[Length, between(0, 0.005, "m")] = 0.0
    coil_tilt_deg: float = Field(default=0.0, ge=0, le=10)
    coil_scale: Scale = 1.0
    coil_height: Annotated[Length, between(-0.005, 0.005, "m")] = 0.0
    imbalance: SmallShare = 0.0
    crosstalk: SmallShare = 0.0
    polarisation_scatter: Annotated[float, share_up_to(0.25)] = 0.0
    jitter: Annotated[Duration, between(0, 100e-6, "s")] = 0.0
    seed: int = Field(default=0, ge=0)


# The flaws of `scanner: realistic` and of `scanner: laboratory`.
TYPICAL_FLAWS = Flaws(
    coil_offset=0.5e-3,
    coil_tilt_deg=0.5,
    coil_scale=1.02,
    coil_height=0.2e-3,
    imbalance=0.003,
    crosstalk=0.005,
    polarisation_scatter=0.01,
    jitter=4e-6,
)


class Faults(Settings):
    """What goes wrong with single channels, with single shots and with the link. By default nothing does."""

    dead: tuple[str, ...] = ()
    saturated: tuple[str, ...] = ()
    noisy: tuple[str, ...] = ()
    reversed: tuple[str, ...] = ()
    swapped: tuple[tuple[str, str], ...] = ()
    unstable: tuple[str, ...] = ()
    gain_scatter: Share = 0.0
    phase_scatter_deg: Size = 0.0

    flux_jumps: Share = 0.0
    transient: Size = 0.0
    mains: Size = 0.0
    correlated_noise: Size = 0.0
    drift_hz_per_shot: float = 0.0
    offset_hz: float = 0.0
    unpolarised: Share = 0.0
    spoiled: Share = 0.0
    blank: Share = 0.0
    slip_at: int | None = None
    removed_at: int | None = None

    lost: Share = 0.0
    doubled: Share = 0.0
    reordered: Share = 0.0
    corrupt: Share = 0.0
    oversized_at: int | None = None
    stall_at: int | None = None
    stall: Duration = 10.0
    restart_at: int | None = None
    ready_delay: Duration = 0.0


class ReadoutSettings(Settings):
    """The samples that the readout sends, and the longest train of echoes that the devices offer."""

    samples: Literal["float32", "int32", "int16", "demodulated"] = "float32"
    sample_rate: Annotated[Frequency, between(1e3, 1e6, "Hz")] = 10_000.0
    most_echoes: int = Field(default=MAX_ECHOES, ge=1, le=MAX_ECHOES)


class SimulatorEndpoints(Settings):
    """The ZeroMQ addresses at which the controller, the readout and the simulator's control socket listen."""

    controller: Endpoint = endpoints.CONTROLLER
    readout: Endpoint = endpoints.READOUT
    control: Endpoint = endpoints.SIMULATOR


class SimulatorSettings(Settings):
    """All the simulator's settings. The defaults are the reference scene at an SNR of 5."""

    version: int = Field(default=1, ge=1, le=1)
    scanner: Literal["ideal", "realistic", "laboratory"] = "ideal"
    physics: Physics = Physics()
    flaws: Flaws = Flaws()
    room: Room = Room()
    electronics: RawElectronics = RawElectronics()
    array: SimulatedArray = SimulatedArray()
    sequence: SequenceSettings = SequenceSettings()
    preparations: Preparations = ()
    most_preparations: int = Field(default=MAX_PREPARATIONS, ge=0, le=MAX_PREPARATIONS)
    geometry: TrueGeometry = TrueGeometry()
    phantom: Phantom = Phantom()
    motion: Motion = Motion()
    snr: Annotated[float, Field(gt=0)] | None = 5.0
    polarising_field: Annotated[FieldStrength, between(1e-3, 1, "T")] = 0.05
    sensor_noise: Annotated[NoiseDensity, between(0.05e-15, 1e-12, "T/√Hz")] = 2e-15
    dead_time: Annotated[Duration, between(0, 1, "s")] = 0.05
    seed: int = Field(default=0, ge=0)
    pace: Literal["flat-out", "real-time"] = "flat-out"
    shot_time: Annotated[Duration, between(0, 60, "s")] = 1.0
    readout: ReadoutSettings = ReadoutSettings()
    faults: Faults = Faults()
    endpoints: SimulatorEndpoints = SimulatorEndpoints()

    @model_validator(mode="after")
    def _physical_units_need_the_laboratory(self) -> Self:
        given = [
            key for key in ("room", "polarising_field", "sensor_noise", "dead_time") if key in self.model_fields_set
        ]
        if given and not self.is_laboratory:
            raise ValueError(
                f"`{given[0]}` is in physical units, which only the laboratory has. Add `scanner: laboratory`"
            )
        if "polarising_field" in given and self.states_snr:
            raise ValueError("`snr` and `polarising_field` both set the strength of the signal. Give only one of them")
        return self

    @property
    def is_laboratory(self) -> bool:
        """Whether signal and noise have their physical sizes, and the room can disturb them."""
        return self.scanner == "laboratory"

    @property
    def states_snr(self) -> bool:
        """Whether a number was given for `snr`. In the laboratory, the polarising field is then chosen to give it."""
        return "snr" in self.model_fields_set and self.snr is not None

    @property
    def room_in_effect(self) -> Room:
        """The room of the chosen `scanner`, overridden by any keys that were given under `room`."""
        preset = TYPICAL_ROOM if self.is_laboratory and not self.room.quiet else Room()
        return preset.model_copy(update={key: getattr(self.room, key) for key in self.room.model_fields_set})

    @property
    def physics_in_effect(self) -> Physics:
        """The physics of the chosen `scanner`, overridden by any keys that were given under `physics`."""
        preset = {"ideal": Physics(), "realistic": REALISTIC, "laboratory": LABORATORY}[self.scanner]
        return preset.model_copy(update=self.physics.model_dump(exclude_unset=True))

    @property
    def flaws_in_effect(self) -> Flaws:
        """The flaws of the chosen `scanner`, overridden by any keys that were given under `flaws`."""
        preset = Flaws() if self.scanner == "ideal" else TYPICAL_FLAWS
        return preset.model_copy(update=self.flaws.model_dump(exclude_unset=True))

    def changed(self, changes: object) -> "SimulatorSettings":
        """A checked copy in which the keys of the nested mapping `changes` are replaced, and all others are kept."""
        if not isinstance(changes, dict):
            raise InputError("the changes must be a mapping of keys to values.")
        # Either of these two sets the strength of the signal, so a new value of one takes the place of the other.
        replaced = {other for key, other in permutations(("snr", "polarising_field")) if changes.get(key)}
        kept = self.model_dump(exclude_unset=True, exclude=replaced)
        return validate(SimulatorSettings, merged(kept, changes), "the simulator's settings")


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A copy of `base` with the values of `changes`. Sections that both have are merged key by key."""
    return base | {
        key: merged(base[key], value) if isinstance(value, dict) and isinstance(base.get(key), dict) else value
        for key, value in changes.items()
    }
