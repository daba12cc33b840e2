import json

import pytest

import ulfd
from conftest import command
from rig import NO_FAULTS, PATIENCE, SMALL_SCANNER, until

pytestmark = pytest.mark.slow


def test_it_finds_the_frequency_and_sick_channels_and_stores_no_scan(simulator, start_rig):
    rig = start_rig(simulator).idle()
    assert "no problem found" in command("check", "--endpoint", rig.endpoint).stdout
    simulator.set(faults={"offset_hz": -120, "noisy": ["MEG 0611"]})
    result = json.loads(command("check", "--endpoint", rig.endpoint, "--json", status=3).stdout)
    assert result["offset_hz"] == pytest.approx(-120, abs=0.5) and "Set sequence.b0 to 47.1" in result["problems"][0]
    assert [(fault["channel"], fault["reason"]) for fault in result["channel_faults"]] == [("MEG 0611", "noisy")]
    simulator.set(faults=NO_FAULTS, phantom={"shape": "none"})
    empty = rig.client.check(PATIENCE)
    simulator.set(phantom={"shape": "sphere"})
    assert empty["larmor_hz"] is None and "No Larmor signal" in empty["problems"][0]
    assert rig.client.history()["scans"] == [] and "no signal" in rig.client.status()["conditions"][-1]["cause"]


def test_channels_that_clip_or_jump_are_named_without_a_repeated_shot(start_simulator, start_rig):
    simulator = start_simulator(**SMALL_SCANNER, faults={"saturated": ["MEG 0111"], "unstable": ["MEG 0611"]})
    result = start_rig(simulator, hardware={"shot_timeout": 30}).idle().client.check(PATIENCE)
    faults = {fault["channel"]: fault["reason"] for fault in result["channel_faults"]}
    assert faults == {"MEG 0111": "saturated", "MEG 0611": "unstable"}
    assert result["offset_hz"] == pytest.approx(0, abs=0.5)
    assert [simulator.status()["fired"][kind] for kind in ("noise", "navigator")] == [16, 4]


def test_a_frequency_outside_the_band_is_not_taken_for_its_alias(start_simulator, start_rig):
    simulator = start_simulator(**SMALL_SCANNER, faults={"offset_hz": 480})
    rig = start_rig(simulator, hardware={"shot_timeout": 30}).idle()
    result = rig.client.check(PATIENCE)
    assert result["offset_hz"] == pytest.approx(480, abs=0.5) and "Set sequence.b0 to 61.2" in result["problems"][0]
    assert "480 Hz above" in rig.client.scan(timeout=PATIENCE).warnings[0]
    assert rig.status()["scan"]["larmor_drift_hz"] == pytest.approx(480, abs=0.5)


def test_it_and_a_scan_exclude_each_other_and_it_can_be_aborted(simulator, start_rig):
    rig = start_rig(simulator).idle()
    simulator.set(pace="real-time", shot_time=5)
    with pytest.raises(ulfd.DaemonTimeout):
        rig.client.check(timeout=0)
    with pytest.raises(ulfd.RequestRefused, match="a quick check is under way"):
        rig.client.start_scan()
    rig.client.abort()
    until(lambda: rig.status()["check"]["state"] == "aborted")
    rig.idle().client.start_calibration()
    with pytest.raises(ulfd.RequestRefused, match="scan-000001 is under way"):
        rig.client.check()


def test_without_hardware_it_is_refused(start_rig):
    rig = start_rig()
    until(lambda: rig.status()["state"] == "connecting")
    with pytest.raises(ulfd.RequestRefused, match=r"not connected|Hardware"):
        rig.client.check()
