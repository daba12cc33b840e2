"""Whatever spoils a subject's shots ends in the clean image, or in an alarm and a marked one."""

import h5py
import nibabel
import numpy as np
import pytest

from conftest import command
from rig import NO_FAULTS, PATIENCE, SMALL_SCANNER, Rig
from ulfd.errors import UlfdError, UlfdWarning
from ulfd.formats.mrd.read import read_scan
from ulfd_sim.testing import Simulator

SLOW = pytest.mark.slow


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder, scanner = tmp_path_factory.mktemp("spoiled"), SMALL_SCANNER | {"readout": {"samples": "demodulated"}}
    protocols = {"blind": {"navigator_every": 0}}
    with Simulator(folder, scanner) as simulator, Rig(folder, simulator, protocols=protocols) as rig:
        yield rig.idle()


@pytest.fixture(scope="module")
def clean(rig):
    """A clean image, and how far another clean one lies from it."""
    first, second = (scan(rig, seed)[0].data for seed in (10, 11))
    return first, np.std(first - second)


def scan(rig, seed=1, snr=15, **faults):
    rig.simulator.set(faults=NO_FAULTS | faults, seed=seed, snr=snr)
    return rig.client.scan(timeout=PATIENCE), rig.status()


def assert_clean(image, clean):
    assert not image.warnings and np.std(image.data - clean[0]) < 1.3 * clean[1]


def alarm_of(status):
    return status["alarm"] if status["scan"]["id"] in (status["alarm"] or {}).get("message", "") else None


def test_a_late_or_damaged_word_of_a_spoiled_shot_is_heeded(rig, clean):
    image, status = scan(rig, spoiled=0.04)
    assert_clean(image, clean)
    counts = status["scan"]["counts"]
    assert counts["spoiled"] and counts["damaged"] and not counts.get("contradicted")


@pytest.mark.parametrize(
    "moment", [pytest.param(5, marks=SLOW), pytest.param(30, marks=SLOW), 100, pytest.param(270, marks=SLOW)]
)
def test_shots_after_a_missed_trigger_are_repeated(rig, clean, moment):
    image, status = scan(rig, slip_at=moment)
    assert_clean(image, clean)
    assert status["scan"]["counts"]["slips"] == 1 and not alarm_of(status)


def test_blank_and_unpolarised_shots_are_repeated(rig, clean):
    image, status = scan(rig, seed=2, blank=0.03, unpolarised=0.01)
    assert_clean(image, clean)
    assert status["scan"]["counts"]["spoiled"] and status["scan"]["counts"]["contradicted"]


def test_an_object_that_is_removed_marks_the_image_and_its_files(rig, tmp_path):
    image, status = scan(rig, removed_at=100)
    assert "moved or removed" in image.warnings[0] and alarm_of(status)["kind"] == "inconsistent"
    assert len(image.warnings) == 1 and "UlfdWarning" not in (rig.folder / "ulfd.log").read_text()
    assert "SUSPECT" in command("history", "--endpoint", rig.endpoint).stdout.splitlines()[-1]
    image.save(tmp_path / "image.nii")
    assert b"SUSPECT DATA" in nibabel.load(tmp_path / "image.nii").header["descrip"].item()
    with pytest.warns(UlfdWarning, match="moved or removed"):
        read_scan(rig.store / "scans" / image.scan_id / "scan.mrd")
    assert "SUSPECT" in command("image", "--out", tmp_path / "again.nii", "--endpoint", rig.endpoint, status=3).stdout


@SLOW
def test_an_object_that_is_removed_before_the_second_navigator_stops_the_scan(rig):
    with pytest.raises(UlfdError, match="helmet seems to be empty"):
        scan(rig, removed_at=20)
    assert any("moved or removed" in condition["cause"] for condition in rig.status()["conditions"])


def test_a_steady_offset_is_undone_in_a_way_that_the_archive_can_undo(rig, clean):
    image, status = scan(rig, offset_hz=30)
    assert_clean(image, clean)
    assert status["scan"]["larmor_drift_hz"] == pytest.approx(30, abs=0.1) and not alarm_of(status)
    with h5py.File(rig.store / "scans" / image.scan_id / "scan.mrd") as file:
        records = file["dataset/data"][:]
    heads = records["head"]
    assert np.all(np.diff(heads["acquisition_time_stamp"].astype(int)) >= 0) and heads["acquisition_time_stamp"][-1]
    lines = heads["flags"] & (1 << 18 | 1 << 22) == 0
    assert heads["user_float"][lines, 0] == pytest.approx(30, abs=0.1) and not heads["user_float"][~lines, 0].any()


@SLOW
def test_a_frequency_that_is_far_off_is_named_with_its_remedy(rig):
    image, status = scan(rig, offset_hz=130)
    assert status["scan"]["larmor_drift_hz"] == pytest.approx(130, abs=0.1) and image.warnings
    assert alarm_of(status)["kind"] == "frequency" and "Set sequence.b0 to 53.05" in alarm_of(status)["message"]


@SLOW
def test_weak_navigators_are_pooled_and_no_signal_at_all_stops_the_scan(rig):
    try:
        rig.simulator.set(phantom={"radius": 0.02})
        image, status = scan(rig, snr=2, offset_hz=30)
        assert status["scan"]["larmor_drift_hz"] == pytest.approx(30, abs=2) and not image.warnings
        with pytest.raises(UlfdError, match="no signal"):
            scan(rig, snr=0.1, offset_hz=12)
    finally:
        rig.simulator.set(phantom={"radius": 0.085})
    assert rig.status()["scan"]["larmor_drift_hz"] is None


@SLOW
def test_without_navigators_the_last_frequency_is_used_and_that_is_said(rig, clean):
    scan(rig, offset_hz=20)
    rig.simulator.set(faults=NO_FAULTS | {"offset_hz": 20})
    image = rig.client.scan(timeout=PATIENCE, protocol="blind")
    assert_clean(image, clean)
    assert "no navigators to measure the Larmor frequency" in rig.status()["scan"]["message"]


@SLOW
def test_a_calibration_whose_phantom_was_removed_is_rejected_without_a_fit(rig):
    rig.simulator.set(faults=NO_FAULTS | {"removed_at": 60})
    calibration = rig.client.calibrate(timeout=PATIENCE)
    assert "moved or removed" in calibration.reasons[0] and calibration.solution is None
