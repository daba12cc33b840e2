"""Writing shots as an ISMRMRD HDF5 file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ulfd.formats.atomic import WriteError, atomic_path
from ulfd.formats.mrd.container import ismrmrd_package
from ulfd.formats.mrd.header import Header, Space, header_xml
from ulfd.formats.mrd.selection import NAVIGATOR_FLAG, NOISE_FLAG, REFERENCE_AND_IMAGING_FLAG
from ulfd.signal.scan import ReadoutFacts, Shape, is_in_full_centre
from ulfd.signal.sequence import StatedSequence
from ulfd.signal.shots import Shot

_FLAGS = {"line": 0, "noise": NOISE_FLAG, "navigator": NAVIGATOR_FLAG}
_LAST_IN_MEASUREMENT = 1 << 24


def write_shots(
    path: Path,
    shots: Sequence[Shot],
    channels: Sequence[str],
    matrix: Shape,
    voxel_size: Sequence[float],
    sequence: StatedSequence,
    flagged: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    echo_time: float = 0.0,
    echo_delays: Sequence[float] = (0.0,),
    started: float | None = None,
    readout: ReadoutFacts = ReadoutFacts(),  # noqa: B008 (frozen)
    acceleration: tuple[int, int] = (1, 1),
) -> None:
    """Write the shots in their order, whole or not at all. Each echo is an acquisition, numbered as a contrast.

    A shot's preparation is its set.

    channels:     the names of the shots' rows
    matrix:       the number of voxels along the read direction, step 1 and step 2
    voxel_size:   their nominal sides, in metres
    sequence:     what is known of the Larmor frequency and the timing, and any preparations and parameters
    flagged:      "saturated" or "unstable" for each channel that was found so
    warnings:     why the data are suspect, if they are
    echo_time:    the seconds from the last moment at which all spins are in phase to the first echo's k = 0
    echo_delays:  the seconds from the first echo to each
    started:      the Unix time of the first shot
    readout:      the samples' unit, the reference sensors among the channels, and the room's transient
    acceleration: the scan takes one line in so many along each step, and every line of a small centre
    """
    space = Space(np.array(matrix), np.array(matrix) * voxel_size)
    limits = np.array([[0, size - 1, size // 2] for size in matrix[1:]])
    header = Header(space, space, limits, tuple(channels), dict(flagged or {}), sequence, tuple(warnings))
    echo_times = tuple(echo_time + delay for delay in echo_delays) if len(echo_delays) > 1 else ()
    xml = header_xml(
        replace(header, echo_times=echo_times, started=started, readout=readout, acceleration=acceleration)
    )
    contrasts = [echo for shot in shots for echo in range(len(shot.echoes))]
    shots = [replace(shot, line=line) for shot in shots for line in shot.echoes]

    records = np.zeros(len(shots), ismrmrd_package().hdf5.acquisition_dtype)
    head = records["head"]
    head["version"], head["scan_counter"] = 1, np.arange(len(shots))
    head["number_of_samples"], head["center_sample"] = matrix[0], matrix[0] // 2
    head["available_channels"] = head["active_channels"] = len(channels)
    head["channel_mask"] = np.packbits(np.arange(1024) < len(channels), bitorder="little").view("<u8")
    head["sample_time_us"] = (sequence.dwell or 0) * 1e6
    times = np.array([shot.time for shot in shots])
    head["acquisition_time_stamp"] = np.clip(np.round(1e3 * (times - times.min(initial=np.inf))), 0, 2**32 - 1)
    head["user_float"][:, 0], head["user_float"][:, 1] = [shot.offset for shot in shots], echo_time
    head["idx"]["contrast"], head["idx"]["set"] = contrasts, [shot.preparation for shot in shots]
    is_central = [is_in_full_centre(np.subtract(shot.step, limits[:, 2])) and shot.kind == "line" for shot in shots]
    head["flags"] = REFERENCE_AND_IMAGING_FLAG * (max(acceleration) > 1) * np.array(is_central)
    repeats: Counter[object] = Counter()
    for i, shot in enumerate(shots):
        head["flags"][i] |= _FLAGS[shot.kind] | _LAST_IN_MEASUREMENT * (i == len(shots) - 1)
        head["idx"]["kspace_encode_step_1"][i], head["idx"]["kspace_encode_step_2"][i] = shot.step
        head["idx"]["average"][i] = repeats[key := (shot.kind, shot.step, contrasts[i], shot.preparation)]
        repeats[key] += 1
        records["data"][i] = np.ascontiguousarray(shot.line, np.complex64).view(np.float32).ravel()
        records["traj"][i] = np.empty(0, np.float32)

    with atomic_path(path) as partial:
        try:
            with h5py.File(partial, "w") as file:
                group = file.create_group("dataset")
                group.create_dataset("xml", data=[xml], dtype=h5py.string_dtype("ascii"))
                group.create_dataset("data", data=records, maxshape=(None,), chunks=(32,))
        except RuntimeError as error:
            # HDF5 reports a full disk in this way when it closes the file.
            raise WriteError(path, error) from error
