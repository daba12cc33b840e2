"""Writing a sitting into a BIDS data set: its recordings, its anatomy with their landmarks, and ulfd's derivatives."""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ulfd.anatomy.face import Face
from ulfd.anatomy.fiducials import head_axes
from ulfd.anatomy.head_fit import fit_head
from ulfd.anatomy.head_image import NoFit
from ulfd.errors import InputError, warn
from ulfd.formats.results import freesurfer, mne_export
from ulfd.formats.results.bids import anonymity, derivatives, recordings
from ulfd.formats.results.bids.data_set import add_to_draft, draft_of
from ulfd.formats.results.bids.layout import DERIVATIVES, Layout, fingerprint, read_record, write_record
from ulfd.formats.results.coregistration import Coregistration, Outcome, Sitting, Sources, coregister, read_sitting
from ulfd.formats.results.provenance import Provenance
from ulfd.formats.results.run_poses import Placement
from ulfd.volumes import Volume

# The face is cut off this many metres from the brain of an MRI, whose mask may be rough, or from a fitted inner skull.
_FROM_BRAIN, _FROM_SKULL = 0.006, 0.002
_DESCRIPTIONS = {
    True: "The subject's MRI. Its landmarks place it for the MEG run of the same number.",
    False: "An ultra-low-field image, which stands in for a T1-weighted one. Its landmarks place it for the MEG run of "
    "the same number.",
}


@dataclass(frozen=True)
class Request:
    """The arguments of `ulfd export-bids`.

    sources:    the sitting's files
    root:       the data set's folder, which need not exist
    layout:     the labels of the subject, the task and the session
    anonymise:  whether to shift dates, drop labels and remove faces
    """

    sources: Sources
    root: Path
    layout: Layout
    anonymise: bool = False


def export_to_bids(volume: Volume, provenance: Provenance, request: Request) -> Outcome:
    """Add the sitting of a calibrated image, whose affine leads to the array frame, to a BIDS data set."""
    root, layout = request.root, request.layout
    layout.check_sessions(root)
    sitting = read_sitting(volume, provenance, request.sources)
    for run in sitting.runs:
        if run.raw is None:
            raise InputError(
                f"MNE cannot open {run.name} as a whole, continuous recording, and BIDS takes no averages or epochs. "
                "Give the raw FIF file with all its parts, or a CTF .ds folder."
            )
    outcome = Outcome({"root": root, "subjects_dir": root / layout.mne_subject.parent})
    outcome.figures |= {"mne_subject": layout.stem, "recordings": []}
    identity = _identity(sitting, request)
    earlier = _earlier_export(request, identity)
    with draft_of(root) as draft:
        found = coregister(sitting, draft / layout.mne_subject, outcome)
        writer = _Writer(request, sitting, _in_frame_of(earlier, found, sitting), draft, outcome)
        if new := writer.new_runs():
            for number, (placement, digest) in zip(layout.next_runs(root, len(new)), new, strict=True):
                writer.write_run(number, placement, digest)
            writer.write_derivatives(identity)
    if request.anonymise:
        outcome.files["date_shifts"] = anonymity.shifts_file(root)
        outcome.doubts += _telling_labels(layout, provenance)
    for doubt in outcome.doubts:
        warn(doubt)
    return outcome


def _identity(sitting: Sitting, request: Request) -> dict[str, Any]:
    """What all the exports of one sitting must have in common."""
    mri = request.sources.mri
    return {
        "image_sha256": hashlib.sha256(sitting.volume.data.tobytes() + sitting.volume.affine.tobytes()).hexdigest(),
        "mri_sha256": fingerprint(mri) if mri and mri.is_file() else None,
        "anonymised": request.anonymise,
    }


def _records_of_subject(request: Request) -> list[dict[str, Any]]:
    paths = (request.root / DERIVATIVES / f"sub-{request.layout.subject}").rglob("*_sitting.json")
    return [read_record(path, "anonymised") for path in paths]


def _earlier_export(request: Request, identity: dict[str, Any]) -> dict[str, Any] | None:
    """The record of this sitting's earlier export, if there was one. Refuses an export that would contradict it."""
    layout, path = request.layout, request.root / request.layout.record
    if any(record["anonymised"] != request.anonymise for record in _records_of_subject(request)):
        was, remedy = ("without", "Leave it out") if request.anonymise else ("with", "Pass it again")
        raise InputError(
            f"sub-{layout.subject} was exported to {request.root} {was} --anonymise, and a mixture would give away "
            f"who they are. {remedy}, or export to another data set."
        )
    if not path.exists():
        return None
    earlier = read_record(path, *identity, "image_to_mri", "mri_to_scanner")
    for key, what in (("image_sha256", "another image"), ("mri_sha256", "another choice of --mri")):
        if earlier[key] != identity[key]:
            raise InputError(
                f"{layout.stem} was exported to {request.root} with {what}, which would be replaced. Give the same "
                "again to add runs to it, or choose another --session or --subject."
            )
    return earlier


