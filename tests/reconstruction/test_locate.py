"""An adult who was imaged on 8 mm voxels is found again from a few shots."""

import json
from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS, command
from heads import ADULT, Sitting
from locating import Helmet, error_mm
from ulfd import HeadNotFound
from ulfd.daemon.config import SequenceSettings
from ulfd.formats.mrd.write import write_shots
from ulfd.formats.results.calibration_file import save_calibration
from ulfd.formats.results.pose_file import load_pose
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.locate.locate import locate
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import accelerated_plan, full_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Flaws, Jump, Motion, Phantom

pytestmark = pytest.mark.slow

SEQUENCE = SequenceSettings(matrix=(24, 24, 24), voxel_size=(0.008,) * 3)
SCENE = Scene(MAGNETOMETERS, phantom=ADULT, sequence=SEQUENCE, physics=REALISTIC)
SCENE = replace(SCENE, flaws=Flaws(polarisation_scatter=0.02, jitter=8e-6))
SNR = 20
NEAR, FAR = (
    Motion(shift=(0.003, -0.002, -0.003), turn_deg=(2, -1, 1)),
    Motion(shift=(4e-3, 0, -0.029), turn_deg=(8, 5, 17)),
)


@pytest.fixture(scope="module")
def sitting():
    return Sitting(SCENE, accelerated_plan(SEQUENCE.matrix, SEQUENCE.voxel_size, (2, 2)))


@pytest.fixture(scope="module")
def head(sitting, physical_calibration):
    return ImagedHead.of(Reconstruction(sitting.scan(SNR), physical_calibration), physical_calibration)


@pytest.fixture(scope="module")
def helmet():
    return Helmet(SCENE, 0.03, SNR)


def miss_and_bound(head, helmet, motion, shots):
    found = locate(head, helmet.scan(shots))
    return error_mm(found.transform, helmet.truth(motion), head.brain), found.predicted_error * 1e3


@pytest.mark.parametrize(("motion", "most"), [(NEAR, 0.5), (FAR, 1.5)], ids=["5 mm", "30 mm and 20 degrees"])
@pytest.mark.parametrize("kinds", [("line", "navigator"), ("line",)], ids=["with navigators", "lines alone"])
def test_twelve_shots_find_the_head_within_their_bound(head, helmet, motion, most, kinds):
    miss, bound = miss_and_bound(head, helmet, motion, [s for s in helmet.shots(motion) if s.kind in kinds])
    assert miss < most and miss < bound < 2 * most


def test_navigators_alone_find_it_with_a_wider_bound(head, helmet):
    miss, bound = miss_and_bound(head, helmet, NEAR, [s for s in helmet.shots(NEAR, 1) if s.kind == "navigator"])
    assert miss < min(bound, 1) and bound < 2


def test_a_tone_an_offset_frequency_and_a_reversed_channel_do_not_move_it(head, helmet):
    random, times = np.random.default_rng(0), np.arange(-12, 12) / 24
    shots = helmet.shots(NEAR)
    pattern = 10 * np.abs(shots[1].line[:, 0]).mean() * random.normal(size=(102, 1))

    def spoiled(shot):
        line = shot.line * np.exp(-2j * np.pi * 0.3 * times) * np.where(np.arange(102) == 40, -1, 1)[:, None]
        return replace(shot, line=(line + pattern * np.exp(2j * np.pi * (5.3 * times + random.random()))).astype("c8"))

    found = locate(head, helmet.scan(list(map(spoiled, shots))))
    assert found.left_out == (MAGNETOMETERS.names[40],)
    assert error_mm(found.transform, helmet.truth(NEAR), head.brain) < min(0.6, found.predicted_error * 1e3)


def test_a_movement_during_the_shots_widens_the_bound(head, helmet):
    motion = Motion(jumps=(Jump(at=6, shift=(0.002, 0, 0)),))
    found = locate(head, helmet.scan(helmet.shots(motion)))
    misses = [error_mm(found.transform, helmet.truth(motion, shot), head.brain) for shot in (0, 11)]
    assert found.predicted_error * 1e3 > max(np.mean(misses), 1)


@pytest.mark.parametrize(
    ("phantom", "suspect"),
    [(Phantom(), "phantom"), (Phantom(shape="none"), "empty"), (Phantom(shape="head", radius=0.08), "another head")],
)
@pytest.mark.parametrize("kinds", [("line", "navigator"), ("navigator",)], ids=["with lines", "navigators alone"])
def test_anything_else_is_refused_and_named(head, helmet, phantom, suspect, kinds):
    other = Helmet(replace(SCENE, phantom=phantom), snr=SNR, unit_snr_noise=helmet.scene.unit_snr_noise)
    with pytest.raises(HeadNotFound) as refusal:
        locate(head, other.scan([shot for shot in other.shots() if shot.kind in kinds]))
    assert refusal.value.suspect == suspect


def test_a_head_that_is_only_three_percent_smaller_is_another_one(head, helmet):
    def shrunk(body):
        return replace(body, points=body.polarising.pivot + 0.97 * (body.points - body.polarising.pivot))

    with pytest.raises(HeadNotFound, match="another person"):
        locate(replace(head, body=shrunk(head.body)), helmet.scan(helmet.shots(NEAR)))


def test_the_command_works_on_files(sitting, head, helmet, physical_calibration, tmp_path):
    def written(name, shots):
        write_shots(tmp_path / name, shots, MAGNETOMETERS.names, SCENE.matrix, SCENE.voxel_size, SCENE.stated_sequence)
        return tmp_path / name

    known = ["--head", written("head.mrd", sitting.shots(SNR)), "--calibration", tmp_path]
    save_calibration(physical_calibration, tmp_path)
    central = helmet.shots(NEAR, steps=full_plan(SCENE.matrix, SCENE.voxel_size)[:13])
    done = command("locate", written("short.mrd", central), *known, "--out", tmp_path / "pose.json", "--json")
    shown, pose = json.loads(done.stdout), load_pose(tmp_path / "pose.json")
    assert error_mm(np.array(shown["transform"]), helmet.truth(NEAR), head.brain) < shown["predicted_error_m"] * 1e3 < 1
    assert (pose.head, pose.shots, shown["warnings"]) == ("head.mrd", 15, [])

    empty = written("noise.mrd", sitting.shots(SNR)[:2])
    assert "no imaging lines" in command("locate", empty, *known, status=2).stderr
    refused = command("locate", written("short.mrd", central), *known, "--out", tmp_path / "calibration.json", status=2)
    assert "something other than a pose" in refused.stderr
