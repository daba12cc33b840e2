"""The status of a daemon of an earlier release, which has one alarm and no conditions."""

import time

from ulfd.remote.messages import Json


def with_conditions(status: Json) -> Json:
    """The status with a list of `conditions`. If it lacks one, that is made from what its other fields say."""
    if "conditions" in status:
        return status
    calibration, alarm, check = status["calibration"], status["alarm"] or {}, status.get("check") or {}
    found = (
        ("hardware", "fault", status["hardware"]["problem"], None),
        ("uncalibrated", "fault", not calibration and "No calibration is in force.", None),
        (alarm.get("kind"), "warning", alarm.get("message"), alarm.get("time")),
        ("stale", "warning", calibration and calibration["stale"], None),
        ("check", "warning", " ".join(check.get("problems", ())), check.get("time")),
    )
    unknown = {"remedy": "", "ends": "", "source": None, "acknowledged": None}
    conditions = [
        {"id": kind, "severity": severity, "cause": cause, "time": when or time.time(), **unknown}
        for kind, severity, cause, when in found
        if cause
    ]
    return status | {"conditions": conditions}
