"""A subject's folder of MRIs and surfaces, as FreeSurfer and MNE-Python lay it out.

MNE's "mri" frame is FreeSurfer's surface RAS in metres: x points right, y forward and z up, from the middle of the
subject's T1.mgz.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from ulfd.anatomy.head_fit import HeadModel, Template
from ulfd.anatomy.surface import Surface
from ulfd.errors import InputError
from ulfd.formats.atomic import atomic_path
from ulfd.formats.results.nifti import nibabel_errors
from ulfd.formats.results.stamps import (
    SURFACE_STAMP,
    XFM_STAMP,
    has_stamp,
    is_foreign,
    sparing_path,
    stamped_fif,
    write_stamped_mgz,
)
from ulfd.volumes import Volume, orthogonal_grid

_TO_METRES = np.diag([1e-3, 1e-3, 1e-3, 1])
_SIDE = 256
# FreeSurfer's conformed axes: left, inferior, anterior.
_CONFORMED_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
_MASKS = ("brainmask.mgz", "brain.mgz")
# The volumes that recon-all writes on one grid, in the order of preference. Any of them defines the surface RAS.
_VOLUMES = ("T1.mgz", "orig.mgz", "nu.mgz", *_MASKS)
_SHELLS = ("inner_skull", "outer_skull", "outer_skin")
_REMEDY = "Give one T1-weighted volume, such as FreeSurfer's mri/T1.mgz."
_MOST_VOXELS = 640**3
# The MRI of a head has a width in this range, and voxels no longer than this, in millimetres.
_WIDTHS, _LONGEST_VOXEL = (100, 700), 7
# The brain is taken to end this many metres inside the inner skull, which is sampled on voxels of the second size.
_FLUID, _MASK_STEP = 0.002, 0.004


@dataclass(frozen=True)
class SubjectMri:
    """A subject's own MRI. The affines of its volumes lead to the "mri" frame.

    volume:      the T1-weighted image that was asked for, where its header puts it
    reference:   FreeSurfer's own volume, if that is another scan or may be. The `volume` is then in place only once it
                 has been aligned with this one
    mask:        a volume that is positive in the brain, if one was found
    mask_file:   the file that it came from
    frame_file:  the file that defines the "mri" frame
    to_scanner:  the transform (4, 4) from the "mri" frame to that file's scanner RAS, in metres
    """

    volume: Volume
    reference: Volume | None
    mask: Volume | None
    mask_file: Path | None
    frame_file: Path
    to_scanner: np.ndarray


def read_subject_mri(path: Path, folder: Path) -> SubjectMri:
    """Read the MRI at `path`, with FreeSurfer's volume and brain mask if there are any. `folder` is the subject's.

    The frame is that of FreeSurfer's volumes in the subject's mri/. If there are none, they are sought beside the file,
    and in an mri/ folder above it. Without any, the file defines the frame itself.
    """
    # A fault of the file that was asked for is the first to report.
    given = _opened(path)
    above = [parent for parent in path.resolve().parents[:2] if parent.name == "mri"]
    found = next(filter(None, map(freesurfer_volume, [folder / "mri", path.parent, *above])), None)
    frame_file, frame = found or path, _opened(found) if found else given
    to_mri = _TO_METRES @ _to_surface_ras(frame, frame_file)
    masks = [found.with_name(name) for name in _MASKS] if found else []
    mask_file = next((each for each in masks if each.is_file() and not has_stamp(each)), None)
    is_sibling = path.name in _VOLUMES and path.parent.samefile(frame_file.parent)
    is_in_place = path.samefile(frame_file) or (is_sibling and np.allclose(given.affine, frame.affine, atol=1e-3))
    return SubjectMri(
        _read(path, to_mri),
        None if is_in_place else _read(frame_file, to_mri),
        _read(mask_file, to_mri) if mask_file else None,
        mask_file,
        frame_file,
        _TO_METRES @ np.linalg.inv(to_mri),
    )


def freesurfer_volume(home: Path) -> Path | None:
    """The T1.mgz in the folder `home`, or else another volume of recon-all's, or None. Those of ulfd do not count.

    A link whose target is missing does count: the surfaces are in that file's frame, and it must not be guessed.
    """
    paths = (home / name for name in _VOLUMES)
    return next((path for path in paths if is_foreign(path) and not has_stamp(path)), None)


def _to_surface_ras(image: Any, path: Path) -> np.ndarray:
    """The transform (4, 4) from the scanner coordinates of the `image` in this file to surface RAS, in millimetres.

    FreeSurfer *conforms* a scan: it resamples it to a cube whose axes are left, inferior and anterior, about the same
    centre. Only such a volume's own surface RAS is that of the surfaces. For any other, the result is what conforming
    would give: the scanner's axes, about the volume's middle.
    """
    shape, affine = image.shape[:3], image.affine
    is_cube = len(set(shape)) == 1 and np.ptp(image.header.get_zooms()[:3]) < 1e-3
    is_conformed = is_cube and image.get_data_dtype() == np.uint8 and nibabel.aff2axcodes(affine) == ("L", "I", "A")
    if not (isinstance(image, nibabel.MGHImage) and (is_conformed or path.name in _VOLUMES)):
        return from_matvec(np.eye(3), -apply_affine(affine, np.array(shape) / 2))
    if np.linalg.det(affine) > 0:
        raise InputError(
            f"{path} is mirrored, or is not conformed: FreeSurfer's surface coordinates of it would swap left and "
            "right. Give the T1.mgz that recon-all wrote, or run `mri_convert --conform` on the original scan."
        )
    return image.header.get_vox2ras_tkr() @ np.linalg.inv(affine)


def _opened(path: Path) -> Any:
    """Open an MRI with nibabel and check that its header is plausible, without reading its voxels."""
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}. {_REMEDY}")
    with nibabel_errors(path, "an MRI", _REMEDY):
        image: Any = nibabel.load(path)
        shape, axes = image.shape, image.affine[:3, :3]
    if len(shape) < 3 or max(shape[3:], default=1) > 1 or np.prod(shape, dtype=float) > _MOST_VOXELS:
        raise InputError(f"{path} has {'×'.join(map(str, shape))} voxels. {_REMEDY}")
    if isinstance(image, nibabel.Nifti1Pair) and not (image.header["sform_code"] or image.header["qform_code"]):
        raise InputError(f"{path} does not state which side is left. Convert it again from the scanner's own files.")
    sides = np.linalg.norm(axes, axis=0)
    widths = sides * shape[:3]
    if not (_WIDTHS[0] < widths.max() < _WIDTHS[1] and sides.max() < _LONGEST_VOXEL and abs(np.linalg.det(axes)) > 0):
        raise InputError(
            f"{path} is {'×'.join(f'{width:.3g}' for width in widths)} mm large, with voxels of up to "
            f"{sides.max():.3g} mm. Give a T1 of a head, whose header is in millimetres."
        )
    return image


def _read(path: Path, to_mri: np.ndarray) -> Volume:
    image = _opened(path)
    with nibabel_errors(path, "an MRI", _REMEDY):
        values = np.nan_to_num(image.get_fdata(dtype=np.float32), posinf=0, neginf=0)
    return Volume(values.reshape(image.shape[:3]), to_mri @ image.affine)


def conformed(image: Volume, to_scanner: np.ndarray) -> Volume:
    """An image, whose affine leads to the "mri" frame, on 256³ voxels of 1 mm and 8 bits, as FreeSurfer expects.

    The result's affine leads to scanner RAS in metres, as `to_scanner` (4, 4) does from the "mri" frame.
    """
    affine = _TO_METRES @ from_matvec(_CONFORMED_AXES.astype(float), -_CONFORMED_AXES @ ([_SIDE / 2] * 3))
    data, to_mri = image.data, image.affine
    if image.sides.min() > 0.0015:
        # Cubic onto a doubled grid and then linear is nearly as smooth as cubic throughout, and far quicker.
        halving = np.diag([0.5, 0.5, 0.5, 1])
        data = ndimage.affine_transform(data, halving, 0, tuple(2 * n - 1 for n in data.shape), mode="nearest")
        to_mri = to_mri @ halving
    values = ndimage.affine_transform(data, np.linalg.solve(to_mri, affine), output_shape=(_SIDE,) * 3, order=1)
    values = np.clip(values * (255 / max(values.max(), 1e-30)), 0, 255)
    return Volume(np.round(values).astype(np.uint8), to_scanner @ affine)


def centred_frame(image: Volume) -> np.ndarray:
    """The transform (4, 4) to the frame that an image lies in, from the "mri" frame of its conformed copy.

    That frame has the same axes, and its origin is the image's middle in whole millimetres.
    """
    return from_matvec(np.eye(3), apply_affine(image.affine, np.array(image.data.shape) // 2).round(3))


def write_volume(path: Path, volume: Volume) -> None:
    """Write a volume that `conformed` made, such as a subject's T1.mgz."""
    write_stamped_mgz(path, nibabel.MGHImage(volume.data, np.linalg.solve(_TO_METRES, volume.affine)))


