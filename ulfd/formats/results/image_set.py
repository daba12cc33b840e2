"""An image on disk with all that belongs to it: its provenance, its maps and the head's track."""

import glob
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from ulfd.errors import InputError, warn
from ulfd.formats.atomic import atomic_path
from ulfd.formats.results.map_names import LINEAR, MapMeaning, meaning_of
from ulfd.formats.results.nifti import (
    check_nifti_name,
    map_name_of,
    read_calibrated_nifti,
    remove_sidecars,
    write_nifti,
)
from ulfd.formats.results.provenance import Kind, Provenance
from ulfd.model.poses import Track
from ulfd.volumes import Volume


def map_path(image: Path, name: str) -> Path:
    """Where the map of this name lies beside an `image`: for head.nii.gz and "t1", that is head_t1.nii.gz."""
    stem, nii, ending = image.name.rpartition(".nii")
    return image.with_name(f"{stem}_{name}{nii}{ending}")


def track_beside(image: Path) -> Path:
    """Where the head's track lies beside an `image`: for head.nii.gz, that is head_track.pos."""
    return image.with_name(f"{image.name.rpartition('.nii')[0]}_track.pos")


def maps_beside(image: Path) -> dict[str, Path]:
    """The files of the maps that ulfd has written beside an `image`, by the maps' names."""
    stem, nii, ending = image.name.rpartition(".nii")
    files = sorted(image.parent.glob(f"{glob.escape(stem)}_*{nii}{ending}"))
    named = {file.name[len(stem) + 1 : -len(nii + ending)]: file for file in files}
    return {name: file for name, file in named.items() if meaning_of(name) and map_name_of(file) == name}


def write_image_set(
    path: Path, image: Volume, provenance: Provenance, maps: Mapping[str, Volume], track: Track | None
) -> dict[str, Path]:
    """Write an image as NIfTI, and the rest beside it. Return the paths of the rest, by name.

    For head.nii.gz they are head.json, head_track.pos, and maps such as head_noise.nii.gz. What ulfd wrote under those
    names for an earlier image is removed. Any other file is left alone, with a warning if it is in the way.
    """
    check_nifti_name(path)
    track_path = track_beside(path)

    def remove_earlier() -> None:
        for earlier in maps_beside(path).values():
            remove_sidecars(earlier)
            earlier.unlink()
        if _is_our_track(track_path):
            track_path.unlink()

    def is_free(place: Path) -> bool:
        if is_taken := place.exists():
            warn(f"{place} is not from an earlier {path.name}, so it was kept, and the new one was not written.")
        return not is_taken

    sidecar = write_nifti(path, image, provenance, remove_earlier)
    written = {"provenance": sidecar} if sidecar else {}
    for name, volume in maps.items():
        if (meaning := meaning_of(name)) and is_free(place := map_path(path, name)):
            write_nifti(place, volume, _of_map(provenance, name, meaning))
            written[name] = place
    if track and is_free(track_path):
        write_track(track_path, track)
        written["track"] = track_path
    return written


def _of_map(provenance: Provenance, name: str, meaning: MapMeaning) -> Provenance:
    """Only the preparations' images are denoised with the image itself."""
    own = replace(provenance, kind=cast(Kind, meaning.kind), map_name=name if meaning.kind == "magnitude" else None)
    if meaning.preparation is None:
        return replace(own, denoised=False)
    return replace(own, preparation=meaning.preparation)


def read_linear_image(path: Path) -> tuple[Volume, Provenance]:
    """Read a calibrated image to register it or to find surfaces in it, which must be done in a linear image.

    For an image that was denoised, it reads the linear one that was saved with it.
    """
    volume, provenance = read_calibrated_nifti(path)
    if not provenance.denoised:
        return volume, provenance
    if linear := maps_beside(path).get(LINEAR):
        found = read_calibrated_nifti(linear)
        if (found[1].scan, found[1].calibration_id) == (provenance.scan, provenance.calibration_id):
            return found
    raise InputError(
        f"{path} was denoised, and its linear image {map_path(path, LINEAR).name} is not beside it. Registration and "
        "surfaces need a linear one. Put it there, or run `ulfd reconstruct` without --denoise."
    )


def write_track(path: Path, track: Track) -> None:
    """Write the head's track as a file of head positions in MaxFilter's format, which MNE reads.

    The head frame of that file is fixed to the head, and equals the array frame when the head lies as the image shows
    it.
    """
    from mne.chpi import write_head_pos
    from scipy.spatial.transform import Rotation

    to_head = np.linalg.inv(track.transforms)
    places = track.transforms[:, :3, 3]
    speeds = np.append(0, np.linalg.norm(np.diff(places, axis=0), axis=1) / np.maximum(np.diff(track.times), 1e-3))
    # The format keeps the vector part of the quaternion whose scalar part is not negative.
    turns = Rotation.from_matrix(to_head[:, :3, :3]).as_quat(canonical=True)[:, :3]
    goodness = np.tile([1, 0], (len(places), 1))
    with atomic_path(path) as partial:
        write_head_pos(partial, np.column_stack([track.times, turns, to_head[:, :3, 3], goodness, speeds]))


def _is_our_track(path: Path) -> bool:
    """In ulfd's tracks each pose has a perfect fit, and the first or the last is the identity. MaxFilter's have not."""
    with suppress(OSError, ValueError):
        rows = np.array([line.split() for line in path.read_text().splitlines()[1:]], float)
        if rows.shape[1:] == (10,):
            return bool(np.all(rows[:, 7:9] == [1, 0]) and not rows[[0, -1], 1:7].any(axis=1).all())
    return False
