"""A helmet in YAML, which unlike a table can describe any wire loops."""

from pathlib import Path

import numpy as np
from pydantic import Field

from ulfd.errors import InputError
from ulfd.formats.helmets.typed_coils import check_coil_length, typed_array, typed_sensor, typed_shape
from ulfd.formats.yaml_settings import Settings, load_settings
from ulfd.sensors.array import SensorArray
from ulfd.sensors.coils import CoilShape, Loop, shape_of_coil_type
from ulfd.units import UNITS, parse_quantity

Vector = tuple[str, str, str]


class _Loop(Settings):
    vertices: list[Vector] = Field(min_length=3, max_length=256)
    turns: float = 1.0


class _Coil(Settings):
    kind: str = ""
    outline: str = ""
    size: str | None = None
    baseline: str | None = None
    loops: list[_Loop] = Field(default=[], max_length=16)


class _Sensor(Settings):
    name: str = Field(min_length=1)
    coil: str
    position: Vector
    normal: tuple[float, float, float]
    x_axis: tuple[float, float, float] | None = None
    bad: bool = False


class _ArrayFile(Settings):
    version: int = Field(default=1, ge=1, le=1)
    units: str = "m"
    coils: dict[str, _Coil] = Field(default_factory=dict)
    sensors: list[_Sensor]


def read_array_yaml(path: Path) -> SensorArray:
    document = load_settings(path, _ArrayFile)
    if document.units.lower() not in UNITS["length"]:
        raise InputError(f"{path}: units is {document.units!r}, but it should be m, cm or mm.")

    def length(text: str) -> float:
        return parse_quantity(text if text[-1:].isalpha() else f"{text} {document.units.lower()}", "length")

    def coil(name: str) -> CoilShape | tuple[str, list[Loop]]:
        if name not in document.coils:
            if name.isdecimal():
                return shape_of_coil_type(int(name))
            raise InputError(f"the coil {name!r} is neither a coil type nor one of: {', '.join(document.coils)}.")
        entry = document.coils[name]
        if not entry.loops:
            size, baseline = (length(text) if text else None for text in (entry.size, entry.baseline))
            return typed_shape(entry.kind, entry.outline, size, baseline)
        if entry.kind or entry.outline or entry.size or entry.baseline:
            raise InputError(f"the coil {name!r} has both loops and a standard shape. Keep one.")
        loops = [Loop(np.array([list(map(length, v)) for v in loop.vertices]), loop.turns) for loop in entry.loops]
        for loop in loops:
            check_coil_length("width", np.ptp(loop.vertices, axis=0).max())
        return name, loops

    sensors = []
    for entry in document.sensors:
        try:
            position = list(map(length, entry.position))
            sensors.append(typed_sensor(entry.name, coil(entry.coil), position, entry.normal, entry.x_axis))
        except InputError as error:
            raise InputError(f"{path}, sensor {entry.name}: {error}") from None
    return typed_array(path.name, sensors, [entry.name for entry in document.sensors if entry.bad])
