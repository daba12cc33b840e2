import json
import subprocess
import sys
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from scipy import ndimage

import mri_forms
from colin import Person
from conftest import MAGNETOMETERS, SIX_MM, brightest_spot, command, earlier_release, fit
from people import COLINS_FIDUCIALS, POSE, density_of, image_of, morphed, needs_colin
from recordings import MEASURED, STANDARD, write_recording
from sittings import CUBE, START, heard, moved, write_image, write_pose
from ulfd.anatomy.head_image import NoFit
from ulfd.cli.export import export_mne
from ulfd.cli.terminal import Untrusted
from ulfd.errors import InputError, UlfdWarning
from ulfd.formats.helmets.recording import read_info
from ulfd.formats.results.coregistration import Sources
from ulfd.formats.results.head_position import device_to_head
from ulfd.formats.results.mne_export import Request, export_for_mne
from ulfd.formats.results.nifti import Provenance, read_calibrated_nifti, write_nifti
from ulfd.reconstruction.coverage import Coverage
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.volumes import Volume
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Phantom, TrueGeometry


@pytest.mark.parametrize("left_handed", [False, True])
@pytest.mark.slow
def test_a_marker_lands_in_its_place_in_mnes_head_frame(tmp_path, left_handed):
    geometry = TrueGeometry(left_handed=left_handed, shear=0.02, rotation_deg=(20, -30, 50))
    scene = Scene(MAGNETOMETERS, geometry, Phantom(shape="head"), **SIX_MM)
    scan, recording = scene.scan(), write_recording(tmp_path, MEASURED)
    write_nifti(
        tmp_path / "head.nii.gz",
        Reconstruction(scan, fit(scene, scan, model="affine")).image,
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


def test_export_refuses_a_drifted_image_and_doubts_another_helmet(tmp_path):
    write_nifti(
        tmp_path / "a.nii",
        Volume(np.ones((4, 4, 4), "f4"), np.diag([0.01] * 3 + [1])),
        Provenance("c", True, MAGNETOMETERS.landmarks()),
    )
    export = ["export-mne", tmp_path / "a.nii", write_recording(tmp_path, MEASURED, system="ctf275"), "--out", tmp_path]
    assert "drifted" in command(*export, status=3).stderr
    said = command(*export, "--allow-stale").stderr
    assert "same helmet" in said and "drifted" in said


def _device_to_head(recording, landmarks, allow_standard):
    return device_to_head(recording, read_info(recording), landmarks, allow_standard)


def test_a_head_position_that_maxwell_filtering_set_is_refused_and_any_other_doubted(tmp_path):
    with pytest.raises(InputError, match=r"Maxwell filtering.*unprocessed recording.*--allow-standard-position"):
        _device_to_head(write_recording(tmp_path, STANDARD, filtered=True), [], False)
    for position, allowed in ((STANDARD, True), (MEASURED, False)):
        with pytest.warns(UlfdWarning, match="Maxwell filtering"):
            assert _device_to_head(write_recording(tmp_path, position, filtered=True), [], allowed) == pytest.approx(
                position, abs=1e-6
            )
    assert _device_to_head(write_recording(tmp_path, STANDARD), [], False) == pytest.approx(STANDARD)


@pytest.mark.slow
def test_the_pose_at_the_scans_end_can_be_chosen(tmp_path):
    spot = np.zeros((9, 9, 9), "f4")
    spot[4, 4, 4], ends = 1, np.array([np.eye(4), mne.transforms.translation(0, 0.006, 0)])
    write_nifti(tmp_path / "a.nii", Volume(spot, np.diag([0.004] * 3 + [1])), Provenance("c", False, [], ends=ends))
    export = ["export-mne", tmp_path / "a.nii", write_recording(tmp_path), "--out", tmp_path]
    assert "pass --pose last" in command(*export).stderr
    assert "pass it as --mri" in command(*export, status=2).stderr
    assert "--pose" not in command(*export, "--pose", "last", "--overwrite").stderr
    mri = nibabel.load(tmp_path / "subject/mri/T1.mgz")
    place = nibabel.affines.apply_affine(mri.affine, brightest_spot(mri.get_fdata()))
    assert place == pytest.approx(1e3 * mne.transforms.apply_trans(MEASURED, [0.016, 0.022, 0.016]), abs=0.3)


def _exported(image, folder, mri=None, overwrite=False):
    """The outcome of an export in this process, and its warnings as one text."""
    request = Request(Sources(image, [write_recording(folder)], mri), folder, "s", overwrite)
    with heard() as said:
        outcome = export_for_mne(*read_calibrated_nifti(image), request)
    return outcome, " ".join(said)


@pytest.mark.parametrize(("kind", "name"), [("noise", "noise map"), ("t2", "T2 map")])
def test_a_map_is_no_anatomy(tmp_path, kind, name):
    write_nifti(path := tmp_path / f"head_{kind}.nii.gz", CUBE, Provenance("c", False, [], kind=kind))
    with pytest.raises(InputError, match=rf"is a {name}.* head\.nii\.gz"):
        export_mne(path, [tmp_path / "meg.fif"], tmp_path, allow_stale=True)


@pytest.mark.parametrize(
    ("origin", "cause", "other"),
    [
        (
            {"verification": {"outcome": "drifted", "message": "It is 2.1 mm off."}},
            "drifted. It is 2.1 mm",
            "Scan again",
        ),
        ({"suspect": ("The head moved too much.",)}, "The head moved too much", "drifted"),
    ],
)
def test_a_doubtful_image_is_refused_for_its_own_cause(tmp_path, origin, cause, other):
    write_nifti(tmp_path / "a.nii", CUBE, Provenance("c", False, [], **origin))
    with pytest.raises(Untrusted, match=cause) as refusal:
        export_mne(tmp_path / "a.nii", [tmp_path / "meg.fif"], tmp_path)
    assert other not in str(refusal.value)


@pytest.mark.parametrize("name", ["T1.mgz", "orig.mgz"])
def test_overwrite_spares_a_subjects_real_mri(tmp_path, name):
    write_nifti(tmp_path / "a.nii", CUBE, Provenance("c", False, []))
    real = mri_forms.save(tmp_path / "s/mri" / name, Volume(CUBE.data, np.eye(4)))
    before = real.read_bytes()
    with pytest.raises(InputError, match=r"not ulfd's.*pass it as --mri"):
        _exported(tmp_path / "a.nii", tmp_path, overwrite=True)
    assert real.read_bytes() == before and list((tmp_path / "s").rglob("*.*")) == [real]


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_what_an_earlier_release_wrote_is_exported_again_over_its_own_export(tmp_path, release):
    env = earlier_release(release, tmp_path / "release")
    module = "ulfd.formats.nifti" if release == "0.1.0" else "ulfd.formats.results.nifti"
    script = f"""
import numpy, pathlib, {module} as nifti
for name in ("head", "head_noise"):
    volume = nifti.Volume(numpy.ones((4, 4, 4), "f4"), numpy.diag([0.01] * 3 + [1]))
    nifti.write_nifti(pathlib.Path(name + ".nii"), volume, nifti.Provenance("c", False, []))
"""
    subprocess.run([sys.executable, "-c", script], env=env, cwd=tmp_path, check=True)
    export = ["export-mne", "head.nii", write_recording(tmp_path), "--out", tmp_path, "--subject", "s"]
    command(*export, env=env, cwd=tmp_path)
    before = (tmp_path / "s/mri/T1.mgz").read_bytes()
    assert _exported(tmp_path / "head.nii", tmp_path, overwrite=True)[0].files["mri"].read_bytes() != before
    if release == "0.2.0":
        with pytest.raises(InputError, match="noise map"):
            export_mne(tmp_path / "head_noise.nii", [tmp_path / "meg.fif"], tmp_path)


@pytest.fixture(scope="module")
def colin(tmp_path_factory):
    """The person, a folder with their subject "s", and the true transform to its surface RAS."""
    person, folder = Person(), tmp_path_factory.mktemp("subjects")
    return person, folder, person.write_subject(folder / "s")


def _scanned(person, folder, resolution, coverage=None):
    """An image that resolves so many metres along each axis, on cubic voxels of the shortest."""
    image = image_of(density_of(person), voxel=resolution, noise=0.01)
    finer = np.array(resolution) / min(resolution)
    values = ndimage.affine_transform(image.data, 1 / finer, output_shape=tuple((image.data.shape * finer).astype(int)))
    image = Volume(values, image.affine @ np.diag([*1 / finer, 1]))
    write_nifti(folder / "head.nii", image, Provenance("c", False, [], 0.2e-3, coverage=coverage))
    return folder / "head.nii"


@pytest.mark.slow
@needs_colin
@pytest.mark.parametrize(
    ("form", "name", "voxel", "most"),
    [(mri_forms.another_day, "s/mri/b.nii", 0.005, 1.3e-3), (mri_forms.acpc, "acpc.nii", 0.008, 2.6e-3)],
)
def test_another_file_than_freesurfers_leads_to_its_surface_ras_within_the_bound(colin, form, name, voxel, most):
    person, folder, to_mri = colin
    mri = mri_forms.save(folder / name, form(mri_forms.load(folder / "s/mri/T1.mgz"), np.random.default_rng(0)))
    outcome, said = _exported(_scanned(person, folder, (voxel,) * 3), folder, mri=mri, overwrite=True)
    found = mne.read_trans(outcome.files["trans"])["trans"] @ MEASURED @ POSE
    miss = np.linalg.norm(nibabel.affines.apply_affine(found - to_mri, person.brain_points()), axis=1).max()
    assert miss < outcome.figures["error_m"] < most and "serves only" not in said
    # The bound follows the resolution, however well the coarser image seems to fit.
    assert outcome.figures["error_m"] > voxel / 6 or voxel < 0.006


@pytest.mark.slow
@needs_colin
def test_a_file_that_is_the_mirror_image_of_freesurfers_is_refused(colin):
    person, folder, _ = colin
    t1 = mri_forms.load(folder / "s/mri/T1.mgz")
    mri = mri_forms.save(folder / "mirrored.nii", Volume(t1.data[::-1], t1.affine))
    with pytest.raises(NoFit, match=r"does not match .*T1\.mgz.*mirrored"):
        _exported(_scanned(person, folder, (0.006,) * 3), folder, mri=mri, overwrite=True)


@pytest.mark.slow
@needs_colin
@pytest.mark.parametrize(
    ("resolution", "coverage"),
    [
        ((0.01,) * 3, None),
        ((0.004, 0.016, 0.019), Coverage(73, 2304, (0.004, 0.016, 0.019))),
        ((0.004, 0.012, 0.012), None),
    ],
)
def test_a_localiser_or_an_aborted_scan_gives_no_registration_and_no_skull(colin, tmp_path, resolution, coverage):
    person, folder, _ = colin
    image = _scanned(person, tmp_path, resolution, coverage)
    with pytest.raises(NoFit, match="resolves only"):
        _exported(image, tmp_path, mri=folder / "s/mri/T1.mgz")
    outcome, said = _exported(image, tmp_path)
    assert "too coarse to show a skull" in said and "inner_skull" not in outcome.files
    assert ("73 of 2304 lines" in said) == bool(coverage)


@pytest.mark.slow
@needs_colin
def test_a_subject_with_no_mri_gets_fiducials_and_mni_coordinates_and_can_be_morphed(colin, tmp_path):
    outcome = _exported(_scanned(colin[0], tmp_path, (0.004,) * 3), tmp_path)[0]
    trans, brain = mne.read_trans(outcome.files["trans"]), colin[0].brain_points()
    # Colin's own coordinates are the MNI's.
    to_mri = trans["trans"] @ MEASURED @ POSE
    fiducials = [point["r"] for point in mne.io.read_fiducials(outcome.files["fiducials"])[0]]
    found = mne.transforms.apply_trans(np.linalg.inv(to_mri), fiducials) * 1e3
    assert np.linalg.norm(found - COLINS_FIDUCIALS, axis=1).max() < 5 and all(outcome.figures["fiducials_found"])
    mni = mne.head_to_mni(mne.transforms.apply_trans(MEASURED @ POSE, brain), "s", trans, tmp_path)
    assert np.linalg.norm(mni - 1e3 * brain, axis=1).mean() < 5
    starts, ends = morphed(tmp_path, "s", mne.transforms.apply_trans(to_mri, brain[::3000]))
    miss = np.linalg.norm(mne.transforms.apply_trans(to_mri, ends) - starts, axis=1).mean()
    assert miss < 15e-3
    if miss >= 6e-3:
        pytest.xfail(f"MNE's morph leaves this turned head's sources {miss * 1e3:.0f} mm off; the aim is 6 mm")


@pytest.mark.slow
@needs_colin
def test_a_skull_from_a_scan_that_ended_early_is_doubted(colin, tmp_path):
    resolution = (0.004, 0.007, 0.007)
    outcome, said = _exported(_scanned(colin[0], tmp_path, resolution, Coverage(160, 576, resolution)), tmp_path)
    assert "inner_skull" in outcome.files and "4 × 7 × 7 mm, so the fitted skull may lie" in said


@pytest.mark.slow
def test_a_sitting_gets_a_transform_for_each_run_that_mne_and_other_programs_can_use(tmp_path):
    image, positions = write_image(tmp_path), [MEASURED, None, np.eye(4)]
    files = [
        write_recording(tmp_path, position, name=f"run{n}_raw.fif", began=START + 1000 * n)
        for n, position in enumerate(positions, 1)
    ]
    for number in (1, 2, 3):
        write_pose(tmp_path / f"head_poses/{number}.json", moved(number), 1000 * number - 30)
    result = json.loads(command("export-mne", image, *files, "--out", tmp_path, "--subject", "s", "--json").stdout)
    runs, t1 = result["recordings"], nibabel.load(result["mri"])
    assert [Path(run["trans"]).name for run in runs] == [f"s-run{n}_raw-trans.fif" for n in (1, 2, 3)]
    assert result["error_m"] == pytest.approx(0.5e-3) and "s-run2_raw-info.fif" in " ".join(result["warnings"])
    middle = np.argwhere(np.asarray(t1.dataobj) > 100).mean(axis=0)
    on_mri = nibabel.affines.apply_affine(t1.header.get_vox2ras_tkr(), middle)
    sources = mne.setup_volume_source_space(pos={"rr": on_mri[None] / 1e3, "nn": np.eye(3)[:1]}, verbose="error")
    for number, run in enumerate(runs, 1):
        info = mne.io.read_info(run.get("info", run["recording"]), verbose="error")
        sphere = mne.make_sphere_model(head_radius=None, verbose="error")
        in_head = mne.make_forward_solution(info, run["trans"], sources, sphere, verbose="error")["source_rr"][0]
        truth = mne.transforms.apply_trans(info["dev_head_t"]["trans"] @ moved(number), [0.015] * 3)
        assert in_head == pytest.approx(truth, abs=0.2e-3)
        assert np.loadtxt(run["trans_text"]) == pytest.approx(mne.read_trans(run["trans"])["trans"], abs=1e-6)
        in_scanner = nibabel.affines.apply_affine(np.loadtxt(run["scanner_text"]), truth * 1e3)
        assert in_scanner == pytest.approx(nibabel.affines.apply_affine(t1.affine, middle), abs=0.2)
    assert "s-run2_raw-trans.fif" in _exported(image, tmp_path, overwrite=True)[1]
    assert not list((tmp_path / "s").glob("*.1.*"))
