"""Crashes, restarts and bad disks lose nothing."""

import json
import resource

import numpy as np
import psutil
import pytest
import zmq

import ulfd
from conftest import command
from rig import PATIENCE, error_mm, until
from ulfd.formats.mrd.read import read_scan


def killed_midway(rig, start):
    rig.simulator.set(pace="real-time", shot_time=0.02)
    scan_id = start()
    until(lambda: rig.lines_so_far() > 30)
    worker = psutil.Process(rig.daemon.process.pid).children()[0]
    rig.daemon.kill()
    rig.simulator.set(pace="flat-out")
    until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    return scan_id, rig.journalled(scan_id)


@pytest.mark.slow
def test_a_scan_resumes_before_an_older_one_is_tried_again(start_rig, simulator):
    rig = start_rig(simulator).idle()
    (obstacle := rig.store / "scans/scan-000001/image.h5").mkdir(parents=True)
    assert rig.client.wait(older := rig.client.start_scan(), PATIENCE)["state"] == "failed"
    newer, _ = killed_midway(rig, rig.client.start_scan)
    obstacle.rmdir()
    rig.restart()
    assert [image.scan_id for image in rig.idle().client.images(0.2, after="")] == [newer, older]


def test_a_killed_scan_resumes_with_only_the_missing_shots(start_rig, simulator):
    rig = start_rig(simulator).idle()
    events, fired = rig.client.events(timeout=PATIENCE), simulator.status()["fired"].get("line", 0)
    scan_id, journalled = killed_midway(rig, rig.client.start_scan)
    rig.restart(calibration={"startup": "always"})
    assert rig.client.wait(scan_id, PATIENCE)["state"] == "done"

    # Only the shots that were in flight at the kill are fired twice.
    assert 256 <= simulator.status()["fired"]["line"] - fired <= 256 + 8
    scan = read_scan(rig.store / "scans" / scan_id / "scan.mrd")
    kspace = np.abs(scan.kspace() * scan.unit)
    for (kind, _), shot in journalled.items():
        if kind == "line":
            np.testing.assert_allclose(kspace[:, :, shot.step[0], shot.step[1]], np.abs(shot.line), rtol=1e-4)
    assert scan.is_complete
    assert any(event["topic"] == "restart" for event in events)
    # The subject is still in the helmet, so no start-up calibration follows.
    assert rig.idle().status()["scan"]["id"] == scan_id


@pytest.mark.parametrize(
    ("change", "why"),
    [({"sequence": {"b0": "51 uT"}}, "sequence changed"), ({"acquisition": {"resume_within": 0}}, "longer than")],
)
@pytest.mark.slow
def test_a_scan_that_cannot_resume_is_kept(start_rig, simulator, change, why):
    rig = start_rig(simulator).idle()
    scan_id, journalled = killed_midway(rig, rig.client.start_scan)
    rig.restart(**change)
    scan = rig.client.wait(scan_id, PATIENCE)
    assert scan["state"] == "incomplete" and why in scan["message"]
    assert len(read_scan(rig.store / "scans" / scan_id / "scan.mrd").steps) == sum(
        kind == "line" for kind, _ in journalled
    )


@pytest.mark.slow
def test_a_killed_calibration_resumes_and_is_tied_to_its_setup(start_rig, simulator):
    rig = start_rig(simulator).idle()
    killed_midway(rig, rig.client.start_calibration)
    rig.restart()
    assert error_mm(rig.client.calibration(PATIENCE), simulator.truth()) < 0.35

    rig.idle().restart(array={"exclude": ["MEG 0111"]})
    assert rig.idle().status()["calibration"] is None
    with pytest.raises(ulfd.RequestRefused, match="this array and sequence"):
        rig.client.rollback("cal-000001")

    rig.restart(array={"exclude": []}, calibration={"startup": "if-stale"})
    assert (rig.idle().status()["calibration"]["id"], rig.status()["scan"]["id"]) == ("cal-000001", "scan-000001")
    rig.restart(calibration={"max_age": "1 ms"})
    assert until(lambda: rig.status()["scan"]["id"] == "scan-000002")


@pytest.mark.slow
def test_a_dead_worker_or_a_dead_subscriber_costs_nothing(start_rig, simulator):
    rig = start_rig(simulator).idle()
    with zmq.Context() as context, context.socket(zmq.SUB) as never_read:
        never_read.rcvhwm = 1
        never_read.subscribe(b"")
        never_read.connect(rig.config["network"]["publish"])
        worker = psutil.Process(rig.daemon.process.pid).children()[0]
        worker.suspend()
        scan_id = rig.client.start_scan()
        until(lambda: rig.status()["state"] == "processing")
        worker.kill()
        assert rig.client.wait(scan_id, PATIENCE)["state"] == "done"
    assert rig.client.image().scan_id == scan_id


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_the_scan_goes_on_later(start_rig, simulator):
    rig = start_rig(simulator).idle()
    # A limit on file size makes writes fail part-way, as a full disk does.
    resource.prlimit(rig.daemon.process.pid, resource.RLIMIT_FSIZE, (2_000_000, resource.RLIM_INFINITY))
    with pytest.raises(ulfd.UlfdError, match=r"cannot write .*journal.bin.*Free disk space.*kept"):
        rig.client.scan(timeout=PATIENCE)
    assert len(rig.journalled("scan-000001")) > 50
    rig.restart()
    assert rig.client.wait("scan-000001", PATIENCE)["state"] == "done"


def test_an_unwritable_or_newer_store_is_refused_untouched(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "a.yaml").write_text("store: file/store")
    assert "cannot write" in command("serve", "--config", tmp_path / "a.yaml", status=2).stderr
    (tmp_path / "store.json").write_text(newer := json.dumps({"format": "ulfd-store", "version": 2}))
    (tmp_path / "a.yaml").write_text("store: .")
    assert "Upgrade ulfd" in command("serve", "--config", tmp_path / "a.yaml", status=1).stderr
    assert (tmp_path / "store.json").read_text() == newer
