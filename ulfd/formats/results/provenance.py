"""What an image's file says of where the image came from, and of how far to trust it. See docs/formats.md."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ulfd.reconstruction.coverage import Coverage
from ulfd.signal.sequence import StatedSequence

if TYPE_CHECKING:
    from ulfd.model.poses import Track
    from ulfd.reconstruction.images import Images

FORMAT, VERSION = "ulfd-nifti", 1
# The image of the magnetisation itself, and the maps that go with it.
Kind = Literal["magnitude", "noise", "t2", "t1", "t1_error"]
# The outcomes of a check, with the gravest last. Inconsistent data are suspect anyway, so a drift must not be lost.
_OUTCOMES = (None, "holds", "cannot tell", "inconsistent", "drifted")


@dataclass(frozen=True)
class Provenance:
    """The origin of an image or a map. What is not known, as in a file of an earlier release, is None or empty.

    calibration_id:     the calibration that placed it, or None if it is uncalibrated
    calibration_stale:  whether that calibration should have been repeated before this scan
    landmarks:          the positions of a few sensors in metres, which identify the helmet
    calibration_error:  the calibration's 95 % bound on its largest error, in metres
    ends:               the transforms (2, 4, 4) from the head as shown to where it lay at the first and the last line
    period:             the Unix times of the scan's start and end
    kind:               what the voxels hold
    scan:               the daemon's id of the scan, or else the name of its file
    label, protocol:    as they were given to the daemon
    subject, session:   whose scan it is, and of which sitting, as they were given to the daemon
    coverage:           how many of its lines the scan has, and the detail that they resolve
    window:             the window that was laid over k-space, "hann" or "none"
    verification:       the scan's check of the calibration, as in the image message; None if it was not checked
    moved:              the head's largest movement, in metres
    suspect:            the reasons why the data themselves are in doubt
    notes:              what was assumed or left out, which is no reason for doubt
    map_name:           for a magnitude that was saved beside another image, its name there, such as "prep2"
    preparations:       those that the scan states, in the order of their numbers
    preparation:        the number of the one that an image shows, if the scan has several
    t1_field:           the field in which the scan's T1 map holds, in tesla
    parameters:         the lab's own parameters
    denoised:           whether noise was taken out of it, so that it is no longer linear in the data
    reprocesses:        the daemon's scan that first had these shots, if this is a later image of them
    averaged:           for the mean of several scans, each one's `scan` and its `transform` from the head as shown
    """

    calibration_id: str | None
    calibration_stale: bool
    landmarks: list[list[float]]
    calibration_error: float | None = None
    ends: np.ndarray | None = None
    period: tuple[float, float] | None = None
    kind: Kind = "magnitude"
    scan: str | None = None
    label: str = ""
    protocol: str | None = None
    coverage: Coverage | None = None
    window: str | None = None
    verification: dict[str, Any] | None = None
    moved: float | None = None
    suspect: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    subject: str = ""
    session: str = ""
    map_name: str | None = None
    preparations: tuple[dict[str, float], ...] = ()
    preparation: int | None = None
    t1_field: float | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    denoised: bool = False
    averaged: tuple[dict[str, Any], ...] = ()
    reprocesses: str | None = None

    @property
    def outcome(self) -> str | None:
        """The outcome of the check: "holds", "drifted", "cannot tell" or "inconsistent". It is None without one."""
        return (self.verification or {}).get("outcome")

    @property
    def doubts(self) -> tuple[str, ...]:
        """The reasons why the image may be out of place or wrong. An image that has any is *marked*."""
        if self.outcome == "drifted":
            found = (self.verification or {}).get("message", "")
            return (*self.suspect, f"Calibration {self.calibration_id} has drifted. {found}".strip())
        # For the sake of older clients, the daemon calls the calibration of every suspect image stale.
        if self.calibration_id and self.calibration_stale and self.outcome != "holds" and not self.suspect:
            return (f"Calibration {self.calibration_id} had drifted or was stale, and this scan did not confirm it.",)
        return self.suspect

    @property
    def doubtful(self) -> bool:
        """Whether there are any `doubts`."""
        return bool(self.doubts)

    @property
    def shortfall(self) -> str | None:
        """A warning if the scan lacks some of its lines. Its image is then in the right place, but blurred."""
        if not self.coverage or self.coverage.is_complete:
            return None
        lines, planned, resolution = self.coverage.lines, self.coverage.planned, self.coverage.resolution
        detail = (
            f" Its image resolves {' × '.join(f'{side * 1e3:.1f}' for side in resolution)} mm." if resolution else ""
        )
        return f"The scan is incomplete, as if it had been aborted: it has {lines} of {planned} lines.{detail}"

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that a user of the image must be told: the `doubts`, and then any `shortfall`."""
        return (*self.doubts, *filter(None, [self.shortfall]))

    def with_contrast(self, sequence: StatedSequence, images: "Images | None") -> "Provenance":
        """The provenance with what a scan's `sequence` states of its preparations, and what their `images` show."""
        stated = tuple(each.document() for each in sequence.preparations)
        own = replace(self, preparations=stated, parameters=sequence.parameters)
        if not images or len(images.prepared) < 2:
            return own
        return replace(own, preparation=images.main, t1_field=images.t1_field)

    def contrast_fields(self) -> dict[str, Any]:
        """The fields in which both the provenance's document and the image message state the image's contrast."""
        return {
            "preparations": list(self.preparations),
            "preparation": self.preparation,
            "t1_field_t": self.t1_field,
            "parameters": self.parameters,
            "denoised": self.denoised,
        }

    def document(self) -> dict[str, Any]:
        """The provenance as JSON."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "kind": self.kind,
            "map": self.map_name,
            "doubtful": self.doubtful,
            "warnings": list(self.warnings),
            "suspect": list(self.suspect),
            "notes": list(self.notes),
            "scan": self.scan,
            "label": self.label,
            "protocol": self.protocol,
            "subject": self.subject,
            "session": self.session,
            "period": self.period and list(self.period),
            **coverage_fields(self.coverage),
            "window": self.window,
            **self.contrast_fields(),
            "averaged": list(self.averaged),
            "reprocesses": self.reprocesses,
            "calibration_id": self.calibration_id,
            "calibration_stale": self.calibration_stale,
            "calibration_error_m": self.calibration_error,
            "verification": self.verification,
            "moved_m": self.moved,
            "end_poses": None if self.ends is None else self.ends.tolist(),
            "landmarks_m": self.landmarks,
        }


def of_mean(origins: Sequence[Provenance], shown: int, transforms: Sequence[np.ndarray], track: "Track") -> Provenance:
    """The provenance of the mean of several scans, whose `origins` are in the order of time.

    It is that of the scan whose pose is `shown`, with every doubt of the others and the gravest of their checks.
    `transforms` take the head as shown to the head of each scan, and the `track` runs through them all.
    """
    periods = [each.period for each in origins if each.period]
    coverages = [each.coverage for each in origins if each.coverage]
    gravest = max(origins, key=lambda each: _OUTCOMES.index(each.outcome))
    return replace(
        origins[shown],
        ends=track.ends,
        moved=track.largest,
        period=(periods[0][0], periods[-1][1]) if len(periods) == len(origins) else None,
        coverage=min(coverages, key=lambda each: each.lines / each.planned, default=None),
        verification=gravest.verification,
        suspect=tuple(f"{each.scan}: {reason}" for each in origins for reason in each.suspect),
        notes=tuple(dict.fromkeys(note for each in origins for note in each.notes)),
        averaged=tuple(
            {"scan": each.scan, "transform": matrix.tolist()} for each, matrix in zip(origins, transforms, strict=True)
        ),
    )


def coverage_fields(coverage: Coverage | None) -> dict[str, Any]:
    """The fields in which both the provenance's document and the image message state a scan's coverage."""
    return {
        "complete": coverage and coverage.is_complete,
        "lines": coverage and coverage.lines,
        "planned_lines": coverage and coverage.planned,
        "resolution_m": list(coverage.resolution) if coverage and coverage.resolution else None,
    }


_Length = Annotated[float, Field(gt=0)]
_Row = tuple[float, float, float, float]
_Transform = tuple[_Row, _Row, _Row, _Row]


class _Document(BaseModel):
    """The fields that are read. Each release has added some, so all may be missing."""

    model_config = ConfigDict(allow_inf_nan=False)

    kind: Kind = "magnitude"
    warnings: tuple[str, ...] = ()
    suspect: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    scan: str | None = None
    label: str = ""
    protocol: str | None = None
    subject: str = ""
    session: str = ""
    period: tuple[float, float] | None = None
    lines: int | None = None
    planned_lines: int | None = None
    resolution_m: tuple[_Length, _Length, _Length] | None = None
    window: str | None = None
    map: str | None = None
    denoised: bool = False
    preparations: tuple[dict[str, float], ...] = ()
    preparation: int | None = None
    t1_field_t: float | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    averaged: tuple[dict[str, Any], ...] = ()
    reprocesses: str | None = None
    calibration_id: str | None = None
    calibration_stale: bool = False
    calibration_error_m: float | None = None
    verification: dict[str, Any] | None = None
    moved_m: float | None = None
    end_poses: tuple[_Transform, _Transform] | None = None
    landmarks_m: list[tuple[float, float, float]] = Field(default_factory=list)


def parse_provenance(document: dict[str, Any]) -> Provenance:
    """The provenance in a JSON document, which may lack any field. It raises `ValueError` if one is malformed.

    Without the field `suspect`, as in an image message, all the `warnings` are about suspect data.
    """
    read = _Document.model_validate(document)
    return Provenance(
        read.calibration_id,
        read.calibration_stale,
        [list(point) for point in read.landmarks_m],
        read.calibration_error_m,
        None if read.end_poses is None else np.array(read.end_poses),
        read.period,
        kind=read.kind,
        scan=read.scan,
        label=read.label,
        protocol=read.protocol,
        coverage=Coverage(read.lines, read.planned_lines, read.resolution_m)
        if read.lines and read.planned_lines
        else None,
        window=read.window,
        verification=read.verification,
        moved=read.moved_m,
        suspect=read.warnings if read.suspect is None else read.suspect,
        notes=read.notes,
        subject=read.subject,
        session=read.session,
        map_name=read.map,
        preparations=read.preparations,
        preparation=read.preparation,
        t1_field=read.t1_field_t,
        parameters=read.parameters,
        denoised=read.denoised,
        averaged=read.averaged,
        reprocesses=read.reprocesses,
    )
