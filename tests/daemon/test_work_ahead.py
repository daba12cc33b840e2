"""The work on an image during its scan, through the daemon."""

import nibabel
import numpy as np
import psutil
import pytest

from conftest import command
from heads import ADULT
from rig import PATIENCE, SMALL_SCANNER, Rig, until
from ulfd.formats.mrd.read import read_scan
from ulfd_sim.testing import Simulator

pytestmark = pytest.mark.slow

HEAD = {"matrix": [24, 32, 32], "voxel_size": ["8 mm", "6 mm", "6 mm"], "acceleration": [2, 2]}


def test_no_shot_waits_for_the_work_ahead_and_a_killed_worker_changes_nothing(tmp_path):
    settings = {"protocols": {"head": HEAD}, "acquisition": {"preview_every": 0}}
    with (
        Simulator(tmp_path, SMALL_SCANNER | {"readout": {"samples": "demodulated"}}) as simulator,
        Rig(tmp_path, simulator, **settings, hardware={"shot_timeout": 60, "silence_timeout": 60}) as rig,
    ):
        calibration = rig.idle().client.calibrate(timeout=PATIENCE)
        motion = {"jumps": [{"at": 40, "shift": [0.003, -0.002, 0]}]}
        simulator.set(phantom=ADULT.model_dump(), motion=motion, pace="real-time", shot_time=0.2)
        scan_id = rig.client.start_scan(protocol="head")
        until(lambda: rig.lines_so_far() > 160)
        (worker := psutil.Process(rig.daemon.process.pid).children()[0]).suspend()
        simulator.set(pace="flat-out")
        until(lambda: rig.status()["state"] == "processing")
        assert rig.lines_so_far() == 256 and worker.status() == psutil.STATUS_STOPPED
        worker.kill()
        scan, image = rig.client.wait(scan_id, PATIENCE), rig.client.image(scan_id)
    assert image.verification["outcome"] == "holds" and not image.warnings

    # The lines of the jump were repeated at once, so that the central lines are all in the scan's first half.
    archive = rig.store / "scans" / scan_id / "scan.mrd"
    radii = np.linalg.norm(read_scan(archive, shot_by_shot=True).cycles, axis=1)
    assert scan["counts"]["moved"] == 15 and radii[150:].min() > 10
    stored = rig.store / "calibrations" / calibration.id
    command("reconstruct", archive, "--calibration", stored, "--out", tmp_path / "head.nii")
    assert np.array_equal(nibabel.load(tmp_path / "head.nii").get_fdata(dtype="f4"), image.data)
