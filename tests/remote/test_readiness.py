import pytest

from ulfd.compat.former_status import with_conditions
from ulfd.remote.readiness import readiness

SCAN = {"id": "scan-000002", "kind": "subject", "finished": False, "state": "acquiring"}
WARNING, FAULT = {"id": "channels", "severity": "warning"}, {"id": "drift", "severity": "fault"}
READY = {"state": "idle", "scan": None, "conditions": []}


@pytest.mark.parametrize(
    ("changes", "level", "words"),
    [
        ({}, "ready", "Ready"),
        ({"conditions": [WARNING]}, "caution", "see the warning"),
        ({"conditions": [FAULT, WARNING]}, "stopped", "has drifted"),
        ({"state": "connecting", "scan": SCAN}, "stopped", "scan-000002 waits"),
        ({"state": "acquiring", "scan": SCAN}, "busy", "Scanning"),
        ({"state": "acquiring", "scan": SCAN, "pause": {"state": "pausing"}}, "busy", "Keep the door shut"),
        ({"state": "acquiring", "scan": SCAN, "pause": {"state": "paused", "problem": None}}, "caution", "No shots"),
        ({"state": "processing", "scan": SCAN}, "busy", "Keep the door shut"),
        ({"state": "processing", "scan": SCAN | {"state": "acquired"}}, "busy", "Storing"),
        ({"state": "processing", "scan": SCAN | {"state": "archived"}}, "busy", "are stored"),
        ({"state": "processing"}, "caution", "Mending the store"),
        ({"state": "acquiring", "check": {"state": "running"}}, "busy", "Checking"),
    ],
)
def test_only_a_sound_scanner_is_called_ready(changes, level, words):
    found = readiness(READY | changes)
    assert found.level == level and words in found.headline + found.advice
    assert ("are stored" in found.advice) == (words == "are stored")


def test_an_earlier_daemons_alarm_is_not_called_ready():
    status = {"state": "idle", "scan": None, "hardware": {"problem": None}, "calibration": {"stale": None}}
    assert readiness(with_conditions(status | {"alarm": None})).level == "ready"
    alarm = {"kind": "drift", "message": "It has drifted.", "time": 1}
    assert readiness(with_conditions(status | {"alarm": alarm})).level == "caution"
