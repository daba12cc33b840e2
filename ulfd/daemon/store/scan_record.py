"""A scan's record, scan.json, which says what the scan is and how far it has got."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from ulfd.daemon.clock import Moment
from ulfd.daemon.config import SequenceSettings
from ulfd.formats.checksums import Checksum
from ulfd.formats.preparations import Preparations
from ulfd.model.polarisation import strongest_preparation
from ulfd.model.poses import ShownAt
from ulfd.signal.sequence import StatedSequence
from ulfd.signal.shot_plan import accelerated_plan, full_plan, locating_plan, short_plan

JOURNAL, RAW, ARCHIVE, IMAGE, PREVIEW = "journal.bin", "raw.bin", "scan.mrd", "image.h5", "preview.h5"
ScanKind = Literal["calibration", "subject", "locate"]
ScanState = Literal["acquiring", "acquired", "archived", "done", "aborted", "incomplete", "failed"]
UNFINISHED = ("acquiring", "acquired", "archived")


class Pins(BaseModel):
    """What a scan is processed with, however much later that is.

    array:       names the stored array, with its exclusions
    calibration: the one in force when the scan began, and whether it was `stale`
    larmor_hz:   the last measured frequency, in case this scan's navigators are too weak
    """

    array: str
    calibration: str | None = None
    stale: bool = False
    larmor_hz: float | None = None


class Frequency(BaseModel):
    """What a scan's navigators showed of the Larmor frequency.

    `measured_hz` is the last frequency that they showed, and `largest_offset` their greatest distance from the nominal
    one, in Hz. Both leave out the `eddy_offset` that the walls' field adds at the echo. The others are sentences:
    `advice` begins a condition, a `warning` marks the scan as suspect, and a `note` is only passed on.
    """

    measured_hz: float | None = None
    largest_offset: float | None = None
    eddy_offset: float | None = None
    advice: str | None = None
    warning: str | None = None
    note: str | None = None


def contradiction_warning(count: int) -> str:
    """The warning for a scan in which `count` lines disagree with their neighbours in k-space."""
    return (
        f"{count} shots do not agree with their neighbours in k-space. Check the trigger and the polarising coil, "
        "and that the object kept still."
    )


class ScanRecord(BaseModel):
    """Everything that is stored of a scan, apart from its shots and its result.

    version:    2 for what version 1 cannot hold: the kind "locate", preparations, parameters, and `reprocesses`
    subject:    whose scan it is, and `session` of which sitting, as the operator gave them
    head:       the id of the scan whose head this one locates, and `located` the document of the pose that it found
    request:    the `request_id` that started it
    setup:      names its array and sequence; see `setup_key`
    plan:       which lines it takes. "short" and "long" are a calibration's central lines, and "short" may stop early
    planned:    the number of lines in that plan, counting each average and each preparation
    readout:    the readout's description; None until the hardware has been reached
    ending:     how it will end once it is archived, if not as `done`
    inspected:  whether its shots have been checked against each other
    attempts:   how often its processing was begun, and `failures` how often that failed
    order:      its place among the scans that have ended; 0 before that, and for those that ulfd 0.1 ended
    shown_at:   whether the image shows the head as it lay at the first or at the last line
    paused:     whether it waits to be resumed, as long as it is acquiring
    suspect:    whether its image was published with warnings
    checksums:  those of its other files, by name
    damaged:    the names of those that are damaged or missing, and could not be rebuilt

    `preparations` and `parameters` are its protocol's. A record that `reprocesses` names the scan whose shots it makes
    a new image of, which is denoised if it says `denoise`.
    """

    format: Literal["ulfd-scan"] = "ulfd-scan"
    version: Literal[1, 2] = 1
    id: str
    kind: ScanKind
    label: str = ""
    request: str | None = None
    created: float
    state: ScanState = "acquiring"
    message: str = ""
    setup: str
    sequence: SequenceSettings
    plan: Literal["short", "long", "full", "accelerated", "locate"]
    planned: int
    noise_shots: int
    readout: dict[str, Any] | None = None
    counts: dict[str, int] = Field(default_factory=dict)
    larmor_drift_hz: float | None = None
    calibration_id: str | None = None
    outcome: str | None = None
    began: Moment | None = None
    pins: Pins | None = None
    warnings: tuple[str, ...] = ()
    frequency: Frequency | None = None
    ending: Literal["aborted", "incomplete"] | None = None
    inspected: bool = False
    attempts: int = 0
    failures: int = 0
    order: int = 0
    protocol: str | None = None
    acceleration: tuple[int, int] = (1, 1)
    navigator_every: int | None = None
    shown_at: ShownAt = "first"
    suspect: bool = False
    checksums: dict[str, Checksum] = Field(default_factory=dict)
    damaged: tuple[str, ...] = ()
    subject: str = ""
    session: str = ""
    head: str | None = None
    located: dict[str, Any] | None = None
    preparations: Preparations = ()
    parameters: dict[str, Any] = Field(default_factory=dict)
    reprocesses: str | None = None
    denoise: bool = False
    paused: bool = False

    @property
    def stated(self) -> StatedSequence:
        """What its file states of the sequence, with the preparations and the lab's own parameters."""
        preparations = tuple(each.stated for each in self.preparations)
        return replace(self.sequence.stated, preparations=preparations, parameters=self.parameters)

    @property
    def turns(self) -> int:
        """How many shots in a row take each line: one for each preparation. A shot's is its index modulo this."""
        return len(self.preparations) or 1

    @property
    def navigator_preparation(self) -> int:
        """The number of the preparation that all its navigators are taken with."""
        return strongest_preparation(self.stated.preparations)

    @property
    def has_image(self) -> bool:
        """Whether an image of it has been published."""
        return self.kind == "subject" and self.state == "done"

    def belongs_to(self, subject: str | None, session: str | None) -> bool:
        """Whether it is a scan of this `subject` and this `session`. None stands for any."""
        return subject in (None, self.subject) and session in (None, self.session)

    @property
    def start(self) -> Moment:
        """When the acquisition began. Records of ulfd 0.1 have that only by the wall clock."""
        return self.began or Moment(self.created)

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks that go with the scan's result without making it suspect."""
        return (self.frequency.note,) if self.frequency and self.frequency.note else ()

    def steps(self) -> np.ndarray:
        """The two phase-encoding steps of each planned line, in the order of acquisition, with shape (planned, 2)."""
        return np.repeat(self._steps_of_one_preparation(self.planned // self.turns), self.turns, axis=0)

    def _steps_of_one_preparation(self, count: int) -> np.ndarray:
        matrix, voxel_size = self.sequence.matrix, self.sequence.voxel_size
        if self.plan == "accelerated":
            return np.resize(accelerated_plan(matrix, voxel_size, self.acceleration), (count, 2))
        if self.plan == "locate":
            return locating_plan(matrix, voxel_size, count)
        if self.plan != "full":
            return short_plan(matrix, voxel_size, count)
        return full_plan(matrix, voxel_size, count // (matrix[1] * matrix[2]))

    def public(self) -> dict[str, Any]:
        """The fields of the record that clients are told."""
        shown = {"id", "kind", "label", "created", "state", "message", "counts", "larmor_drift_hz", "calibration_id"}
        shown |= {"outcome", "protocol", "suspect", "damaged", "subject", "session"}
        shown |= {key for key in ("reprocesses", "parameters") if getattr(self, key)}
        fields = self.model_dump(include=shown | ({"head", "located"} if self.kind == "locate" else set()))
        loss = f"Damaged or missing in the store: {', '.join(self.damaged)}." if self.damaged else ""
        return fields | {"message": f"{self.message} {loss}".strip()}

    @property
    def channels(self) -> list[str]:
        """The names of the readout's channels, in the order of the journal's rows."""
        return list(self.readout["channels"]) if self.readout else []


def images_after(images: list[ScanRecord], seen: ScanRecord | None, seen_id: str) -> list[ScanRecord]:
    """Select from the scans in `images` those that ended after the scan `seen`, whose id is `seen_id`.

    If that scan is unknown or has not ended, those with a higher id are selected instead.
    """
    if seen is None or seen.state in UNFINISHED:
        return [scan for scan in images if scan.id > seen_id]
    return [scan for scan in images if (scan.order, scan.id) > (seen.order, seen.id)]
