"""The store's quality.jsonl, which has a sealed line of JSON for each quick check and calibration. It is kept twice."""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ulfd.daemon.quality import with_marks
from ulfd.daemon.store.copies import Newer, Report, copy_of, put_aside, write_twice
from ulfd.formats.atomic import WriteError
from ulfd.formats.checksums import Damaged, loss_as_damage, sealed, unsealed

log = logging.getLogger("ulfd")

FILE_NAME, FORMAT, VERSION = "quality.jsonl", "ulfd-quality", 1


class QualityLog:
    """The log in the store at `root`. It is only written to once it has been read by `load`.

    `entries` are in the order in which they were added. That list is replaced whole, so readers need no lock.
    """

    def __init__(self, root: Path) -> None:
        self._path = root / FILE_NAME
        self.entries: list[dict[str, Any]] = []
        self._is_loaded = self._is_behind = False

    def load(self, report: Report) -> None:
        """Read the entries that either file holds, and write both anew if one lacks some. Damage goes to `report`."""
        paths = self._path, copy_of(self._path)
        (own, own_damage), (copied, copy_damage) = map(_read, paths)
        self.entries = list((own | copied).values())
        if own.keys() != copied.keys():
            self.entries.sort(key=lambda entry: entry["time"])
        for path, damage in zip(paths, (own_damage, copy_damage), strict=True):
            if damage:
                outcome = "Some entries may be lost." if own_damage and copy_damage else "Nothing is lost."
                report(f"{put_aside(path)} The quality log was written again. {outcome}")
        self._is_loaded = True
        if own.keys() != copied.keys() or own_damage or copy_damage or not all(map(_ends_whole, paths)):
            self._is_behind = True
            self._write([])

    def add(self, *entries: dict[str, Any]) -> None:
        """Mark what is unusual in these entries, and store them. One whose id is already there is left out."""
        known, added = {entry["id"] for entry in self.entries}, list(self.entries)
        for entry in entries:
            if entry["id"] not in known:
                added.append({"format": FORMAT, "version": VERSION, **with_marks(entry, added)})
        new, self.entries = added[len(self.entries) :], added
        if new and self._is_loaded:
            self._write(new)

    def _write(self, new: list[dict[str, Any]]) -> None:
        """A full disk must not cost a calibration. What it has refused is written with the next entry."""
        try:
            if self._is_behind:
                write_twice(self._path, _lines(self.entries))
            else:
                for path in (self._path, copy_of(self._path)):
                    with path.open("ab") as file:
                        file.write(_lines(new))
                        file.flush()
                        os.fsync(file.fileno())
            self._is_behind = False
        except (OSError, WriteError) as error:
            log.warning("the quality log cannot be written for now: %s", error)
            self._is_behind = True


def _lines(entries: list[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(sealed(entry), separators=(",", ":")) + "\n" for entry in entries).encode()


def _read(path: Path) -> tuple[dict[str, dict[str, Any]], bool]:
    """A file's sound entries by their ids, and whether it has a damaged one. A crash may have cut the last short."""
    lines: list[bytes] = []
    with suppress(Damaged), loss_as_damage(path):
        lines = path.read_bytes().split(b"\n")[:-1]
    entries, is_damaged = {}, False
    for line in lines:
        try:
            entry, is_sealed = unsealed(line)
        except (ValueError, RecursionError):
            is_sealed = False
        if not is_sealed:
            is_damaged = True
        elif entry["version"] > VERSION:
            raise Newer(path)
        else:
            entries[entry["id"]] = entry
    return entries, is_damaged


def _ends_whole(path: Path) -> bool:
    """Whether a line that is appended would begin a line."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\n"
    return True
