"""Reading an ISMRMRD file as a `Scan` on its reconstruction matrix. Whatever is guessed or unused is warned of."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.mrd.container import Container, open_container
from ulfd.formats.mrd.echo_trains import echo_delays, with_mended_echoes
from ulfd.formats.mrd.header import Header, parse_header, parse_xml
from ulfd.formats.mrd.kspace import Axis, check_coverage, misplaced_peak, step_centre
from ulfd.formats.mrd.preparations import PREPARATIONS
from ulfd.formats.mrd.readout import Readout
from ulfd.formats.mrd.selection import Selection, select, with_reference_lines
from ulfd.formats.mrd.shots import by_echo, lines_of, navigators_of, period_of, times_of
from ulfd.limits import MAX_KSPACE_BYTES, MAX_MATRIX
from ulfd.sensors.array import SensorArray
from ulfd.signal.room.references import without_references
from ulfd.signal.scan import Scan


def read_repeats(path: Path, array: SensorArray | None = None) -> Scan:
    """Read a volume to calibrate on. Each shot's first echo is a line of its own, and navigators are left out.

    Of several preparations, only the one with the most signal is kept.
    """
    return replace(read_scan(path, array, shot_by_shot=True, to_calibrate=True).main(), later=None, delays=None)


def read_scan(
    path: Path, array: SensorArray | None = None, shot_by_shot: bool = False, to_calibrate: bool = False
) -> Scan:
    """Read a file that holds one volume, which may be undersampled. The arguments are those of `read_slices`."""
    scan, *others = read_slices(path, array, shot_by_shot, True, to_calibrate)
    if others:
        raise InputError(
            f"{path} holds several slices, each two-dimensional, so only `ulfd reconstruct` without a calibration can "
            "use it. Give a three-dimensional scan."
        )
    return scan


def read_slices(
    path: Path,
    array: SensorArray | None = None,
    shot_by_shot: bool = False,
    can_unfold: bool = False,
    to_calibrate: bool = False,
) -> list[Scan]:
    """Read a file as one volume, or as two-dimensional slices in their order in space.

    The depth of a slice's voxels is the spacing of the slices. A file that cannot be used raises `InputError`.

    array:          gives its channels' names, in order, to a file that has no coil labels
    shot_by_shot:   keep each shot as a line of its own, with its time, instead of averaging repeats
    can_unfold:     accept an undersampled scan
    to_calibrate:   leave out the navigators, and prefer any lines that were taken just for a calibration

    Any reference sensors that the file names are used, and are not among the scan's channels.
    """
    with open_container(path) as container:
        root, chosen = parse_xml(container.xml), select(container.heads)
        header, notes = parse_header(root, chosen.encoding, chosen.notes), chosen.notes
        _check_size(header, chosen)
        container = with_mended_echoes(container, header, chosen, notes)
        chosen = with_reference_lines(
            replace(select(container.heads), notes=notes), container.heads, header, to_calibrate
        )
        chosen = replace(chosen, navigators=chosen.navigators[:0]) if to_calibrate else chosen
        scans = [
            _for_an_image(header, container, chosen, indices, shot_by_shot, can_unfold) for indices in chosen.slices
        ]
        if len(scans) > 1:
            scans = _stacked(scans, container.heads[[indices[0] for indices in chosen.slices]], notes)
    if array is not None and not header.channels:
        if len(array) != chosen.channels:
            raise InputError(
                f"{path} has no coil labels, and its {chosen.channels} channels cannot be the {len(array)} of "
                f"{array.name}. Add labels, or give an array with just these channels, in their order."
            )
        notes.append(f"has no coil labels; its channels are taken in the order of {array.name}.")
        scans = [replace(scan, channels=array.names) for scan in scans]
    for note in dict.fromkeys([*notes, *(f"is suspect. {warning}" for warning in scans[0].warnings)]):
        warn(f"{path.name} {note}")
    return [without_references(scan.normalised(), header.readout.references) for scan in scans]


def _check_size(header: Header, chosen: Selection) -> None:
    """Refuse a file whose labels do not match its channels, or that is too large, before any line is assembled."""
    if header.channels and len(header.channels) != chosen.channels:
        raise InputError(
            f"has {len(header.channels)} <coilLabel> elements, but its lines have {chosen.channels} channels. "
            "Label just the channels that it holds, in their order."
        )
    if len(chosen.slices) > (MAX_MATRIX if header.encoded.matrix[2] == 1 else 1):
        raise InputError(
            f"holds several slices that are volumes, or over {MAX_MATRIX} flat ones. Export one volume a file."
        )
    axes = [Axis.of(header, axis) for axis in range(3)]
    lines = max(axes[1].wide * axes[2].wide, len(chosen.slices[0]) // 16)
    size = 8 * chosen.channels * len(chosen.slices) * lines * axes[0].size
    if size > MAX_KSPACE_BYTES:
        raise InputError(
            f"needs {size / 2**30:.0f} GB of k-space; the limit is {MAX_KSPACE_BYTES >> 30} GB. Check <matrixSize>."
        )


def _for_an_image(
    header: Header, container: Container, chosen: Selection, indices: np.ndarray, shot_by_shot: bool, can_unfold: bool
) -> Scan:
    """The `assembled` scan on its reconstruction matrix. It is refused unless its lines are enough for an image."""
    (scan, read, centre), notes = assembled(header, container, chosen, indices, shot_by_shot), chosen.notes
    is_an_archive = header.is_ours and scan.noise is not None
    sets = np.zeros(len(scan.steps)) if scan.sets is None else scan.sets
    taken = (np.unique(scan.cycles[sets == number], axis=0) for number in np.unique(sets))
    gaps = max(check_coverage(cycles, centre, header, is_an_archive, can_unfold) for cycles in taken)
    scan, wide = replace(scan, warnings=scan.warnings + gaps), scan.matrix[1:]
    inside = np.asarray(((scan.steps >= 0) & (scan.steps < wide)).all(axis=1))
    if not inside.all():
        scan = scan.take_lines(inside)
        notes.append(f"has {np.sum(~inside)} lines beyond its matrix of {wide[0]}×{wide[1]}, which are not used.")
    return _on_the_reconstruction_matrix(scan, read, [Axis.of(header, 1), Axis.of(header, 2)], notes)


def assembled(
    header: Header,
    container: Container,
    chosen: Selection,
    indices: np.ndarray,
    shot_by_shot: bool,
    are_lines: bool = True,
) -> tuple[Scan, Axis, np.ndarray]:
    """The scan of one volume or slice, whose lines are the acquisitions at `indices`, however few they are.

    Its matrix covers all of the acquired field of view, and it has no voxel size yet. With it come the axis of the
    readout, and the values (2,) of the file's step counters at the centre of k-space. Unless the acquisitions
    `are_lines`, they are navigators, which all lie at that centre and need not peak at an echo.
    """
    notes, readout = chosen.notes, Readout(header, container, indices, chosen.notes)
    echoes = by_echo(container.heads, indices)
    heads = container.heads[echoes[0]]
    lines, counters, averages, order = lines_of(container, readout, echoes, shot_by_shot)
    steps, sets = counters[:, :2], counters[:, 2]
    if 0 < (stated := len(header.sequence.preparations)) <= sets.max():
        raise InputError(
            f"has lines with idx.set = {sets.max()}, but {PREPARATIONS} lists only {stated}. List one preparation for "
            "each set, counted from 0."
        )
    lines, later = lines[0], lines[1:] if len(lines) > 1 else None

    if are_lines:
        centre = _centre_of_kspace(lines, steps, header, notes)
    else:
        centre, steps = np.zeros(2, int), np.zeros_like(steps)
    dwell = float(heads["sample_time_us"][-1])
    wide = np.array([Axis.of(header, axis).wide for axis in (1, 2)])
    # Removing the readout's oversampling leaves fewer samples over the same time.
    line_dwell = dwell * 1e-6 * readout.axis.oversampling
    scan = Scan(
        channels=header.channels or tuple(f"coil {i}" for i in range(chosen.channels)),
        matrix=(readout.axis.size, int(wide[0]), int(wide[1])),
        lines=lines,
        steps=steps - centre + wide // 2,
        averages=averages,
        noise=_noise(container, chosen.noise, dwell),
        flagged=header.flagged,
        echo_width=readout.echo_width,
        sequence=replace(header.sequence, dwell=line_dwell if 0 < line_dwell < np.inf else None),
        order=order,
        warnings=header.warnings,
        later=later,
        delays=echo_delays(header, container.heads, echoes, notes),
        period=period_of(header, container.heads),
        readout=header.readout,
    ).with_sets(sets)
    if shot_by_shot:
        navigators = navigators_of(container, chosen.navigators, echoes[0], notes)
        offsets = np.nan_to_num(heads["user_float"][:, 0].astype(float), posinf=0, neginf=0) if header.is_ours else None
        scan = replace(scan, navigators=navigators, times=times_of(heads, header.is_ours), offsets=offsets)
    return scan, readout.axis, centre


def _centre_of_kspace(lines: np.ndarray, steps: np.ndarray, header: Header, notes: list[str]) -> np.ndarray:
    """The values (2,) of the step counters there. A note is added if the echo is not where the file says."""
    energies, read = _typical_power(lines), lines.shape[2]
    centre = np.array([step_centre(steps[:, i], energies.sum(axis=1), header, i + 1, notes) for i in range(2)])
    if (peak := misplaced_peak(np.arange(read), energies.sum(axis=0), read // 2)) is not None:
        notes.append(
            f"has its signal's peak {abs(peak - read // 2)} samples from center_sample, which is followed. Check it."
        )
    return centre


def _typical_power(lines: np.ndarray) -> np.ndarray:
    """The power (L, read) of each sample, summed over a few channels.

    Each channel is normalised first, so that a faulty one cannot move the peak.
    """
    power = np.nan_to_num(np.abs(lines[:, :: lines.shape[1] // 8 + 1]).astype(float) ** 2, posinf=0)
    return np.asarray(np.sum(power / (power.sum(axis=(0, 2), keepdims=True) + 1e-300), axis=1))


def _noise(container: Container, indices: np.ndarray, line_dwell: float) -> np.ndarray | None:
    """The samples (channels, N) of all the noise shots, or None if there are none.

    Noise grows as the root of the bandwidth, so they are rescaled to the lines' dwell time, which is in microseconds.
    """
    shots = []
    for dwell, samples in zip(container.heads["sample_time_us"][indices], container.samples(indices), strict=True):
        ratio = float(dwell) / line_dwell if line_dwell > 0 else 1
        shots.append(samples * np.float32(np.sqrt(ratio) if 1e-6 < ratio < 1e6 else 1))
    return np.hstack(shots) if shots else None


def _on_the_reconstruction_matrix(scan: Scan, read: Axis, axes: list[Axis], notes: list[str]) -> Scan:
    """The scan with its voxel size, and cropped to the wanted field of view along the two steps if that is possible."""
    if any(axis.is_resampled for axis in axes):
        # Cropping mixes the lines, so that a head's movement could no longer be undone.
        parts = list(map(scan.of_preparation, scan.preparation_numbers))
        can_crop = all(part.is_complete for part in parts) and not scan.navigators
        if can_crop and all(axis.oversampling >= 1 or not axis.is_resampled for axis in axes):
            by_preparation, fewest = zip(*(_cropped(part, axes) for part in parts), strict=True)
            lines, matrix = np.concatenate(by_preparation, axis=1), (read.size, axes[0].size, axes[1].size)
            steps, count = np.tile(np.argwhere(np.ones(matrix[1:])), (len(parts), 1)), matrix[1] * matrix[2]
            averages, sets = np.repeat(fewest, count), np.repeat(scan.preparation_numbers, count)
            scan = replace(scan, matrix=matrix, lines=lines[0], steps=steps, averages=averages, order=None, times=None)
            scan = replace(scan, later=lines[1:] if len(lines) > 1 else None, offsets=None).with_sets(sets)
        else:
            axes = [axis.uncropped() for axis in axes]
            shape = "×".join(map(str, scan.matrix))
            notes.append(
                f"cannot be cropped to its <reconSpace>, so it keeps all of <encodedSpace>, on {shape} voxels."
            )
    sides = (read.voxel, axes[0].voxel, axes[1].voxel)
    # A single slice may well state no thickness.
    sides = (sides[0], sides[1], sides[2] or sides[0] * (scan.matrix[2] == 1))
    return replace(scan, voxel_size=sides if all(sides) else None)


def _cropped(scan: Scan, axes: list[Axis]) -> tuple[np.ndarray, int]:
    """Every line (echoes, L, C, read) of the wanted field of view, and the fewest shots that went into a line."""
    first, second = (axis.resampling() if axis.is_resampled else np.eye(axis.size, dtype="c8") for axis in axes)
    echoes = [replace(scan, lines=lines).averaged() for lines in scan.echoes]
    with np.errstate(all="ignore"):
        kspace = np.array([first.T @ echo.kspace() @ second for echo in echoes])
    return np.ascontiguousarray(kspace.reshape(*kspace.shape[:3], -1).transpose(0, 3, 1, 2)), echoes[0].averages.min()


def _stacked(scans: list[Scan], heads: np.ndarray, notes: list[str]) -> list[Scan]:
    """The slices in the order of their positions, since they are often numbered in the order of acquisition."""
    if len({scan.matrix for scan in scans}) > 1:
        raise InputError("has slices that cover different parts of k-space. Export each in a file of its own.")
    if len({(*scan.preparation_numbers, scan.sequence.preparations) for scan in scans}) > 1:
        raise InputError("has slices with different values of idx.set. Give every slice the same sets.")
    positions = np.nan_to_num(heads["position"].astype(float), posinf=0, neginf=0)
    direction = np.nan_to_num(heads["slice_dir"][0].astype(float), posinf=0, neginf=0)
    direction = direction if direction.any() else positions[-1] - positions[0]
    depths = positions @ direction / (np.linalg.norm(direction) or 1) * 1e-3
    gaps = np.diff(np.sort(depths))
    if gaps.min() <= 0 or not (sides := scans[0].voxel_size):
        notes.append("does not give each slice a position of its own, so they are stacked by their numbers.")
        return scans
    if np.ptp(gaps) > 0.02 * gaps.mean():
        notes.append("has unevenly spaced slices, which are stacked at their mean spacing.")
    return [replace(scans[i], voxel_size=(sides[0], sides[1], float(gaps.mean()))) for i in np.argsort(depths)]
