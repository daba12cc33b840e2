"""NIfTI images, in millimetres in the array frame, with their provenance in the header and in a JSON file."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ulfd.compat.former_images import former_kind
from ulfd.errors import InputError, warn
from ulfd.formats.atomic import atomic_path, write_text
from ulfd.formats.results.provenance import FORMAT, VERSION, Provenance, parse_provenance
from ulfd.limits import MAX_MATRIX
from ulfd.volumes import Volume

# The header's description carries the version of these conventions, and outlasts tools that drop the extension.
# A map's begins in another way than an image's, so that earlier releases do not take it for one.
_CALIBRATED = {
    "magnitude": "ulfd 1: MEG device frame, calibration ",
    "noise": "ulfd 1: noise map, calibration ",
    "t2": "ulfd 1: T2 map in seconds, calibration ",
    "t1": "ulfd 1: T1 map in seconds, calibration ",
    "t1_error": "ulfd 1: error of T1 in seconds, calibration ",
}
_UNCALIBRATED = "ulfd 1: UNCALIBRATED, nominal voxels, no position"
_DOUBTFUL, _SUSPECT, _INCOMPLETE = ", DRIFTED OR STALE", ", SUSPECT DATA", ", INCOMPLETE"
_DESCRIPTION_BYTES, _COMMENT_CODE = 79, 6
# A larger JSON file is not one of ulfd's, and is not read.
_LARGEST_SIDECAR = 1 << 20
# A qform is written only if it misplaces no voxel by more than this, in metres.
QFORM_TOLERANCE = 0.1e-3
_METRES_PER_UNIT = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6, "unknown": 1e-3}
_TO_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1.0])


def check_nifti_name(path: Path) -> None:
    """Raise `InputError` unless the name ends in .nii or .nii.gz."""
    if not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} is not a NIfTI file name. End it in .nii or .nii.gz.")


def qform_error(volume: Volume) -> float:
    """Roughly the furthest, in metres, that a voxel is misplaced by a program that reads only the qform, as ITK does.

    NIfTI has two affines. The sform is exact, but the qform cannot hold shear.
    """
    header = nibabel.Nifti1Header()
    header.set_qform(volume.affine)
    return float(np.linalg.norm(np.abs(header.get_qform() - volume.affine)[:3, :3] @ volume.data.shape))


def write_nifti(
    path: Path, volume: Volume, provenance: Provenance, before_replacing: Callable[[], None] = lambda: None
) -> Path | None:
    """Write a volume, whose affine is in metres, and its provenance as a JSON file beside it. Return that file's path.

    `before_replacing` is called once the new image is written, just before it takes the place of any earlier one.
    """
    check_nifti_name(path)
    affine = _TO_MILLIMETRES @ volume.affine
    image = nibabel.Nifti1Image(volume.data, None)
    header, document = image.header, provenance.document()
    header.set_xyzt_units("mm")
    header["descrip"] = _description(provenance)
    header.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT_CODE, json.dumps(document).encode()))
    if provenance.calibration_id is not None:
        image.set_sform(affine, "scanner")
        image.set_qform(affine, "scanner")
        # A qform cannot hold shear, and viewers differ in which of the two they prefer.
        if qform_error(volume) > QFORM_TOLERANCE:
            image.set_qform(None, "unknown")
    header.set_zooms(np.linalg.norm(affine[:3, :3], axis=0))
    with atomic_path(path) as partial:
        nibabel.save(image, partial)
        before_replacing()
        remove_sidecars(path)
    names = _sidecar_names(path)
    if sidecar := next((name for name in names if not name.exists()), None):
        fields = (document | {"voxels_sha256": _digest(volume.data)}).items()
        rows = (f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in fields)
        write_text(sidecar, "{\n" + ",\n".join(rows) + "\n}\n")
    else:
        warn(f"{names[0].name} and {names[1].name} are not ulfd's, so only {path} itself has its provenance.")
    return sidecar


def _description(provenance: Provenance) -> bytes:
    """It has room for one mark, which is the gravest. A long id of the calibration gives way to that."""
    marks = {_SUSPECT: provenance.suspect, _DOUBTFUL: provenance.doubts, _INCOMPLETE: provenance.shortfall}
    mark = next((mark for mark, reason in marks.items() if reason), "").encode()
    identity = provenance.calibration_id
    text = _UNCALIBRATED if identity is None else _CALIBRATED[provenance.kind] + identity
    return text.encode()[: _DESCRIPTION_BYTES - len(mark)] + mark


def _sidecar_names(image: Path) -> list[Path]:
    """For head.nii.gz they are head.json and, in case another program has taken that name, head_provenance.json."""
    stem = image.name.rpartition(".nii")[0]
    return [image.with_name(f"{stem}{ending}.json") for ending in ("", "_provenance")]


def _sidecars(image: Path) -> dict[Path, dict[str, Any]]:
    """The JSON files that ulfd has written beside an image of this name, with their documents."""
    found = {}
    for path in _sidecar_names(image):
        with suppress(OSError):
            if path.is_file() and path.stat().st_size < _LARGEST_SIDECAR:
                found[path] = _our_document(path.read_bytes())
    return {path: document for path, document in found.items() if document}


def remove_sidecars(image: Path) -> None:
    """Remove the JSON files that ulfd has written beside an image of this name."""
    for path in _sidecars(image):
        path.unlink()


def _our_document(text: bytes) -> dict[str, Any]:
    """It is empty unless the text is a provenance."""
    with suppress(ValueError, RecursionError):
        if isinstance(document := json.loads(text), dict) and document.get("format") == FORMAT:
            return document
    return {}


def _digest(data: np.ndarray) -> str:
    return hashlib.sha256(np.nan_to_num(data).astype("<f4").tobytes()).hexdigest()


@contextmanager
def nibabel_errors(path: Path, kind: str, remedy: str) -> Iterator[None]:
    """Turn any failure in the block into an `InputError` that says that `path` cannot be read as this `kind`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    # nibabel has no common base class for its errors.
    except Exception as error:
        raise InputError(f"cannot read {path} as {kind} ({error}). {remedy}") from None