def morphing_paths(folder: Path) -> dict[str, Path]:
    """Where MNE looks in a subject's `folder` for the transform to MNI coordinates, and for the brain alone."""
    return {"talairach": folder / "mri" / "transforms" / "talairach.xfm", "brain": folder / "mri" / "brain.mgz"}


def write_for_morphing(folder: Path, t1: Volume, model: HeadModel, to_scanner: np.ndarray) -> dict[str, Path]:
    """Write what MNE needs to compare this subject with fsaverage, and return the paths by name.

    talairach.xfm gives MNI coordinates, and brain.mgz is what the morph of a volume aligns. `t1` is the subject's
    conformed volume, and `to_scanner` (4, 4) leads from the array frame to its scanner RAS.
    """
    paths = morphing_paths(folder)
    # The surface RAS of fsaverage, which is the template's frame, is MNI305.
    to_mni = np.linalg.solve(_TO_METRES, model.to_template @ np.linalg.solve(to_scanner, _TO_METRES))
    rows = "\n".join(" ".join(f"{value:.6f}" for value in row) for row in to_mni[:3])
    with sparing_path(paths["talairach"]) as partial:
        partial.write_text(
            f"MNI Transform File\n{XFM_STAMP}\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"
        )
    skull = model.inner_skull.surface.moved(to_scanner)
    points, affine = orthogonal_grid(skull.points, _MASK_STEP)
    depths = -skull.distance(points.reshape(-1, 3)).reshape(points.shape[:3]).astype(np.float32)
    depths = ndimage.affine_transform(depths, np.linalg.solve(affine, t1.affine), output_shape=t1.data.shape, order=1)
    write_volume(paths["brain"], Volume(t1.data * (depths > _FLUID), t1.affine))
    return paths


