"""Commands that have the daemon take a scan, and that fetch its image."""

import math
import time
from pathlib import Path
from typing import Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys, connect, follow
from ulfd.cli.files import Denoise, Orthogonal, PoseShown, movement_sentence, print_calibration
from ulfd.cli.terminal import REJECTED, AsJson, print_json, printable, quantity
from ulfd.errors import DaemonTimeout, InputError
from ulfd.remote.client import Client, require_done
from ulfd.remote.image import Image
from ulfd.remote.messages import Json
from ulfd.remote.requests import GetScan, Reprocess, StartCalibration, StartScan

Subject = Annotated[str, typer.Option(metavar="CODE", help="The subject's code, such as 01.")]
Session = Annotated[str, typer.Option(metavar="CODE", help="The code of this visit of the subject, such as a.")]

# In seconds: how long a finished scan may take to say so, and a scan to pause or to resume.
_TIMEOUT, _LONGEST_CHANGE = 3.0, 300.0


def scan(
    calibration: Annotated[
        bool, typer.Option("--calibration", help="Calibrate on the phantom or head in the helmet.")
    ] = False,
    protocol: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Scan with this one of the protocols in the daemon's configuration."),
    ] = None,
    pose: PoseShown = "first",
    label: Annotated[str, typer.Option(help="Free text that is stored with the scan.")] = "",
    subject: Subject = "",
    session: Session = "",
    out: Annotated[
        Path | None, typer.Option(metavar="IMAGE.nii.gz", help="Also save the image and its maps as NIfTI.")
    ] = None,
    orthogonal: Orthogonal = False,
    wait: Annotated[bool, typer.Option(help="Wait for the result.")] = True,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Scan a subject, or calibrate again.

    It exits with status 3 if the calibration is rejected or has drifted, or if the image is suspect.
    """
    if out:
        _check_image_path(out)
        if calibration or not wait:
            raise InputError(
                "--out saves a subject's finished image, so it cannot be used with --calibration or --no-wait. Leave "
                "it out, and save the image later with `ulfd image`."
            )
    if calibration and protocol:
        raise InputError(
            "a calibration uses the configuration's `sequence`, and serves every protocol. Leave out --protocol."
        )
    if calibration and (subject or session):
        raise InputError(
            "a calibration belongs to the scanner, and serves every subject. Leave out --subject and --session."
        )
    with connect(endpoint, keys) as client:
        problem = client.status()["hardware"]["problem"]
        request = StartCalibration(label) if calibration else StartScan(label, protocol or None, pose, subject, session)
        scan_id = client.send(request)[0]["scan_id"]
        if problem:
            typer.echo(f"warning: the scan waits for the hardware: {printable(problem)}", err=True)
        if not calibration and not client.status()["calibration"]:
            typer.echo("warning: no calibration is in force, so the image will be uncalibrated.", err=True)
        if not as_json:
            print(f"Started {scan_id}." + wait * " Ctrl-C stops waiting; `ulfd abort` stops the scan.", flush=True)
        if not wait:
            if as_json:
                print_json({"scan_id": scan_id})
            return
        ended = require_done(follow(client, scan_id))
        if calibration:
            good = _show_calibration(client, ended, as_json)
        else:
            good = _show_image(client, ended, out, orthogonal, as_json)
    raise typer.Exit(0 if good else REJECTED)


def _check_image_path(out: Path) -> None:
    from ulfd.formats.atomic import check_writable
    from ulfd.formats.results.nifti import check_nifti_name

    check_nifti_name(out)
    check_writable(out)


def _show_calibration(client: Client, ended: Json, as_json: bool) -> bool:
    from ulfd.formats.results.calibration_file import summary

    result = client.calibration(id=ended["calibration_id"])
    if as_json:
        print_json(summary(result))
    else:
        print_calibration(result)
    return result.accepted


def _show_image(
    client: Client, ended: Json, out: Path | None, orthogonal: bool, as_json: bool, image: Image | None = None
) -> bool:
    image = image or client.image(ended["id"])
    if out:
        image.save(out, orthogonal=orthogonal, maps=True)
    poses = _save_poses(client, image.scan_id, out) if out else []
    outcome = image.verification["outcome"] if image.verification else "not checked"
    if as_json:
        check = {"verification": image.verification, "calibration_stale": image.calibration_stale}
        print_json(ended | check | {"warnings": image.warnings, "moved_m": image.track and image.track.largest})
    else:
        heading = f"{'SUSPECT image' if image.warnings else 'Image'} of {image.scan_id}"
        if image.calibration_id:
            heading += f" with {image.calibration_id}: {outcome}{', STALE' * image.calibration_stale}"
        print(printable(f"{heading}. {ended['message']}"))
        if image.track:
            print(movement_sentence(image.track.largest))
        if out:
            beside = (
                f"its provenance, its maps ({', '.join(image.maps)}) and the head's track"
                if image.track
                else "its provenance"
            )
            print(f"Wrote {out}, with {beside} beside it.")
        if poses:
            print(f"Each pose at which this head has been located is in {poses[0].parent}.")
    return outcome != "drifted" and not image.warnings


def _save_poses(client: Client, scan_id: str, image: Path) -> list[Path]:
    """They go into the folder beside the image in which `ulfd export-mne` looks for them."""
    from ulfd.formats.results.pose_file import poses_folder

    poses = {poses_folder(image) / f"{pose.scan}.json": pose for pose in client.poses(scan_id)}
    for path, pose in poses.items():
        pose.save(path)
    return list(poses)


def image(
    scan_id: Annotated[
        str | None, typer.Argument(metavar="[SCAN]", help="The scan's id. The default is the last scan with an image.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="IMAGE.nii.gz", help="Save the image as NIfTI.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Save the scan's report.")] = None,
    orthogonal: Orthogonal = False,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Save the image of an earlier scan, or its report.

    Any poses at which its head has been located since are saved with the image.
    """
    if not (out or report):
        raise InputError("say what to save: --out IMAGE.nii.gz for the image, --report FILE.html, or both.")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {report}: a report is a web page, so its name must end in .html.")
    with connect(endpoint, keys) as client:
        fetched = client.image(scan_id)
        if report:
            fetched.save_report(report)
        good = _show_image(client, client.wait(fetched.scan_id, _TIMEOUT), out, orthogonal, as_json, fetched)
    if report and not as_json:
        print(f"Wrote {report}")
    raise typer.Exit(0 if good else REJECTED)


