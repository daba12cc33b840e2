import nibabel
import numpy as np
import pytest

import ulfd
from conftest import MAGNETOMETERS
from ulfd.formats.results.nifti import Provenance, read_calibrated_nifti, write_nifti
from ulfd.subject.reconstruct import calibrated_image, uncalibrated_image


def test_shear_goes_in_the_sform_only(tmp_path, quick, quick_calibration):
    for orthogonal in (False, True):
        volume = calibrated_image(quick.scan(), quick_calibration, orthogonal=orthogonal)
        write_nifti(tmp_path / "image.nii", volume, Provenance("c", False, MAGNETOMETERS.landmarks()))
        header = nibabel.load(tmp_path / "image.nii").header
        assert (header["sform_code"], header["qform_code"]) == (1, orthogonal)
        np.testing.assert_allclose(header.get_sform()[:3], volume.affine[:3] * 1e3, atol=1e-4)
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-4)


def test_an_uncalibrated_image_says_so(tmp_path, quick):
    write_nifti(tmp_path / "image.nii", uncalibrated_image(quick.scan()), None)
    header = nibabel.load(tmp_path / "image.nii").header
    assert (header["sform_code"], header["qform_code"], header.get_zooms()) == (0, 0, pytest.approx((6, 12, 12)))
    assert b"UNCALIBRATED" in header["descrip"].item()
    with pytest.raises(ulfd.InputError, match="not a calibrated"):
        read_calibrated_nifti(tmp_path / "image.nii")
