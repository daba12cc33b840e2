"""An adult who overhangs the field of view, with a quarter of the lines, under a calibration of another sequence."""

from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS
from heads import ADULT, Comparison, Sitting, excursion
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.daemon.config import SequenceSettings
from ulfd.reconstruction.checked import checked_image, reconstruct_and_verify
from ulfd.reconstruction.motion.navigators import quick_poses
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import accelerated_plan, full_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Flaws, Jump, Motion, Phantom

pytestmark = pytest.mark.slow

SEQUENCE = SequenceSettings(matrix=(24, 24, 24), voxel_size=(0.008,) * 3)
PLAN = accelerated_plan(SEQUENCE.matrix, SEQUENCE.voxel_size, (2, 2))
STILL = Scene(MAGNETOMETERS, phantom=ADULT, sequence=SEQUENCE, physics=REALISTIC)
STILL = replace(STILL, flaws=Flaws(polarisation_scatter=0.02, jitter=8e-6))
JUMP = Jump(at=37, shift=(0.003, 0, -0.002), deg=(1, 0, 2))


@pytest.fixture(scope="module")
def still():
    return Sitting(STILL, PLAN)


@pytest.fixture(scope="module")
def moving():
    return Sitting(replace(STILL, motion=Motion(jumps=(JUMP, Jump(at=96, shift=(0, -0.0007, 0))))), PLAN)


@pytest.fixture
def in_stages(monkeypatch):
    """Even these small scans have stages, with an opening of 45 lines."""
    monkeypatch.setattr("ulfd.reconstruction.stages.FEWEST_STAGED_LINES", 100)
    monkeypatch.setattr("ulfd.reconstruction.image_fit._FIRST_DETAIL", 30.0)


def test_the_head_is_unfolded_and_its_noise_is_as_the_map_says(still, physical_calibration):
    one, other = (Reconstruction(still.scan(8, seed), physical_calibration) for seed in (0, 1))
    seen = Comparison(STILL, one.image)
    assert seen.error < 3 and one.track.largest == 0 and not one.warnings
    assert seen.image.sum() == pytest.approx(seen.truth.sum(), rel=0.2) and np.ptp(seen.points[seen.head][:, 1]) > 0.2
    spread = np.std((one.image.data - Comparison.resampled(other.image, seen.points))[seen.brain]) / np.sqrt(2)
    assert np.sqrt(np.mean(one.noise.data[seen.brain] ** 2)) == pytest.approx(spread, rel=0.25)


def test_a_shot_with_no_polarisation_is_left_out(still, physical_calibration):
    scan = still.scan(15)
    scan.lines[40] = scan.noise[:, :24]
    assert Comparison(STILL, Reconstruction(scan, physical_calibration).image).error < 3


def test_calibrating_on_the_head_names_no_channel(still):
    calibration = calibrate(still.scan(15).averaged(), MAGNETOMETERS, Options())
    q, r = STILL.probes
    assert not calibration.channel_faults
    assert np.linalg.norm(calibration.to_array(q) - r, axis=1).max() < max(calibration.predicted_error, 0.3e-3)


@pytest.mark.parametrize(("shown_at", "line"), [("first", 0), ("last", -1)])
def test_movement_is_followed_and_undone(moving, physical_calibration, shown_at, line):
    result = Reconstruction(moving.scan(15), physical_calibration, shown_at=shown_at)
    shifts, turns = moving.track_errors(result.track, line)
    assert np.quantile(shifts, 0.9) < 0.3 and np.quantile(turns, 0.9) < 0.35 and not result.warnings
    assert Comparison(STILL, result.image, moving.poses[line]).error < 3


def test_stages_end_with_the_head_at_its_last_pose(moving, physical_calibration, in_stages):
    result = Reconstruction(moving.scan(15), physical_calibration, shown_at="last")
    assert result.tracked.origin and not result.warnings
    assert np.quantile(moving.track_errors(result.track, -1)[0], 0.9) < 0.3
    assert Comparison(STILL, result.image, moving.poses[-1]).error < 3


def test_a_glance_finds_the_lines_of_a_jump(moving, physical_calibration):
    ((lines, before, after),) = quick_poses(moving.scan(15), physical_calibration).jumps()
    assert lines.tolist() == list(range(30, 45))
    assert np.allclose((after - before)[:3], JUMP.shift, atol=0.6e-3)


def test_a_moving_head_is_no_drift(moving, physical_calibration):
    check = reconstruct_and_verify(moving.scan(15), physical_calibration, 0.5e-3)[1]
    assert check.outcome == "holds" and not check.channel_faults


def test_without_navigators_the_lines_show_movement_and_the_image_is_marked(moving, physical_calibration):
    result = Reconstruction(replace(moving.scan(15), navigators=None), physical_calibration)
    assert "so few navigators" in result.warnings[0] and np.median(
        moving.track_errors(result.track)[0]
    ) < 0.7e3 * np.linalg.norm(JUMP.shift)


def test_too_much_movement_is_said(physical_calibration):
    far = Sitting(replace(STILL, motion=Motion(jumps=(Jump(at=40, shift=(0, 0, -0.025), deg=(8, 0, 0)),))), PLAN)
    assert "moved too much" in Reconstruction(far.scan(15), physical_calibration).warnings[0]


