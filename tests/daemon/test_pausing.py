"""A subject's break in the middle of a scan, on real processes."""

import numpy as np
import pytest

import ulfd
from conftest import command
from locating import error_mm
from rig import PATIENCE, SMALL_SCANNER, Rig, until
from ulfd_sim.testing import Simulator

pytestmark = pytest.mark.slow

BRAIN = np.array([0, 0.015, 0.01]) + 0.065 * np.vstack([np.eye(3), -np.eye(3)])
PROTOCOL = {"matrix": [24, 24, 24], "voxel_size": [0.008] * 3, "acceleration": [2, 2]}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("break")
    config = {"protocols": {"head": PROTOCOL}, "acquisition": {"resume_within": 0}}
    config["hardware"] = {"shot_timeout": PATIENCE, "silence_timeout": PATIENCE}
    with (
        Simulator(folder, SMALL_SCANNER | {"snr": 25, "readout": {"samples": "demodulated"}}) as simulator,
        Rig(folder, simulator, **config) as rig,
    ):
        yield rig.idle()


def test_only_a_subjects_scan_can_be_paused(rig):
    assert "nothing to pause" in command("pause", "--endpoint", rig.endpoint, status=2).stderr
    assert "nothing to resume" in command("resume", "--endpoint", rig.endpoint, status=2).stderr
    rig.simulator.set(pace="real-time", shot_time=0.2)
    scan_id = rig.client.start_calibration()
    with pytest.raises(ulfd.RequestRefused, match="must not move"):
        rig.client.pause()
    rig.simulator.set(pace="flat-out")
    assert rig.client.wait(scan_id, PATIENCE)["outcome"] == "accepted"


def test_a_break_outlasts_a_restart_and_the_head_is_found_again(rig):
    simulator = rig.simulator
    simulator.set(phantom={"shape": "adult", "falloff": 0.14}, pace="real-time", shot_time=0.1)
    scan_id = rig.client.start_scan(protocol="head")
    until(lambda: rig.lines_so_far() > 50, 3 * PATIENCE)
    assert "no shots are being fired" in command("pause", "--endpoint", rig.endpoint).stdout
    fired = simulator.status()["fired"]
    rig.daemon.kill()
    rig.daemon.start()
    until(lambda: (rig.status()["pause"] or {}).get("state") == "paused" and not rig.status()["hardware"]["problem"])
    assert simulator.status()["fired"] == fired

    simulator.set(phantom={"shape": "none"}, pace="flat-out")
    assert "out of the helmet" in command("resume", "--endpoint", rig.endpoint, status=3).stderr
    simulator.set(phantom={"shape": "adult"}, motion={"shift": [0, 0, -0.022]})
    with pytest.raises(ulfd.HeadNotFound, match=r"about 2\d mm from where it began"):
        rig.client.resume(PATIENCE)
    assert simulator.status()["fired"]["line"] == fired["line"]

    simulator.set(motion={"shift": [0.003, -0.002, -0.006], "turn_deg": [3, 0, -2]})
    assert rig.client.resume(PATIENCE) == scan_id
    ended, image = rig.client.wait(scan_id, 3 * PATIENCE), rig.client.image()
    assert ended["state"] == "done" and not image.warnings and not ended["counts"].get("moved")
    assert error_mm(image.track.transforms[-1], simulator.head_pose(), BRAIN) < 0.7
    assert not rig.status()["conditions"] and rig.status()["pause"] is None


def test_a_paused_scan_can_be_aborted(rig):
    rig.simulator.set(pace="real-time", shot_time=0.2)
    scan_id = rig.client.start_scan(protocol="head")
    rig.client.pause(PATIENCE)
    rig.client.abort()
    assert rig.client.wait(scan_id, PATIENCE)["state"] == "aborted" and rig.status()["pause"] is None
