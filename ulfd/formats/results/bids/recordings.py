"""One MEG run in a BIDS data set: the recording, and the anatomy with that run's landmarks, both through MNE-BIDS.

BIDS stores no transform. It stores the three fiducials twice, in the recording's head frame and in the voxels of a T1w
image, and a reader fits the transform to them. Each run has a transform of its own, and so needs its own T1w.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ulfd.anatomy.fiducials import head_axes
from ulfd.errors import InputError, first_line
from ulfd.formats.atomic import write_text
from ulfd.formats.results.bids.layout import Layout
from ulfd.formats.results.meg_runs import Run
from ulfd.volumes import Volume

# Fiducials fix a transform only if their triangle has at least this area, in square metres. An adult's has 0.007.
_LEAST_AREA = 5e-4


def digitised_fiducials(info: Any) -> np.ndarray | None:
    """A recording's left ear point, nasion and right ear point (3, 3) in its head frame, or None if it lacks any."""
    from mne.io.constants import FIFF

    cardinal = (each for each in info["dig"] or () if each["kind"] == FIFF.FIFFV_POINT_CARDINAL)
    points = {each["ident"]: each["r"] for each in cardinal if each["coord_frame"] == FIFF.FIFFV_COORD_HEAD}
    if not {1, 2, 3} <= set(points):
        return None
    found = np.array([points[ident] for ident in (1, 2, 3)], float)
    return found if np.linalg.norm(np.cross(*(found[1:] - found[0]))) / 2 > _LEAST_AREA else None


def to_head_frame(fiducials: np.ndarray) -> np.ndarray:
    """The transform (4, 4) to the head frame that these `fiducials` (3, 3) define, as MNE and Neuromag do."""
    axes = head_axes(fiducials)
    origin = fiducials[0] + (fiducials[1] - fiducials[0]) @ axes[0] * axes[0]
    return from_matvec(axes, -axes @ origin)


def completed(run: Run, to_head: np.ndarray, fiducials: np.ndarray | None) -> Any:
    """A copy of the run's `mne.io.Raw` with this transform from the device frame, and these `fiducials` if given."""
    import mne

    raw = run.raw.copy()
    if not run.has_head_position:
        raw.info["dev_head_t"] = mne.Transform("meg", "head", to_head)
    if fiducials is not None:
        others = [each for each in raw.info["dig"] or () if each["kind"] != mne.io.constants.FIFF.FIFFV_POINT_CARDINAL]
        # `set_montage` would also move the electrodes, and drop the other points.
        with raw.info._unlock():
            raw.info["dig"] = _montage(fiducials, "head").dig + others
    return raw


def write_recording(root: Path, layout: Layout, number: str, run: Run, raw: Any) -> Path:
    """Write `raw`, which is the `completed` run, into a new data set at `root`. Return its path in that."""
    from mne_bids import write_raw_bids

    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            path = write_raw_bids(raw, _path(root, layout, number, "meg"), format="FIF", verbose="error")
    except (OSError, MemoryError):
        raise
    # MNE-BIDS has no common base class for its errors.
    except Exception as error:
        raise InputError(
            f"MNE-BIDS cannot write {run.name} ({first_line(error)}). Check that it is a whole MEG recording."
        ) from None
    if digitised_fiducials(run.info) is None:
        _drop_claim_of_digitising(path.directory)
    return min(path.directory.glob("*_meg.fif")).relative_to(root)


def _drop_claim_of_digitising(folder: Path) -> None:
    """MNE-BIDS takes ulfd's fiducials for digitised ones, and states them as if they held for the whole sitting."""
    for path in (*folder.glob("*_coordsystem.json"), *folder.glob("*_meg.json")):
        fields = json.loads(path.read_bytes())
        fields = {
            key: value for key, value in fields.items() if not key.startswith(("AnatomicalLandmark", "HeadCoilCoo"))
        }
        if "DigitizedLandmarks" in fields:
            fields["DigitizedLandmarks"] = False
        write_text(path, json.dumps(fields, indent=4) + "\n")


def write_t1w(root: Path, layout: Layout, number: str, t1: Volume, landmarks: np.ndarray, description: str) -> Path:
    """Write a run's T1w, and return its path in the data set at `root`.

    The affine of `t1` leads to scanner RAS in metres, which is also the frame of the `landmarks` (3, 3).
    """
    from mne_bids import write_anat

    image = nibabel.Nifti1Image(_compact(t1.data), np.diag([1e3, 1e3, 1e3, 1]) @ t1.affine)
    voxels = _montage(apply_affine(np.linalg.inv(t1.affine), landmarks), "mri_voxel")
    # MNE-BIDS leaves the run out of an anatomy's name, but its reader does look for it.
    written = write_anat(image, _path(root, layout, number, "anat"), voxels, verbose="error").fpath
    path = written.rename(written.with_name(f"{layout.stem}_run-{number}_T1w.nii.gz"))
    sidecar = written.with_name(written.name.replace(".nii.gz", ".json"))
    fields = json.loads(sidecar.read_bytes()) | {"Description": description}
    sidecar.unlink()
    write_text(path.with_name(path.name.replace(".nii.gz", ".json")), json.dumps(fields, indent=4) + "\n")
    return path.relative_to(root)


def _compact(values: np.ndarray) -> np.ndarray:
    """The values in the smallest type that holds them exactly. A scanner's own are whole numbers."""
    with np.errstate(invalid="ignore"):
        whole = (values.astype(kind) for kind in (np.uint8, np.int16))
        return next((each for each in whole if np.array_equal(each, values)), values)


def _montage(fiducials: np.ndarray, frame: str) -> Any:
    import mne

    return mne.channels.make_dig_montage(lpa=fiducials[0], nasion=fiducials[1], rpa=fiducials[2], coord_frame=frame)


def _path(root: Path, layout: Layout, number: str, datatype: str) -> Any:
    from mne_bids import BIDSPath

    return BIDSPath(layout.subject, layout.session, layout.task, run=number, datatype=datatype, root=root)