COARSE = replace(STILL, sequence=SequenceSettings(matrix=(20, 20, 20), voxel_size=(0.0096,) * 3))
COARSE_PLAN = accelerated_plan(COARSE.matrix, COARSE.voxel_size, (2, 2))
COUGH = ((0.003, 0, -0.002), (1, 0, 2))


@pytest.fixture(scope="module")
def coughing():
    return Sitting(replace(COARSE, motion=excursion(3, 16, *COUGH)), COARSE_PLAN)


def test_a_movement_that_returns_between_two_navigators_is_undone(coughing, physical_calibration):
    still = Reconstruction(coughing.moving(Motion()).scan(15), physical_calibration)
    result, unasked = (
        Reconstruction(coughing.scan(15), physical_calibration, asks_lines=each) for each in (True, False)
    )
    after, before = (
        Comparison(COARSE, each.image, reference=still.image).landmark_errors() for each in (result, unasked)
    )
    assert after.max() < 0.4 and before.max() > 1.5 and coughing.track_errors(result.track)[0].max() < 0.7
    assert not result.warnings and not still.warnings and still.track.largest == 0


def test_a_brief_movement_that_a_stage_found_stays_undone(coughing, physical_calibration, in_stages):
    result = Reconstruction(coughing.scan(15), physical_calibration)
    assert result.tracked.origin and result.tracked.quality.strayed is None and not result.warnings
    assert coughing.track_errors(result.track)[0].max() < 0.7


def test_a_brief_movement_at_the_line_that_is_shown_marks_the_image(coughing, physical_calibration):
    result = Reconstruction(coughing.moving(excursion(1, 6, *COUGH)).scan(15), physical_calibration)
    assert "at the line whose pose the image shows" in result.movement_warnings[0]


def test_a_central_shot_with_no_polarisation_is_no_movement(coughing, physical_calibration):
    scan = coughing.moving(Motion()).scan(15)
    scan.lines[3] = scan.noise[:, :20]
    assert Reconstruction(scan, physical_calibration).track.largest == 0


def _reversed(scan, channels):
    signs = np.where(np.isin(scan.channels, channels), -1, 1).astype(np.float32)[:, None]
    navigators = replace(scan.navigators, shots=scan.navigators.shots * signs)
    return replace(scan, lines=scan.lines * signs, navigators=navigators)


def test_a_channel_that_was_reversed_after_the_calibration_is_no_movement():
    sequence = SequenceSettings(matrix=(24, 12, 12), voxel_size=(0.008, 0.016, 0.016))
    sphere = Scene(MAGNETOMETERS, sequence=sequence)
    calibration = calibrate(sphere.scan(40), MAGNETOMETERS, Options())
    sitting = Sitting(replace(sphere, phantom=Phantom(shape="head")), full_plan(sphere.matrix, sphere.voxel_size))
    checked = checked_image(_reversed(sitting.scan(16), ["MEG 0121"]), calibration, 0.5e-3)
    assert not checked.doubts and checked.result.track.largest == 0 and checked.check.outcome == "holds"
    assert [fault.channel for fault in checked.check.channel_faults] == ["MEG 0121"]


def test_a_reversed_channel_does_not_hide_a_brief_movement(coughing, physical_calibration):
    checked = checked_image(_reversed(coughing.scan(15), ["MEG 2641"]), physical_calibration, 0.5e-3)
    assert not checked.doubts and [fault.channel for fault in checked.check.channel_faults] == ["MEG 2641"]
    assert coughing.track_errors(checked.result.track)[0].max() < 0.7


def test_shots_with_no_polarisation_do_not_fail_the_check(coughing, physical_calibration):
    scan, failed = coughing.moving(Motion()).scan(8), [16, 33, 42]
    scan.lines[failed] = scan.noise[:, :60].reshape(-1, 3, 20).swapaxes(0, 1)
    checked = checked_image(scan, physical_calibration, 1e-3)
    assert not checked.doubts and checked.check.drift < 1e-3
    assert np.flatnonzero(checked.result.is_dropped).tolist() == failed


def test_the_t2_map_shows_the_brain_and_nothing_absurd_in_the_neck(physical_calibration):
    train = replace(COARSE, sequence=COARSE.sequence.model_copy(update={"echoes": 3}))
    result = Reconstruction(Sitting(train, COARSE_PLAN).scan(15), physical_calibration)
    t2, seen = result.t2.data, Comparison(train, result.image, reference=result.image)
    assert np.mean(t2[seen.brain] > 0) > 0.95 and np.any(t2[~seen.head] > 0)
    # The tissues have 0.085 to 0.12 s, and no voxel is all fluid.
    assert t2[t2 > 0].min() > 0.06 and t2.max() < 0.25


def test_a_movement_that_no_navigator_can_be_matched_to_marks_the_image(moving, physical_calibration):
    scan = moving.scan(15)
    scrambled = replace(scan.navigators, shots=scan.navigators.shots[:, np.random.default_rng(0).permutation(102)])
    result = Reconstruction(replace(scan, navigators=scrambled), physical_calibration, asks_lines=False)
    assert result.movement_warnings[0].startswith("No pose explains some navigators")
