"""The first thing that an operator sees, on the page and in a terminal: whether a subject can be scanned now."""

from typing import Literal, NamedTuple

from ulfd.remote.messages import Json, is_checking, running_scan

Level = Literal["ready", "busy", "caution", "stopped"]

# For each kind of scan, the headline while its shots are taken and while they are processed.
_WORK = {
    "calibration": ("Calibrating", "Fitting the calibration"),
    "subject": ("Scanning", "Making the image"),
    "locate": ("Locating the head", "Fitting the head's pose"),
}
_FAULTS = {"hardware": "no hardware", "drift": "the calibration has drifted", "uncalibrated": "no calibration"}
_DOOR = "Keep the door shut."


class Readiness(NamedTuple):
    """What the banner shows above the conditions: a `level` that sets its colour, a `headline`, and some `advice`."""

    level: Level
    headline: str
    advice: str = ""


def readiness(status: Json) -> Readiness:
    """Judge from the daemon's status what it is doing. It is "ready" only if it is idle and no condition stands."""
    scan, conditions = running_scan(status), status["conditions"]
    if status["state"] == "connecting":
        return Readiness("stopped", "Not ready: no hardware", f"{scan['id']} waits for it." if scan else "")
    if pause := status.get("pause"):
        return _of_pause(pause)
    if is_checking(status):
        return Readiness("busy", "Checking", f"The noise and the Larmor frequency are being measured. {_DOOR}")
    if scan:
        return _of_scan(scan, is_computing=status["state"] == "processing")
    if status["state"] == "processing":
        return Readiness("caution", "Mending the store", "A damaged file is being rebuilt. A new scan goes first.")
    if status["state"] != "idle":
        return Readiness("busy", "Starting")
    if not conditions:
        return Readiness("ready", "Ready")
    if conditions[0]["severity"] == "fault":
        return Readiness("stopped", f"Not ready: {_FAULTS.get(conditions[0]['id'], 'see the fault')}")
    return Readiness("caution", "Ready, but see the warning" + "s" * (len(conditions) > 1))


def _of_scan(scan: Json, is_computing: bool) -> Readiness:
    """Nothing is said to be stored before it is."""
    acquiring, processing = _WORK.get(scan["kind"], _WORK["subject"])
    if scan["state"] == "acquiring" and is_computing:
        return Readiness("busy", "Inspecting the shots", f"Some may have to be repeated. {_DOOR}")
    if scan["state"] == "acquiring":
        return Readiness("busy", acquiring, _DOOR)
    if scan["state"] == "acquired":
        return Readiness("busy", "Storing the shots", "No more are being fired.")
    if scan["state"] == "archived":
        return Readiness("busy", processing, "The shots are stored.")
    return Readiness("busy", "Finishing")


def _of_pause(pause: Json) -> Readiness:
    if pause["state"] == "paused":
        advice = "No shots are being fired. Resume once the subject lies as before, and the door is shut."
        return Readiness("caution", "Paused", pause["problem"] or advice)
    if pause["state"] == "pausing":
        return Readiness("busy", "Pausing", f"The last shots are being fired. {_DOOR}")
    return Readiness("busy", "Resuming", f"A shot is finding the head again. {_DOOR}")
