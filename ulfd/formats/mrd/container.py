"""The two ISMRMRD containers, HDF5 and the stream, told apart by content and opened read-only."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ulfd.errors import InputError
from ulfd.formats.text import read_bytes

_RECORDS_AT_ONCE = 128
_ACQUISITION_HEADER_BYTES = 340
# A stream opens with a configuration, the header or a text message.
_STREAM_OPENINGS = (b"\1\0", b"\2\0", b"\3\0", b"\5\0")


@dataclass(frozen=True)
class Container:
    """`records` yields each acquisition's header and its floats; there are no more than `most_records`."""

    xml: bytes | str
    most_records: int
    records: Iterator[tuple[Any, np.ndarray]]


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Errors inside the block are worded to follow the file's name."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give an ISMRMRD file, such as the scan.mrd in a stored scan's folder.")
    opening = read_bytes(path, 8)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                yield _hdf5(file)
        elif opening[:2] in _STREAM_OPENINGS:
            with path.open("rb") as stream:
                yield _stream(stream, path.stat().st_size)
        else:
            raise InputError("is neither an ISMRMRD HDF5 file nor an ISMRMRD stream. Convert the scan to one.")
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        RuntimeError,
        MemoryError,
        struct.error,
    ) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"{path} is truncated or damaged ({reason}). Copy or export it again.") from None


def _hdf5(file: h5py.File) -> Container:
    names = ["/"]
    file.visit(names.append)
    groups = [n for n in names if isinstance(file[n], h5py.Group) and "xml" in file[n] and "data" in file[n]]
    if len(groups) > 1 and "dataset" not in groups:
        raise InputError(f"holds several scans ({', '.join(groups)}). Put the one that you want in a file of its own.")
    if not groups:
        raise InputError("has no group with an ISMRMRD header and acquisitions. Check that it holds raw data.")
    group = file["dataset" if "dataset" in groups else groups[0]]
    data = group["data"]

    def records() -> Iterator[tuple[Any, np.ndarray]]:
        for first in range(0, len(data), _RECORDS_AT_ONCE):
            chunk = data[first : first + _RECORDS_AT_ONCE]
            yield from zip(chunk["head"], chunk["data"], strict=True)

    return Container(np.ravel(group["xml"][()])[0], len(data), records())


def _stream(stream: Any, size: int) -> Container:
    import ismrmrd

    messages = ismrmrd.serialization.ProtocolDeserializer(stream).deserialize()
    header = next((message for message in messages if not isinstance(message, str)), None)
    if not isinstance(header, ismrmrd.xsd.ismrmrdHeader):
        raise InputError("has no header before its data. Export it again.")

    def records() -> Iterator[tuple[Any, np.ndarray]]:
        for message in messages:
            if isinstance(message, ismrmrd.Acquisition):
                head = np.frombuffer(bytes(message.getHead()), ismrmrd.hdf5.acquisition_header_dtype)[0]
                yield head, message.data.view(np.float32).ravel()

    return Container(ismrmrd.xsd.ToXML(header, encoding="utf-8"), size // _ACQUISITION_HEADER_BYTES, records())
