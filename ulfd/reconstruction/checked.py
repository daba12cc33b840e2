"""A subject's image with every reason to doubt it. The daemon and `ulfd reconstruct` both decide by this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.calibration.verify import Verification, verify
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.reconstruction.stages import Stages
from ulfd.reconstruction.tracked import Choices, TrackedScan
from ulfd.signal.scan import Scan

# Channels' gains that have changed by less than this, rms, are not worth a second reconstruction.
_SAME_GAINS = 0.005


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


def _corrections(check: Verification, tracked: TrackedScan) -> dict[str, Any]:
    """The `leave_out` and `gains` that a check calls for, or nothing if the `tracked` scan can stand as it is."""
    # Faults that a failed fit names are guesses; they must not thin out the image.
    faults = check.channel_faults if check.drift is not None else ()
    sick = tuple(fault.channel for fault in faults if tracked.uses(fault.channel))
    return {"leave_out": sick, "gains": check.gains} if sick or np.std([1, *check.gains.values()]) > _SAME_GAINS else {}


def _verify_lines(result: Reconstruction, calibration: Calibration, tolerance: float, source: str) -> Verification:
    """Check the calibration on the lines as a still head would have given them.

    One failed shot can ruin the check's fit. The image drops such lines, so the check is then tried without them too.
    """
    scan = result.tracked.motion_corrected
    check = verify(scan, calibration, tolerance, source)
    if check.outcome != "inconsistent" or not result.is_dropped.any():
        return check
    without = verify(scan.take_lines(np.flatnonzero(~result.is_dropped)), calibration, tolerance, source)
    return check if without.drift is None else without


def work_ahead(
    stages: Stages, scan: Scan, choices: Choices, tolerance: float | None, to_come: np.ndarray | None = None
) -> tuple[Verification | None, Choices]:
    """Work out those `stages` of a scan that its shots allow. `to_come` is as in `stage_ends`.

    With a `tolerance`, it returns what `Stages.check` does, and the choices with the corrections that this calls for.
    """
    ends = stages.ends(scan, choices, to_come)
    check = stages.check(scan, ends, choices, tolerance) if tolerance else None
    if check and (opening := stages.last(scan, ends[:1], choices)):
        choices = replace(choices, **_corrections(check, opening))
    stages.last(scan, ends, choices)
    return check, choices


def reconstruct_and_verify(
    scan: Scan, calibration: Calibration, tolerance: float, stages: Stages | None = None, **options: Any
) -> tuple[Callable[[], Reconstruction], Verification]:
    """Verify the calibration on a subject's scan, and prepare its reconstruction. Each needs the other.

    The verification sees the scan as if the head had kept still, so that movement cannot pass for a drift. It is of the
    calibration that the `stages` judge, if those are given. The reconstruction is returned as a function to call, and
    leaves out the channels that the verification finds sick.
    """
    stages, source = stages or Stages(calibration), options.get("source", "the scan")
    reconstruct = partial(Reconstruction, scan, calibration, stages=stages, **options)
    plain = Choices(options.get("shown_at", "first"), source=source)
    early, choices = work_ahead(stages, scan, plain, tolerance)
    first = reconstruct(leave_out=choices.leave_out, gains=choices.gains)
    # The opening's check stands unless the whole scan shows something that its own shots could not.
    is_continued = early and first.tracked.origin is stages.last(scan, stages.ends(scan, plain)[:1], choices)
    if early and is_continued and first.tracked.quality.unnavigated <= tolerance and not first.movement_warnings:
        return lambda: first, early
    if choices != plain:
        first = reconstruct()
    checked = partial(_verify_lines, calibration=stages.judged, tolerance=tolerance, source=source)
    with_all_channels, check = first.tracked, checked(first)
    # After a drift, or a change of some channels, the lines do not fit. Either can pass for a movement.
    is_spoiled = check.outcome == "inconsistent" or (check.outcome != "holds" and first.movement_warnings)
    if is_spoiled and first.tracked.quality.unnavigated:
        unmoved = reconstruct(asks_lines=False)
        if (other := checked(unmoved)).outcome == "drifted":
            reconstruct, first, check = partial(reconstruct, asks_lines=False), unmoved, other
        elif _corrections(other, with_all_channels):
            check = other
    has_moved = first.tracked.quality.unnavigated or first.movement_warnings
    if has_moved and (corrections := _corrections(check, with_all_channels)):
        first = reconstruct(**corrections)
        check = checked(first)
    # A fit that failed cannot say whether the scan is weak or spoiled, but the image can.
    has_failed = check.outcome == "cannot tell" and check.drift is None
    if check.outcome != "holds" and (doubts := first.warnings if has_failed else first.movement_warnings):
        check = replace(check, outcome="inconsistent", message=doubts[0], channel_faults=(), gains={})
    if corrections := _corrections(check, with_all_channels):
        return partial(reconstruct, **corrections), check
    return lambda: first, check
