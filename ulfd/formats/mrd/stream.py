"""Finding the messages in an ISMRMRD stream.

The format's own library parses the header strictly, and allocates whatever size a message claims. So the stream is
walked here, with the library's layouts, and each size is held against the file's before anything is read.
"""

import ctypes
import math
import struct
from typing import BinaryIO

import numpy as np

from ulfd.errors import InputError
from ulfd.limits import MAX_ACQUISITIONS, MAX_HEADER_BYTES

_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT = 1, 2, 3, 4, 5
_ACQUISITION, _IMAGE, _WAVEFORM, _ARRAY = 1008, 1022, 1026, 1030
OPENINGS = [struct.pack("<H", kind) for kind in (_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _TEXT, _ACQUISITION)]
_CONFIG_FILE_BYTES = 1024
# By the format's code for the type.
_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}


class StreamIndex:
    """`xml` is the header, `heads` are the acquisitions', and `offsets` say where their samples begin."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        from ulfd.formats.mrd.layouts import acquisition_header_dtype

        self._file, self._size = file, size
        xml, heads, self.offsets = None, [], []
        # A writer that was stopped between two messages leaves out the closing one.
        while file.tell() < size and (kind := self._number("<H")) != _CLOSE:
            if kind == _ACQUISITION:
                heads.append(self._read(acquisition_header_dtype.itemsize))
                head = np.frombuffer(heads[-1], acquisition_header_dtype)[0]
                self._skip(4 * int(head["trajectory_dimensions"]) * int(head["number_of_samples"]))
                self.offsets.append(file.tell())
                self._skip(8 * int(head["active_channels"]) * int(head["number_of_samples"]))
                if len(heads) > MAX_ACQUISITIONS:
                    raise InputError(f"has over {MAX_ACQUISITIONS} acquisitions. Export one scan a file.")
            elif kind == _HEADER:
                if (length := self._number("<I")) > MAX_HEADER_BYTES:
                    raise InputError(f"claims a header of {length} bytes; the limit is {MAX_HEADER_BYTES >> 20} MB.")
                if (text := self._read(length)) != (xml or text):
                    raise InputError("has two different headers. Export one scan a file.")
                xml = text
            else:
                self._skip(self._length_of(kind))
        if xml is None:
            raise InputError("is a stream without a header message. Write the XML header before the data.")
        self.xml, self.heads = xml, np.frombuffer(b"".join(heads), acquisition_header_dtype)

    def _length_of(self, kind: int) -> int:
        """Of what is left of a message that ulfd has no use for."""
        from ulfd.formats.mrd.layouts import ImageHeader, WaveformHeader

        if kind == _CONFIG_FILE:
            return _CONFIG_FILE_BYTES
        if kind in (_CONFIG_TEXT, _TEXT):
            return self._number("<I")
        if kind == _WAVEFORM:
            wave = WaveformHeader.from_buffer_copy(self._read(ctypes.sizeof(WaveformHeader)))
            return int(4 * wave.channels * wave.number_of_samples)
        if kind == _IMAGE:
            image = ImageHeader.from_buffer_copy(self._read(ctypes.sizeof(ImageHeader)))
            return int(
                self._number("<Q") + image.channels * math.prod(image.matrix_size) * _ITEM_BYTES[image.data_type]
            )
        if kind == _ARRAY:
            item, _, dimensions = struct.unpack("<3H", self._read(6))
            return _ITEM_BYTES[item] * math.prod(self._number("<Q") for _ in range(min(dimensions, 32)))
        raise ValueError(f"a message at byte {self._file.tell() - 2} has the unknown id {kind}")

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._read(struct.calcsize(layout)))[0])

    def _read(self, count: int) -> bytes:
        self._require(count)
        return self._file.read(count)

    def _skip(self, count: int) -> None:
        self._require(count)
        self._file.seek(count, 1)

    def _require(self, count: int) -> None:
        if count > (left := self._size - self._file.tell()):
            raise EOFError(f"a message needs {count} more bytes where {left} are left")
