"""Commands that work on files, with no daemon."""

import atexit
import gc
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ulfd.calibration.options import DEFAULT_DRIFT_TOLERANCE, DEFAULT_TOLERANCE, Method, ModelChoice, Options
from ulfd.cli.array import ArraySource, CoilTypes, Exclude, array_from_options
from ulfd.cli.terminal import REJECTED, AsJson, Untrusted, print_json, print_rows, printable, quantity
from ulfd.errors import InputError, warn
from ulfd.signal.sequence import ENCODING_TIMES, Echo

if TYPE_CHECKING:
    from ulfd.calibration.channels import ChannelFault
    from ulfd.calibration.result import Calibration

ScanFile = Annotated[Path, typer.Argument(metavar="SCAN", help="An ISMRMRD file, HDF5 or stream.")]
ImageFile = Annotated[Path, typer.Option(metavar="IMAGE.nii.gz", help="The NIfTI file to write.")]
Orthogonal = Annotated[bool, typer.Option("--orthogonal", help="Resample onto the array's x, y and z, as ITK needs.")]
Denoise = Annotated[
    bool, typer.Option("--denoise", help="Take noise out, and keep the edges. The linear image is saved too.")
]
PoseShown = Annotated[
    Literal["first", "last"], typer.Option(help="Show the head as it lay at the start or the end of the scan.")
]
DriftTolerance = Annotated[str, typer.Option(metavar="LENGTH", help="The most drift to allow.")]

USUAL_DRIFT = f"{DEFAULT_DRIFT_TOLERANCE * 1e3:g}mm"


def _direction(text: str) -> tuple[float, float, float]:
    with suppress(ValueError):
        x, y, z = map(float, text.split(","))
        if math.isfinite(x + y + z):
            return x, y, z
    raise InputError(f"--b0 {text} is not a direction. Give three numbers, as in 0,0,1.")


def _print_faults(faults: "Sequence[ChannelFault]") -> None:
    print_rows(("Left out", f"{fault.channel}, {fault.reason}: {fault.detail}") for fault in faults[:20])


def print_calibration(calibration: "Calibration") -> None:
    """Print a calibration's verdict, with its reasons, what it measured, and the channels that it left out."""
    from ulfd.formats.report.describe import cause_rows, finding_rows, mapping_rows, verdict_sentence

    print(f"{'ACCEPTED' if calibration.accepted else 'REJECTED'}. {verdict_sentence(calibration)}")
    print_rows(("Reason", reason) for reason in calibration.reasons)
    print_rows(mapping_rows(calibration) + finding_rows(calibration) if calibration.accepted else [])
    print_rows(cause_rows(calibration))
    print_rows(calibration.room.rows() if calibration.room else [])
    _print_faults(calibration.channel_faults)
    print_rows(("Note", note) for note in calibration.notes)


def accepted_calibration(folder: Path) -> "Calibration":
    """Load the calibration in a folder. It refuses a rejected one, and warns of one that is stale."""
    from ulfd.compat.former_wires import STALE_REASON, has_former_wires
    from ulfd.formats.results.calibration_file import load_calibration

    calibration = load_calibration(folder)
    if not calibration.accepted:
        raise Untrusted(f"the calibration in {folder} was rejected. {' '.join(calibration.reasons)}")
    if has_former_wires(calibration.array):
        warn(f"the calibration in {folder} is stale: {STALE_REASON}. Calibrate again.")
    return calibration


