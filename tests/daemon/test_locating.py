"""A sitting on the daemon: a scan of a subject, and then their head found again. The tests run in order."""

import json

import numpy as np
import pytest

import ulfd
from conftest import command
from locating import error_mm
from rig import PATIENCE, SMALL_SCANNER, Rig
from ulfd.formats.results.pose_file import load_pose
from ulfd_sim.testing import Simulator

pytestmark = pytest.mark.slow

BRAIN = np.array([0, 0.015, 0.01]) + 0.065 * np.vstack([np.eye(3), -np.eye(3)])
PROTOCOL = {"matrix": [24, 24, 24], "voxel_size": [0.008] * 3, "acceleration": [2, 2]}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder, config = (
        tmp_path_factory.mktemp("sitting"),
        {"protocols": {"head": PROTOCOL}, "acquisition": {"preview_every": 0}},
    )
    config["hardware"] = {"shot_timeout": PATIENCE, "silence_timeout": PATIENCE}
    with (
        Simulator(folder, SMALL_SCANNER | {"snr": 25, "readout": {"samples": "demodulated"}}) as simulator,
        Rig(folder, simulator, **config) as rig,
    ):
        rig.idle().client.calibrate(timeout=PATIENCE)
        simulator.set(phantom={"shape": "adult", "falloff": 0.14})
        rig.image = rig.client.scan(timeout=3 * PATIENCE, protocol="head", subject="01", session="a")
        yield rig


def test_the_head_is_found_stored_and_published(rig):
    rig.simulator.set(motion={"shift": [0.004, -0.003, -0.006], "turn_deg": [3, 0, -4]})
    with ulfd.Client(rig.endpoint) as listener:
        events = listener.events(PATIENCE)
        next(events)
        pose = rig.client.locate(timeout=PATIENCE, subject="01")
        published = next(event for event in events if event["topic"] == "located")
    assert error_mm(pose.transform, rig.simulator.head_pose(), BRAIN) < pose.predicted_error * 1e3 < 1
    assert published["transform"] == pose.transform.tolist() and pose.shots in (12, 26, 48)
    assert (pose.head, pose.subject, pose.session) == (rig.image.scan_id, "01", "a")
    assert pose.head_period == tuple(rig.image.provenance["period"]) and pose.period[0] > pose.head_period[1]
    assert rig.status()["alarm"] is None and rig.image.provenance["subject"] == "01"


def test_after_a_restart_the_command_finds_it_again_and_the_image_comes_with_its_poses(rig, tmp_path):
    rig.restart()
    rig.idle().simulator.set(motion={"shift": [0, 0, -0.002], "turn_deg": [0, 0, 0]})
    shown = json.loads(command("locate", "--json", "--endpoint", rig.endpoint).stdout)
    assert error_mm(np.array(shown["transform"]), rig.simulator.head_pose(), BRAIN) < shown["predicted_error_m"] * 1e3
    command("image", "--out", tmp_path / "head.nii.gz", "--endpoint", rig.endpoint)
    saved = [load_pose(path).document() for path in sorted((tmp_path / "head_poses").iterdir())]
    assert saved == [pose.document() for pose in rig.client.poses(rig.image.scan_id)] and len(saved) == 2


def test_the_history_is_filtered_by_subject_and_session(rig):
    assert [scan["kind"] for scan in rig.client.history(subject="01")["scans"]] == ["subject", "locate", "locate"]
    assert rig.client.history(subject="01", session="b")["scans"] == []
    assert command("history", "--session", "a", "--endpoint", rig.endpoint).stdout.count("locate ") == 2


def test_an_empty_helmet_is_refused_after_the_first_shots(rig):
    rig.simulator.set(phantom={"shape": "none"}, motion={"shift": [0, 0, 0]})
    with pytest.raises(ulfd.HeadNotFound, match="empty") as refusal:
        rig.client.locate(timeout=PATIENCE)
    assert refusal.value.suspect == "empty" and rig.status()["scan"]["counts"]["line"] == 10