def _in_frame_of(earlier: dict[str, Any] | None, found: Coregistration, sitting: Sitting) -> Coregistration:
    """The co-registration in the frames of the T1.mgz that an `earlier` export of this sitting wrote, if any did."""
    if earlier is None:
        return found
    to_mri, to_scanner = np.array(earlier["image_to_mri"]), np.array(earlier["mri_to_scanner"])
    t1 = Volume(found.t1.data, to_mri @ np.linalg.solve(found.to_mri, found.t1.affine))
    return replace(found, t1=t1, to_mri=to_mri, to_scanner=to_scanner)


def _telling_labels(layout: Layout, provenance: Provenance) -> list[str]:
    """Warnings of the user's own labels, which stand in every file's name, if they may say who was scanned or when."""
    own = re.sub(r"\W|_", "", provenance.subject).lower()
    doubts = [f"--subject {layout.subject} is the name under which the head was scanned."] * (
        layout.subject.lower() == own
    )
    if re.search(r"(19|20)\d\d[01]\d[0-3]\d", layout.session or ""):
        doubts.append(f"--session {layout.session} looks like a date.")
    return [f"{doubt} It is in every file's name, so check that it tells nothing." for doubt in doubts]


@dataclass
class _Writer:
    """Writes one export into its `draft`, and adds what it did to `outcome`."""

    request: Request
    sitting: Sitting
    found: Coregistration
    draft: Path
    outcome: Outcome

    def new_runs(self) -> list[tuple[Placement, str]]:
        """The runs that the data set does not have under this task yet, each with its recording's fingerprint."""
        root, layout, new = self.request.root, self.request.layout, []
        records = (root / layout.derived / "meg").glob(f"{layout.run_stem('*')}_coregistration.json")
        stems = {read_record(path, "sha256")["sha256"]: path.name.rpartition("_")[0] for path in records}
        for placement in self.found.placements:
            digest = fingerprint(placement.run.path)
            if digest in stems and any((root / layout.folder / "meg").glob(f"{stems[digest]}_*meg.fif")):
                self.outcome.doubts.append(f"{placement.run.name} is {stems[digest]} already, which stays as it is.")
            else:
                new.append((placement, digest))
        return new

    def write_run(self, number: str, placement: Placement, digest: str) -> None:
        """Write a run's recording, its T1w and its transform."""
        run, layout, found = placement.run, self.request.layout, self.found
        digitised = recordings.digitised_fiducials(run.info)
        if not run.has_head_position:
            to_head = recordings.to_head_frame(apply_affine(placement.pose.transform, self._fiducials))
            placement = replace(placement, run=replace(run, to_head=to_head))
            self.outcome.doubts.append(
                f"{run.name} has no measured head position, so its copy in the data set is given the located one."
                + " Its digitised points are placed only as well as ulfd's fiducials match its own."
                * (digitised is not None)
            )
        fiducials = apply_affine(placement.to_head, self._fiducials) if digitised is None else digitised
        raw = recordings.completed(run, placement.run.to_head, fiducials if digitised is None else None)
        if self.request.anonymise:
            anonymity.anonymise_recording(raw, run.name, self._days_back)

        # MNE-BIDS refuses runs whose digitised points differ, so each is written as a data set of its own.
        own, head_to_mri = self.draft / ".run", found.head_to_mri(placement)
        meg = recordings.write_recording(own, layout, number, run, raw)
        landmarks, description = (
            apply_affine(found.to_scanner @ head_to_mri, fiducials),
            _DESCRIPTIONS[bool(found.frame_file)],
        )
        t1w = recordings.write_t1w(own, layout, number, self._t1w, landmarks, description)
        self._compare_coordinates(own, meg.parent, run.name)
        add_to_draft(own, self.draft)

        folder, stem = self.draft / layout.derived / "meg", layout.run_stem(number)
        paths = mne_export.transform_paths(folder, stem)
        mne_export.write_transforms(paths, head_to_mri, found.to_scanner)
        figures, pose = found.figures(placement), placement.pose
        origin = {"recording": run.name, "located": pose.file and pose.file.name}
        fields = {"sha256": digest, "image_to_run": pose.transform.tolist()} | figures
        write_record(folder / f"{stem}_coregistration.json", fields | ({} if self.request.anonymise else origin))
        files = {"meg": meg, "t1w": t1w} | {role: path.relative_to(self.draft) for role, path in paths.items()}
        entry = {"recording": str(run.path), "run": number, "located": pose.file and str(pose.file)}
        entry |= {role: str(self.request.root / path) for role, path in files.items()}
        self.outcome.figures["recordings"].append(entry | figures)

    def write_derivatives(self, identity: dict[str, Any]) -> None:
        """Write the image with its maps, the subject for MNE, and the record of the sitting."""
        layout, found, draft = self.request.layout, self.found, self.draft
        derivatives.describe(draft)
        derivatives.write_images(draft, layout, self.request.sources.image, self._face)
        written = Outcome()
        mne_export.write_anatomy(found, self._conformed, draft / layout.mne_subject, written)
        if self.request.anonymise:
            # The scalp and the report both show the face.
            if "head" in written.files:
                written.files["head"].unlink()
        elif found.anatomy:
            report = layout.derived / f"{layout.stem}_coregistration.html"
            mne_export.write_report(draft / report, layout.stem, self.sitting, found, self.outcome)
            self.outcome.files["report"] = self.request.root / report
        frames = {"image_to_mri": found.to_mri.tolist(), "mri_to_scanner": found.to_scanner.tolist()}
        write_record(draft / layout.record, identity | frames)

    def _compare_coordinates(self, own: Path, folder: Path, name: str) -> None:
        """Warn if a run's digitised points are not those in the one coordsystem.json that a sitting has."""
        file = folder / f"{self.request.layout.stem}_coordsystem.json"
        kept = next((root / file for root in (self.request.root, self.draft) if (root / file).is_file()), None)
        points = json.loads((own / file).read_bytes()).get("HeadCoilCoordinates")
        if (
            kept
            and points
            and re.sub(r"\s", "", json.dumps(points)) not in re.sub(r"\s", "", kept.read_text("latin-1"))
        ):
            self.outcome.doubts.append(
                f"The digitised points of {name} are not those in {file.name}, which is kept. The recording itself "
                "has its own, and MNE uses those."
            )

    @cached_property
    def _days_back(self) -> int:
        dates = [run.info["meas_date"] for run in self.sitting.runs if run.info["meas_date"]]
        was_exported = bool(_records_of_subject(self.request))
        subject = self.request.layout.subject
        return anonymity.days_back(self.request.root, subject, min(dates, default=None), was_exported)

    @cached_property
    def _template_placed(self) -> np.ndarray:
        """The shift (4, 4) that hangs the template from the top of whatever the image shows, if no head fits it."""
        self.outcome.doubts.append(
            "No head could be fitted to the image, so an average head's fiducials and face stand in for this one's. "
            "The transforms do not suffer from that."
            + " Look at the images, to check that the face is gone and the brain is whole."
            * self.request.anonymise
        )
        volume, scalp = self.sitting.volume, freesurfer.fsaverage().scalp.points
        bright = volume.points()[volume.data >= 0.3 * np.quantile(volume.data, 0.99)]
        skull_middle = freesurfer.fsaverage().inner_skull.centre
        shift = [*(bright.mean(axis=0) - skull_middle)[:2], np.quantile(bright[:, 2], 0.999) - scalp[:, 2].max()]
        return from_matvec(np.eye(3), shift)

    @cached_property
    def _fiducials(self) -> np.ndarray:
        """The fiducials (3, 3) in the image's frame, for a recording that has none."""
        model = self.found.model
        if self.found.frame_file and self.found.anatomy:
            with suppress(NoFit):
                model = fit_head(self.found.anatomy.image, freesurfer.fsaverage())
        return model.fiducials if model else apply_affine(self._template_placed, freesurfer.fsaverage().fiducials)

    @cached_property
    def _face(self) -> Face | None:
        """What to remove from each volume, in the image's frame; or None if nothing."""
        if not self.request.anonymise:
            return None
        if self.found.brain is not None:
            return Face.of(self.found.brain, np.eye(3), _FROM_BRAIN)
        if model := self.found.model:
            return Face.of(model.inner_skull.surface.points, head_axes(model.fiducials), _FROM_SKULL)
        return Face.of(freesurfer.fsaverage().inner_skull.moved(self._template_placed).points, np.eye(3), _FROM_SKULL)

    def _defaced(self, in_scanner: Volume) -> Volume:
        to_image = np.linalg.inv(self.found.to_scanner @ self.found.to_mri)
        return self._face.removed_from(in_scanner, to_image) if self._face else in_scanner

    @cached_property
    def _conformed(self) -> Volume:
        """The T1.mgz, which MNE-BIDS needs to read a transform."""
        return self._defaced(freesurfer.conformed(self.found.t1, self.found.to_scanner))

    @cached_property
    def _t1w(self) -> Volume:
        """The anatomy in scanner RAS: the subject's MRI on its own voxels, or else the conformed image."""
        t1 = self.found.t1
        return (
            self._defaced(Volume(t1.data, self.found.to_scanner @ t1.affine))
            if self.found.frame_file
            else self._conformed
        )
