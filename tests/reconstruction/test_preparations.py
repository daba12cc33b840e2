"""Scans with several preparations, from the simulator's shots to the maps."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from conftest import MAGNETOMETERS, QUICK, command, fit
from heads import Sitting, centre_of, movable_ball
from ulfd.formats.results.calibration_file import save_calibration, stamped
from ulfd.formats.results.image_set import read_linear_image
from ulfd.formats.results.nifti import read_calibrated_nifti
from ulfd.reconstruction.checked import checked_image
from ulfd.reconstruction.fourier_images import uncalibrated_image, uncalibrated_preparations
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.sequence import Preparation
from ulfd.signal.shot_plan import full_plan
from ulfd_sim.relaxation import GREY
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Jump, Motion, Physics

pytestmark = pytest.mark.slow

POLARISING = tuple(Preparation(polarising_time=time) for time in (0.1, 2.0, 0.4))
EVOLVING = tuple(Preparation(evolution_time=time) for time in (0, 0.06, 0.15))
PLAN = full_plan(QUICK["sequence"].matrix, QUICK["sequence"].voxel_size)


@pytest.fixture(scope="module")
def ball(quick):
    return Sitting(replace(quick, preparations=POLARISING), PLAN)


def inner(volume, centre=(0, 0.01, -0.01), radius=0.06):
    return volume.data[np.linalg.norm(volume.points() - centre, axis=-1) < radius]


def test_each_preparation_gives_an_image_and_together_they_give_t1(ball, quick_calibration):
    result = Reconstruction(ball.scan(15), quick_calibration)
    assert list(result.maps) == ["noise", "t1", "t1_error", "prep0", "prep1", "prep2"] and result.images.main == 1
    sizes = [inner(result.maps[f"prep{number}"]).mean() / inner(result.image).mean() for number in range(3)]
    assert sizes == pytest.approx(-np.expm1(-np.array([0.1, 2, 0.4]) / GREY.high), rel=0.01)
    assert np.median(inner(result.maps["t1"])) == pytest.approx(GREY.high, rel=0.01)
    assert not (result.warnings or result.notes or result.track.largest) and len(result.track.times) == 3 * len(PLAN)
    assert not result.maps["t1"].data[0, 0].any()


def test_a_weak_scan_has_the_right_t1_without_a_calibration(ball):
    scan = ball.scan(3)
    image = uncalibrated_image([scan])
    maps = uncalibrated_preparations([scan], image).maps
    t1, error = (inner(maps[name], (0, 0, 0)) for name in ("t1", "t1_error"))
    assert np.mean(t1 > 0) > 0.9 and np.median(t1[t1 > 0]) == pytest.approx(GREY.high, rel=0.03)
    assert np.std((t1[t1 > 0] - GREY.high) / error[t1 > 0]) == pytest.approx(1, abs=0.3)


def test_the_room_is_removed_and_weak_preparations_are_no_fault(ball, quick_calibration):
    checked = checked_image(ball.scan(15, room={"bursts": "10 fT/rtHz"}), quick_calibration, 0.5e-3)
    assert checked.check.outcome in ("holds", "cannot tell") and not (checked.doubts or checked.check.channel_faults)
    t1, error = (inner(checked.result.maps[name]) for name in ("t1", "t1_error"))
    assert np.median(t1) == pytest.approx(GREY.high, rel=0.02) and np.std((t1 - GREY.high) / error) < 1.3
    assert "mains" in json.dumps(checked.result.room.document())


@pytest.mark.parametrize("order", ["interleaved", "one after another"])
def test_all_preparations_show_a_moving_object_where_it_lay_at_the_first_line(tmp_path, quick_calibration, order):
    centre, jump = np.array([0, 0.01, 0]), Jump(at=56 if order == "interleaved" else 150, shift=(0.004, 0, -0.003))
    phantom = movable_ball(tmp_path, 0.05, centre)
    sitting = Sitting(
        Scene(MAGNETOMETERS, phantom=phantom, motion=Motion(jumps=(jump,)), preparations=POLARISING, **QUICK), PLAN
    )
    if order != "interleaved":
        lines = iter(
            sorted((shot for shot in sitting._fired if shot.kind == "line"), key=lambda shot: shot.preparation)
        )
        sitting._fired = [next(lines) if shot.kind == "line" else shot for shot in sitting._fired]
    result = Reconstruction(sitting.scan(20), quick_calibration)
    still = centre_of(Reconstruction(sitting.moving(Motion()).scan(20).main(), quick_calibration).image)
    for number in range(3):
        assert np.linalg.norm(centre_of(result.maps[f"prep{number}"]) - still) < 1e-3
    # Nothing shows how a ball is turned, so only its centre is judged.
    shifts = (result.track.transforms @ [*still, 1])[:, :3] - still
    assert np.median(np.linalg.norm(shifts - [pose.shift for pose in sitting.poses], axis=1)) < 0.3e-3
    assert not result.warnings
    assert np.median(inner(result.maps["t1"], centre, 0.03)) == pytest.approx(GREY.high, rel=0.02)


def test_an_evolution_time_changes_the_eddy_field_but_does_not_move_the_image():
    scene = Scene(MAGNETOMETERS, physics=Physics(concomitant=True, eddy_field=0.6e-6), **QUICK)
    calibration = fit(scene, scene.scan(40))
    result = Reconstruction(Sitting(replace(scene, preparations=EVOLVING), PLAN).scan(40), calibration)
    assert not (result.warnings or result.notes)

    def middle(volume):
        weights = np.minimum(volume.data / np.median(inner(volume)), 0.7).clip(0.3) - 0.3
        return np.average(volume.points().reshape(-1, 3), axis=0, weights=weights.ravel())

    for number in (1, 2):
        assert np.linalg.norm(middle(result.maps[f"prep{number}"]) - middle(result.image)) < 0.4e-3
    assert np.median(inner(result.maps["t1"])) == pytest.approx(GREY.at(50e-6), rel=0.02)


def test_the_commands_make_maps_means_and_denoised_images(tmp_path, quick_calibration):
    folder = save_calibration(stamped(quick_calibration, "sphere.mrd", None), tmp_path / "calibration").parent
    settings = {"sequence": QUICK["sequence"].model_dump(), "phantom": {"shape": "head"}, "snr": 8}
    settings["preparations"] = [{"polarising_time": "250 ms"}, {"polarising_time": "2 s"}]
    (tmp_path / "sim.yaml").write_text(json.dumps(settings))
    for name, change in ("a", "seed=1"), ("b", "phantom.centre=[3 mm, 10 mm, -14 mm]"):
        command(
            "scan", "--config", "sim.yaml", "--set", change, "--out", f"{name}.mrd", module="ulfd_sim", cwd=tmp_path
        )

    def reconstructed(*arguments, status=0):
        return command("reconstruct", *arguments, "--out", "x.nii.gz", cwd=tmp_path, status=status)

    assert "Give --calibration" in reconstructed("a.mrd", "--denoise", status=2).stderr
    told = json.loads(
        reconstructed("a.mrd", "b.mrd", "--calibration", folder, "--denoise", "--no-check", "--json").stdout
    )
    assert np.array(told["averaged"][1]["transform"])[:3, 3] == pytest.approx([0.003, 0, -0.004], abs=0.4e-3)
    (image, origin), (linear, linear_origin) = (
        read(tmp_path / "x.nii.gz") for read in (read_calibrated_nifti, read_linear_image)
    )
    assert origin.denoised and not linear_origin.denoised and not np.array_equal(image.data, linear.data)
    t1, t1_origin = read_calibrated_nifti(tmp_path / "x_t1.nii.gz")
    assert np.median(inner(t1, radius=0.05)) == pytest.approx(GREY.high, rel=0.1) and t1_origin.kind == "t1"

    assert "UNCALIBRATED" in reconstructed("a.mrd").stdout
    assert nibabel.load(tmp_path / "x_t1.nii.gz").shape == (32, 16, 16) and not (tmp_path / "x_linear.nii.gz").exists()
