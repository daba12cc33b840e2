"""`ulfd commission`: measuring a helmet from long phantom scans."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ulfd.cli.array import ArraySource, CoilTypes, Exclude, array_from_options
from ulfd.cli.connection import Endpoint, Keys, follow
from ulfd.cli.terminal import REJECTED, AsJson, print_json, print_rows, printable, quantity
from ulfd.errors import InputError
from ulfd.remote.client import Client, require_done

_HELMET, _REPORT = "helmet.yaml", "helmet.html"


def commission(
    array: ArraySource,
    out: Annotated[Path, typer.Option(metavar="DIR", help=f"The folder to write {_HELMET} and {_REPORT} to.")],
    scans: Annotated[
        list[Path] | None, typer.Argument(metavar="SCAN...", help="ISMRMRD files, or the ids of the daemon's scans.")
    ] = None,
    acquire: Annotated[
        int | None,
        typer.Option(metavar="SHOTS", help="Have the daemon take a new scan of this many shots, such as 2000."),
    ] = None,
    sphere_radius: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help="The inner radius of a spherical phantom, such as 85mm. It fixes the helmet's scale."
        ),
    ] = None,
    fine_calibration: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Start from the site's fine calibration for MaxFilter, sss_cal.dat."),
    ] = None,
    exclude: Exclude = None,
    coil_type: CoilTypes = None,
    endpoint: Endpoint = None,
    keys: Keys = None,
    as_json: AsJson = False,
) -> None:
    """Measure each coil's place and tilt, and each channel's gain, phase and delay, from long phantom scans.

    It exits with status 3 if a scan cannot be trusted.
    """
    from ulfd.calibration.commission import measure
    from ulfd.formats.atomic import check_writable, set_aside
    from ulfd.formats.helmets.fine_calibration import with_fine_calibration
    from ulfd.formats.helmets.yaml_file import write_array_yaml
    from ulfd.formats.mrd.read import read_repeats
    from ulfd.formats.report.helmet_page import corrections, helmet_rows, write_helmet_report

    scans = scans or []
    if not (scans or acquire):
        raise InputError("there is no scan to learn from. Name one or more, or take one with --acquire 2000.")
    radius = quantity("--sphere-radius", sphere_radius, 0.01, 0.2) if sphere_radius else None
    check_writable(out / _HELMET)
    given = array_from_options(array, exclude, coil_type)
    if fine_calibration:
        given = with_fine_calibration(given, fine_calibration)
    files = [_fetched(s.name, out, endpoint, keys) if _is_id(s) else s for s in scans]
    loaded = [(file.name, read_repeats(file, given)) for file in files]
    if acquire:
        file = _fetched(_acquired(acquire, endpoint, keys), out, endpoint, keys)
        loaded.append((file.name, read_repeats(file, given)))
    try:
        result = measure.commission(loaded, given, radius)
    except measure.UnfitScan as unfit:
        source, *reasons = unfit.args
        if as_json:
            print_json({"helmet": None, "scan": source, "reasons": reasons})
        else:
            print(printable(f"REJECTED. {source} cannot be trusted, so no helmet was written."))
            print_rows(("Reason", reason) for reason in reasons)
        raise typer.Exit(REJECTED) from None

    earlier = set_aside(out / _HELMET)
    write_array_yaml(out / _HELMET, result.helmet)
    write_helmet_report(result, out / _REPORT)
    if as_json:
        paths = {"helmet": str(out / _HELMET), "report": str(out / _REPORT)}
        found = {"corrections": corrections(result), "uncertainty": asdict(result.helmet.uncertainty)}
        print_json(paths | found | {"channel_faults": list(map(asdict, result.faults)), "notes": result.notes})
        return
    print(f"Measured {len(result.measured)} channels.")
    print_rows([*helmet_rows(result), *(("Note", note) for note in result.notes)])
    kept = f"; the earlier helmet is now {earlier.name}" if earlier else ""
    print(printable(f"Wrote {out / _HELMET} and {out / _REPORT}{kept}. Use the first for --array or array.source."))


def _is_id(scan: Path) -> bool:
    return bool(re.fullmatch(r"scan-\d{6,}", str(scan))) and not scan.is_file()


def _acquired(shots: int, endpoint: str | None, keys: Path | None) -> str:
    with Client(endpoint, keys=keys) as client:
        scan_id = client.start_calibration("commissioning", shots=shots)
        typer.echo(f"Started {scan_id}. If you stop waiting, name it in place of --acquire once it is done.", err=True)
        return str(require_done(follow(client, scan_id))["id"])


def _fetched(scan_id: str, out: Path, endpoint: str | None, keys: Path | None) -> Path:
    with Client(endpoint, keys=keys) as client:
        client.save_scan(scan_id, out / f"{scan_id}.mrd")
    return out / f"{scan_id}.mrd"
