"""A subject's image with every reason to doubt it. The daemon and `ulfd reconstruct` both decide by this."""

from dataclasses import dataclass, replace
from typing import Any

from ulfd.calibration.result import Calibration
from ulfd.calibration.verify import Verification
from ulfd.reconstruction.reconstruct import Reconstruction, reconstruct_and_verify
from ulfd.reconstruction.stages import Stages
from ulfd.signal.scan import Scan


@dataclass(frozen=True)
class CheckedImage:
    """A scan's reconstruction, and what the scan says of its calibration and of itself.

    result:  the image, its maps and the head's track
    check:   the verification of the calibration, or None if none was asked for
    doubts:  why the check or the reconstruction finds the data suspect. The scan may have warnings of its own
    """

    result: Reconstruction
    check: Verification | None
    doubts: tuple[str, ...]

    @property
    def has_drifted(self) -> bool:
        """Whether the scan shows that the calibration no longer holds."""
        return bool(self.check and self.check.outcome == "drifted")


def checked_image(
    scan: Scan,
    calibration: Calibration,
    tolerance: float | None,
    stages: Stages | None = None,
    known_cause: str | None = None,
    **options: Any,
) -> CheckedImage:
    """Reconstruct a scan with the `options` of `Reconstruction`. With a `tolerance`, check the calibration too.

    `stages` are as in `reconstruct_and_verify`. A `known_cause` is a fault that the acquisition saw, which explains
    inconsistent data better than the fit's own guesses do.
    """
    if not tolerance:
        result = Reconstruction(scan, calibration, stages=stages, **options)
        return CheckedImage(result, None, result.warnings)
    reconstruct, check = reconstruct_and_verify(scan, calibration, tolerance, stages, **options)
    result = reconstruct()
    if check.outcome == "inconsistent":
        check = replace(check, message=known_cause or check.message)
        return CheckedImage(result, check, tuple(dict.fromkeys((*result.movement_warnings, check.message))))
    # A drift explains why the image does not fit.
    return CheckedImage(result, check, result.movement_warnings if check.outcome == "drifted" else result.warnings)
