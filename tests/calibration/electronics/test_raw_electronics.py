from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS, command, worst_mm
from rig import SMALL, SMALL_SCANNER, error_mm
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.commission import start
from ulfd.calibration.commission.measure import commission
from ulfd.calibration.electronics.rough import measure_electronics
from ulfd.calibration.gain_scatter import GainScatter
from ulfd.calibration.options import Options
from ulfd.calibration.screening import Screening
from ulfd.formats.helmets.load import load_array
from ulfd.formats.helmets.yaml_file import write_array_yaml
from ulfd.formats.mrd.read import read_scan
from ulfd.signal.shot_plan import short_plan
from ulfd.signal.shots import assemble
from ulfd_sim.response import ChannelResponse
from ulfd_sim.room_settings import RawElectronics
from ulfd_sim.scan_file import in_order, recorded
from ulfd_sim.settings import SimulatorSettings
from ulfd_sim.sources import ContinuousSignal

RAW = {"gain": 0.3, "reversed": 0.5, "phase_deg": 180, "delay": 300e-6, "scanned": 16}
SICK = {"dead": ["MEG 0221"], "swapped": [["MEG 1021", "MEG 0941"]]}
NAMED = {"MEG 0221": "dead", "MEG 1021": "swapped", "MEG 0941": "swapped"}


@pytest.fixture(scope="module")
def signal(quick):
    return ContinuousSignal(quick, on_grid=True)


def scan_of(signal, shots=113, **changes):
    scene, settings = signal.scene, SimulatorSettings().changed({"sequence": SMALL, "snr": 15} | changes)
    taken, _ = recorded(signal, settings, in_order(short_plan(scene.matrix, scene.voxel_size, shots), 32, 0))
    return assemble(taken, scene.array.names, scene.matrix, scene.voxel_size, scene.stated_sequence, {})


def errors(scene, names, gains, delays):
    """Of the gains as a share, and of the delays in seconds, apart from what all channels have in common."""
    larmor, index = scene.sequence.larmor, list(map(scene.array.names.index, names))
    truth = ChannelResponse.of(RawElectronics(**RAW), np.ones(102), larmor)
    ratios = gains / truth.at(np.array([larmor]))[index, 0]
    return np.std(ratios / ratios.mean()), np.std(delays - truth.delays[index])


def named(faults):
    return {fault.channel: fault.reason for fault in faults}


def test_a_gain_is_judged_by_the_scatter_of_the_others():
    random = np.random.default_rng(0)
    gains = 1j * random.normal(1, 0.15, 102) * np.exp(1j * random.normal(0, 0.26, 102))
    gains[[3, 7]] *= -1, 0.2
    scatter = GainScatter.of(MAGNETOMETERS, gains)
    assert np.flatnonzero(scatter.stand_out(scatter.ratios)).tolist() == [3, 7]
    assert scatter.phases_in_words().endswith("1 of 102 channels is reversed")


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_raw_electronics_and_the_sign_of_b0_are_found_from_nothing(quick, signal, sign):
    if sign < 0:
        scene = replace(quick, geometry=quick.geometry.model_copy(update={"b0_direction": (0, 0, -1)}))
        signal = ContinuousSignal(scene, on_grid=True)
    rough = measure_electronics(Screening(scan_of(signal, electronics=RAW, faults=SICK), quick.array, "").problem())
    assert named(rough.faults) == NAMED and sign * rough.guess[1][2] > 0.999
    gain, delay = errors(quick, rough.array.names, rough.gains, rough.delays * quick.sequence.dwell)
    assert gain < 0.03 and delay < 20e-6


@pytest.mark.slow
@pytest.mark.parametrize("electronics", [RAW, {"scanned": 16, "scan_time": 200e-6}, {"reversed": 0.4}])
def test_a_calibration_names_raw_electronics_and_no_channel(signal, electronics):
    calibration = calibrate(scan_of(signal, electronics=electronics), MAGNETOMETERS, Options())
    assert not calibration.accepted and not calibration.channel_faults
    assert "electronics are raw" in calibration.reasons[0] and "ulfd commission" in calibration.reasons[0]


