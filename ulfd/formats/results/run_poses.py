"""Choosing, for each MEG run, the known pose of the head that it is placed by, and saying how far to trust that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ulfd.formats.results.head_position import LONGEST_PAUSE, is_filtered, separation, spoken
from ulfd.formats.results.known_poses import KnownPose
from ulfd.formats.results.meg_runs import Run

# A pose is near a run if no more than this many seconds lie between them. It is a judgement: the time that it takes to
# go from one program to the other, in which a head that lies in a helmet seldom slides by more than a millimetre.
NEAR = 300
# A movement between two poses is worth a warning if it exceeds their own errors by this many metres.
_MOVED = 1e-3
LOCATE = "Run `ulfd locate` just before and after each recording, and give the poses as --located."
_BY_HAND = (
    "If the clocks of the two systems differ, pass --clock-offset. Or give --located once for each recording, in "
    "the same order."
)


@dataclass(frozen=True)
class Placement:
    """A run and the pose that it is placed by.

    chosen_by:  "time" if it is the nearest pose, "user" if it was asked for, and "default" if nothing could decide
    doubt:      how far in metres the other poses lie that may just as well be the right one
    moved:      how far in metres the head moved from the pose before the run to the one after, if there are both
    warnings:   what the user should check
    """

    run: Run
    pose: KnownPose
    chosen_by: Literal["time", "user", "default"]
    doubt: float = 0.0
    moved: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def gap(self) -> float | None:
        """The seconds between the run and its pose, or None if either has no time."""
        return _gap(self.run, self.pose) if self.run.period and self.pose.period else None

    @property
    def to_head(self) -> np.ndarray:
        """The transform (4, 4) from the head as the image shows it to the run's head frame."""
        return self.run.to_head @ self.pose.transform

    def error_with(self, other: float) -> float:
        """The bound in metres on the run's error in the brain, if all that is not the pose's has the bound `other`."""
        return float(np.hypot(other, self.pose.error)) + self.doubt


def place_runs(
    runs: Sequence[Run],
    known: Sequence[KnownPose],
    shown: KnownPose,
    asked_for: KnownPose | None,
    in_order: Sequence[KnownPose],
    centre: np.ndarray,
) -> list[Placement]:
    """Give each run the pose `asked_for`, or else the one of the `known` poses that is nearest to it in time.

    Where the times cannot decide, poses that the user has listed `in_order`, one for each run, do. Failing that, it is
    the pose that the image has `shown`. `centre` is the middle of the head in the image.
    """
    timed = [pose for pose in known if pose.period]
    if asked_for:
        placements = [Placement(run, asked_for, "user") for run in runs]
    elif len(in_order) == len(runs) and not _can_times_decide(runs, in_order):
        told = "The times cannot tell which pose is that of {}, so by the order of --located it is {}."
        placements = [
            Placement(run, pose, "user", warnings=(told.format(run.name, pose.name),))
            for run, pose in zip(runs, in_order, strict=True)
        ]
    else:
        placements = [_nearest(run, timed, shown) for run in runs]
    placements = [_with_movement(_judged(each, known, centre), timed, centre) for each in placements]
    return [_at_shared_position(each, placements, centre) for each in placements]


def _gap(run: Run, pose: KnownPose) -> float:
    """The seconds between a run and a pose, which is infinite if either has no time."""
    if not (run.period and pose.period):
        return np.inf
    return max(pose.period[0] - run.period[1], run.period[0] - pose.period[1], 0)


def _can_times_decide(runs: Sequence[Run], poses: Sequence[KnownPose]) -> bool:
    """Whether all have times, and these are of one sitting. Anonymised recordings may all have one date."""
    are_timed = all(pose.period for pose in poses) and len({run.period and run.period[0] for run in runs}) == len(runs)
    return are_timed and all(min(_gap(run, pose) for pose in poses) < LONGEST_PAUSE - NEAR for run in runs)


def _nearest(run: Run, timed: Sequence[KnownPose], shown: KnownPose) -> Placement:
    if not (run.period and timed):
        return Placement(run, shown, "default")
    return Placement(run, min(timed, key=lambda pose: _gap(run, pose)), "time")


