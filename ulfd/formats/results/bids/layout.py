"""Where the files of a sitting lie in a BIDS data set, and what earlier exports have left there."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ulfd.errors import InputError
from ulfd.formats.atomic import write_text

DERIVATIVES = Path("derivatives", "ulfd")
_VERSION = 1


@dataclass(frozen=True)
class Layout:
    """The labels of a sitting, and the paths that follow from them. Those are relative to the data set's root."""

    subject: str
    task: str
    session: str | None = None

    def __post_init__(self) -> None:
        for option, label in (("--subject", self.subject), ("--task", self.task), ("--session", self.session)):
            if label is not None and not re.fullmatch(r"[A-Za-z0-9]+", label):
                raise InputError(
                    f"{option} {label!r} is not a BIDS label. Use only letters and digits, and leave out a prefix "
                    "such as sub-."
                )

    @property
    def folder(self) -> Path:
        """The sitting's own folder, such as sub-01/ses-a."""
        return Path(f"sub-{self.subject}", f"ses-{self.session}" if self.session else "")

    @property
    def stem(self) -> str:
        """How the names of its files begin, such as sub-01_ses-a. That is also its subject's name for MNE."""
        return "_".join(self.folder.parts)

    @property
    def derived(self) -> Path:
        """The folder of ulfd's own results for it."""
        return DERIVATIVES / self.folder

    @property
    def mne_subject(self) -> Path:
        """Its folder in a `subjects_dir` for MNE."""
        return DERIVATIVES / "subjects" / self.stem

    @property
    def record(self) -> Path:
        """The file that says which anatomy it was exported with."""
        return self.derived / f"{self.stem}_sitting.json"

    def run_stem(self, run: str) -> str:
        """How the names of one run's files begin."""
        return f"{self.stem}_task-{self.task}_run-{run}"

    def next_runs(self, root: Path, count: int) -> list[str]:
        """The numbers of so many new runs. They go on through a sitting's tasks, as each run has a T1w of its own."""
        names = (path.name for folder in (self.folder, self.derived) for path in (root / folder).glob("*/*"))
        last = max((int(found[1]) for name in names if (found := re.search(r"_run-(\d+)", name))), default=0)
        return [f"{last + number:02d}" for number in range(1, count + 1)]

    def check_sessions(self, root: Path) -> None:
        """Refuse to give a subject both sessions and data outside any, which BIDS forbids."""
        folders = [path.name for path in (root / f"sub-{self.subject}").glob("*") if path.is_dir()]
        if any(name.startswith("ses-") != bool(self.session) for name in folders if not name.startswith(".")):
            has, remedy = ("no sessions", "Leave out") if self.session else ("sessions", "Pass")
            raise InputError(f"sub-{self.subject} has {has} in {root}. {remedy} --session.")


def write_record(path: Path, fields: dict[str, Any]) -> None:
    """Write a JSON file of ulfd's own. The end of its name gives its format, such as "ulfd-sitting"."""
    document = {"format": f"ulfd-{path.stem.rpartition('_')[2]}", "version": _VERSION} | fields
    write_text(path, json.dumps(document, indent=2) + "\n")


def read_record(path: Path, *needed: str) -> dict[str, Any]:
    """Read what `write_record` wrote, which must have the `needed` fields."""
    try:
        document = json.loads(path.read_bytes())
    except ValueError:
        document = None
    if not (isinstance(document, dict) and document.get("version") == _VERSION and set(needed) <= set(document)):
        raise InputError(f"{path} is damaged, or is a later ulfd's. Restore it, or export to another data set.")
    return document


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file, or of the files in a folder, by which a later export knows it under any name."""
    digest = hashlib.sha256()
    for each in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with each.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()
