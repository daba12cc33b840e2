"""NIfTI images, in millimetres in the array frame."""

from pathlib import Path

import nibabel
import numpy as np

from ulfd.errors import InputError
from ulfd.formats.atomic import atomic_path
from ulfd.imaging.resample import Volume

# The description carries the version of these conventions.
_CALIBRATED = "ulfd 1: MEG device frame, calibration "
_UNCALIBRATED = "ulfd 1: UNCALIBRATED, nominal voxels, no position"
_TO_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1.0])


def check_nifti_name(path: Path) -> None:
    if not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} is not a NIfTI file name. End it in .nii or .nii.gz.")


def write_nifti(path: Path, volume: Volume, calibration_id: str | None) -> None:
    check_nifti_name(path)
    affine = _TO_MILLIMETRES @ volume.affine
    image = nibabel.Nifti1Image(volume.data, None)
    header = image.header
    header.set_xyzt_units("mm")
    if volume.frame == "array":
        header["descrip"] = (_CALIBRATED + str(calibration_id)).encode()[:79]
        image.set_sform(affine, "scanner")
        image.set_qform(affine, "scanner")
        # A qform cannot hold shear, and viewers differ in which of the two they prefer.
        if np.abs(image.get_qform() - affine)[:3, :3].max() * max(volume.data.shape) > 1e-3:
            image.set_qform(None, "unknown")
    else:
        header["descrip"] = _UNCALIBRATED.encode()
    header.set_zooms(np.linalg.norm(affine[:3, :3], axis=0))
    with atomic_path(path) as partial:
        nibabel.save(image, partial)


def read_calibrated_nifti(path: Path) -> Volume:
    try:
        image = nibabel.Nifti1Image.from_filename(path)
        data = image.get_fdata(dtype=np.float32)
    # nibabel has no common base class for its errors.
    except Exception as error:
        raise InputError(f"cannot read {path} as NIfTI ({error}). Give an image that ulfd wrote.") from None
    if not image.header["descrip"].item().startswith(_CALIBRATED.encode()) or data.ndim != 3:
        raise InputError(f"{path} is not a calibrated ulfd image. Make one with `ulfd reconstruct --calibration`.")
    return Volume(data, np.linalg.solve(_TO_MILLIMETRES, image.get_sform()), "array")
