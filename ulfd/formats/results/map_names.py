"""The names under which maps go with an image, and what each one holds. docs/contrast.md lists them."""

import re
from typing import NamedTuple

# The image before it was denoised.
LINEAR = "linear"
_PREPARATION = re.compile(r"prep(\d{1,5})")


class MapMeaning(NamedTuple):
    """What a map holds.

    kind:         as in the provenance. A map that is itself an image of the magnetisation has the kind "magnitude"
    title:        its name for people
    unit:         "s" for seconds, or "a.u." for the image's own arbitrary unit
    preparation:  the number of the preparation whose image it is, if it is one
    """

    kind: str
    title: str
    unit: str
    preparation: int | None = None


_FIXED = {
    "noise": MapMeaning("noise", "noise map", "a.u."),
    "t2": MapMeaning("t2", "T2 map", "s"),
    "t1": MapMeaning("t1", "T1 map", "s"),
    "t1_error": MapMeaning("t1_error", "map of T1's uncertainty", "s"),
    LINEAR: MapMeaning("magnitude", "linear image", "a.u."),
}


def meaning_of(name: str) -> MapMeaning | None:
    """What the map of this name holds. It is None for a name that this release does not give to any."""
    if match := _PREPARATION.fullmatch(name):
        return MapMeaning("magnitude", f"image of preparation {match[1]}", "a.u.", int(match[1]))
    return _FIXED.get(name)
