import pytest

from ulfd.remote.readiness import readiness

SCAN = {"id": "scan-000002", "kind": "subject", "finished": False, "created": 100}
CHECK = {"state": "done", "time": 50, "problems": ["No Larmor signal shows."]}
READY = {"state": "idle", "hardware": {"problem": None}, "scan": None, "calibration": {"stale": None}, "alarm": None}


@pytest.mark.parametrize(
    ("changes", "level", "words"),
    [
        ({}, "ready", "Ready"),
        ({"calibration": None}, "stopped", "press Calibrate"),
        ({"calibration": {"stale": "it is old"}}, "caution", "it is old"),
        ({"alarm": {"kind": "drift"}}, "caution", "alarm"),
        ({"state": "connecting", "hardware": {"problem": "the readout is silent"}, "scan": SCAN}, "stopped", "readout"),
        ({"state": "acquiring", "scan": SCAN}, "busy", "Scanning"),
        ({"state": "processing", "scan": SCAN}, "busy", "Making the image"),
        ({"state": "processing"}, "caution", "Mending the store"),
        ({"state": "acquiring", "check": {"state": "running"}}, "busy", "Checking"),
        ({"check": CHECK}, "caution", "No Larmor signal"),
        ({"check": CHECK, "scan": SCAN | {"finished": True}}, "ready", "Ready"),
    ],
)
def test_only_a_sound_scanner_is_called_ready(changes, level, words):
    found = readiness(READY | changes)
    assert found.level == level and words in found.headline + found.advice
