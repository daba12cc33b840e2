"""The command that makes an image, with its maps, from one scan's file or from the mean of several."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ulfd.cli.array import Exclude
from ulfd.cli.files import (
    USUAL_DRIFT,
    Denoise,
    DriftTolerance,
    ImageFile,
    Orthogonal,
    PoseShown,
    accepted_calibration,
    movement_sentence,
)
from ulfd.cli.terminal import REJECTED, AsJson, print_json, printable, quantity, warnings_so_far
from ulfd.errors import InputError, warn

if TYPE_CHECKING:
    from ulfd.calibration.result import Calibration
    from ulfd.formats.results.provenance import Provenance
    from ulfd.model.poses import Track
    from ulfd.reconstruction.images import Images
    from ulfd.signal.combine import Window
    from ulfd.signal.scan import Scan
    from ulfd.volumes import Volume

# The fields of an image's provenance that `reconstruct --json` repeats.
_REPORTED = (
    "calibration_id",
    "moved_m",
    "verification",
    "doubtful",
    "complete",
    "resolution_m",
    "preparation",
    "t1_field_t",
    "denoised",
    "averaged",
)


@dataclass(frozen=True)
class _Result:
    """All that is written. `images` are there if anything more is to be made of them."""

    image: "Volume"
    origin: "Provenance"
    maps: "dict[str, Volume]" = field(default_factory=dict)
    track: "Track | None" = None
    images: "Images | None" = None


def reconstruct(
    scans: Annotated[
        list[Path],
        typer.Argument(metavar="SCAN...", help="An ISMRMRD file, HDF5 or stream. Several of one head are averaged."),
    ],
    out: ImageFile,
    calibration: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Unfolds the image, and places it in the array frame.")
    ] = None,
    window: Literal["hann", "none"] = "hann",
    orthogonal: Orthogonal = False,
    pose: PoseShown = "first",
    exclude: Exclude = None,
    denoise: Denoise = False,
    check: Annotated[bool, typer.Option(help="Check the calibration against each scan.")] = True,
    tolerance: DriftTolerance = USUAL_DRIFT,
    as_json: AsJson = False,
) -> None:
    """Make a NIfTI image of a scan, with a T1 map if its preparations give one.

    It exits with status 3 if the calibration has drifted, or the data are suspect. The image is then written, and
    marked.
    """
    from ulfd.formats.atomic import check_writable
    from ulfd.formats.mrd.read import read_scan, read_slices
    from ulfd.formats.results.image_set import write_image_set
    from ulfd.formats.results.nifti import check_nifti_name

    check_nifti_name(out)
    limit = quantity("--tolerance", tolerance, 1e-5, 0.02)
    if (orthogonal or exclude or pose != "first") and calibration is None:
        raise InputError("--orthogonal, --pose and --exclude need the array and its frame. Give --calibration too.")
    if (denoise or len(scans) > 1) and calibration is None:
        needs = "--denoise needs the image's noise map" if denoise else "a mean of scans needs the place of each head"
        raise InputError(f"{needs}, which only a calibration gives. Give --calibration too.")
    stored = accepted_calibration(calibration) if calibration else None
    read = [read_scan(path, stored.array, shot_by_shot=True) for path in scans] if stored else read_slices(scans[0])
    check_writable(out)
    # Reading has already printed the scans' own warnings, and what it had to assume.
    own = tuple(dict.fromkeys(warning for scan in read for warning in scan.warnings))
    assumed = [text for text in warnings_so_far() if not text.endswith(own)]
    if stored:
        options: dict[str, Any] = {"window": window, "orthogonal": orthogonal, "shown_at": pose}
        names = [name for names in exclude or [] for name in names.split(",")]
        result = _calibrated(scans, read, stored, names, limit if check else None, denoise, options)
    else:
        result = _uncalibrated(scans[0], read, window)
    origin = result.origin
    for warning in origin.warnings:
        warn(warning)
    origin = replace(origin, suspect=(*own, *origin.suspect), notes=(*assumed, *origin.notes))
    beside = write_image_set(out, result.image, origin, result.maps, result.track)
    if as_json:
        files = {"image": str(out), "shape": result.image.data.shape} | {
            name: str(path) for name, path in beside.items()
        }
        print_json(files | {key: origin.document()[key] for key in _REPORTED})
    else:
        _print_image(out, result.image, origin, beside)
        for remark in origin.notes[len(assumed) :]:
            print(printable(remark))
    raise typer.Exit(REJECTED if origin.doubtful else 0)


def _origin(path: Path, scan: "Scan", window: "Window", images: "Images | None") -> "Provenance":
    from ulfd.formats.results.provenance import Provenance
    from ulfd.formats.text import readable_name

    origin = Provenance(None, False, [], period=scan.period, scan=readable_name(path), window=window)
    return origin.with_contrast(scan.sequence, images)


def _uncalibrated(path: Path, slices: "Sequence[Scan]", window: "Window") -> _Result:
    from ulfd.reconstruction.coverage import coverage_of
    from ulfd.reconstruction.fourier_images import uncalibrated_image, uncalibrated_preparations

    image = uncalibrated_image(slices, window)
    images = uncalibrated_preparations(slices, image, window)
    origin = replace(_origin(path, slices[0], window, images), coverage=coverage_of(slices[0].main()))
    return _Result(image, replace(origin, notes=images.notes), images.maps) if images else _Result(image, origin)


def _calibrated(
    paths: Sequence[Path],
    scans: "Sequence[Scan]",
    stored: "Calibration",
    excluded: list[str],
    tolerance: float | None,
    denoise: bool,
    options: dict[str, Any],
) -> _Result:
    """The image of one scan, or the mean of several. `options` are those of `Reconstruction`."""
    from ulfd.reconstruction.averaging import require_alike
    from ulfd.reconstruction.checked import checked_image

    require_alike(scans, [path.name for path in paths])
    helmet = stored.array.without(excluded)

    def of_one(path: Path, scan: "Scan") -> _Result:
        wanted = scan.take_channels(helmet.match(scan.channels, path.name)[0])
        checked = checked_image(wanted, stored, tolerance, source=path.name, **options)
        made, image = checked.result, checked.result.image
        images = made.images if denoise or len(scans) > 1 or scan.sets is not None else None
        origin = replace(
            _origin(path, scan, options["window"], images),
            calibration_id=stored.id,
            landmarks=stored.array.landmarks(),
            calibration_error=stored.predicted_error,
            ends=made.track.ends,
            coverage=made.coverage,
            verification=checked.check.document() if checked.check else None,
            moved=made.track.largest,
            suspect=checked.doubts,
            notes=(*_remarks(scan, stored), *made.notes),
        )
        return _Result(image, origin, made.maps, made.track, images)

    results = list(map(of_one, paths, scans))
    result = results[0] if len(results) == 1 else _mean(results, stored, options["shown_at"] == "last")
    if not (denoise and result.images):
        return result
    image, maps = result.images.denoised()
    return replace(result, image=image, maps=maps, origin=replace(result.origin, denoised=True))


def _mean(results: list[_Result], stored: "Calibration", shows_last: bool) -> _Result:
    """The mean of several scans' results, with the head as it lay at the first line of all, or at the last."""
    from ulfd.formats.results.provenance import of_mean
    from ulfd.reconstruction.averaging import average

    starts = [each.origin.period[0] for each in results if each.origin.period]
    if is_dated := len(starts) == len(results):
        results = sorted(results, key=lambda each: each.origin.period or ())
    parts = [(each.origin.scan or "", each.images, each.track) for each in results if each.images and each.track]
    shown = len(results) - 1 if shows_last else 0
    mean = average(parts, shown, stored.array, sorted(starts) if is_dated else None)
    origin = of_mean([each.origin for each in results], shown, mean.transforms, mean.track)
    return _Result(mean.images.image, origin, mean.images.maps, mean.track, mean.images)


