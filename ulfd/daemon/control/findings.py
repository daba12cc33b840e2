"""What the results of quick checks, calibrations and images say of the scanner, as events for its conditions."""

from ulfd.calibration.room_report import RoomReport
from ulfd.daemon import conditions
from ulfd.daemon.acquisition.quick_check import Checked
from ulfd.daemon.conditions import Event
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.daemon.worker.messages import ImageSummary
from ulfd.remote.messages import Json


def of_check(identity: str, checked: Checked) -> list[Event]:
    """The findings of a quick check that has got all of its shots."""
    has_signal = checked.larmor_hz is not None
    no_signal = "The quick check found no signal, so the helmet seems to be empty."
    # Only a signal can drive a converter to its limits.
    test: conditions.ChannelTest = "quick check" if has_signal else "noise shots"
    return [
        conditions.ShotsTaken(identity, is_scan=False),
        conditions.SignalSought(identity, None if has_signal else no_signal),
        *[conditions.FrequencyMeasured(identity, checked.frequency_advice)] * has_signal,
        conditions.ChannelsTested(identity, test, checked.noise[0]["channel_faults"]),
        *_of_room(identity, checked.room.document() if checked.room else None),
    ]


def of_calibration(document: Json, is_current: bool) -> list[Event]:
    """The findings in a calibration's document. One that `is_current` has been put in force, if it was accepted."""
    identity, is_accepted = document["id"], document["accepted"]
    return [
        conditions.ChannelsTested(identity, "fit", document["channel_faults"], clears=is_accepted),
        *_of_room(identity, document.get("room")),
        *[conditions.Calibrated(identity, tuple(document["reasons"]))] * (is_current or not is_accepted),
    ]


def of_image(record: ScanRecord, image: ImageSummary, in_force: str | None) -> list[Event]:
    """The findings of a subject's new scan, while the calibration `in_force` has this id."""
    assert record.pins
    events, check, used = _of_room(record.id, image.room), image.verification, record.pins.calibration
    if image.warnings:
        cause = f"The image of {record.id} is marked as suspect. {' '.join(image.warnings)}"
        events.append(conditions.Trouble("suspect", cause, record.id))
    if not check:
        return events
    # A check that came as far as a drift has fitted every channel.
    events.append(conditions.ChannelsTested(record.id, "fit", check["channel_faults"], check["drift_m"] is not None))
    # Where the scan itself is in doubt, so is its word on the calibration.
    if image.warnings or check["outcome"] not in ("holds", "drifted"):
        return events
    drift = (
        None if check["outcome"] == "holds" else f"{record.id} shows that {used} no longer holds. {check['message']}"
    )
    if used == in_force:
        events.append(conditions.Verified(record.id, drift))
    elif drift:
        events.append(conditions.Trouble("suspect", drift, record.id))
    return events


def _of_room(source: str, document: Json | None) -> list[Event]:
    if not document:
        return []
    room = RoomReport.from_document(document)
    return [conditions.RoomSurveyed(source, room.complaint if room.is_ruinous else None)]
