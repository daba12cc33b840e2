import json
from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS, QUICK
from ulfd.daemon.config import SequenceSettings
from ulfd.formats.mrd.read import read_scan
from ulfd_sim import pickup
from ulfd_sim.quadrature import Layers
from ulfd_sim.relaxation import Samples
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Phantom, Physics, TrueGeometry

OBLIQUE = TrueGeometry(rotation_deg=(40, -60, 10), b0_direction=(0.3, -0.2, 0.9))


def test_the_simulator_agrees_with_the_independent_reference_scan(shared):
    scan = read_scan(shared / "scans/vectorview-sphere.mrd")
    truth = json.loads((shared / "scans/vectorview-sphere.json").read_text())
    axes = np.array(truth["A_m"])
    sides = np.linalg.norm(axes, axis=0)
    geometry = TrueGeometry(
        centre=tuple(axes @ scan.centre + truth["b_m"]), left_handed=True, b0_direction=truth["b0_direction"]
    )
    scene = Scene(MAGNETOMETERS, geometry, sequence=SequenceSettings(matrix=scan.matrix, voxel_size=tuple(sides)))
    # The settings cannot describe this file's shear.
    vars(scene.scanner)["voxel_axes"] = axes
    central = scan.take_lines(np.abs(scan.cycles).max(axis=1) <= 5)
    ours, theirs = scene.lines(central.steps).astype(complex), central.lines
    assert np.linalg.norm(theirs - ours * np.vdot(ours, theirs) / np.vdot(ours, ours)) < 1e-3 * np.linalg.norm(theirs)


def test_bent_surfaces_of_equal_frequency_fill_their_ellipsoid():
    scene = Scene(MAGNETOMETERS, OBLIQUE, Phantom(shape="head", rotation_deg=(20, 0, 30)), physics=REALISTIC)
    part = scene.parts[0]
    surfaces = Layers(part, scene.scanner.frequency).surfaces(12, 10)
    points, volumes = np.vstack([s.points for s in surfaces]), np.concatenate([s.volumes for s in surfaces])
    assert volumes.sum() == pytest.approx(4 / 3 * np.pi * np.linalg.det(part.axes), rel=1e-4)
    np.testing.assert_allclose(np.cov(points.T, aweights=volumes, bias=True), part.axes @ part.axes.T / 5, atol=1e-7)
    assert max(np.abs(scene.scanner.frequency(s.points) - s.frequency).max() for s in surfaces) < 1e-3


@pytest.mark.parametrize("echo", ["spin", "gradient"])
def test_a_small_ball_gives_the_signal_of_the_spin_at_its_centre(echo):
    centre, sequence = np.array([[0.04, 0.05, -0.04]]), SequenceSettings(echo=echo)
    scene = Scene(MAGNETOMETERS, OBLIQUE, Phantom(centre=tuple(centre[0])), sequence, REALISTIC)
    scene = replace(scene, phantom=scene.phantom.model_copy(update={"radius": 1e-4}))
    spins, cycles, times = scene.scanner.spins(centre), np.array([[17, -20]]), np.array([-0.02, 0.0, 0.01])
    flux = pickup.flux(MAGNETOMETERS, centre, pickup.rotating_moments(spins.field(), scene.scanner.magnets.axes))
    phase = spins.echo_phase() + spins.encoding_phase(cycles)[0] + spins.frequency() * times
    expected = (flux[0] + 1j * flux[1]) * np.exp(-1j * phase - times / 0.1) * 4 / 3 * np.pi * 1e-12
    assert np.abs(scene.signal.lines(cycles, Samples(times, times))[0] - expected).max() < 3e-3 * np.abs(expected).max()


def test_each_tissue_relaxes_at_its_own_rate():
    scene = Scene(MAGNETOMETERS, phantom=Phantom(shape="head"), physics=Physics(t2=0.08), **QUICK)
    brain, ventricle = scene.parts[2:4]
    later = Samples(np.zeros(1), np.array([0.03]))
    for part, density, t2 in [(brain, 0.65, 0.08), (ventricle, 1.25, 1.2)]:
        there = sum(other.added_density(later)[0] for other in scene.parts if other.contains(part.centre))
        assert there == pytest.approx(density * np.exp(-0.03 / t2))


def test_a_navigator_decays_and_feels_only_b0():
    scene = Scene(MAGNETOMETERS, physics=Physics(concomitant=True, t2=0.1), **QUICK)
    ideal = replace(scene, physics=Physics()).lines(np.array([[8, 8]]), np.zeros(1))[0]
    navigator = scene.navigator(np.array([0, 0.02]))
    assert np.abs(navigator - ideal * np.exp([0, -0.2])).max() < 1e-3 * np.abs(ideal).max()


def test_ideal_gradients_stay_linear_where_they_outweigh_b0():
    def lines(b0):
        sequence = SequenceSettings(matrix=(16, 16, 16), voxel_size=(0.002,) * 3, b0=b0)
        return Scene(MAGNETOMETERS, sequence=sequence).scan(None, 0, np.array([[8, 8], [9, 7]]), 0).lines

    weak, strong = (each / np.linalg.norm(each) for each in (lines(50e-6), lines(500e-6)))
    assert np.linalg.norm(weak - strong) < 1e-3
