import mne
import nibabel
import numpy as np
import pytest

from conftest import MAGNETOMETERS, SIX_MM, brightest_spot, command, fit
from ulfd.formats.results.nifti import Provenance, write_nifti
from ulfd.imaging.resample import Volume
from ulfd.subject.reconstruct import calibrated_image
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Phantom, TrueGeometry


@pytest.mark.parametrize("left_handed", [False, True])
@pytest.mark.slow
def test_a_marker_lands_in_its_place_in_mnes_head_frame(shared, tmp_path, left_handed):
    geometry = TrueGeometry(left_handed=left_handed, shear=0.02, rotation_deg=(20, -30, 50))
    scene = Scene(MAGNETOMETERS, geometry, Phantom(shape="head"), **SIX_MM)
    scan, recording = scene.scan(), shared / "mne/test-ave.fif.gz"
    write_nifti(
        tmp_path / "head.nii.gz",
        calibrated_image(scan, fit(scene, scan)),
        Provenance("c", False, MAGNETOMETERS.landmarks()),
    )
    assert "did not move" in command("export-mne", tmp_path / "head.nii.gz", recording, "--out", tmp_path).stdout

    mri = nibabel.load(tmp_path / "subject/mri/T1.mgz")
    surface_ras = nibabel.affines.apply_affine(mri.header.get_vox2ras_tkr(), brightest_spot(mri.get_fdata())) / 1e3
    to_head = mne.transforms.invert_transform(mne.read_trans(tmp_path / "subject/subject-trans.fif"))
    truth = mne.transforms.apply_trans(
        mne.io.read_info(recording, verbose="error")["dev_head_t"], scene.parts[-1].centre
    )
    assert np.linalg.norm(mne.transforms.apply_trans(to_head, surface_ras) - truth) < 0.3e-3
    assert mne.head_to_mri(
        truth, "subject", mne.transforms.invert_transform(to_head), tmp_path, kind="mri"
    ) == pytest.approx(surface_ras * 1e3, abs=0.3)
    assert (
        "--overwrite" in command("export-mne", tmp_path / "head.nii.gz", recording, "--out", tmp_path, status=2).stderr
    )


def test_export_refuses_a_drifted_image_and_doubts_another_helmet(shared, tmp_path):
    write_nifti(
        tmp_path / "a.nii",
        Volume(np.ones((4, 4, 4), "f4"), np.diag([0.01] * 3 + [1])),
        Provenance("c", True, MAGNETOMETERS.landmarks()),
    )
    export = ["export-mne", tmp_path / "a.nii", shared / "mne/test_ctf_comp_raw.fif", "--out", tmp_path]
    assert "drifted" in command(*export, status=3).stderr
    assert "same helmet" in command(*export, "--allow-stale").stderr
