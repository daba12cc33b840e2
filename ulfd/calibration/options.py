"""The choices that a user can make about a calibration."""

from dataclasses import dataclass
from typing import Literal

from ulfd.model.mapping import ModelChoice

Method = Literal["likelihood", "published"]

DEFAULT_TOLERANCE = 1e-3
DEFAULT_DRIFT_TOLERANCE = 0.5e-3


@dataclass(frozen=True)
class Options:
    """How to calibrate. Lengths are in metres.

    method:        ulfd's own likelihood method, or the paper's
    model:         the kind of mapping, where `auto` takes the simplest that fits
    b0:            the direction of B0 in the array frame. Without it, the direction is fitted
    sphere_radius: the inner radius of a spherical phantom, which then helps to fix the scale
    tolerance:     a calibration whose predicted error is larger than this is rejected
    is_check:      whether the result is only compared with a calibration of the same helmet. Its predicted error then
                   leaves out trapped flux that is too weak to find, as that moves neither mapping. A small misfit
                   counts in that error, and its cause is not sought
    """

    method: Method = "likelihood"
    model: ModelChoice = "auto"
    b0: tuple[float, float, float] | None = None
    sphere_radius: float | None = None
    tolerance: float = DEFAULT_TOLERANCE
    is_check: bool = False

    def conflict(self) -> str | None:
        """Why these choices do not go together, if they do not."""
        if self.b0 is not None and not any(self.b0):
            return "the direction of B0 cannot be 0,0,0. Give a direction, or leave it out to have it fitted."
        if self.method == "published" and self.model in ("physical", "inverse-quadratic"):
            return f"the published method has no {self.model} model. Use affine, quadratic or auto."
        if self.method == "published" and self.sphere_radius:
            return "the published method cannot use the sphere's radius. Leave it out, or use method likelihood."
        return None
