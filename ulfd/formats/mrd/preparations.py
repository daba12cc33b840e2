"""The two user parameters of an ISMRMRD header that hold JSON: a scan's preparations, and a lab's own parameters."""

import json
from contextlib import suppress
from typing import Any

from ulfd.errors import InputError
from ulfd.signal.sequence import LONGEST_TIME, STRONGEST_FIELD, Preparation

PREPARATIONS, PARAMETERS = "ulfd_preparations", "ulfd_parameters"
_KEYS = tuple(vars(Preparation()))
_EXAMPLE = '[{"polarising_time": 0.1}, {"polarising_time": 0.5}]'


def parse_preparations(texts: tuple[str, ...], notes: list[str]) -> tuple[Preparation, ...]:
    """The preparations in the `texts` that the header has under that name. Unknown keys are named in the `notes`."""
    if not any(texts):
        return ()
    listed = _parsed(texts)
    if not (isinstance(listed, list) and all(isinstance(each, dict) for each in listed)):
        raise InputError(
            f"has {PREPARATIONS} = {texts[-1][:40]!r}. Give it once, as a JSON list with one object for each idx.set, "
            f"as in {_EXAMPLE}."
        )
    if unknown := sorted({key for each in listed for key in each} - set(_KEYS)):
        notes.append(
            f"has the key {unknown[0][:30]!r} in {PREPARATIONS}, which is not used. Known are {', '.join(_KEYS)}."
        )
    return tuple(Preparation(*(_value(key, each.get(key)) for key in _KEYS)) for each in listed)


def _value(key: str, value: object) -> float | None:
    unit, most = ("tesla", STRONGEST_FIELD) if key.endswith("field") else ("seconds", LONGEST_TIME)
    if value is None:
        return None
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 <= value <= most):
        raise InputError(
            f"has {key} = {str(value)[:20]} in {PREPARATIONS}. Give a number of {unit}, from 0 to {most:g}."
        )
    return float(value)


def parse_parameters(texts: tuple[str, ...], notes: list[str]) -> dict[str, Any]:
    """The lab's own parameters in the `texts` that the header has under that name. No image depends on them."""
    if isinstance(parameters := _parsed(texts), dict):
        return parameters
    if any(texts):
        notes.append(f"has {PARAMETERS} that are not one JSON object, and are not used.")
    return {}


def _parsed(texts: tuple[str, ...]) -> object:
    """What the one text says as JSON. It is None if there are several, or if it is not JSON."""
    with suppress(ValueError, RecursionError):
        return json.loads(*texts, parse_constant=str) if len(texts) == 1 else None
    return None
