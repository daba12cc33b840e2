"""The HDF5 files in which the daemon stores finished images. docs/formats.md describes them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ulfd.errors import UlfdError
from ulfd.formats.atomic import atomic_path
from ulfd.formats.results.map_names import meaning_of
from ulfd.model.poses import Track

FORMAT = "ulfd-image"
VERSION = 1


def write_image(
    path: Path,
    data: np.ndarray,
    description: dict[str, Any],
    maps: dict[str, np.ndarray] | None = None,
    track: Track | None = None,
) -> None:
    """Store the magnitudes `data`, with any `maps` on the same voxels and the head's `track`.

    `description` is the image message of docs/subscribing.md, which includes the affine.
    """
    description = description | {"maps": list(maps or {}), "track_length": len(track.times) if track else 0}
    description["units"] = {name: meaning.unit for name in maps or {} if (meaning := meaning_of(name))}
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, description=json.dumps(description))
        for name, values in {"data": data, **(maps or {})}.items():
            file[name] = values.astype("<f4")
        file["affine"] = description["affine"]
        if track:
            file["track"] = np.column_stack([track.times, track.transforms[:, :3].reshape(-1, 12)]).astype("<f4")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs["version"] > VERSION:
                raise UlfdError(f"{path} was written by a newer ulfd. Upgrade ulfd.")
            yield file, json.loads(file.attrs["description"])
    except (OSError, KeyError, ValueError) as error:
        raise UlfdError(f"{path} is damaged ({error}). Run `ulfd reconstruct` on the scan.mrd beside it.") from None


def read_image(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    """The magnitudes and the description of a stored image."""
    with _opened(path) as (file, description):
        return file["data"][()], description


def read_maps(path: Path) -> tuple[bytes, dict[str, Any]]:
    """The payload of the `maps` message, which is the maps and then the track as float32, and the description."""
    with _opened(path) as (file, description):
        names = [*description.get("maps", ()), *["track"] * ("track" in file)]
        return b"".join(file[name][()].tobytes() for name in names), description