def fsaverage() -> Template:
    """The scalp, the inner skull and the fiducials of FreeSurfer's average head, which MNE-Python ships."""
    import mne

    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    scalp, skull = (
        mne.read_bem_surfaces(folder / f"fsaverage-{name}.fif", verbose="error")[0]
        for name in ("head", "inner_skull-bem")
    )
    fiducials = sorted(mne.io.read_fiducials(folder / "fsaverage-fiducials.fif")[0], key=lambda point: point["ident"])
    return Template(
        Surface(scalp["rr"], scalp["tris"]),
        # The skull is smoothed because it has sharp folds at the bones of the ears.
        Surface(skull["rr"], skull["tris"]).smoothed(200),
        np.array([point["r"] for point in fiducials], float),
    )


def head_model_paths(folder: Path) -> dict[str, Path]:
    """Where MNE looks in a subject's `folder` for the three shells, the scalp ("head") and the fiducials."""
    shells = {name: folder / "bem" / f"{name}.surf" for name in _SHELLS}
    return shells | {name: folder / "bem" / f"{folder.name}-{name}.fif" for name in ("head", "fiducials")}


def foreign_head_model(folder: Path) -> Path | None:
    """A file of a head model in `folder` that ulfd did not make and so must not replace, or None."""
    paths = head_model_paths(folder)
    existing = [path for path in paths.values() if path.exists() or path.is_symlink()]
    shells = [path for path in existing if path.suffix == ".surf"]
    return next(filter(is_foreign, shells or existing), None)


def write_head_model(folder: Path, model: HeadModel, to_mri: np.ndarray, t1: Path) -> dict[str, Path]:
    """Write the shells, the scalp and the fiducials into a subject's `folder`, and return their paths by name.

    `to_mri` (4, 4) leads from the array frame to the "mri" frame, which is that of the volume in the file `t1`.
    """
    import mne
    from mne.io.constants import FIFF

    paths, geometry = head_model_paths(folder), _volume_info(t1)
    for name, shell in zip(_SHELLS, model.shells, strict=True):
        with atomic_path(paths[name]) as partial:
            points = shell.moved(to_mri).points * 1e3
            nibabel.freesurfer.write_geometry(partial, points, shell.triangles, SURFACE_STAMP, geometry)
    scalp = model.scalp.surface.moved(to_mri)
    with stamped_fif(paths["head"]) as partial:
        mne.write_head_bem(partial, scalp.points, scalp.triangles, verbose="error")
    places = apply_affine(to_mri, model.fiducials)
    idents = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    points = [{"kind": FIFF.FIFFV_POINT_CARDINAL, "ident": i, "r": r} for i, r in zip(idents, places, strict=True)]
    with stamped_fif(paths["fiducials"]) as partial:
        mne.io.write_fiducials(partial, points, "mri", verbose="error")
    return paths


def _volume_info(t1: Path) -> dict[str, Any]:
    """The geometry of the volume in this file, from which FreeSurfer's programs place a surface in scanner space."""
    header: Any = nibabel.load(t1).header
    return {
        # Tag 2 with the value 0 says that the vertices are in surface RAS, and tag 20 begins the geometry.
        "head": [2, 0, 20],
        "valid": "1  # volume info valid",
        # FreeSurfer's own surfaces name their volume from their folder too, and so outlast a move of the subject.
        "filename": f"../mri/{t1.name}",
        "volume": header["dims"][:3],
        "voxelsize": header["delta"],
        **dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True)),
        "cras": header["Pxyz_c"],
    }