def reprocess(
    scan_id: Annotated[str, typer.Argument(metavar="SCAN_ID", help="The id of a subject's scan, from `ulfd history`.")],
    calibration: Annotated[
        str | None,
        typer.Option(
            metavar="ID",
            help="The calibration to use. The default is the scan's own, or the one in force if it had none.",
        ),
    ] = None,
    denoise: Denoise = False,
    out: Annotated[Path | None, typer.Option(metavar="IMAGE.nii.gz", help="Also save the new image.")] = None,
    orthogonal: Orthogonal = False,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Make a new image of a stored scan, with today's code or another calibration. The earlier one is kept.

    It exits with status 3 if the calibration does not hold for the scan, or the image is suspect.
    """
    if out:
        _check_image_path(out)
    with connect(endpoint, keys) as client:
        made = client.send(Reprocess(id=scan_id, calibration=calibration, denoise=denoise))[0]["scan_id"]
        if not as_json:
            print(printable(f"Started {made}, a new image of the shots of {scan_id}."), flush=True)
        good = _show_image(client, require_done(follow(client, made)), out, orthogonal, as_json)
    raise typer.Exit(0 if good else REJECTED)


def wait(
    scan_id: Annotated[
        str, typer.Argument(metavar="SCAN_ID", help="The id of any scan, which may already have ended.")
    ],
    timeout: Annotated[
        str | None, typer.Option(metavar="TIME", help="Give up after so long, such as 90min. The scan goes on.")
    ] = None,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Wait until a scan has ended, and say how. This is for shell scripts.

    It exits with status 0 if the result can be trusted. The status is 3 for a rejected or drifted calibration, a
    suspect image, or a head that was not found. It is 1 if the scan was aborted, is incomplete or failed, or if the
    time ran out.
    """
    end = time.monotonic() + (quantity("--timeout", timeout, 0, 1e7, "time") if timeout else math.inf)

    def check_time() -> None:
        if time.monotonic() > end:
            raise DaemonTimeout(f"{scan_id} has not ended within {timeout}. It goes on; wait again, or abort it.")

    with connect(endpoint, keys) as client:
        ended = client.send(GetScan(scan_id))[0]
        ended = ended if ended["finished"] else follow(client, scan_id, check_time)
    if as_json:
        print_json(ended)
    require_done(ended)
    is_lost = ended["kind"] == "locate" and not ended["located"]
    marks = [*filter(None, [ended["outcome"]]), *["SUSPECT"] * bool(ended.get("suspect"))]
    if not as_json:
        print(
            printable(f"{scan_id} is {': '.join(['done', ', '.join(marks)]) if marks else 'done'}. {ended['message']}")
        )
    is_doubtful = is_lost or ended.get("suspect") or ended["outcome"] in ("rejected", "drifted")
    raise typer.Exit(REJECTED if is_doubtful else 0)


def pause(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Pause a subject's scan, for a break.

    It returns once no more shots are being fired, so that the door may be opened.
    """
    with connect(endpoint, keys) as client:
        scan_id = client.pause(_LONGEST_CHANGE)
    if as_json:
        print_json({"scan_id": scan_id})
    else:
        print(f"{scan_id} is paused, and no shots are being fired. `ulfd resume` goes on with it.")


def resume(
    anyway: Annotated[
        bool, typer.Option("--anyway", help="Go on wherever the head lies. The image may then be suspect.")
    ] = False,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Go on with the paused scan.

    One shot finds the head first. If it is out of the helmet or too far from where it was, the scan stays paused and
    the exit status is 3.
    """
    with connect(endpoint, keys) as client:
        scan_id = client.resume(_LONGEST_CHANGE, anyway=anyway)
    if as_json:
        print_json({"scan_id": scan_id})
    else:
        print(f"{scan_id} goes on.")


def abort(endpoint: Endpoint = None, keys: Keys = None, as_json: AsJson = False) -> None:
    """Stop the scan under way. What it has acquired is kept."""
    with connect(endpoint, keys) as client:
        scan_id = client.abort()
        state = client.wait(scan_id, 60)["state"] if scan_id else None
    if as_json:
        print_json({"scan_id": scan_id, "state": state})
    else:
        print(f"{scan_id} is {state}. What it acquired is kept." if scan_id else "No scan is under way.")
