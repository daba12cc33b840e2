"""A preparation as people write it in the settings of the daemon and of the simulator."""

from typing import Annotated

from pydantic import Field

from ulfd.formats.yaml_settings import Settings
from ulfd.limits import MAX_PREPARATIONS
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
