import json
from dataclasses import replace

import numpy as np
import pytest

from conftest import command, fit, worst_mm, write_scan
from rig import SMALL_SCANNER
from ulfd.calibration.commission import measure
from ulfd.calibration.commission.pooling import pool
from ulfd.fit.effects.coils import CoilSize
from ulfd.formats.helmets.load import load_array
from ulfd.formats.mrd.read import read_scan
from ulfd.sensors.whole_array import aligned, closest_modes, modes_of_height, share_of_scatter
from ulfd.signal.shot_plan import short_plan
from ulfd_sim.flaws import true_array
from ulfd_sim.settings import Flaws

FLAWS = Flaws(coil_offset=1e-3, coil_tilt_deg=1, crosstalk=0.005)


def measured(folder, scene):
    """The channels of the written helmet that the scene has, in its order."""
    helmet = load_array("helmet.yaml", folder=folder)
    return helmet.take(map(helmet.names.index, scene.array.names))


@pytest.mark.slow
def test_two_scans_measure_the_helmet_in_its_own_frame(realistic, tmp_path):
    scene = replace(realistic, flaws=FLAWS)
    steps, reverse = short_plan(scene.matrix, scene.voxel_size, 113), np.arange(102)[::-1]
    scans = [scene.scan(40, 0, steps), scene.scan(40, 1, steps).take_channels(reverse)]
    files = [write_scan(tmp_path / f"{i}.mrd", scan) for i, scan in enumerate(scans)]
    shown = command("commission", *files, "--array", "neuromag306", "--out", tmp_path).stdout
    assert "Unmeasured" in shown and "<img" in (tmp_path / "helmet.html").read_text()

    helmet, truth = measured(tmp_path, scene), aligned(true_array(scene.array, FLAWS), scene.array)
    assert np.abs(closest_modes(scene.array, helmet)).max() < 1e-5
    miss = np.sqrt(np.mean((helmet.positions - truth.positions) ** 2))
    assert helmet.uncertainty.offset / 2 < miss < min(0.3e-3, 1.5 * helmet.uncertainty.offset)
    assert np.degrees(np.sqrt(np.sum((helmet.normals - truth.normals) ** 2) / 204)) < 0.5
    assert helmet.crosstalk == pytest.approx(0.005, abs=0.001) and helmet.gradients.uncertainty < 0.003
    # A scan hardly shows the coils' height, so most of the shift that an error of it causes is passed on.
    inherited = 3 * helmet.uncertainty.shift**2 - np.trace(share_of_scatter(scene.array)[:3, :3])
    of_height = scene.array.uncertainty.height * np.linalg.norm(modes_of_height(scene.array)[:3])
    assert 0.5 < np.sqrt(inherited) / of_height < 2
    whole = load_array("helmet.yaml", folder=tmp_path)
    assert len(whole) == 306 and len(whole.chips[0]) == 102

    daily = fit(replace(scene, array=helmet), scene.scan(15, 2, steps), b0=None)
    assert not daily.causes and worst_mm(scene, daily) < daily.predicted_error * 1e3 < 0.7


@pytest.mark.slow
def test_a_known_sphere_sets_the_scale(quick, tmp_path):
    scene = replace(quick, flaws=Flaws(coil_height=1e-3))
    file = write_scan(tmp_path / "scan.mrd", scene.scan(25, steps=short_plan(scene.matrix, scene.voxel_size, 113)))
    arguments = ["--array", "neuromag306", "--out", tmp_path, "--sphere-radius", "85mm", "--json"]
    assert json.loads(command("commission", file, *arguments).stdout)["uncertainty"]["scale"] < 0.001
    modes, true = (
        closest_modes(scene.array, a) for a in (measured(tmp_path, scene), true_array(scene.array, scene.flaws))
    )
    assert modes[6] == pytest.approx(true[6], abs=0.0015) and np.abs(modes[:6]).max() < 1e-5


@pytest.mark.slow
def test_the_scale_suits_the_helmet_that_is_written(quick, monkeypatch):
    """Pooling may settle on wider coils than the scan's own fit did, and those change the size of every image."""

    def with_wider_coils(by_scan, dwell):
        pooled = pool(by_scan, dwell)
        size = next(effect for effect in pooled.widths if isinstance(effect, CoilSize))
        pull = np.zeros(len(pooled.score))
        pull[pooled.quadratic.index(size)] = 0.08 / pooled.deviations(CoilSize) ** 2
        return replace(pooled, score=pooled.score + pull)

    monkeypatch.setattr(measure, "pool", with_wider_coils)
    steps = short_plan(quick.matrix, quick.voxel_size, 113)
    made = measure.commission([("the scan", quick.scan(25, steps=steps))], quick.array, quick.phantom.radius)
    daily = fit(replace(quick, array=made.helmet), quick.scan(25, 1, steps))
    assert made.width > 1.03 and worst_mm(quick, daily) < 0.3


@pytest.mark.slow
def test_the_daemon_takes_the_scan(start_simulator, start_rig, tmp_path):
    rig = start_rig(start_simulator(**SMALL_SCANNER, readout={"samples": "demodulated"})).idle()
    command(
        "commission", "--acquire", 130, "--array", "neuromag306", "--out", tmp_path / "out", "--endpoint", rig.endpoint
    )
    assert read_scan(tmp_path / "out/scan-000001.mrd").averages.sum() == 130
    rig.restart(array={"source": "out/helmet.yaml"})
    assert rig.idle().status()["hardware"]["channels"] == 102


@pytest.mark.slow
def test_a_scan_that_cannot_be_trusted_writes_no_helmet(quick, tmp_path):
    file = write_scan(tmp_path / "empty.mrd", quick.scan(1e-3))
    arguments = ["--array", "neuromag306", "--out", tmp_path]
    assert "no signal" in command("commission", file, *arguments, status=3).stdout
    scan = quick.scan(1e-3)
    part = write_scan(tmp_path / "part.mrd", replace(scan, lines=1.7j * scan.lines).take_lines(scan.cycles[:, 0] != -8))
    for again in (file, part):
        assert "hold the same shots" in command("commission", file, again, *arguments, status=2).stderr
    assert not (tmp_path / "helmet.yaml").exists()