def read_calibrated_nifti(path: Path) -> tuple[Volume, Provenance]:
    """Read a calibrated image or map that ulfd wrote. The volume's affine leads to metres in the array frame."""
    with nibabel_errors(path, "NIfTI", "Give an image that ulfd wrote."):
        image = nibabel.Nifti1Image.from_filename(path)
        is_volume = len(image.shape) >= 3 and max(image.shape[3:], default=1) == 1
        if is_volume and max(image.shape) > 2 * MAX_MATRIX:
            raise InputError(f"{path} is over {2 * MAX_MATRIX} voxels wide. Give the image as ulfd wrote it.")
        if not (is_volume and (provenance := _provenance(image, path)) and provenance.calibration_id is not None):
            raise InputError(f"{path} is not a calibrated ulfd image. Make one with `ulfd reconstruct --calibration`.")
        return Volume(_voxels(image), _affine(image, path)), provenance


def map_name_of(path: Path) -> str | None:
    """Which map the NIfTI file at `path` is, such as "noise". It is None unless ulfd wrote it beside an image."""
    with suppress(InputError), nibabel_errors(path, "NIfTI", ""):
        provenance = _provenance(nibabel.Nifti1Image.from_filename(path), path)
        if provenance and provenance.kind != "magnitude":
            return provenance.kind
        return provenance.map_name if provenance else None
    return None


def _voxels(image: nibabel.Nifti1Image) -> np.ndarray:
    return np.nan_to_num(image.get_fdata(dtype=np.float32)).reshape(image.shape[:3])


def _provenance(image: nibabel.Nifti1Image, path: Path) -> Provenance | None:
    """From the header's extension; or, if another tool has dropped that, from the JSON file of these very voxels.

    The header's description adds what both lack. It is None if the description is not ulfd's.
    """
    description = image.header["descrip"].item().decode(errors="replace")
    mark = next((mark for mark in (_SUSPECT, _DOUBTFUL, _INCOMPLETE) if description.endswith(mark)), "")
    kind = next((kind for kind, start in _CALIBRATED.items() if description.startswith(start)), None)
    if not (kind or description.startswith(_UNCALIBRATED)):
        return None
    comments = (each.get_content() for each in image.header.extensions if each.get_code() == _COMMENT_CODE)
    document = next(filter(None, map(_our_document, comments)), {})
    if not document:
        sidecars = _sidecars(path).values()
        document = next((each for each in sidecars if each.get("voxels_sha256") == _digest(_voxels(image))), {})
    if document.get("version", VERSION) != VERSION:
        raise InputError(f"{path} was written by a newer ulfd. Upgrade ulfd.")
    described: dict[str, Any] = {"calibration_stale": mark == _DOUBTFUL}
    if kind:
        described["calibration_id"] = description.removeprefix(_CALIBRATED[kind]).removesuffix(mark)
        is_ambiguous = kind == "magnitude" and "kind" not in document
        described["kind"] = former_kind(path, document, lambda: _voxels(image)) if is_ambiguous else kind
    try:
        provenance = parse_provenance(described | document)
    except ValueError:
        raise InputError(f"the provenance of {path} is damaged. Make the image again from its scan.") from None
    if (mark == _SUSPECT and not provenance.suspect) or (mark == _INCOMPLETE and not provenance.shortfall):
        lost = f"Its header says {mark.removeprefix(', ')}, and another program has dropped the details."
        return replace(provenance, suspect=(lost,))
    return provenance


def _affine(image: nibabel.Nifti1Image, path: Path) -> np.ndarray:
    """The affine in metres, from the sform or else the qform. Its code must be "scanner" or "aligned" (1 or 2)."""
    forms = [image.get_sform(coded=True), image.get_qform(coded=True)]
    affine = next((form for form, code in forms if code in (1, 2)), None)
    if affine is None or not (np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 0):
        raise InputError(
            f"{path} has neither an sform nor a qform in the scanner's frame (their codes are {forms[0][1]} and "
            f"{forms[1][1]}), so its place is lost. Give the image as ulfd wrote it."
        )
    unit = _METRES_PER_UNIT[image.header.get_xyzt_units()[0]]
    return np.diag([unit, unit, unit, 1]) @ affine
