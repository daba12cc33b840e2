"""Preparations and a lab's own parameters, as people write them in the settings of the daemon and the simulator."""

import json
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ulfd.formats.yaml_settings import Literally, Settings
from ulfd.limits import MAX_PARAMETER_BYTES, MAX_PREPARATIONS
from ulfd.signal.sequence import LONGEST_TIME, STRONGEST_FIELD, Preparation
from ulfd.units import Duration, FieldStrength, between

_Strength = Annotated[FieldStrength, between(0, STRONGEST_FIELD, "T")]
_Time = Annotated[Duration, between(0, LONGEST_TIME, "s")]


class PreparationSettings(Settings):
    """One entry of `preparations`. `Preparation` explains the keys. What is left out is the controller's own choice."""

    polarising_field: _Strength | None = None
    polarising_time: _Time | None = None
    evolution_field: _Strength | None = None
    evolution_time: _Time | None = None

    @property
    def stated(self) -> Preparation:
        """The same values, as a scan states them."""
        return Preparation(**self.model_dump())


Preparations = Annotated[tuple[PreparationSettings, ...], Field(max_length=MAX_PREPARATIONS)]


def _typed(value: Any) -> Any:
    """The value with the numbers and truth values that YAML's loader has left as text. All other text stays text."""
    if isinstance(value, dict):
        return {str(key): _typed(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_typed, value))
    return json.loads(value) if isinstance(value, Literally) else value


def _as_json(value: Any) -> Any:
    try:
        text = json.dumps(typed := _typed(value), allow_nan=False)
    except (TypeError, ValueError, RecursionError):
        raise ValueError("it may hold only text, finite numbers, true, false, lists and sections") from None
    if len(text) > MAX_PARAMETER_BYTES:
        raise ValueError(f"it is over {MAX_PARAMETER_BYTES >> 10} KiB as JSON. Give the name of a file instead")
    return typed


Parameters = Annotated[dict[Any, Any], BeforeValidator(_as_json)]
