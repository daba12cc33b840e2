"""Bringing a sitting together: the anatomy that belongs to an image, and where that head lay in each MEG run.

Nothing is written here. The exports for MNE-Python and for BIDS both start from the result. The *image's frame* is the
array frame with the head as the image shows it. Lengths are in metres.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, cast

import numpy as np
from nibabel.affines import apply_affine

from ulfd.anatomy.alignment import align
from ulfd.anatomy.head_fit import HeadModel, fit_head
from ulfd.anatomy.head_image import HeadImage, NoFit
from ulfd.anatomy.mri_head import MriHead
from ulfd.anatomy.registration import check_resolution, register
from ulfd.anatomy.t1 import T1
from ulfd.calibration.options import DEFAULT_TOLERANCE
from ulfd.errors import InputError, name_some
from ulfd.formats.report.anatomy_page import Anatomy
from ulfd.formats.results import freesurfer, head_position
from ulfd.formats.results.known_poses import KnownPose, located_poses, scan_ends
from ulfd.formats.results.meg_runs import Run, read_runs
from ulfd.formats.results.provenance import Provenance
from ulfd.formats.results.run_poses import LOCATE, NEAR, Placement, place_runs
from ulfd.model.poses import ShownAt
from ulfd.volumes import Volume

# With a resolution coarser than this many metres along any axis, a fitted skull lies 2 mm or more from the true one.
_SKULL_RESOLUTION = 6.5e-3
_FIDUCIALS = ("the left ear point", "the nasion", "the right ear point")


@dataclass(frozen=True)
class Sources:
    """The files of a sitting, and the options that say how to read them.

    image:           the calibrated image's file
    recordings:      the MEG recordings
    mri:             the subject's own T1-weighted MRI, if there is one
    located:         files and folders of located poses; by default they are sought beside the image
    pose:            the line of the scan at which the head lay as in every recording, if the user says so
    clock_offset:    how many seconds the MEG system's clock is ahead of ulfd's
    allow_standard:  whether to accept a recording that Maxwell filtering moved to a standard head position
    """

    image: Path
    recordings: Sequence[Path]
    mri: Path | None = None
    located: Sequence[Path] = ()
    pose: ShownAt | None = None
    clock_offset: float = 0.0
    allow_standard: bool = False


@dataclass
class Outcome:
    """What an export made and found.

    files:    the paths of what it wrote, by their role
    figures:  the numerical results, for scripts
    rows:     the same for people, each as a label and a text
    doubts:   warnings that the user should check
    """

    files: dict[str, Path] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    rows: list[tuple[str, str]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sitting:
    """An image with its recordings and its located poses, all read and checked."""

    volume: Volume
    provenance: Provenance
    sources: Sources
    runs: list[Run]
    located: list[KnownPose]

    @property
    def is_simple(self) -> bool:
        """Whether it is one recording without located poses, which is placed as the image shows the head."""
        return len(self.runs) == 1 and not self.located

    def head_image(self) -> HeadImage:
        """The image, prepared for fitting. Raises `NoFit` if it shows no head."""
        return HeadImage.of(self.volume, self.provenance.coverage.resolution if self.provenance.coverage else None)


@dataclass(frozen=True)
class Coregistration:
    """The anatomy of a sitting, and its runs' places.

    placements:  each run with its pose
    t1:          the subject's MRI, or else the image itself. Its affine leads to the "mri" frame
    to_mri:      the transform (4, 4) from the image's frame to the "mri" frame
    to_scanner:  the transform (4, 4) from the "mri" frame to scanner RAS
    error:       the 95 % bound on the largest error in the brain, without that of any pose
    anatomy:     what a report draws, or None if there is no MRI and no surfaces fit
    model:       the fitted surfaces, if there is no MRI and they fit
    brain:       points (N, 3) that fill the brain of the subject's MRI, in the image's frame
    frame_file:  the file of the subject's that defines the "mri" frame, if they have an MRI
    """

    placements: list[Placement]
    t1: Volume
    to_mri: np.ndarray
    to_scanner: np.ndarray
    error: float
    anatomy: Anatomy | None = None
    model: HeadModel | None = None
    brain: np.ndarray | None = None
    frame_file: Path | None = None

    def head_to_mri(self, placement: Placement) -> np.ndarray:
        """The transform (4, 4) from a run's head frame to the "mri" frame, which MNE calls `trans`."""
        return self.to_mri @ np.linalg.inv(placement.to_head)

    def figures(self, placement: Placement) -> dict[str, Any]:
        """What is known of a run's place, as JSON."""
        return {
            "pose": placement.pose.kind,
            "pose_gap_s": placement.gap,
            "pose_error_m": placement.pose.error + placement.doubt,
            "error_m": placement.error_with(self.error),
            "moved_in_run_m": placement.moved,
            "has_head_position": placement.run.has_head_position,
        }


