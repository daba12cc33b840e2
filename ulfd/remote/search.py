"""Finding scans in the history by their subject, label and date."""

from collections.abc import Iterable
from dataclasses import dataclass

from ulfd.remote.messages import Json


@dataclass(frozen=True)
class Search:
    """What a scan must have to be found. A field that is empty or None asks for nothing.

    `subject` must be the whole code, and `label` may be any part of the label, in either case. The scan must have begun
    at or after the Unix time `since`, and before `until`.
    """

    subject: str = ""
    label: str = ""
    since: float | None = None
    until: float | None = None

    def among(self, scans: Iterable[Json]) -> list[Json]:
        """Those of the descriptions of `scans` that match."""
        subject, label = self.subject.strip(), self.label.strip().casefold()
        return [
            scan
            for scan in scans
            if (not subject or scan.get("subject") == subject)
            and (self.since is None or scan["created"] >= self.since)
            and (self.until is None or scan["created"] < self.until)
            and label in scan["label"].casefold()
        ]
