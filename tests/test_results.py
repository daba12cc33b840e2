import json
from dataclasses import replace

import mne
import nibabel
import numpy as np
import pytest

import ulfd
from conftest import MAGNETOMETERS, SIX_MM, command, fit, write_scan
from ulfd.calibration.channels import ChannelFault
from ulfd.formats.atomic import atomic_path
from ulfd.formats.report.page import write_report
from ulfd.formats.results.calibration_file import save_calibration, stamped
from ulfd.formats.results.nifti import Provenance, read_calibrated_nifti, write_nifti
from ulfd.imaging.resample import Volume
from ulfd.subject.reconstruct import calibrated_image, uncalibrated_image
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Phantom, TrueGeometry


def brightest_spot(data):
    """The centroid of what stands clearly above the rest of the head."""
    excess = np.maximum(data - 0.7 * data.max(), 0)
    return excess[excess > 0] @ np.argwhere(excess > 0) / excess.sum()


@pytest.mark.parametrize("left_handed", [False, True])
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


def test_a_calibration_survives_its_file(tmp_path, quick, quick_calibration):
    path = save_calibration(quick_calibration, tmp_path)
    loaded, q = ulfd.load_calibration(tmp_path), quick.probes[0]
    np.testing.assert_array_equal(loaded.to_array(q), quick_calibration.to_array(q))
    np.testing.assert_allclose(loaded.uncertainty(q), quick_calibration.uncertainty(q))
    assert loaded.array.fingerprint() == quick.array.fingerprint()
    document = json.loads(path.read_text())
    for text, message in [
        (json.dumps(document | {"version": 2}), "Upgrade"),
        (path.read_text()[:900], "not a whole"),
        ("[]", "not a whole"),
    ]:
        path.write_text(text)
        with pytest.raises(ulfd.InputError, match=message):
            ulfd.load_calibration(path)


def test_the_report_leads_with_the_verdict_and_keeps_names_as_text(tmp_path, quick_calibration):
    hostile = "<script>alert($x$)</script>"
    faults = (ChannelFault("MEG 0111", "dead", hostile),)
    calibration = stamped(replace(quick_calibration, channel_faults=faults), hostile, quick_calibration)
    write_report(calibration, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("Calibration accepted") < page.index("<h2>Mapping") < page.index("<h2>Drift")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "up to 0.00 mm from" in page


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(ulfd.UlfdError, match="No space left"), atomic_path(tmp_path / "file") as partial:
        partial.write_text("half")
        raise OSError(28, "")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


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
