"""Reading and writing a helmet as YAML. docs/arrays.md lists the keys.

Unlike a table, it can describe any wire loops, and all that `ulfd commission` measures.
"""

from collections.abc import Container
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import yaml
from pydantic import Field, TypeAdapter, ValidationError

from ulfd.errors import InputError, errors_prefixed
from ulfd.formats.atomic import write_text
from ulfd.formats.helmets.description import (
    check_coil_length,
    check_count,
    checked_array,
    described_sensor,
    described_shape,
)
from ulfd.formats.text import read_typed_text, readable_name
from ulfd.formats.yaml_settings import Settings, parse_yaml, validate
from ulfd.limits import MAX_CHANNELS, MAX_DELAY
from ulfd.sensors.array import KnownGradients, Sensor, SensorArray, channel_key
from ulfd.sensors.coil_changes import coil_axes, unbalanced
from ulfd.sensors.coils import CoilShape, Loop, shape_of_coil_type
from ulfd.sensors.uncertainty import CoilUncertainty, Uncertainty
from ulfd.units import UNITS, Duration, Frequency, between, parse_quantity, share_up_to

# Version 2 adds what `ulfd commission` measures: gains, crosstalk, gradients and uncertainties. Version 3 adds the
# channels' delays, and is written only for a helmet that has some.
VERSION = 3
Vector = tuple[str, str, str]
Numbers = tuple[float, float, float]
Share = Annotated[float, share_up_to(0.2)]
SignedShare = Annotated[float, share_up_to(0.2, least=-0.2)]
Degrees = Annotated[float, Field(ge=0, le=10)]
# The largest uncertainty of a length, in metres. A larger one has probably lost its unit.
_MOST_UNCERTAIN = 0.01
_TRUTH = TypeAdapter(bool)

_HEADING = "# A helmet as `ulfd commission` measured it. Uncertainties are standard deviations.\n"
_LENGTHS, _ANGLES = ("offset", "height", "shift"), ("tilt", "turn")
# A coil whose forward and reversed turns differ by more than this fraction is not taken for a balanced gradiometer.
_MOST_IMBALANCE = 0.15


class _Loop(Settings):
    vertices: list[Vector] = Field(min_length=3, max_length=256)
    turns: float = 1.0


class _Coil(Settings):
    kind: str = ""
    outline: str = ""
    size: str | None = None
    baseline: str | None = None
    loops: list[_Loop] = Field(default=[], max_length=16)


class _CoilUncertainty(Settings):
    offset: str | None = None
    tilt_deg: Degrees | None = None
    gain: Share | None = None


class _Uncertainty(_CoilUncertainty):
    imbalance: Share | None = None
    width: Share | None = None
    height: str | None = None
    crosstalk: Share | None = None
    shift: str | None = None
    turn_deg: Degrees | None = None
    scale: Share | None = None


class _Gradients(Settings):
    b0: Numbers
    nonlinearity: tuple[Numbers, Numbers, Numbers]
    uncertainty: Share


class _Sensor(Settings):
    name: str = Field(min_length=1)
    coil: str
    position: Vector
    normal: Numbers
    x_axis: Numbers | None = None
    bad: bool = False
    gain: float = Field(default=1.0, ge=0.01, le=100)
    phase_deg: float = 0.0
    delay: Annotated[Duration, between(-MAX_DELAY, MAX_DELAY, "s")] = 0.0
    imbalance: SignedShare = 0.0
    uncertainty: _CoilUncertainty | None = None


class _ArrayFile(Settings):
    version: int = Field(default=1, ge=1, le=VERSION)
    units: str = "m"
    coils: dict[str, _Coil] = Field(default_factory=dict)
    sensors: list[_Sensor]
    ignored: tuple[str, ...] = ()
    crosstalk: SignedShare = 0.0
    crosstalk_departures: tuple[SignedShare, SignedShare, SignedShare, SignedShare] = (0.0, 0.0, 0.0, 0.0)
    uncertainty: _Uncertainty = _Uncertainty()
    gradients: _Gradients | None = None
    phase_frequency: Annotated[Frequency, between(50, 1e6, "Hz")] | None = None


