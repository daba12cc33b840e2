"""A scan's journal: an append-only file of its shots, which survives a crash at any byte.

A record is the mark `ULFJ`, then three little-endian uint32 (the lengths of its JSON and its payload, and the CRC-32 of
both), then the JSON and the payload. The first record names the format and its version.
"""

import json
import mmap
import os
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from ulfd.daemon.clock import Moment
from ulfd.daemon.store.scan_record import JOURNAL, ScanRecord
from ulfd.errors import UlfdError
from ulfd.formats.atomic import WriteError, sync
from ulfd.signal.jumps import disturbed
from ulfd.signal.out_of_band import WideSpectrum
from ulfd.signal.shots import Shot

# Version 2 adds records that take shots back, 3 lines with several echoes, and 4 shots with several preparations.
# A journal says so before the first.
_WITH_DISCARDS, _WITH_ECHOES, _WITH_PREPARATIONS = 2, 3, 4
VERSION = _WITH_PREPARATIONS
_MARK = b"ULFJ"
_PREFIX = struct.Struct("<4sIII")
# Written bytes already survive a crash of the process; this bounds what a power cut can take.
_SYNC_EVERY = 0.5

# A shot's kind, and its place in the plan.
Key = tuple[str, int]


class JournalWriter:
    """Appends records to the journal at `path`, which may already exist.

    Each of its shots has so many `echoes`, and one of so many `preparations`.
    """

    def __init__(self, path: Path, echoes: int = 1, preparations: int = 1) -> None:
        self._path, self._synced = path, time.monotonic()
        try:
            self._file = path.open("ab", buffering=0)
            sync(path.parent)
        except OSError as error:
            raise WriteError(path, error) from error
        # Repeated at each opening, in case a crash cut the first one short.
        self._announce_version(1)
        if echoes > 1:
            self._announce_version(_WITH_ECHOES)
        if preparations > 1:
            self._announce_version(_WITH_PREPARATIONS)

    def discard(self, keys: list[Key]) -> None:
        """Append a record that takes these shots back. Their own records stay, but no longer count."""
        self._announce_version(_WITH_DISCARDS)
        self.append({"kind": "discard", "shots": keys})

    def _announce_version(self, version: int) -> None:
        self.append({"format": "ulfd-journal", "version": version})

    def append(self, fields: dict[str, Any], payload: bytes | memoryview = b"") -> None:
        """Append one record. It survives a crash of the process at once, and a power cut after the next sync."""
        text = json.dumps(fields).encode()
        record = memoryview(_PREFIX.pack(_MARK, len(text), len(payload), crc32(payload, crc32(text))) + text + payload)
        try:
            while record:
                record = record[self._file.write(record) :]
            if time.monotonic() - self._synced > _SYNC_EVERY:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise WriteError(self._path, error) from error

    def close(self) -> None:
        """Bring all records to disk, and close the file."""
        try:
            with self._file:
                os.fsync(self._file.fileno())
        except OSError as error:
            raise WriteError(self._path, error) from error


def read_journal(path: Path) -> Iterator[tuple[dict[str, Any], bytes]]:
    """Yield the fields and payload of every intact record, except those that give the version.

    Damage costs only the records that it touches. A journal that does not exist has no records.
    """
    if not path.exists() or not path.stat().st_size:
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(_MARK, 0)
        while 0 <= start <= len(content) - _PREFIX.size:
            _, text_length, payload_length, checksum = _PREFIX.unpack_from(content, start)
            middle = start + _PREFIX.size + text_length
            end = middle + payload_length
            if text_length and end <= len(content) and crc32(content[start + _PREFIX.size : end]) == checksum:
                fields = json.loads(content[start + _PREFIX.size : middle])
                if "format" not in fields:
                    yield fields, content[middle:end]
                elif fields["version"] > VERSION:
                    raise UlfdError(f"{path} was written by a newer ulfd. Upgrade ulfd.")
                start = content.find(_MARK, end)
            else:
                start = content.find(_MARK, start + 1)


@dataclass(frozen=True)
class Entry:
    """A shot, with what was noted as it arrived.

    index:         its place among the plan's shots of its kind
    interference:  (C,) the disturbance that each channel shares with no other, as an rms in the line's units
    flagged:       the channels that clipped or were disturbed, each with the word "saturated" or "unstable"
    arrived:       when its record was taken in
    settling:      by how much the slow flux changed during the record, as the channels' rms
    spectrum:      that of the converter's samples, for a noise shot or a navigator
    """

    shot: Shot
    index: int
    interference: np.ndarray
    flagged: dict[str, str]
    arrived: Moment
    settling: float = 0.0
    spectrum: WideSpectrum | None = None

    @property
    def key(self) -> Key:
        """The shot's kind and index, which identify it within its scan."""
        return self.shot.kind, self.index

    def encode(self) -> tuple[dict[str, Any], bytes]:
        """The fields and the payload of this entry's record in the journal."""
        shot = self.shot
        fields = {"kind": shot.kind, "index": self.index, "step": shot.step, "time": shot.time, "flagged": self.flagged}
        fields |= {"preparation": shot.preparation} if shot.preparation else {}
        spectrum = {"spectrum": self.spectrum} if self.spectrum else {}
        payload = self.interference.astype("<f4").tobytes() + np.array(shot.echoes, "<c8").tobytes()
        return fields | {"arrived": self.arrived, "settling": self.settling, **spectrum}, payload

    @staticmethod
    def decode(fields: dict[str, Any], train: np.ndarray, interference: np.ndarray) -> "Entry":
        """The entry of a record with these `fields`, whose shot has the echoes in `train` (echoes, C, read)."""
        step = fields["step"][0], fields["step"][1]
        shot = Shot.of_train(fields["kind"], step, train, fields["time"], fields.get("preparation", 0))
        arrived = Moment(*fields.get("arrived", [fields["time"]]))
        noted = fields.get("settling", 0.0), WideSpectrum(*fields["spectrum"]) if "spectrum" in fields else None
        return Entry(shot, fields["index"], interference, fields["flagged"], arrived, *noted)


def read_entries(folder: Path, record: ScanRecord) -> list[Entry]:
    """The shots in the journal in a scan's `folder`, in order of arrival, without those that were taken back."""
    channels, entries = len(record.channels), dict[Key, Entry]()
    for fields, payload in read_journal(folder / JOURNAL):
        if fields["kind"] == "discard":
            for kind, index in fields["shots"]:
                entries.pop((kind, index), None)
            continue
        train = np.frombuffer(payload, "<c8", offset=4 * channels).reshape(-1, channels, record.sequence.matrix[0])
        entry = Entry.decode(fields, train, np.frombuffer(payload, "<f4", channels))
        entries[entry.key] = entry
    return list(entries.values())


def sound_entries(entries: list[Entry]) -> list[Entry]:
    """The entries without the noise shots that were blank or disturbed, unless that would leave none.

    Other shots are judged against the noise shots as they arrive. Noise shots come first, so they can be judged only
    here.
    """
    noise = [entry for entry in entries if entry.shot.kind == "noise"]
    noise = [entry for entry in noise if entry.shot.line.any()] or noise
    if noise:
        usual = np.median([entry.interference for entry in noise], axis=0)
        noise = [entry for entry in noise if not disturbed(entry.interference, usual, entry.shot.line).any()] or noise
    return noise + [entry for entry in entries if entry.shot.kind != "noise"]
