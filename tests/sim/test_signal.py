import json

import numpy as np

from conftest import MAGNETOMETERS
from ulfd.encoding.mapping import Mapping
from ulfd.formats.mrd.read import read_scan
from ulfd_sim.phantoms import sphere
from ulfd_sim.signal import signal_integral


def test_the_simulator_agrees_with_the_independent_reference_scan(shared):
    scan = read_scan(shared / "scans/vectorview-sphere.mrd")
    truth = json.loads((shared / "scans/vectorview-sphere.json").read_text())
    mapping = Mapping.affine(np.array(truth["A_m"]), np.array(truth["b_m"]))
    ball = sphere(np.array(truth["sphere_centre_m"]), truth["sphere_radius_m"])
    ours = signal_integral(MAGNETOMETERS, truth["b0_direction"], ball, lambda r: 1, mapping, scan.matrix, (12, 12, 12))
    ours, theirs = ours.astype(complex), scan.kspace((12, 12, 12))
    assert np.linalg.norm(theirs - ours * np.vdot(ours, theirs) / np.vdot(ours, ours)) < 1e-3 * np.linalg.norm(theirs)
