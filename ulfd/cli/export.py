"""Commands that hand an image and the MEG recordings of its sitting on to other programs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ulfd.cli.terminal import AsJson, Untrusted, print_json, print_rows, printable
from ulfd.errors import InputError

if TYPE_CHECKING:
    from ulfd.formats.results.coregistration import Outcome
    from ulfd.formats.results.provenance import Provenance
    from ulfd.volumes import Volume

Image = Annotated[Path, typer.Argument(metavar="IMAGE", help="A calibrated NIfTI image from ulfd.")]
Recordings = Annotated[
    list[Path], typer.Argument(metavar="RECORDING...", help="The MEG recordings from the same visit as the image.")
]
Mri = Annotated[
    Path | None,
    typer.Option(
        metavar="T1.mgz", help="The subject's own MRI. Without it, the skull and the scalp are fitted to the image."
    ),
]
Located = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="POSE.json",
        help="A head pose that `ulfd locate` saved, or a folder of them. You can give several. Each recording takes "
        "the one that is nearest in time. By default, the poses beside the image are used.",
    ),
]
Pose = Annotated[
    Literal["first", "last"] | None,
    typer.Option(help="Assume that the head lay as at the start or the end of the scan, and use no located poses."),
]
ClockOffset = Annotated[
    float, typer.Option(metavar="SECONDS", help="How far the MEG system's clock is ahead of that of ulfd's computer.")
]
AllowStale = Annotated[bool, typer.Option("--allow-stale", help="Export the image even if it is marked as doubtful.")]
AllowStandard = Annotated[
    bool, typer.Option("--allow-standard-position", help="Trust a head position that Maxwell filtering has set.")
]


def export_mne(
    image: Image,
    recordings: Recordings,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder that MNE knows as subjects_dir.")],
    subject: Annotated[str, typer.Option(help="The name of the subject's folder within that one.")] = "subject",
    mri: Mri = None,
    located: Located = None,
    pose: Pose = None,
    clock_offset: ClockOffset = 0.0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")] = False,
    allow_stale: AllowStale = False,
    allow_standard_position: AllowStandard = False,
    as_json: AsJson = False,
) -> None:
    """Write the -trans.fif that MNE-Python needs for each recording, and an MRI and surfaces if the subject has none.

    It exits with status 3 if the image is marked as doubtful, or if the MRI does not fit it.
    """
    from ulfd.formats.results.coregistration import Sources
    from ulfd.formats.results.mne_export import Request, export_for_mne

    sources = Sources(image, recordings, mri, located or (), pose, clock_offset, allow_standard_position)
    request = Request(sources, out, subject, overwrite)
    outcome = export_for_mne(*_anatomical_image(image, allow_stale), request)
    if as_json:
        _print_as_json(outcome)
        return
    runs = outcome.figures["recordings"]
    paths = [path for name, path in outcome.files.items() if not (mri and name == "mri")]
    names = [str(path.relative_to(request.folder)) for path in paths if path.suffix != ".txt"]
    after_first = names.index(outcome.files["trans"].name) + 1
    names[after_first:after_first] = [Path(run["trans"]).name for run in runs[1:]]
    print(printable(f"Wrote to {request.folder}:"))
    print_rows([("Files", ", ".join(names) + "; and each transform as text"), *outcome.rows])
    if len(runs) == 1 and not runs[0]["located"]:
        print("This assumes that the head did not move between that line and the recording's head position.")
    else:
        print("This assumes that the head did not move between each recording and its pose.")


def export_bids(
    image: Image,
    recordings: Recordings,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The BIDS data set, which is made or added to.")],
    subject: Annotated[str, typer.Option(help="The subject's label in the data set, such as 01.")],
    task: Annotated[str, typer.Option(help="The label of the recordings' task, such as rest.")],
    session: Annotated[str | None, typer.Option(help="The label of this sitting.")] = None,
    mri: Mri = None,
    anonymise: Annotated[
        bool, typer.Option("--anonymise", help="Shift the dates, drop names and labels, and remove the face.")
    ] = False,
    located: Located = None,
    pose: Pose = None,
    clock_offset: ClockOffset = 0.0,
    allow_stale: AllowStale = False,
    allow_standard_position: AllowStandard = False,
    as_json: AsJson = False,
) -> None:
    """Add a sitting to a BIDS data set: the recordings, the anatomy with their landmarks, and the low-field images.

    Nothing that the data set holds is replaced. It exits with status 3 if the image is marked as doubtful, or if the
    MRI does not fit it.
    """
    from ulfd.formats.results.bids.export import Request, export_to_bids
    from ulfd.formats.results.bids.layout import Layout
    from ulfd.formats.results.coregistration import Sources

    sources = Sources(image, recordings, mri, located or (), pose, clock_offset, allow_standard_position)
    request = Request(sources, out, Layout(subject, task, session), anonymise)
    outcome = export_to_bids(*_anatomical_image(image, allow_stale), request)
    if as_json:
        _print_as_json(outcome)
        return
    rows = [("Recording", f"{run['recording']} as {Path(run['meg']).name}") for run in outcome.figures["recordings"]]
    print(printable(f"Added to {out}:" if rows else f"{out} has all these recordings already."))
    if rows:
        rows += [("For MNE", f"the subject {request.layout.stem} in {outcome.files['subjects_dir']}"), *outcome.rows]
    if anonymise:
        rows.append(("Dates", f"shifted as {outcome.files['date_shifts']} says. Keep that file, and do not share it"))
    print_rows(rows)


def _anatomical_image(image: Path, allow_stale: bool) -> "tuple[Volume, Provenance]":
    """Read an image as it was before any denoising. Refuse one that is a map or, unless `allow_stale`, doubtful."""
    from ulfd.formats.results.image_set import read_linear_image

    volume, provenance = read_linear_image(image)
    if (kind := provenance.kind) != "magnitude":
        original = image.name.replace(f"_{kind}.nii", ".nii")
        raise InputError(
            f"{image} is a {kind if kind.isalpha() else kind.upper()} map, which does not show the anatomy. Give the "
            f"image that was saved with it{f', {original}' * (original != image.name)}."
        )
    if provenance.doubtful and not allow_stale:
        remedy = "Scan again" if provenance.suspect else "Calibrate again and run `ulfd reconstruct` on its scan"
        raise Untrusted(
            f"{image} is marked as doubtful. {' '.join(provenance.doubts)} {remedy}; or pass --allow-stale to export "
            "it all the same."
        )
    return volume, provenance


def _print_as_json(outcome: "Outcome") -> None:
    print_json({name: str(path) for name, path in outcome.files.items()} | outcome.figures)
