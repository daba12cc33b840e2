"""Stamping the files that ulfd writes into a subject's folder, so that it never destroys what another tool made.

Each stamp lies in a field that its format has for such notes, and is lost when another tool saves the file.
"""

import gzip
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import nibabel
import numpy as np

from ulfd.compat.former_subjects import is_former_t1
from ulfd.errors import warn
from ulfd.formats.atomic import atomic_path, set_aside

# A FreeSurfer surface begins with a line that names its maker.
SURFACE_STAMP = "created by ulfd, surfaces version 1"
_TEXT = b"ulfd export-mne, subject version 1\0"
# An MGH file ends with tags. Number 3 holds a command that made the file, and FreeSurfer's programs add their own.
_MGH_TAG = struct.pack(">iq", 3, len(_TEXT)) + _TEXT
# A FIF tag has a kind (206, a comment), a type (10, a string), a size, and the place of the next (0, just after it).
_FIF_TAG = struct.pack(">4i", 206, 10, len(_TEXT), 0) + _TEXT
# The empty tag that ends a FIF file has this many bytes.
_FIF_END = 16
# An MNI transform file has comments after its first line.
XFM_STAMP = "% created by ulfd, transform version 1"
# MATLAB and numpy share no sign for a comment, so a matrix as text is known by its layout alone.
_MATRIX_LAYOUT = re.compile(rb"(?:(?: +[+-]\d+\.\d{9}){4}\r?\n){4}")


def is_foreign(path: Path) -> bool:
    """Whether there is something at `path` that ulfd did not make. A link or an unreadable file counts as such."""
    if path.is_symlink() or not path.is_file():
        return path.is_symlink() or path.exists()
    return not has_stamp(path)


def has_stamp(path: Path) -> bool:
    """Whether ulfd wrote this .mgz, .surf, .fif, .xfm or .txt file."""
    with suppress(OSError, EOFError, zlib.error):
        content = path.read_bytes()
        if path.suffix == ".mgz":
            return gzip.decompress(content).endswith(_MGH_TAG) or is_former_t1(path)
        if path.suffix == ".xfm":
            return XFM_STAMP.encode() in content[:100]
        if path.suffix == ".txt":
            return bool(_MATRIX_LAYOUT.fullmatch(content))
        return SURFACE_STAMP.encode() in content[:100] or content[:-_FIF_END].endswith(_FIF_TAG)
    return False


def write_stamped_mgz(path: Path, image: nibabel.MGHImage) -> None:
    """Write a FreeSurfer volume with ulfd's stamp."""
    with atomic_path(path) as partial:
        partial.write_bytes(gzip.compress(image.to_bytes() + _MGH_TAG, compresslevel=1, mtime=0))


def write_matrix(path: Path, matrix: np.ndarray) -> None:
    """Write a 4 × 4 matrix as four lines of four numbers and nothing else, which MATLAB's `load` and numpy read."""
    with sparing_path(path) as partial:
        np.savetxt(partial, matrix, fmt=" %+15.9f", delimiter="")


@contextmanager
def stamped_fif(path: Path) -> Iterator[Path]:
    """Yield a `sparing_path` for MNE to write a FIF file to, and then stamp that file."""
    with sparing_path(path) as partial:
        yield partial
        content = partial.read_bytes()
        partial.write_bytes(content[:-_FIF_END] + _FIF_TAG + content[-_FIF_END:])


@contextmanager
def sparing_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and then rename it to `path`.

    An unstamped file that is there already may be somebody's work by hand. It is kept under a numbered name.
    """
    with atomic_path(path) as partial:
        yield partial
        if is_foreign(path) and (copy := set_aside(path)):
            warn(f"The earlier {path.name} may be another tool's, so it is kept as {copy}.")