@pytest.mark.slow
def test_unlike_gains_are_fitted_and_only_the_reversed_channel_is_named(quick, signal):
    faults = {"gain_scatter": 0.15, "phase_scatter_deg": 15, "reversed": ["MEG 0611"]}
    calibration = calibrate(scan_of(signal, faults=faults), MAGNETOMETERS, Options())
    assert named(calibration.channel_faults) == {"MEG 0611": "reversed"}
    assert worst_mm(quick, calibration) < calibration.predicted_error * 1e3


@pytest.mark.slow
def test_shuffled_channels_do_not_pass_for_raw_electronics(signal):
    scan = scan_of(signal, electronics=RAW)
    scan = replace(scan, channels=tuple(np.random.default_rng(0).permutation(scan.channels).tolist()))
    calibration = calibrate(scan, MAGNETOMETERS, Options())
    assert not calibration.accepted and "raw" not in " ".join(calibration.reasons)


@pytest.mark.slow
def test_a_channel_whose_first_rough_gain_was_off_is_not_blamed(quick, signal, monkeypatch):
    def less_exact(problem):
        rough = measure_electronics(problem)
        return replace(rough, gains=rough.gains * np.where(np.arange(102) == 30, np.exp(0.45j), 1))

    monkeypatch.setattr(start, "measure_electronics", less_exact)
    result = commission([("long", scan_of(signal, electronics=RAW))], MAGNETOMETERS)
    helmet = result.helmet
    assert not result.faults and errors(quick, helmet.names, helmet.gains, helmet.delays)[0] < 0.015


@pytest.mark.slow
def test_commissioning_measures_raw_electronics_and_names_sick_channels(quick, signal, tmp_path):
    result = commission([("long", scan_of(signal, 300, electronics=RAW, faults=SICK))], MAGNETOMETERS)
    write_array_yaml(tmp_path / "helmet.yaml", result.helmet)
    helmet = load_array("helmet.yaml", folder=tmp_path)
    measured = helmet.without(NAMED)
    gain, delay = errors(quick, measured.names, measured.gains, measured.delays)
    assert named(result.faults) == NAMED and gain < 0.01 and delay < 5e-6 and len(helmet.coil_groups) == 1
    daily = calibrate(
        scan_of(signal, electronics=RAW, faults={"dead": ["MEG 0221"]}, seed=1),
        helmet.without(["MEG 1021", "MEG 0941"]),
        Options(),
    )
    assert named(daily.channel_faults) == {"MEG 0221": "dead"}
    assert worst_mm(quick, daily) < daily.predicted_error * 1e3


@pytest.mark.slow
def test_a_reversed_channel_is_measured_and_no_delay_is_made_up(signal):
    result = commission([("long", scan_of(signal, faults={"reversed": ["MEG 0611"]}))], MAGNETOMETERS)
    expected = np.where(np.array(MAGNETOMETERS.names) == "MEG 0611", -1, 1)
    assert not result.faults and not result.helmet.delays.any() and result.helmet.phase_frequency is None
    np.testing.assert_allclose(result.helmet.gains, expected, atol=0.02)


@pytest.mark.slow
def test_the_daemon_is_commissioned_from_raw_electronics(start_simulator, start_rig, tmp_path):
    simulator = start_simulator(**SMALL_SCANNER, electronics=RAW)
    rig, out = start_rig(simulator).idle(), tmp_path / "out"
    shown = command("commission", "--acquire", 130, "--array", "neuromag306", "--out", out, "--endpoint", rig.endpoint)
    assert read_scan(out / "scan-000001.mrd").averages.sum() == 130
    assert "all round the circle" in shown.stdout and "µs" in shown.stdout and "Left out" not in shown.stdout
    rig.restart(array={"source": "out/helmet.yaml"})
    client = rig.idle().client
    assert client.wait(client.start_calibration())["outcome"] == "accepted"
    calibration = client.calibration()
    assert not calibration.channel_faults and calibration.array.delays.any()
    assert error_mm(calibration, simulator.truth()) < calibration.predicted_error * 1e3
    subject = client.wait(client.start_scan())
    assert subject["outcome"] == "holds" and not subject["suspect"]
