import nibabel
import numpy as np
import pytest

from conftest import MAGNETOMETERS, SIX_MM, brightest_spot, fit
from ulfd.subject.reconstruct import calibrated_image
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Phantom


@pytest.mark.slow
def test_a_marker_lands_in_its_place_under_concomitant_fields():
    scene = Scene(MAGNETOMETERS, phantom=Phantom(shape="head"), physics=REALISTIC, **SIX_MM)
    scan, marker = scene.scan(), scene.parts[-1].centre
    volume = calibrated_image(scan, fit(scene, scan, b0=None))
    assert np.linalg.norm(nibabel.affines.apply_affine(volume.affine, brightest_spot(volume.data)) - marker) < 0.4e-3
