from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from conftest import MAGNETOMETERS, QUICK
from ulfd.signal.sequence import Preparation
from ulfd_sim.motion import AT_REST
from ulfd_sim.relaxation import FLUID, GREY, WHITE, FieldCycle
from ulfd_sim.scan_file import in_order
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Physics


def test_t1_rises_with_the_field_between_its_two_measured_values():
    assert [WHITE.at(field) for field in (0, 46e-6, 0.05, 1)] == pytest.approx([0.075, 0.075, 0.275, 0.275])
    assert 0.075 < WHITE.at(1e-3) < WHITE.at(1e-2) < 0.275


@pytest.mark.parametrize("t1", [GREY, FLUID])
def test_the_magnetisation_follows_the_bloch_equation(t1):
    value = [0.0]
    for field, time in (0.1, 0.4), (0.01, 0.2):
        value = solve_ivp(lambda _, m, field=field: (field / 0.05 - m) / t1.at(field), (0, time), value, rtol=1e-8).y[
            :, -1
        ]
    assert FieldCycle.of(Preparation(0.1, 0.4, 0.01, 0.2), 0.05, 50e-6).magnetisation(t1) == pytest.approx(
        value[0], 1e-4
    )


def test_each_preparation_scales_a_balls_lines_and_navigators():
    preparations = (Preparation(polarising_time=0.327), Preparation(), Preparation(polarising_field=0.1))
    scene, times = Scene(MAGNETOMETERS, preparations=preparations, **QUICK), np.array([0, 0.002])
    expected = np.array([1 - np.exp(-1), 1, 2])[:, None, None]
    for steps, plain in (np.array([[8, 9]]), scene.lines(np.array([[8, 9]]), times)), (None, scene.navigator(times)):
        found = scene.prepared_trains(steps, times, AT_REST, scene.field_cycles)[0, :, 0]
        assert np.abs(found - expected * plain).max() < 1e-5 * np.abs(plain).max()


def test_lines_are_interleaved_and_navigators_get_the_strongest_preparation():
    scene = Scene(MAGNETOMETERS, preparations=(Preparation(evolution_time=0.1), Preparation()))
    fired = in_order(np.array([[1, 1], [2, 2]]), 0, 3, scene.field_cycles)
    assert [(shot.kind[0], shot.step[0], shot.preparation) for shot in fired] == [
        ("n", 0, 1), ("l", 1, 0), ("l", 1, 1), ("l", 2, 0), ("n", 0, 1), ("l", 2, 1), ("n", 0, 1)
    ]  # fmt: skip


def test_the_eddy_field_follows_the_polarising_field_and_decays_during_the_evolution():
    preparations = (Preparation(), Preparation(polarising_field=0.1), Preparation(evolution_time=0.05))
    scene = Scene(MAGNETOMETERS, physics=Physics(eddy_field=3e-7, eddy_times=(0.05,)), preparations=preparations)
    assert list(map(scene.eddy_share, scene.field_cycles)) == [1, 2, 0.37]
    assert replace(scene, physics=Physics()).eddy_share(scene.field_cycles[1]) == 1
