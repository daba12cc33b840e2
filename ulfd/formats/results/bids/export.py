"""Writing a sitting into a BIDS data set: its recordings, its anatomy with their landmarks, and ulfd's derivatives."""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.results.bids import anonymity
from ulfd.formats.results.bids.data_set import draft_of
from ulfd.formats.results.bids.layout import DERIVATIVES, Layout, fingerprint, read_record
from ulfd.formats.results.bids.writer import Writer
from ulfd.formats.results.coregistration import Coregistration, Outcome, Sitting, Sources, coregister, read_sitting
from ulfd.formats.results.provenance import Provenance
from ulfd.volumes import Volume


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
        found, was_exported = _in_frame_of(earlier, found), bool(_records_of_subject(request))
        writer = Writer(root, layout, request.anonymise, was_exported, sitting, found, draft, outcome)
        if new := writer.new_runs():
            for number, (placement, digest) in zip(layout.next_runs(root, len(new)), new, strict=True):
                writer.write_run(number, placement, digest)
            writer.write_derivatives(identity)
    if request.anonymise:
        outcome.files["date_shifts"] = anonymity.shifts_file(root)
        outcome.doubts += _telling_labels(layout, provenance)
    elif anonymity.shifts_file(root).exists():
        outcome.doubts.append(f"Other subjects in {root} are anonymised, but sub-{layout.subject} is not.")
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


def _in_frame_of(earlier: dict[str, Any] | None, found: Coregistration) -> Coregistration:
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
