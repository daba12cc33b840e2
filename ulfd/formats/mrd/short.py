"""Reading the few shots that locate a head. Unlike an image's, they need not cover k-space, or include any line."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.mrd.container import Container, open_container
from ulfd.formats.mrd.header import Header, parse_header, parse_xml
from ulfd.formats.mrd.kspace import Axis
from ulfd.formats.mrd.read import assembled
from ulfd.formats.mrd.selection import NAVIGATOR_FLAG, NOISE_FLAG, Selection, select
from ulfd.formats.mrd.shots import by_echo, of_one_preparation
from ulfd.sensors.array import SensorArray
from ulfd.signal.room.references import without_references
from ulfd.signal.scan import Scan

# Many times what locating a head needs, so that a whole image's scan is quick to read in its place.
_MOST_LINES = 4096


def read_short_scan(path: Path, array: SensorArray | None = None) -> Scan:
    """Read navigators, central lines or both, shot by shot. `array` names the channels of a file without labels."""
    with open_container(path) as container:
        heads = container.heads.copy()
        is_navigator = heads["flags"] & np.uint64(NAVIGATOR_FLAG | NOISE_FLAG) == NAVIGATOR_FLAG
        has_lines = bool(np.any(heads["flags"] & np.uint64(NAVIGATOR_FLAG | NOISE_FLAG) == 0))
        # Without lines, the navigators stand in for them until the scan has been put together.
        heads["flags"][is_navigator & (not has_lines)] ^= np.uint64(NAVIGATOR_FLAG)
        chosen = select(heads)
        chosen = chosen if has_lines else replace(chosen, navigators=by_echo(heads, chosen.slices[0])[0])
        header = parse_header(parse_xml(container.xml), chosen.encoding, chosen.notes)
        scan = _first_echoes(header, container, chosen, header.channels or (array.names if array else ()), has_lines)
    for note in dict.fromkeys([*chosen.notes, *(f"is suspect. {warning}" for warning in scan.warnings)]):
        warn(f"{path.name} {note}")
    scan = without_references(scan.normalised(), header.readout.references)
    return scan.take_lines(np.full(len(scan.steps), has_lines))


def _first_echoes(
    header: Header, container: Container, chosen: Selection, names: tuple[str, ...], has_lines: bool
) -> Scan:
    """The first echoes of one preparation, on a matrix that keeps all of the acquired field of view."""
    if len(names) != chosen.channels:
        raise InputError(f"has {chosen.channels} channels, but {len(names)} names for them. Give each a <coilLabel>.")
    indices = of_one_preparation(container, by_echo(container.heads, chosen.slices[0])[0], chosen.notes, "lines")
    scan, read, _ = assembled(header, container, chosen, indices[:_MOST_LINES], True, are_lines=has_lines)
    x, y, z = read.voxel, *(Axis.of(header, axis).uncropped().voxel for axis in (1, 2))
    return replace(scan, channels=names, voxel_size=(x, y, z) if x and y and z else None)