def read_sitting(volume: Volume, provenance: Provenance, sources: Sources) -> Sitting:
    """Read the recordings and the poses that go with an image, whose affine leads to the array frame."""
    if sources.pose and sources.located:
        raise InputError("--pose and --located both say where the head lay. Give only one of them.")
    runs = read_runs(sources.recordings, provenance.landmarks, sources.allow_standard, sources.clock_offset)
    head_position.to_pose(provenance, sources.pose, sources.image)
    return Sitting(volume, provenance, sources, runs, located_poses(sources.image, provenance, sources.located))


def coregister(sitting: Sitting, folder: Path, outcome: Outcome) -> Coregistration:
    """Register the subject's MRI to the image, or else fit surfaces to it; and place each run.

    `folder` is the subject's own in MNE's `subjects_dir`. What is found is added to `outcome`. Without an MRI, the
    scanner RAS of the anatomy is the first run's head frame.
    """
    outcome.doubts += [*sitting.provenance.warnings, *sitting.provenance.notes]
    if sitting.sources.mri:
        found = _registered(sitting, sitting.sources.mri, folder, outcome)
    else:
        found = _modelled(sitting, outcome)
    _describe_runs(sitting, found, outcome)
    return found


def _centre(anatomy: Anatomy | None) -> np.ndarray:
    return anatomy.image.centre if anatomy else np.zeros(3)


def _placed(sitting: Sitting, anatomy: Anatomy | None) -> list[Placement]:
    sources, ends = sitting.sources, scan_ends(sitting.provenance)
    line = head_position.to_pose(sitting.provenance, sources.pose, sources.image)[0]
    shown = next(end for end in ends if end.kind == line)
    if sitting.is_simple:
        return [Placement(sitting.runs[0], shown, "user" if sources.pose else "default")]
    listed = sitting.located if sources.located and not any(path.is_dir() for path in sources.located) else []
    asked_for = shown if sources.pose else listed[0] if len(listed) == 1 else None
    return place_runs(sitting.runs, [*ends, *sitting.located], shown, asked_for, listed, _centre(anatomy))


def _describe_runs(sitting: Sitting, found: Coregistration, outcome: Outcome) -> None:
    """Add each run's pose and error to `outcome`, with the doubts about them."""
    first, moved = found.placements[0], head_position.movement(sitting.provenance, _centre(found.anatomy))
    outcome.figures |= {"pose": first.pose.kind, "moved_m": moved}
    if sitting.is_simple:
        ends = f"; its ends differ by {moved * 1e3:.1f} mm" * (moved > 0)
        outcome.rows.append(("Pose", f"as at the scan's {first.pose.kind} line{ends}"))
        outcome.doubts += _lone_run_warnings(sitting, first, moved)
    else:
        outcome.figures["error_m"] = max(each.error_with(found.error) for each in found.placements)
        outcome.rows += [(f"Run {n}", _run_row(each, found.error)) for n, each in enumerate(found.placements, 1)]
    untimed = [pose.file.name for pose in sitting.located if pose.file and not pose.period]
    if untimed and first.chosen_by != "user":
        outcome.doubts.append(
            f"No time is stated in {name_some(untimed)}, so no recording is placed by it. Give --located once for "
            "each recording, in the same order."
        )
    for each in found.placements:
        outcome.doubts += each.warnings
        if found.anatomy and each.run.has_head_position:
            outcome.doubts += _head_shape_warnings(sitting, each, found.anatomy)