def _print_image(out: Path, volume: "Volume", origin: "Provenance", beside: dict[str, Path]) -> None:
    from ulfd.formats.results.nifti import QFORM_TOLERANCE, qform_error

    place = "UNCALIBRATED (no position; nominal voxels)"
    if origin.calibration_id is not None:
        place = f"in the array frame of calibration {origin.calibration_id}"
    mark = " It is MARKED, for the reasons above." * origin.doubtful
    print(printable(f"Wrote {out}: {'×'.join(map(str, volume.data.shape))} voxels, {place}.{mark}"))
    if beside:
        print(printable(f"Beside it: {', '.join(path.name for path in beside.values())}."))
    if origin.averaged:
        print(printable(f"It is the mean of {len(origin.averaged)} scans, with the head as it lay in {origin.scan}."))
    if origin.preparation is not None:
        print(f"It shows preparation {origin.preparation}, which has the most signal.")
    if "t1" in beside and origin.t1_field is not None:
        print(f"The T1 map is in seconds, and holds in a field of {origin.t1_field * 1e3:.3g} mT.")
    if origin.denoised:
        print("It is denoised. The noise map and any relaxation times are those of the linear image.")
    if origin.verification and not origin.doubtful:
        print(printable(f"Check of the calibration: {origin.outcome}. {origin.verification['message']}"))
    if origin.moved is not None:
        print(movement_sentence(origin.moved))
    if qform_error(volume) > QFORM_TOLERANCE:
        print("Its axes are sheared, which ITK, 3D Slicer and ANTs cannot read. For those, add --orthogonal.")


def _remarks(scan: "Scan", stored: "Calibration") -> list[str]:
    from ulfd.model.physical import PhysicalMapping

    mapping, remarks = stored.trusted().mapping, []
    if isinstance(mapping, PhysicalMapping) and mapping.concomitance and not scan.sequence.echo:
        remarks.append(f"The scan does not state its echo; a {mapping.echo} echo was assumed.")
    if scan.later is not None and not scan.delays:
        remarks.append("Its echoes were combined. For a T2 map, give their times as <sequenceParameters><TE>.")
    if scan.is_undersampled:
        lines = len(scan.averaged().steps)
        remarks.append(
            f"The scan has {lines} of its matrix's {scan.matrix[1] * scan.matrix[2]} lines, and was unfolded."
        )
    return remarks