def _without_unused(document: Any, excluded: Container[str], path: Path) -> Any:
    """The document with a placeholder for each bad or excluded channel, so that those need only a name."""
    if not (isinstance(document, dict) and isinstance(entries := document.get("sensors"), list)):
        return document

    def is_unused(entry: Any) -> bool:
        with suppress(ValidationError, TypeError, KeyError, AttributeError):
            return channel_key(entry["name"]) in excluded or _TRUTH.validate_python(entry.get("bad", False))
        return False

    with errors_prefixed(f"{path}: "):
        check_count(max(sum(not is_unused(entry) for entry in entries[: 3 * MAX_CHANNELS]), len(entries) // 2))
    blank = {"bad": True, "coil": "", "position": ["0"] * 3, "normal": [0, 0, 1]}
    return document | {"sensors": [blank | {"name": entry["name"]} if is_unused(entry) else entry for entry in entries]}


def read_array_yaml(path: Path, excluded: Container[str] = ()) -> SensorArray:
    """Read an array from YAML. `excluded` holds the `channel_key` of channels to leave out."""
    parsed = parse_yaml(read_typed_text(path), path) or {}
    document = validate(_ArrayFile, _without_unused(parsed, excluded, path), path)
    if document.units.lower() not in UNITS["length"]:
        raise InputError(f"{path}: units is {document.units!r}, but it should be m, cm or mm.")

    def length(text: str) -> float:
        return parse_quantity(text if text[-1:].isalpha() else f"{text} {document.units.lower()}", "length")

    def coil(name: str) -> CoilShape | tuple[str, list[Loop]]:
        if name not in document.coils:
            if name.isdecimal() and len(name) < 10:
                return shape_of_coil_type(int(name))
            raise InputError(f"the coil {name!r} is neither a coil type nor one of: {', '.join(document.coils)}.")
        entry = document.coils[name]
        if not entry.loops:
            size, baseline = (length(text) if text else None for text in (entry.size, entry.baseline))
            return described_shape(entry.kind, entry.outline, size, baseline)
        if entry.kind or entry.outline or entry.size or entry.baseline:
            raise InputError(f"the coil {name!r} has both loops and a standard shape. Keep one.")
        loops = [Loop(np.array([list(map(length, v)) for v in loop.vertices]), loop.turns) for loop in entry.loops]
        for loop in loops:
            check_coil_length("width", np.ptp(loop.vertices, axis=0).max())
        return name, loops

    def deviations(stated: _CoilUncertainty) -> dict[str, float]:
        """In SI units, under the names of `Uncertainty`."""
        values = {}
        for key, value in stated.model_dump(exclude_none=True).items():
            number = length(value) if isinstance(value, str) else np.radians(value) if key.endswith("_deg") else value
            if isinstance(value, str) and not 0 <= number <= _MOST_UNCERTAIN:
                raise InputError(
                    f"uncertainty.{key} is {number:g} m; it must be 0 to 10 mm. Write its unit, as in 0.5 mm."
                )
            values[key.removesuffix("_deg")] = float(number)
        return values

    def sensor(entry: _Sensor) -> Sensor:
        described, position = coil(entry.coil), list(map(length, entry.position))
        placed = described_sensor(entry.name, described, position, entry.normal, entry.x_axis)
        own = CoilUncertainty(uncertainty.offset, uncertainty.tilt, uncertainty.gain)
        return replace(
            unbalanced(placed, entry.imbalance),
            gain=entry.gain * np.exp(1j * np.radians(entry.phase_deg)),
            delay=entry.delay,
            uncertainty=replace(own, **deviations(entry.uncertainty)) if entry.uncertainty else None,
        )

    with errors_prefixed(f"{path}: "):
        uncertainty, gradients = Uncertainty(**deviations(document.uncertainty)), _gradients(document.gradients)
    sensors = []
    for entry in (entry for entry in document.sensors if not entry.bad):
        with errors_prefixed(f"{path}, sensor {entry.name}: "):
            sensors.append(sensor(entry))
    array = checked_array(readable_name(path), sensors, [entry.name for entry in document.sensors if entry.bad])
    return replace(
        array,
        ignored=array.ignored + document.ignored,
        crosstalk=document.crosstalk,
        crosstalk_departures=document.crosstalk_departures,
        uncertainty=uncertainty,
        gradients=gradients,
        phase_frequency=document.phase_frequency if array.delays.any() else None,
    )


def _gradients(stated: _Gradients | None) -> KnownGradients | None:
    if stated is None:
        return None
    b0, tensor = np.array(stated.b0), np.array(stated.nonlinearity)
    if not b0.any() or np.abs(tensor).max() > 0.5:
        raise InputError(
            "the section `gradients` must have a direction under b0, and values below 0.5 under nonlinearity. Correct "
            "that, or remove the section."
        )
    return KnownGradients(b0 / np.linalg.norm(b0), (tensor + tensor.T) / 2, stated.uncertainty)


def write_array_yaml(path: Path, array: SensorArray) -> None:
    """Write the array, with its gains, delays, crosstalk and uncertainties, as YAML in millimetres and degrees."""
    coils: dict[str, np.ndarray] = {}
    version = VERSION if array.delays.any() else 2
    document: dict[str, Any] = {"version": version, "units": "mm", "uncertainty": _deviations(array.uncertainty)}
    if array.delays.any() and array.phase_frequency:
        document["phase_frequency"] = f"{array.phase_frequency:.2f} Hz"
    if array.leaks is not None:
        document["crosstalk"] = _rounded(array.crosstalk)
        document["crosstalk_departures"] = _rounded(array.crosstalk_departures)
    if known := array.gradients:
        document["gradients"] = {key: _rounded(value) for key, value in asdict(known).items()}
    document["coils"] = {}
    sensors = [_sensor(sensor, coils, document["coils"]) for sensor in array.sensors]
    if array.ignored:
        document["ignored"] = list(dict.fromkeys(array.ignored))
    lines = [f"  - {_dumped(sensor, default_flow_style=True, width=10**6)}" for sensor in sensors]
    write_text(path, _HEADING + _dumped(document, default_flow_style=None, width=120) + "sensors:\n" + "".join(lines))


def _sensor(sensor: Sensor, shapes: dict[str, np.ndarray], coils: dict[str, Any]) -> dict[str, Any]:
    """The file's entry for a sensor.

    Its coil is added to the file's `coils` unless one like it is there already. `shapes` holds their numbers, for that
    comparison.
    """
    forward, backward = (sum(max(sign * loop.turns, 0) for loop in sensor.loops) for sign in (1, -1))
    imbalance = backward / forward - 1 if abs(backward - forward) < _MOST_IMBALANCE * forward else 0.0
    axes = coil_axes(sensor)
    loops = [
        ((loop.vertices - sensor.position) @ axes.T * 1e3, loop.turns)
        for loop in unbalanced(sensor, 1 / (1 + imbalance) - 1).loops
    ]
    shape, name = np.concatenate([np.append(*loop) for loop in loops]), sensor.coil
    while name in shapes and not (len(shapes[name]) == len(shape) and np.allclose(shapes[name], shape, 0, 1e-4)):
        name += "'"
    shapes.setdefault(name, shape)
    coils.setdefault(name, {"loops": [{"vertices": _rounded(v, 4), "turns": _rounded(turns)} for v, turns in loops]})
    entry = {"name": sensor.name, "coil": name, "position": _rounded(sensor.position * 1e3, 3)}
    entry |= {"normal": _rounded(sensor.normal), "x_axis": _rounded(sensor.x_axis)}
    entry |= {"gain": _rounded(abs(sensor.gain), 5), "phase_deg": _rounded(np.angle(sensor.gain, deg=True), 3)}
    if sensor.delay:
        entry["delay"] = f"{sensor.delay * 1e6:z.2f} us"
    if _rounded(imbalance):
        entry["imbalance"] = _rounded(imbalance)
    return entry | ({"uncertainty": _deviations(sensor.uncertainty)} if sensor.uncertainty else {})


def _deviations(uncertainty: Uncertainty | CoilUncertainty) -> dict[str, float]:
    """The standard deviations under the file's keys and in its units, to two significant digits."""
    values = {}
    for key, value in asdict(uncertainty).items():
        number = np.degrees(value) if key in _ANGLES else value * 1e3 if key in _LENGTHS else value
        values[f"{key}_deg" if key in _ANGLES else key] = _rounded(float(f"{number:.2g}"))
    return values


def _rounded(values: Any, digits: int = 6) -> Any:
    return (np.round(values, digits) + 0.0).tolist()


def _dumped(document: dict[str, Any], **style: Any) -> str:
    return str(yaml.safe_dump(document, sort_keys=False, allow_unicode=True, **style))
