"""MEG recordings that the tests make themselves, from MNE's canonical helmets."""

from datetime import UTC, datetime

import mne
import numpy as np
from mne.transforms import rotation, translation

MEASURED = translation(0.004, 0.012, 0.062) @ rotation(0.1, -0.05, 0.08)
STANDARD = translation(0, 0, 0.04)


def digitised(info):
    points = {"lpa": [-0.07, 0, 0], "nasion": [0, 0.1, 0], "rpa": [0.075, 0, 0]}
    info.set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))


def write_recording(
    folder,
    position=MEASURED,
    system="neuromag",
    filtered=False,
    change=lambda info: None,
    name="made_raw.fif",
    began=None,
    seconds=None,
):
    """It `began` at this Unix time, and its four samples last so many `seconds`. The `position` may be None."""
    info = mne.channels.read_meg_canonical_info(system, verbose="error")
    info["dev_head_t"] = None if position is None else mne.Transform("meg", "head", position)
    if began:
        info.set_meas_date(datetime.fromtimestamp(began, UTC))
    if seconds:
        with info._unlock():
            info["sfreq"], info["lowpass"] = 4 / seconds, 2 / seconds
    change(info)
    raw = mne.io.RawArray(np.zeros((len(info.ch_names), 4)), info, verbose="error")
    if filtered:
        raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04), int_order=2, ext_order=1, verbose="error")
    (folder / name).parent.mkdir(exist_ok=True)
    raw.save(folder / name, overwrite=True, verbose="error")
    return folder / name
