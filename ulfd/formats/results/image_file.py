"""The daemon's stored images, in HDF5."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ulfd.errors import UlfdError
from ulfd.formats.atomic import atomic_path

FORMAT = "ulfd-image"
VERSION = 1


def write_image(path: Path, data: np.ndarray, description: dict[str, Any]) -> None:
    """`description` is the image message of docs/subscribing.md."""
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, description=json.dumps(description))
        file["data"] = data.astype("<f4")
        file["affine"] = description["affine"]


def read_image(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs["version"] > VERSION:
                raise UlfdError(f"{path} was written by a newer ulfd. Upgrade ulfd.")
            return file["data"][()], json.loads(file.attrs["description"])
    except (OSError, KeyError, ValueError) as error:
        raise UlfdError(f"{path} is damaged ({error}). Run `ulfd reconstruct` on the scan.mrd beside it.") from None
