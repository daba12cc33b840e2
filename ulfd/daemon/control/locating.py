"""Locating a head on the daemon: which head, how many shots, and what is stored of the result."""

import logging
from typing import Any

from ulfd.daemon import lifecycle
from ulfd.daemon.acquisition.acquire import ScanAcquisition
from ulfd.daemon.config import Config, LocatingSettings
from ulfd.daemon.control.mending import Mender
from ulfd.daemon.control.progress import ProgressMeter
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import ARCHIVE, ScanRecord
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import RequestRefused, UlfdError
from ulfd.remote.requests import StartLocating

log = logging.getLogger("ulfd")

# The head's own scan has measured the sensors' noise. These only let the acquisition tell a blank or a spoiled shot.
_NOISE_SHOTS = 4
# With a navigator before and after each run of lines, the fits come after 12, 26 and 48 shots.
_FITS_AFTER = (10, 22, 42, 82)


def locating_fields(request: StartLocating, config: Config, store: Store) -> dict[str, Any]:
    """The fields of the record for the shots that `request` asks for. It is refused if there is no head to look for."""
    head = _named_head(request, store) if request.head else _latest_head(request.subject.strip(), store)
    if store.in_force and store.in_force.stale:
        stale = f"the calibration in force cannot be relied on: {store.in_force.stale}. Calibrate again first."
        raise RequestRefused("bad_request", stale)
    return {
        "version": 2,
        "kind": "locate",
        "label": request.label,
        "request": request.request_id,
        "head": head.id,
        "subject": head.subject or request.subject.strip(),
        "session": request.session.strip() or head.session,
        # The same timing and preparation give the tissues the same contrast as in the image.
        "sequence": head.sequence.model_copy(update={"echoes": 1, "echo_spacing": None}),
        "preparations": head.preparations[head.navigator_preparation :][:1],
        "parameters": head.parameters,
        "plan": "locate",
        "planned": config.locate.shot_budget,
        "noise_shots": _NOISE_SHOTS,
        "navigator_every": config.locate.shot_budget,
    }


def _named_head(request: StartLocating, store: Store) -> ScanRecord:
    head = store.scan(request.head)
    if obstacle := _obstacle(head, store):
        raise RequestRefused("bad_request", f"{head.id} cannot be used to locate a head: {obstacle}")
    if head.subject and request.subject.strip() not in ("", head.subject):
        message = f"{head.id} is a scan of subject {head.subject}, not of {request.subject}. Give only one of the two."
        raise RequestRefused("bad_request", message)
    return head


def _latest_head(subject: str, store: Store) -> ScanRecord:
    heads = [scan for scan in store.scans.values() if scan.has_image and scan.belongs_to(subject or None, None)]
    # A new image of an old scan does not make that one the latest.
    heads.sort(key=lambda scan: scan.reprocesses or scan.id)
    if not heads:
        whose = f"subject {subject!r} has" if subject else "there is"
        raise RequestRefused("not_found", f"{whose} no image yet. Scan the head first; `ulfd history` lists the scans.")
    # An earlier scan can stand in for a doubtful one only if it is known to be the same person's.
    theirs = [scan for scan in heads if scan.subject == heads[-1].subject] if heads[-1].subject else heads[-1:]
    if sound := [scan for scan in theirs if not _obstacle(scan, store)]:
        return sound[-1]
    raise RequestRefused(
        "bad_request", f"{heads[-1].id} cannot be used to locate a head: {_obstacle(heads[-1], store)}"
    )


def _obstacle(head: ScanRecord, store: Store) -> str | None:
    """Why this scan's image cannot serve, with the remedy; or None if it can."""
    if not head.has_image:
        return "it has no image. Give a subject's finished scan."
    if not (head.pins and head.pins.calibration):
        return "it was made without a calibration, or by ulfd 0.1. Scan the head again."
    if head.suspect or head.outcome in ("drifted", "inconsistent"):
        return "its image is marked as doubtful. Scan the head again."
    if not store.is_ours(head.setup):
        return "it was taken with another array or sequence. Scan the head again."
    if ARCHIVE in head.damaged:
        return f"its {ARCHIVE} is damaged or missing. Put that back from a backup, or scan the head again."
    return None


class Locator:
    """Takes the shots of a scan that locates a head, and has the worker fit them."""

    def __init__(self, settings: LocatingSettings, store: Store, worker: Worker, mender: Mender) -> None:
        self._settings, self._store, self._worker, self._mender = settings, store, worker, mender

    def _head(self, record: ScanRecord) -> ScanRecord:
        """The record of the head's own scan, once its shots and its calibration have been checked."""
        head = self._store.scans.get(record.head or "")
        if not (head and head.pins and head.pins.calibration and self._mender.is_as_written(head, ARCHIVE)):
            raise UlfdError(f"the {ARCHIVE} of {record.head} is damaged or gone. Put it back, or scan the head again.")
        self._mender.require_calibration(head.pins.calibration)
        return head

    def acquire(self, acquisition: ScanAcquisition, meter: ProgressMeter) -> bool:
        """Fire shots until the pose is within the tolerance, the head is refused, or the budget is spent.

        It returns True, since the fit has held the lines against the image, which is more than inspecting them does.
        """
        head, budget = self._head(acquisition.record), len(acquisition.steps)
        self._worker.run(tasks.RecallHead(head=head), acquisition.record)
        for total in (*(total for total in _FITS_AFTER if total < budget), budget):
            acquisition.fill(total)
            meter.publish()
            if total == budget or acquisition.record.warnings:
                break
            found = self._worker.run(tasks.Locate(head=head), acquisition.record)
            meter.predicted_error = found.pose["predicted_error_m"] if found.pose else None
            if found.suspect not in (None, "unclear") or (meter.predicted_error or 1) <= self._settings.tolerance:
                break
        return True

    def process(self, record: ScanRecord) -> lifecycle.Processed:
        """Fit the archived shots. The outcome is "located", "imprecise", or what the helmet seems to hold instead."""
        assert record.pins
        found = self._worker.run(tasks.Locate(head=self._head(record)), record)
        if found.pose is None:
            log.warning("%s did not find the head of %s. %s", record.id, record.head, found.message)
            return lifecycle.Processed(record.pins.calibration, found.suspect, found.message)
        outcome, message = "located", found.message
        if found.pose["predicted_error_m"] > self._settings.tolerance:
            outcome = "imprecise"
            message += (
                f" That is over the tolerance of {self._settings.tolerance * 1e3:g} mm. Have the subject keep still "
                "and locate again, or raise locate.shot_budget."
            )
        log.info("%s: %s", record.id, message)
        return lifecycle.Processed(found.pose["calibration_id"], outcome, message, located=found.pose)