def _judged(placement: Placement, known: Sequence[KnownPose], centre: np.ndarray) -> Placement:
    """The placement with a warning if its pose is not near it, and with its doubt if any pose may be the right one."""
    run, pose, gap = placement.run, placement.pose, placement.gap
    scan = [each.period[0] for each in known if each.period and not each.file]
    if placement.warnings or (placement.chosen_by == "user" and gap is None):
        return placement
    if gap is None:
        cause = "No pose has a time" if run.period else f"{run.name} has no date"
        warning = f"{cause}, so {run.name} is placed by {pose.name}, where the head may not have lain. {LOCATE}"
        warning += " Give it once for each recording, in the same order."
    elif run.period and scan and scan[0] < run.period[0] < scan[-1]:
        warning = f"By its date, {run.name} began while the head was being scanned, which cannot be. {_BY_HAND}"
    elif gap > NEAR:
        warning = (
            f"No pose is near {run.name}: it is placed by {pose.name}, which is {spoken(gap)} away. Any movement in "
            f"that time is not in the stated error. {LOCATE} {_BY_HAND}"
        )
        if gap < LONGEST_PAUSE:
            return replace(placement, warnings=(warning,))
    else:
        return placement
    doubt = _spread(pose, known, centre) if placement.chosen_by != "user" else 0.0
    return replace(placement, doubt=doubt, warnings=(warning,))


def _spread(pose: KnownPose, others: Sequence[KnownPose], centre: np.ndarray) -> float:
    return max(separation(pose.transform, other.transform, centre) for other in others)


def _with_movement(placement: Placement, timed: Sequence[KnownPose], centre: np.ndarray) -> Placement:
    """The placement with how far the head moved, if a pose of this sitting lies on each side of the run."""
    run = placement.run
    if not run.period:
        return placement
    close = sorted((pose for pose in timed if _gap(run, pose) < LONGEST_PAUSE), key=lambda pose: _gap(run, pose))
    sides = {bool(np.mean(pose.period or 0) > np.mean(run.period)): pose for pose in reversed(close)}
    if len(sides) < 2 or not (sides[False].file or sides[True].file):
        return placement
    before, after = sides[False], sides[True]
    moved, warnings = separation(before.transform, after.transform, centre), placement.warnings
    # A recording that is not continuous does not say when it ended, so any later pose may be near its end.
    are_near = _gap(run, before) <= NEAR and (_gap(run, after) <= NEAR or run.raw is None)
    if are_near and moved > _MOVED + np.hypot(before.error, after.error):
        warnings += (
            f"The head moved {moved * 1e3:.1f} mm between {before.name}, before {run.name}, and {after.name}, after "
            "it. If it did so during the run, sources may lie that much further off than the stated error.",
        )
    return replace(placement, moved=moved, warnings=warnings)


def _at_shared_position(placement: Placement, placements: Sequence[Placement], centre: np.ndarray) -> Placement:
    """Allow for Maxwell filtering that has moved several runs to the head position of one.

    Such a run's data are as if the head had lain as in that other run, so it is that run's pose which places it.
    """
    run = placement.run
    group = [each for each in placements if np.allclose(each.run.to_head, run.to_head, atol=1e-6)]
    if not (is_filtered(run.info) and run.has_head_position and len(group) > 1):
        return placement
    unfiltered = [each for each in group if not is_filtered(each.run.info)]
    measured_there = [each for each in group if _was_measured_there(each.run)]
    is_sure = len(unfiltered or measured_there) == 1
    origin = min(unfiltered or measured_there or group, key=lambda each: each.run.period or (np.inf,))
    doubt = origin.doubt + (0.0 if is_sure else _spread(origin.pose, [each.pose for each in group], centre))
    warning = f"{run.name} seems to have been Maxwell filtered to the head position of {origin.run.name}, and is "
    warning += "placed by that run's pose."
    if not is_sure:
        warning += (
            f" The files do not say whose position it is, which adds {doubt * 1e3:.1f} mm to the stated error. Export "
            "the unprocessed recordings; the transform of each serves its filtered copy too."
        )
    is_silent = origin is placement or all(each.pose is origin.pose for each in group)
    return replace(placement, pose=origin.pose, doubt=doubt, warnings=placement.warnings + (warning,) * (not is_silent))


def _was_measured_there(run: Run) -> bool:
    """Whether the run's head position is that of its own head-position coils, whose fit the filter leaves in place."""
    fits = (each.get("coord_trans") for each in run.info["hpi_results"])
    return any(fit is not None and np.allclose(fit["trans"], run.to_head, atol=1e-5) for fit in fits)
