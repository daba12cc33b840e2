"""Each tutorial's commands are run from its Markdown, and must give what its text says."""

import json
import re

import numpy as np
import pytest

import ulfd
from conftest import ROOT
from rig import error_mm
from tutorials import Reader

pytestmark = pytest.mark.slow


def follow(name, folder):
    page, reader = (ROOT / "docs/tutorials" / f"{name}.md").read_text("utf-8"), Reader(folder)

    def first_words(text):
        """The figures in an output differ a little between computers, but it must begin as the manual shows it."""
        return re.findall(r"```text\n\s*([A-Za-z]*)", text)

    assert first_words(reader.follow(page)) == first_words(page)
    pictures = re.findall(r"img/tutorial-(.*?)\)", page)
    assert pictures and all((folder / picture).read_bytes().startswith(b"\x89PNG") for picture in pictures)
    return reader


def numbers(text):
    return np.array(re.findall(r"-?\d+\.?\d*", text), float)


def test_a_first_calibration(tmp_path):
    follow("first-calibration", tmp_path)
    calibration = ulfd.load_calibration(tmp_path / "calibration")
    assert error_mm(calibration, json.loads((tmp_path / "sphere.json").read_text())) < calibration.predicted_error * 1e3
    assert calibration.predicted_error < 0.5e-3 and (tmp_path / "calibration/report.html").exists()


def test_from_a_scan_to_brain_sources(tmp_path):
    reader = follow("scan-to-sources", tmp_path)
    (pose,) = (json.loads(path.read_text()) for path in tmp_path.glob("head_poses/*.json"))
    assert np.array(pose["transform"])[:3, 3] == pytest.approx([3e-3, 0, -5e-3], abs=0.5e-3)
    assert f"by the pose in {pose['scan']}" in reader.output("ulfd export-mne")
    assert numbers(reader.output("python fit.py"))[:3] == pytest.approx([40, 10, 30], abs=0.5)


def test_a_bridge(tmp_path):
    reader = follow("bridge", tmp_path)
    assert "no problem found" in reader.output("ulfd check")
    assert list(numbers(reader.output("python find_drop.py"))) == [5, 3, -2]


def test_the_first_day_in_a_new_room(tmp_path):
    reader = follow("new-room", tmp_path)
    before, after = (" ".join(reader.output(f'ulfd check --label "{label}').split()) for label in ("first", "pump"))
    assert "Set sequence.b0" in before and "A tone at 2310 Hz" in before and "A tone" not in after
    assert "ulfd commission" in " ".join(reader.output("ulfd scan --calibration  #").split())
    assert "Ready." in reader.output("ulfd status")


def test_a_t1_map(tmp_path):
    reader = follow("t1-map", tmp_path)
    median = re.search(r"(\d+) ms", reader.output("python draw.py"))[1]
    assert 250 < int(median) < 350
