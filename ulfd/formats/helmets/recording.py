"""MEG recordings, through MNE: their helmet, and where the head was."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ulfd.errors import InputError, UlfdWarning
from ulfd.sensors.array import SensorArray
from ulfd.sensors.helmets import sensor_from_fif


def read_info(path: Path) -> Any:
    import mne

    try:
        if path.name.lower().endswith((".fif", ".fif.gz")):
            return mne.io.read_info(path, verbose="error")
        return mne.io.read_raw(path, verbose="error").info
    # MNE's many readers raise many kinds of error.
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"MNE cannot read {path} as a recording ({reason}). Check that it is a whole MEG file."
        ) from None


def read_array_recording(path: Path, relabel: Mapping[int, int]) -> SensorArray:
    """`relabel` replaces coil types that the file states wrongly."""
    from mne.io.constants import FIFF

    info = read_info(path)
    sensors, ignored, suspect = [], [], 0
    for channel in info["chs"]:
        name, stated = channel["ch_name"], int(channel["coil_type"]) & 0xFFFF
        if channel["kind"] != FIFF.FIFFV_MEG_CH or name in info["bads"]:
            ignored.append(name)
            continue
        loc = np.array(channel["loc"], float)
        if not (np.isfinite(loc).all() and np.linalg.norm(np.cross(loc[3:6], loc[9:12])) > 0.5):
            raise InputError(f"{path} gives no position or orientation for {name}. Mark it bad, or use another file.")
        if channel["coord_frame"] != FIFF.FIFFV_COORD_DEVICE:
            raise InputError(f"{path} does not place {name} in the device frame. Use the original recording.")
        suspect += stated in (3022, 3023) and stated not in relabel
        sensors.append(sensor_from_fif(name, relabel.get(stated, stated), loc))
    if suspect:
        warnings.warn(
            f"{path.name} labels {suspect} magnetometers as 25.8 mm coils (type 3022 or 3023). Old Vectorview files "
            "say so of 21 mm coils (3024) too, and the wrong size shifts a calibration by about 1 mm. State the "
            "true type with --coil-type 3022=3024 (or 3022=3022), or under array.coil_types.",
            UlfdWarning,
            stacklevel=2,
        )
    return SensorArray(path.name, tuple(sensors), tuple(ignored))
