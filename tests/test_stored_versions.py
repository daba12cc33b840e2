"""What earlier releases stored must open, whole. Add to tests/stored; never change what is there."""

import shutil
from contextlib import closing

import pytest

import ulfd
from conftest import ROOT
from ulfd.daemon.config import SequenceSettings, setup_key
from ulfd.daemon.scan_record import read_entries
from ulfd.daemon.store import Store
from ulfd.formats.arrays import load_array
from ulfd.formats.image_file import read_image


def test_a_version_1_store_opens(tmp_path):
    """Its ISMRMRD files and report are left out for their size."""
    folder = shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")
    array = load_array("helmet.csv", folder=folder)
    sequence = SequenceSettings(matrix=(24, 12, 12), voxel_size=(0.008, 0.016, 0.016))
    with closing(Store(folder / "store", setup_key(array, sequence), array)) as store:
        calibration = ulfd.load_calibration(store.calibration_file(store.in_force.id))
        _, subject, interrupted = store.scans.values()
        data, description = read_image(store.image_file(subject))
        shots = list(read_entries(store.folder(interrupted), interrupted))
    assert calibration.to_array([3, 4, 5]) == pytest.approx([-0.0655696956, -0.0290624300, -0.0347153301])
    assert (data.sum(), description["label"]) == (pytest.approx(1254.0004), "stored")
    assert (interrupted.state, len(shots)) == ("acquiring", 12)
    # A resumed scan finds its place by the index into the plan, so the plan's order is part of the format.
    assert all(tuple(interrupted.steps()[e.index]) == e.shot.step for e in shots if e.shot.kind == "line")
