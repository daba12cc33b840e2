import json
import re
from contextlib import closing
from http.client import HTTPConnection

import nibabel
import psutil
import pytest

import ulfd
from conftest import ROOT, command
from rig import until
from ulfd.remote.simulator import Child


@pytest.mark.slow
def test_the_demo_runs_in_the_laboratory_and_leaves_no_process(tmp_path):
    shown = command("demo", "--out", tmp_path).stdout
    assert "saved" in shown and "The head moved by up to" in shown and "SUSPECT" not in shown
    # In the laboratory a quarter of the lines are too few to confirm the calibration, but they must agree with it.
    check = json.loads((tmp_path / "head.json").read_text("utf-8"))["verification"]
    # The uncertainty is a 95 % bound, and the lines' noise depends on when those of a jump are repeated.
    assert check["outcome"] in ("holds", "cannot tell") and check["drift_m"] < 1.5 * check["uncertainty_m"]
    assert "Mains at" in shown and "fT/√Hz" in (tmp_path / "report.html").read_text("utf-8")
    calibration = ulfd.load_calibration(tmp_path)
    assert (calibration.model, calibration.matrix) == ("physical", (32, 32, 32))
    assert calibration.shots < 600
    assert float(re.search(r"([\d.]+) mm at most", shown)[1]) < 0.7 and calibration.predicted_error <= 0.7e-3
    assert min(nibabel.load(tmp_path / "head.nii.gz").shape) >= 32
    assert (tmp_path / "head.png").read_bytes().startswith(b"\x89PNG")
    assert not [p for p in psutil.process_iter(["cmdline"]) if str(tmp_path) in " ".join(p.info["cmdline"] or [])]


@pytest.mark.slow
def test_the_web_demo_shows_a_live_calibration_and_leaves_no_process(tmp_path, monkeypatch):
    monkeypatch.setenv("BROWSER", "true")
    with Child(["ulfd", "demo", "--web", "--out", str(tmp_path)], tmp_path / "demo.log") as demo:
        port = until(lambda: demo.check_running() or re.search(r"127.0.0.1:(\d+)/", demo.log.read_text()))[1]

        def headline():
            with closing(HTTPConnection("127.0.0.1", int(port), timeout=60)) as connection:
                connection.request("GET", "/api/state")
                return json.load(connection.getresponse()).get("readiness", {}).get("headline")

        until(lambda: headline() == "Calibrating")
        family = psutil.Process(demo.process.pid).children()
    assert len(family) == 3 and not psutil.wait_procs(family, timeout=60)[1]


def test_the_manual_lists_every_setting_and_public_name():
    from ulfd.daemon.config import Config
    from ulfd_sim.settings import SimulatorSettings

    def keys(model):
        for name, field in model.model_fields.items():
            yield from keys(field.annotation) if hasattr(field.annotation, "model_fields") else [name]

    methods = [name for name in vars(ulfd.Client) if not name.startswith("_")]
    simulator_keys = set(keys(SimulatorSettings)) - set(keys(Config))
    for page, names in [
        ("configuration", keys(Config)),
        ("simulator", simulator_keys),
        ("api", ulfd.__all__ + methods),
    ]:
        text = (ROOT / "docs" / f"{page}.md").read_text()
        assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
