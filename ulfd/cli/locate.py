"""The command that finds where an imaged head lies now, from files or on the daemon."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys, connect, follow
from ulfd.cli.files import accepted_calibration
from ulfd.cli.terminal import AsJson, Untrusted, print_json, printable
from ulfd.errors import HeadNotFound, InputError, warn
from ulfd.remote.client import pose_of, require_done
from ulfd.remote.requests import StartLocating

if TYPE_CHECKING:
    from ulfd.formats.results.pose_file import LocatedPose

# In metres: a pose from files that is less sure than this gets a warning.
_ROUGH = 1e-3


def locate(
    short: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SHORT]",
            help="An ISMRMRD file of navigators, central lines or both. Without it, the daemon takes the shots.",
        ),
    ] = None,
    head: Annotated[
        str | None,
        typer.Option(
            metavar="SCAN",
            help="The scan that imaged the head. Give its file, or its id on the daemon. There the default is the "
            "latest.",
        ),
    ] = None,
    calibration: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="When working on files, the calibration that the head's image was made with."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="POSE.json", help="Also save the pose.")] = None,
    subject: Annotated[
        str, typer.Option(metavar="CODE", help="On the daemon, look for the head in this subject's latest image.")
    ] = "",
    session: Annotated[
        str, typer.Option(metavar="CODE", help="The code of this visit. The default is that of the head's scan.")
    ] = "",
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Find where a head that was imaged earlier lies now, from a few shots.

    It exits with status 3 if the helmet holds something else, or if the shots do not show where the head lies.
    """
    if out:
        from ulfd.formats.results.pose_file import check_pose_path

        check_pose_path(out)
    if short and not (head and calibration):
        raise InputError(
            "to locate a head from files, give the scan that imaged it as --head, and its calibration as --calibration."
        )
    if calibration and not short:
        raise InputError("--calibration goes with a file of shots. Give that file, or leave it out to ask the daemon.")
    try:
        if short and head and calibration:
            pose, message = _from_files(short, Path(head), calibration)
            pose = replace(pose, subject=subject, session=session)
        else:
            with connect(endpoint, keys) as client:
                scan_id = client.send(StartLocating("", head, subject, session))[0]["scan_id"]
                ended = require_done(follow(client, scan_id))
            pose, message = pose_of(ended), ended["message"]
    except HeadNotFound as refusal:
        if as_json:
            print_json(
                {"transform": None, "predicted_error_m": None, "suspect": refusal.suspect, "message": str(refusal)}
            )
        raise
    if out:
        pose.save(out)
    if as_json:
        print_json(pose.document() | {"message": message})
    else:
        print(printable(f"Found the head of {pose.head} from {pose.shots} shots. {message}"))
        print("The transform from the head as imaged to where it lies now, in metres in the array frame:")
        for row in pose.transform:
            print("".join(f"{value:z11.6f}" for value in row))
        if out:
            print(f"Wrote {out}")


def _from_files(short: Path, head: Path, folder: Path) -> tuple["LocatedPose", str]:
    """The pose, and a sentence about it."""
    from ulfd.formats.mrd.read import read_scan
    from ulfd.formats.mrd.short import read_short_scan
    from ulfd.formats.results.pose_file import LocatedPose
    from ulfd.formats.text import readable_name
    from ulfd.reconstruction.locate.body import ImagedHead
    from ulfd.reconstruction.locate.locate import locate as find
    from ulfd.reconstruction.reconstruct import Reconstruction

    calibration = accepted_calibration(folder)
    shots, scan = read_short_scan(short, calibration.array), read_scan(head, calibration.array, shot_by_shot=True)
    result = Reconstruction(scan, calibration, source=head.name)
    if doubts := (*scan.warnings, *result.warnings):
        raise Untrusted(f"the image of {head} is doubtful, so no pose can rest on it. {' '.join(doubts)}")
    if shots.warnings:
        raise Untrusted(f"the shots in {short} are suspect, for the reason above. Take them again.")
    imaged = ImagedHead.of(result, calibration, head.name)
    found = find(imaged, shots, source=short.name)
    if found.predicted_error > _ROUGH:
        warn("the pose is only rough. Ten central lines or more, with the head still, would place it better.")
    pose = LocatedPose.of(found, shots, imaged, "first")
    return replace(
        pose, head=readable_name(head), calibration_id=calibration.id, scan=readable_name(short)
    ), found.sentence