def _lone_run_warnings(sitting: Sitting, placement: Placement, moved: float) -> list[str]:
    run, period, line = placement.run, sitting.provenance.period, placement.pose.kind
    date = run.info["meas_date"] and run.info["meas_date"] - timedelta(seconds=sitting.sources.clock_offset)
    warnings = head_position.timing_warnings(
        run.name, {"meas_date": date}, sitting.provenance, moved, cast(ShownAt, line), placement.chosen_by == "user"
    )
    gap = max(period[0] - run.period[1], run.period[0] - period[1]) if period and run.period else 0
    if NEAR < gap < head_position.LONGEST_PAUSE:
        warnings.append(
            f"No pose is near {run.name}: the scan is {head_position.spoken(gap)} away, and the head may have moved "
            f"in that time. {LOCATE}"
        )
    return warnings


def _run_row(placement: Placement, error: float) -> str:
    gap = "" if placement.gap is None else f", {head_position.spoken(placement.gap)} away"
    moved = (
        "" if placement.moved is None else f"; from before it to after, the head moved {placement.moved * 1e3:.1f} mm"
    )
    bound = placement.error_with(error) * 1e3
    return f"{placement.run.name}, by {placement.pose.name}{gap}; error under {bound:.2f} mm{moved}"


def _head_shape_warnings(sitting: Sitting, placement: Placement, anatomy: Anatomy) -> list[str]:
    pose, to_image = placement.pose, np.linalg.inv(placement.pose.transform)
    # Only where the choice is between the scan's two ends is the other one worth suggesting.
    other = next(end for end in scan_ends(sitting.provenance) if end.kind != pose.kind) if sitting.is_simple else pose
    return head_position.head_shape_warnings(
        placement.run.name,
        placement.run.info,
        lambda points: anatomy.scalp(apply_affine(to_image, points)),
        other.transform @ to_image,
        pose.kind,
    )


def _calibration_error(provenance: Provenance, outcome: Outcome, is_stated: bool) -> float:
    """The calibration's bound. If it must be assumed, and an error `is_stated` to the user, that is a doubt."""
    if provenance.calibration_error is None and is_stated:
        outcome.doubts.append(
            f"The image does not state its calibration's error, so {DEFAULT_TOLERANCE * 1e3:g} mm is assumed. "
            "`ulfd reconstruct` makes one that does."
        )
    return provenance.calibration_error or DEFAULT_TOLERANCE


def _registered(sitting: Sitting, path: Path, folder: Path, outcome: Outcome) -> Coregistration:
    """Register the MRI at `path`, and add the results to `outcome`."""
    mri = freesurfer.read_subject_mri(path, folder)
    try:
        check_resolution(image := sitting.head_image())
        head = MriHead.of(mri.volume)
        to_frame, alignment_error = _to_its_frame(head, mri, outcome)
        head = head.moved(to_frame)
        t1 = T1.of(head, mri.mask)
        fit = register(image, t1)
    except NoFit as refusal:
        raise NoFit(f"{path} was not registered: {refusal}") from None

    fit = replace(fit, error=fit.error + alignment_error)
    calibration_error = _calibration_error(sitting.provenance, outcome, True)
    error = fit.error_with(calibration_error)
    outcome.figures |= {"error_m": error, "registration_error_m": fit.error, "calibration_error_m": calibration_error}
    outcome.figures |= {"misfit": fit.misfit, "brain_mask": str(mri.mask_file) if mri.mask_file else None}
    outcome.rows += [
        (
            "Error" if sitting.is_simple else "Anatomy",
            f"under {error * 1e3:.2f} mm in the brain: {fit.error * 1e3:.2f} mm from the registration, and "
            f"{calibration_error * 1e3:.2f} mm from the calibration",
        ),
        ("Fit", f"{fit.misfit:.0%} of the image's detail is unexplained; mirrored, {fit.mirrored_misfit:.0%}"),
        ("Brain mask", mri.mask_file.name if mri.mask_file else "none found, so a rough one was made"),
    ]
    if not fit.is_handedness_clear:
        outcome.doubts.append(
            "The image cannot tell this MRI from its mirror image. Check that its left is the subject's."
        )
    anatomy = Anatomy.registered(image, t1, head.fine, fit.to_mri)
    brain = apply_affine(np.linalg.solve(fit.to_mri, t1.brain.affine), np.argwhere(t1.brain.data < 0))
    volume = Volume(mri.volume.data, to_frame @ mri.volume.affine)
    placements = _placed(sitting, anatomy)
    return Coregistration(placements, volume, fit.to_mri, mri.to_scanner, error, anatomy, None, brain, mri.frame_file)


