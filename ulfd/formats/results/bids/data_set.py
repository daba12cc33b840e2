"""Adding files to a BIDS data set, so that nothing in it is destroyed, and a failure leaves it as it was.

An export is first written as a data set of its own, in a hidden *draft* folder. Only then is it moved in.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ulfd.errors import InputError, UlfdError
from ulfd.formats.atomic import PARTIAL_PREFIX, WriteError, check_writable, sync


@contextmanager
def draft_of(root: Path) -> Iterator[Path]:
    """Yield an empty folder to write to. If the block succeeds, its files are added to the data set at `root`."""
    check_writable(root / "dataset_description.json")
    try:
        with ExitStack() as undo:
            _make_folder(root, undo)
            with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=root) as draft:
                yield Path(draft)
                _add(Path(draft), root, undo)
            undo.pop_all()
    except OSError as error:
        raise WriteError(root, error) from error


def add_to_draft(source: Path, draft: Path) -> None:
    """Move the files of the data set at `source` into a `draft`, by the same rules."""
    _add(source, draft, ExitStack())
    shutil.rmtree(source)


def _add(source: Path, root: Path, undo: ExitStack) -> None:
    """Move in each file that `root` lacks, and extend its tables. `undo` learns how to take each step back."""
    for file in sorted(path for path in source.rglob("*") if path.is_file()):
        target = root / file.relative_to(source)
        if file.name == "README" and any(target.parent.glob("README*")):
            continue
        if not os.path.lexists(target):
            _make_folder(target.parent, undo)
            sync(file)
            file.rename(target)
            undo.callback(target.unlink)
        elif file.name == "participants.tsv" or file.name.endswith("_scans.tsv"):
            _extend_table(target, file, undo)
        elif "_run-" in file.name:
            raise UlfdError(f"{target} has appeared meanwhile. Let the other export finish, and then run this again.")


def _make_folder(folder: Path, undo: ExitStack) -> None:
    for each in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
        each.mkdir()
        undo.callback(_remove_if_empty, each)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _extend_table(table: Path, new: Path, undo: ExitStack) -> None:
    """Append the rows of `new` whose first cell the `table` lacks, in the table's own columns and line ends."""
    content = table.read_bytes()
    (columns, *rows), (new_columns, *new_rows) = _cells(content), _cells(new.read_bytes())
    key = new_columns[0]
    if key not in columns:
        raise InputError(f"{table} has no column {key}. Save it as UTF-8 text with tabs between its columns.")
    present = {dict(zip(columns, row, strict=False)).get(key) for row in rows}
    added = [dict(zip(new_columns, row, strict=True)) for row in new_rows if row[0] not in present]
    if not added:
        return
    ending = "\r\n" if b"\r\n" in content else "\n"
    lines = "".join("\t".join(row.get(column, "n/a") for column in columns) + ending for row in added)
    with table.open("ab") as file:
        undo.callback(os.truncate, table, len(content))
        file.write((ending * (not content.endswith(b"\n")) + lines).encode())
    sync(table)


def _cells(content: bytes) -> list[list[str]]:
    return [line.split("\t") for line in content.decode("utf-8-sig", "replace").splitlines() or [""]]
