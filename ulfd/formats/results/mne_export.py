"""A sitting as a subject for MNE-Python: a head-to-MRI transform for each run, and an anatomy if there is none."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from ulfd.errors import InputError, name_some, warn
from ulfd.formats.atomic import check_writable
from ulfd.formats.report.anatomy_page import write_anatomy_report
from ulfd.formats.results import freesurfer
from ulfd.formats.results.coregistration import Coregistration, Outcome, Sitting, Sources, coregister, read_sitting
from ulfd.formats.results.meg_runs import Run
from ulfd.formats.results.provenance import Provenance
from ulfd.formats.results.run_poses import Placement
from ulfd.formats.results.stamps import has_stamp, is_foreign, stamped_fif, write_matrix
from ulfd.volumes import Volume

_TO_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1])


@dataclass(frozen=True)
class Request:
    """The arguments of `ulfd export-mne`.

    sources:       the sitting's files
    subjects_dir:  MNE's folder of subjects
    subject:       the name of this subject's folder in it
    overwrite:     whether existing transforms, or a T1.mgz that ulfd made, may be replaced
    """

    sources: Sources
    subjects_dir: Path
    subject: str
    overwrite: bool = False

    @property
    def folder(self) -> Path:
        """The subject's own folder."""
        return self.subjects_dir / self.subject


def export_for_mne(volume: Volume, provenance: Provenance, request: Request) -> Outcome:
    """Write each run's head-to-MRI transform for a calibrated image, whose affine leads to the array frame.

    If the subject has an MRI, it is registered to the image. Otherwise the image itself becomes the subject's T1.mgz,
    and a scalp and a skull are fitted to it.
    """
    folder, mri = request.folder, request.sources.mri
    outcome = Outcome({"mri": _planned_mri(request)})
    sitting = read_sitting(volume, provenance, request.sources)
    planned = [_planned_transforms(request, run, len(sitting.runs) == 1) for run in sitting.runs]
    found = coregister(sitting, folder, outcome)
    if mri:
        _check_frame(found, folder, outcome)
    else:
        _note_what_is_outdated(found, folder, [paths["trans"] for paths in planned], outcome)
        write_anatomy(found, freesurfer.conformed(found.t1, found.to_scanner), folder, outcome)

    outcome.files |= planned[0]
    outcome.figures["recordings"] = []
    for placement, paths in zip(found.placements, planned, strict=True):
        write_transforms(paths, found.head_to_mri(placement), found.to_scanner)
        if not placement.run.has_head_position:
            outcome.doubts.append(_stand_in_for_position(placement.run, paths.get("info")))
        outcome.figures["recordings"].append(_entry(placement, paths) | found.figures(placement))
    if found.anatomy:
        outcome.files["report"] = folder / f"{request.subject}-coregistration.html"
        write_report(outcome.files["report"], request.subject, sitting, found, outcome)
    for doubt in outcome.doubts:
        warn(doubt)
    return outcome


def transform_paths(folder: Path, stem: str) -> dict[str, Path]:
    """The files of one run's transform in a `folder`, by their role. Their names begin with `stem`."""
    endings = {"trans": "trans.fif", "trans_text": "trans.txt", "scanner_text": "head-to-scanner.txt"}
    return {role: folder / f"{stem}-{ending}" for role, ending in endings.items()}


def write_transforms(paths: dict[str, Path], head_to_mri: np.ndarray, to_scanner: np.ndarray) -> None:
    """Write a run's transform to its `transform_paths`. `to_scanner` leads on from the "mri" frame to scanner RAS."""
    import mne

    with stamped_fif(paths["trans"]) as partial:
        mne.write_trans(partial, mne.Transform("head", "mri", head_to_mri), verbose="error")
    write_matrix(paths["trans_text"], head_to_mri)
    write_matrix(paths["scanner_text"], _TO_MILLIMETRES @ to_scanner @ head_to_mri @ np.linalg.inv(_TO_MILLIMETRES))


def write_anatomy(found: Coregistration, t1: Volume, folder: Path, outcome: Outcome) -> None:
    """Write the conformed volume `t1` into a subject's `folder`, with the surfaces if any were fitted."""
    outcome.files["mri"] = folder / "mri" / "T1.mgz"
    freesurfer.write_volume(outcome.files["mri"], t1)
    if not found.model:
        return
    outcome.files |= freesurfer.write_for_morphing(folder, t1, found.model, found.to_scanner @ found.to_mri)
    if foreign := freesurfer.foreign_head_model(folder):
        outcome.doubts.append(
            f"No surfaces were written, as {foreign} is not ulfd's. Move that folder away to have them."
        )
    else:
        outcome.files |= freesurfer.write_head_model(folder, found.model, found.to_mri, outcome.files["mri"])


