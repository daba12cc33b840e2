"""Reading the few shots that locate a head. Unlike an image's, they need not cover k-space, or include any line."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.mrd.container import Container, open_container
from ulfd.formats.mrd.header import Header, parse_header, parse_xml
from ulfd.formats.mrd.kspace import Axis, step_centre
from ulfd.formats.mrd.read import noise_of
from ulfd.formats.mrd.readout import Readout
from ulfd.formats.mrd.selection import NAVIGATOR_FLAG, NOISE_FLAG, Selection, select, steps_of
from ulfd.formats.mrd.shots import by_echo, navigators_of, of_one_preparation, period_of
from ulfd.sensors.array import SensorArray
from ulfd.signal.room.references import without_references
from ulfd.signal.scan import Scan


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
        scan = _assembled(header, container, chosen, header.channels or (array.names if array else ()), has_lines)
    for note in dict.fromkeys([*chosen.notes, *(f"is suspect. {warning}" for warning in scan.warnings)]):
        warn(f"{path.name} {note}")
    scan = without_references(scan.normalised(), header.readout.references)
    return scan.take_lines(np.full(len(scan.steps), has_lines))


def _assembled(
    header: Header, container: Container, chosen: Selection, names: tuple[str, ...], has_lines: bool
) -> Scan:
    if len(names) != chosen.channels:
        raise InputError(f"has {chosen.channels} channels, but {len(names)} names for them. Give each a <coilLabel>.")
    indices = of_one_preparation(container, by_echo(container.heads, chosen.slices[0])[0], chosen.notes, "lines")[:4096]
    readout, heads = Readout(header, container, indices, chosen.notes), container.heads[indices]
    lines = np.array(list(map(readout.line, indices.tolist(), container.samples(indices))))
    steps, energies = steps_of(heads), np.nansum(np.abs(lines).astype(float) ** 2, axis=(1, 2))
    if has_lines:
        steps = steps - [step_centre(steps[:, i], energies, header, i + 1, chosen.notes) for i in range(2)]
    axes, dwell = [readout.axis, *(Axis.of(header, i).uncropped() for i in (1, 2))], float(heads["sample_time_us"][-1])
    x, y, z = axes
    return Scan(
        channels=names,
        matrix=(x.size, y.size, z.size),
        lines=lines,
        steps=steps * has_lines + [y.size // 2, z.size // 2],
        averages=np.ones(len(lines), int),
        voxel_size=(x.voxel, y.voxel, z.voxel) if x.voxel and y.voxel and z.voxel else None,
        noise=noise_of(container, chosen.noise, dwell),
        flagged=header.flagged,
        echo_width=readout.echo_width,
        sequence=replace(header.sequence, dwell=dwell * 1e-6 * x.oversampling if 0 < dwell < np.inf else None),
        warnings=header.warnings,
        navigators=navigators_of(container, chosen.navigators, indices, chosen.notes),
        period=period_of(header, container.heads),
        readout=header.readout,
    )
