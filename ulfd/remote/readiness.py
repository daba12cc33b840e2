"""The first thing that an operator sees: whether the scanner is ready, and what to do if not."""

from typing import Literal, NamedTuple

from ulfd.remote.messages import Json, is_checking, running_scan

Level = Literal["ready", "busy", "caution", "stopped"]

_REMEDIES = {
    "rejected": "Mend the cause and calibrate again. A rejected calibration replaces nothing.",
    "drift": "Calibrate again before the next subject, and do not rely on that image's coordinates.",
    "inconsistent": "Check the trigger and that the subject keeps still. Then scan again.",
    "frequency": "Run a quick check, and bring B0 or the configuration into line.",
    "incomplete": "Check the hardware, and scan again. The shots so far are kept.",
    "failed": "Read the daemon's log. What was acquired is kept.",
    "damaged": "Check the disk that holds the store, and your backup of it.",
    "worker": "If it happens again, check the computer's memory.",
}
# For each kind of scan, the headline while its shots are taken and while they are processed.
_WORK = {
    "calibration": ("Calibrating", "Fitting the calibration"),
    "subject": ("Scanning", "Making the image"),
    "locate": ("Locating the head", "Fitting the head's pose"),
}


class Readiness(NamedTuple):
    """What the page's banner shows: a `level` that sets its colour, a `headline`, and `advice` on what to do."""

    level: Level
    headline: str
    advice: str


def remedy(alarm: Json) -> str:
    """What the operator should do about this kind of alarm."""
    return _REMEDIES.get(alarm["kind"], _REMEDIES["failed"])


def readiness(status: Json) -> Readiness:
    """Judge from the daemon's status whether a subject can be scanned now. The most pressing matter is shown."""
    calibration, scan, check = status["calibration"], running_scan(status), status.get("check") or {}
    if status["state"] == "connecting":
        problem = status["hardware"]["problem"] or "connecting"
        waiting = f" {scan['id']} waits for it." if scan else ""
        advice = f"{problem[0].upper()}{problem[1:].rstrip('.')}.{waiting}"
        return Readiness("stopped", "Not ready: no hardware", advice)
    if is_checking(status):
        return Readiness("busy", "Checking", "Measuring the noise and the Larmor frequency.")
    if scan:
        acquiring, processing = _WORK.get(scan["kind"], _WORK["subject"])
        if status["state"] == "processing":
            return Readiness("busy", processing, "The shots are stored.")
        return Readiness("busy", acquiring, "Keep the door shut.")
    if status["state"] == "processing":
        return Readiness("caution", "Mending the store", "A damaged file is being rebuilt. A new scan goes first.")
    if status["state"] != "idle":
        return Readiness("busy", "Starting", "")
    if not calibration:
        return Readiness("stopped", "Not ready: no calibration", "Put the phantom in the helmet, and press Calibrate.")
    if calibration["stale"]:
        return Readiness("caution", "Calibrate again", f"The calibration is stale: {calibration['stale']}.")
    if status["alarm"]:
        return Readiness("caution", "Ready, but see the alarm", "It stays until a calibration is accepted.")
    # A later scan has measured the same things again.
    if check.get("problems") and not (status["scan"] and status["scan"]["created"] > check["time"]):
        return Readiness("caution", "Ready, but see the quick check", check["problems"][0])
    return Readiness("ready", "Ready", "")