def write_report(path: Path, subject: str, sitting: Sitting, found: Coregistration, outcome: Outcome) -> None:
    """Write the page on which the user checks the result by eye. There must be an anatomy to draw."""
    from mne.io.constants import FIFF

    assert found.anatomy
    first, provenance = found.placements[0], sitting.provenance
    coils = np.array([each["loc"][:3] for each in first.run.info["chs"] if each["kind"] == FIFF.FIFFV_MEG_CH])
    sensors = apply_affine(np.linalg.inv(first.pose.transform), coils.reshape(-1, 3))
    sources = [
        ("Image", f"{sitting.sources.image.name}, under calibration {provenance.calibration_id}"),
        ("Its resolution", found.anatomy.image.stated_resolution),
        ("Its check of the calibration", provenance.outcome or "not stated"),
        ("Recording" if len(sitting.runs) == 1 else "The helmet is drawn as in", first.run.name),
    ]
    write_anatomy_report(path, subject, found.anatomy, sensors, outcome.rows + sources, outcome.doubts)


def _planned_mri(request: Request) -> Path:
    """The path of the subject's MRI, after checking that nothing would be replaced unasked."""
    if not re.fullmatch(r"\w[\w.-]*", request.subject):
        raise InputError(f"{request.subject!r} cannot name a subject's folder. Use letters, digits, dots, - and _.")
    if request.sources.mri:
        return request.sources.mri
    mri = request.folder / "mri" / "T1.mgz"
    if foreign := mri if is_foreign(mri) else freesurfer.freesurfer_volume(mri.parent):
        raise InputError(
            f"{foreign} exists and is not ulfd's, so not even --overwrite replaces it. If that is this subject's own "
            "MRI, pass it as --mri. Otherwise choose another --subject, or move it away."
        )
    if mri.exists() and not request.overwrite:
        raise InputError(
            f"{mri} exists from an earlier export. If this subject has an MRI of their own, pass it as --mri. "
            "Otherwise choose another --subject, or pass --overwrite."
        )
    return mri


def _planned_transforms(request: Request, run: Run, is_alone: bool) -> dict[str, Path]:
    """The paths of a run's files, after checking that no transform would be replaced unasked."""
    stem = request.subject if is_alone else f"{request.subject}-{run.label}"
    paths = transform_paths(request.folder, stem)
    if run.info["dev_head_t"] is None:
        paths["info"] = request.folder / f"{stem}-info.fif"
    if paths["trans"].exists() and not request.overwrite:
        raise InputError(f"{paths['trans']} exists. Move it away, choose another --subject, or pass --overwrite.")
    check_writable(paths["trans"])
    return paths


def _check_frame(found: Coregistration, folder: Path, outcome: Outcome) -> None:
    """Warn if the subject's folder does not go with the MRI that was registered."""
    own = folder / "mri"
    if has_stamp(talairach := freesurfer.morphing_paths(folder)["talairach"]):
        outcome.doubts.append(
            f"{talairach} and the surfaces in bem/ are of an earlier export without an MRI, and do not fit this one. "
            "Remove them, or choose another --subject."
        )
    if found.frame_file and (
        found.frame_file.parent.resolve() != own.resolve() or not freesurfer.freesurfer_volume(own)
    ):
        outcome.doubts.append(
            f"The transform is for {found.frame_file}, as {own} holds no volume of FreeSurfer's. It serves only a "
            "subject made from that file."
        )


def _note_what_is_outdated(found: Coregistration, folder: Path, transforms: list[Path], outcome: Outcome) -> None:
    """Warn of the files of an earlier export that this one does not replace, since they go with the earlier T1.mgz."""
    earlier = [path for path in sorted(folder.glob("*-trans.fif")) if path not in transforms]
    if not found.model:
        earlier += [*freesurfer.head_model_paths(folder).values(), *freesurfer.morphing_paths(folder).values()]
    if names := [str(path.relative_to(folder)) for path in earlier if has_stamp(path)]:
        outcome.doubts.append(
            f"These files in {folder} are of an earlier export, and may not fit the new T1.mgz: {name_some(names, 8)}. "
            "Remove them, and export all the recordings of a sitting together."
        )


def _stand_in_for_position(run: Run, path: Path | None) -> str:
    """Return the warning about a run without a head position. If MNE cannot use its header, write one to `path`."""
    import mne

    warning = f"{run.name} has no measured head position, so its head frame is the device frame."
    if run.info["dig"]:
        warning += " The transform does not place its digitised points or electrodes."
    if path is None:
        return warning
    info = run.info.copy()
    info["dev_head_t"] = mne.Transform("meg", "head")
    with stamped_fif(path) as partial:
        mne.io.write_info(partial, info, verbose="error")
    return (
        f"{warning} MNE must be told so: give {path.name} to make_forward_solution as the info, or set "
        '`evoked.info["dev_head_t"] = mne.Transform("meg", "head")` after reading the recording.'
    )


def _entry(placement: Placement, paths: dict[str, Path]) -> dict[str, str | None]:
    files = {"recording": placement.run.path, **paths, "located": placement.pose.file}
    return {role: str(path) if path else None for role, path in files.items()}
