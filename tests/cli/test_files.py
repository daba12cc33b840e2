import json
from dataclasses import replace

import numpy as np
import pytest

import ulfd
from conftest import MAGNETOMETERS, command, write_scan
from ulfd.formats.results.calibration_file import save_calibration
from ulfd_sim.scene import Scene
from ulfd_sim.settings import TrueGeometry


@pytest.mark.parametrize("method", ["likelihood", "published"])
def test_the_reference_scan_calibrates_from_the_command_line(shared, tmp_path, method):
    options = ["--array", "neuromag306", "--b0", "0.6,0,0.8", "--method", method, "--out", tmp_path]
    assert "left-handed" in command("calibrate", shared / "scans/vectorview-sphere.mrd", *options).stdout
    truth = json.loads((shared / "scans/vectorview-sphere.json").read_text())
    r = Scene(MAGNETOMETERS).probes[1]
    q = np.linalg.solve(truth["A_m"], (r - truth["b_m"]).T).T
    assert np.linalg.norm(ulfd.load_calibration(tmp_path).to_array(q) - r, axis=1).max() < 0.2e-3


def test_exit_statuses_and_nothing_overwritten(tmp_path, quick, quick_calibration):
    out = save_calibration(quick_calibration, tmp_path / "out").parent
    moved = replace(quick, geometry=TrueGeometry(centre=(0.001, 0.008, -0.007)))
    drifted = command(
        "verify", write_scan(tmp_path / "moved.mrd", moved.scan(15)), "--calibration", out, "--json", status=3
    )
    assert json.loads(drifted.stdout)["drift_m"] == pytest.approx(2e-3, abs=0.3e-3)

    calibrate = [
        "calibrate",
        write_scan(tmp_path / "empty.mrd", quick.scan(1e-3)),
        "--array",
        "neuromag306",
        "--out",
        out,
    ]
    assert "85mm" in command(*calibrate, "--sphere-radius", "85", status=2).stderr
    assert "REJECTED" in command(*calibrate, status=3).stdout
    document = json.loads((out / "calibration.json").read_text())
    assert (document["accepted"], document["mapping"]) == (False, None) and "no signal" in document["reasons"][0]
    assert ulfd.load_calibration(out / "calibration.1.json").accepted
    command("reconstruct", tmp_path / "moved.mrd", "--out", tmp_path / "image.nii", "--calibration", out, status=3)
    command("report", out)
    assert "Calibration rejected" in (out / "report.html").read_text()
