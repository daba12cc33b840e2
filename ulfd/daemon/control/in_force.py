"""Changing the calibration in force on a client's word, and marking it on a scan's."""

import logging
from dataclasses import replace

from ulfd.daemon import conditions
from ulfd.daemon.control import findings
from ulfd.daemon.control.board import Board
from ulfd.daemon.store.folder import InForce, Store
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.daemon.worker.messages import ImageSummary
from ulfd.errors import RequestRefused
from ulfd.remote.messages import Json

log = logging.getLogger("ulfd")


def follow_verification(store: Store, board: Board, record: ScanRecord, image: ImageSummary) -> None:
    """Take in what a subject's new scan has shown. A drift makes the calibration stale, until a scan disproves it."""
    in_force = store.in_force
    events = findings.of_image(record, image, in_force.id if in_force else None)
    verified = next((event for event in events if isinstance(event, conditions.Verified)), None)
    if not (in_force and verified and image.verification and store.is_latest(record)):
        board.learn_from(record, *events)
    # In this order, the calibration is never stale for a drift of which no condition tells.
    elif verified.drift:
        board.learn_from(record, *events)
        stale = f"{record.id} shows a drift of {image.verification['drift_m'] * 1e3:.2f} mm"
        store.put_in_force(replace(in_force, stale=stale))
    else:
        if in_force.stale:
            store.put_in_force(replace(in_force, stale=None))
        board.learn_from(record, *events)


def roll_back(store: Store, board: Board, asked: str | None) -> Json:
    """Put the calibration that is `asked` for in force, or else the accepted one before the present one. Describe it.

    Choosing another calibration does not undo a drift of the scanner. So that one is stale too, until a scan shows that
    it holds.
    """
    identity = _usable(store, asked)
    # This finds any damage before the calibration is in force.
    store.calibration_document(identity)
    store.calibration_payload(identity)
    if "drift" not in board.conditions and (witness := _found_drifted(store, identity)):
        cause = f"{witness.id} showed that {identity} no longer held. {witness.message}"
        board.observe(conditions.Verified(witness.id, cause))
    drift = board.conditions.get("drift")
    stale = drift and f"{drift.source} showed a drift, and no scan has shown since that this calibration holds"
    store.put_in_force(InForce(id=identity, why="it was chosen by a rollback", stale=stale or None))
    log.info("%s is in force after a rollback", identity)
    board.announce_calibration()
    return board.calibration() or {}


def _found_drifted(store: Store, identity: str) -> ScanRecord | None:
    """The last scan that could judge this calibration, if it found a drift."""
    for scan in reversed(store.scans.values()):
        has_judged = scan.outcome in ("holds", "drifted") and not (scan.suspect or scan.reprocesses)
        if has_judged and scan.calibration_id == identity:
            return scan if scan.outcome == "drifted" else None
    return None


def _usable(store: Store, asked: str | None) -> str:
    in_force = store.in_force
    usable = [key for key, entry in store.calibrations.items() if entry["accepted"] and store.is_ours(entry["setup"])]
    earlier = [key for key in usable if in_force is None or key < in_force.id]
    identity = asked or (earlier[-1] if earlier else None)
    if identity is None:
        raise RequestRefused("not_found", "there is no earlier accepted calibration of this array and sequence.")
    if identity not in usable:
        choices = ", ".join(usable[-5:]) or "none"
        message = f"{identity!r} is not an accepted calibration of this array and sequence. Usable: {choices}."
        if (entry := store.calibrations.get(identity)) and entry["accepted"]:
            message += " To use it, restore the array, the exclusions and the sequence that it was made with."
        raise RequestRefused("not_found", message)
    if in_force and identity == in_force.id:
        raise RequestRefused("bad_request", f"{identity} is already in force. Name another calibration.")
    return identity