def _to_its_frame(head: MriHead, mri: freesurfer.SubjectMri, outcome: Outcome) -> tuple[np.ndarray, float]:
    """The transform (4, 4) that puts the MRI's head in its place in the "mri" frame, and the bound on its error."""
    if mri.reference is None:
        return np.eye(4), 0.0
    try:
        found = align(head, MriHead.of(mri.reference))
    except NoFit as refusal:
        raise NoFit(
            f"it does not match {mri.frame_file}, in whose frame the subject's surfaces are: {refusal} Give that file "
            "as --mri, or move it away if it is not this subject's."
        ) from None
    outcome.rows.append(
        ("MRI", f"aligned with {mri.frame_file.name}; by its header it lay up to {found.shift * 1e3:.1f} mm from that")
    )
    return found.to_reference, found.error


def _modelled(sitting: Sitting, outcome: Outcome) -> Coregistration:
    """Take the image as the anatomy, fit surfaces to it if it allows, and add the results to `outcome`."""
    anatomy = model = None
    try:
        image = sitting.head_image()
        model = fit_head(image, freesurfer.fsaverage())
    except NoFit as refusal:
        outcome.doubts.append(f"No surfaces were made: {refusal} Give the subject's MRI as --mri, if there is one.")
    else:
        anatomy = Anatomy.modelled(image, model)
        _describe_model(image, model, outcome)
    placements = _placed(sitting, anatomy)
    error = _calibration_error(sitting.provenance, outcome, not sitting.is_simple)
    volume, to_head = sitting.volume, placements[0].to_head
    to_scanner = freesurfer.centred_frame(Volume(volume.data, to_head @ volume.affine))
    to_mri = np.linalg.solve(to_scanner, to_head)
    t1 = Volume(volume.data, to_mri @ volume.affine)
    return Coregistration(placements, t1, to_mri, to_scanner, error, anatomy, model)


def _describe_model(image: HeadImage, model: HeadModel, outcome: Outcome) -> None:
    if image.resolution.max() > _SKULL_RESOLUTION:
        outcome.doubts.append(
            f"The image resolves only {image.stated_resolution}, so the fitted skull may lie 2 mm or more from the "
            "true one on average. Take a whole scan with voxels of 6 mm or less."
        )
    for name, fitted in (("inner_skull", model.inner_skull), ("scalp", model.scalp)):
        outcome.figures |= {f"{name}_seen": fitted.seen, f"{name}_scatter_m": fitted.scatter}
        shown = f"the image shows {fitted.seen:.0%} of it, {fitted.scatter * 1e3:.1f} mm rms from the surface"
        outcome.rows.append((name.replace("_", " ").capitalize(), f"{shown}; the rest follows the template"))
    outcome.figures["fiducials_found"] = model.is_found.tolist()
    missed = " and ".join(name for name, is_found in zip(_FIDUCIALS, model.is_found, strict=True) if not is_found)
    guessed = f"the image does not show {missed}; the template's stand in, and may be 15 mm or more off"
    outcome.rows.append(("Fiducials", guessed if missed else "all three were found on the scalp"))