def calibrate(
    scan: ScanFile,
    array: ArraySource,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where calibration.json goes.")],
    method: Annotated[Method, typer.Option(help="ulfd's own fit, or the paper's for comparison.")] = "likelihood",
    model: Annotated[ModelChoice, typer.Option(help="The form of the mapping. With auto, the data decide.")] = "auto",
    b0: Annotated[str | None, typer.Option(metavar="X,Y,Z", help="B0's direction; fitted if left out.")] = None,
    sphere_radius: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="The inner radius of a spherical phantom, such as 85mm.")
    ] = None,
    tolerance: Annotated[
        str, typer.Option(metavar="LENGTH", help="Reject the calibration if its bound is larger than this.")
    ] = f"{DEFAULT_TOLERANCE * 1e3:g}mm",
    echo: Annotated[Echo | None, typer.Option(help="The kind of echo; found if left out.")] = None,
    encoding_time: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long the phase encoding lasts, such as 28ms. It is fitted if left out."),
    ] = None,
    exclude: Exclude = None,
    coil_type: CoilTypes = None,
    as_json: AsJson = False,
) -> None:
    """Find where a scan's voxels lie in the array frame.

    It exits with status 3 if the result is rejected.
    """
    # Collecting among numba's and SciPy's many objects would take a tenth of this short run.
    gc.disable()
    atexit.register(gc.freeze)
    from ulfd.calibration.calibrate import calibrate as fit
    from ulfd.formats.atomic import set_aside
    from ulfd.formats.mrd.read import read_repeats
    from ulfd.formats.results.calibration_file import FILE_NAME, load_calibration, save_calibration, stamped, summary
    from ulfd.formats.text import readable_name

    radius = quantity("--sphere-radius", sphere_radius, 0.01, 0.2) if sphere_radius else None
    direction = _direction(b0) if b0 else None
    options = Options(method, model, direction, radius, quantity("--tolerance", tolerance, 1e-5, 0.02))
    seconds = quantity("--encoding-time", encoding_time, *ENCODING_TIMES, "time") if encoding_time else None
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Give a folder.")
    previous = None
    with suppress(InputError):
        previous = load_calibration(out)
    helmet = array_from_options(array, exclude, coil_type)
    data, name = read_repeats(scan, helmet), readable_name(scan)
    stated = replace(
        data.sequence, echo=echo or data.sequence.echo, encoding_time=seconds or data.sequence.encoding_time
    )
    calibration = stamped(fit(replace(data, sequence=stated), helmet, options, name), name, previous)
    if earlier := set_aside(out / FILE_NAME):
        # A report of the old calibration would vouch for the new one.
        (out / "report.html").unlink(missing_ok=True)
    path = save_calibration(calibration, out)
    if as_json:
        print_json(summary(calibration))
    else:
        print_calibration(calibration)
        print(f"Wrote {path}" + (f"; the earlier one is now {earlier.name}" if earlier else ""))
    raise typer.Exit(0 if calibration.accepted else REJECTED)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder with a calibration.json.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="The default is DIR/report.html.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write a calibration's report as one HTML page."""
    from ulfd.formats.report.calibration_page import write_report
    from ulfd.formats.results.calibration_file import load_calibration

    out = out or (folder / "report.html" if folder.is_dir() else folder.with_suffix(".html"))
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} is not an HTML file name. End it in .html.")
    calibration = load_calibration(folder)
    write_report(calibration, out)
    if as_json:
        print_json({"report": str(out), "accepted": calibration.accepted})
    else:
        print(f"Wrote {out}")


def movement_sentence(largest: float) -> str:
    """Say how far the head moved, given its `largest` movement in metres."""
    told = f"The head moved by up to {largest * 1e3:.1f} mm, at the point above the ears that moved most."
    return told if largest else "No movement shows."


def verify(
    scan: ScanFile,
    calibration: Annotated[Path, typer.Option(metavar="DIR", help="The calibration to check.")],
    tolerance: DriftTolerance = USUAL_DRIFT,
    as_json: AsJson = False,
) -> None:
    """Check a calibration against any scan, such as a head.

    It exits with status 3 if it has drifted, or the scan is inconsistent.
    """
    from ulfd.formats.mrd.read import read_scan
    from ulfd.reconstruction.checked import reconstruct_and_verify

    limit, stored = quantity("--tolerance", tolerance, 1e-5, 0.02), accepted_calibration(calibration)
    data = read_scan(scan, stored.array, shot_by_shot=True)
    _, result = reconstruct_and_verify(data, stored, limit, source=scan.name)
    if as_json:
        print_json(result.document())
    else:
        print(printable(f"Calibration {stored.id}: {result.outcome}.\n{result.message}"))
        _print_faults(result.channel_faults)
    raise typer.Exit(REJECTED if result.outcome in ("drifted", "inconsistent") else 0)
