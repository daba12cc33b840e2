"""Writing the files of one export into its draft: each run, and then what they all share."""

import json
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
from ulfd.formats.results import freesurfer, mne_export
from ulfd.formats.results.bids import anonymity, derivatives, recordings
from ulfd.formats.results.bids.data_set import add_to_draft
from ulfd.formats.results.bids.layout import Layout, fingerprint, read_record, write_record
from ulfd.formats.results.coregistration import Coregistration, Outcome, Sitting
from ulfd.formats.results.run_poses import Placement
from ulfd.volumes import Volume

# The face is cut off this many metres from the brain of an MRI, whose mask may be rough, or from a fitted inner skull.
_FROM_BRAIN, _FROM_SKULL = 0.006, 0.002
_PLACED = "Its landmarks place it for the MEG run of the same number."
_OWN_MRI = f"The subject's MRI. {_PLACED}"
_LOW_FIELD = f"An ultra-low-field image, which stands in for a T1-weighted one. {_PLACED}"


@dataclass
class Writer:
    """Writes one export.

    root, layout:  the data set that it is meant for, and the labels that it has there
    anonymise:     whether to shift dates, drop labels and remove faces
    was_exported:  whether that data set has an earlier export of this subject
    sitting:       what is exported
    found:         its co-registration
    draft:         the folder to write to
    outcome:       where to note what was done
    """

    root: Path
    layout: Layout
    anonymise: bool
    was_exported: bool
    sitting: Sitting
    found: Coregistration
    draft: Path
    outcome: Outcome

    def new_runs(self) -> list[tuple[Placement, str]]:
        """The runs that the data set does not have under this task yet, each with its recording's fingerprint."""
        root, layout, new = self.root, self.layout, []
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
        run, layout, found = placement.run, self.layout, self.found
        digitised = recordings.digitised_fiducials(run.info)
        if not run.has_head_position:
            to_head = recordings.to_head_frame(apply_affine(placement.pose.transform, self._fiducials))
            placement = replace(placement, run=replace(run, to_head=to_head))
            doubt = f"{run.name} has no measured head position, so its copy in the data set is given ulfd's."
            if digitised is not None:
                doubt += " Its digitised points are placed only as well as ulfd's fiducials match its own."
            self.outcome.doubts.append(doubt)
        fiducials = apply_affine(placement.to_head, self._fiducials) if digitised is None else digitised
        raw = recordings.completed(run, placement.run.to_head, fiducials if digitised is None else None)
        if self.anonymise:
            anonymity.anonymise_recording(raw, run.name, self._days_back)

        # MNE-BIDS refuses runs whose digitised points differ, so each is written as a data set of its own.
        own, head_to_mri = self.draft / ".run", found.head_to_mri(placement)
        meg = recordings.write_recording(own, layout, number, run, raw)
        landmarks = apply_affine(found.to_scanner @ head_to_mri, fiducials)
        description = _OWN_MRI if found.frame_file else _LOW_FIELD
        t1w = recordings.write_t1w(own, layout, number, self._t1w, landmarks, description)
        self._compare_coordinates(own, meg.parent, run.name)
        add_to_draft(own, self.draft)

        folder, stem = self.draft / layout.derived / "meg", layout.run_stem(number)
        paths = mne_export.transform_paths(folder, stem)
        mne_export.write_transforms(paths, head_to_mri, found.to_scanner)
        figures, pose = found.figures(placement), placement.pose
        origin = {"recording": run.name, "located": pose.file and pose.file.name}
        if self.anonymise:
            # If the recording's date had been replaced by a usual one, the time to its pose would give the true date.
            origin = {"pose_gap_s": None}
        fields = {"sha256": digest, "image_to_run": pose.transform.tolist()} | figures
        write_record(folder / f"{stem}_coregistration.json", fields | origin)
        files = {"meg": meg, "t1w": t1w} | {role: path.relative_to(self.draft) for role, path in paths.items()}
        entry = {"recording": str(run.path), "run": number, "located": pose.file and str(pose.file)}
        entry |= {role: str(self.root / path) for role, path in files.items()}
        self.outcome.figures["recordings"].append(entry | figures)

    def write_derivatives(self, identity: dict[str, Any]) -> None:
        """Write the image with its maps, the subject for MNE, and the record of the sitting."""
        layout, found, draft = self.layout, self.found, self.draft
        derivatives.describe(draft)
        derivatives.write_images(draft, layout, self.sitting.sources.image, self._face)
        written = Outcome()
        mne_export.write_anatomy(found, self._conformed, draft / layout.mne_subject, written)
        if self.anonymise:
            # The scalp and the report both show the face.
            if "head" in written.files:
                written.files["head"].unlink()
        elif found.anatomy:
            report = layout.derived / f"{layout.stem}_coregistration.html"
            mne_export.write_report(draft / report, layout.stem, self.sitting, found, self.outcome)
            self.outcome.files["report"] = self.root / report
        frames = {"image_to_mri": found.to_mri.tolist(), "mri_to_scanner": found.to_scanner.tolist()}
        write_record(draft / layout.record, identity | frames)

    def _compare_coordinates(self, own: Path, folder: Path, name: str) -> None:
        """Warn if a run's digitised points are not those in the one coordsystem.json that a sitting has."""
        file = folder / f"{self.layout.stem}_coordsystem.json"
        kept = next((root / file for root in (self.root, self.draft) if (root / file).is_file()), None)
        points = json.loads((own / file).read_bytes()).get("HeadCoilCoordinates")
        # The file that is kept may have been edited by hand, so it is not trusted to be JSON.
        if kept and points and _unspaced(json.dumps(points)) not in _unspaced(kept.read_text("latin-1")):
            self.outcome.doubts.append(
                f"The digitised points of {name} are not those in {file.name}, which is kept. The recording itself "
                "has its own, and MNE uses those."
            )

    @cached_property
    def _days_back(self) -> int:
        dates = [run.info["meas_date"] for run in self.sitting.runs if run.info["meas_date"]]
        return anonymity.days_back(self.root, self.layout.subject, min(dates, default=None), self.was_exported)

    @cached_property
    def _template_placed(self) -> np.ndarray:
        """The shift (4, 4) that hangs the template from the top of whatever the image shows, if no head fits it."""
        check = " Look at the images, to check that the face is gone and the brain is whole." * self.anonymise
        self.outcome.doubts.append(
            "No head could be fitted to the image, so an average head's fiducials and face stand in for this one's. "
            f"The transforms do not suffer from that.{check}"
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
        if not self.anonymise:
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


def _unspaced(text: str) -> str:
    return "".join(text.split())
