"""Quick, small versions of the cases in benchmarks/."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from conftest import MAGNETOMETERS, QUICK, SIX_MM, fit, worst_mm
from ulfd.calibration import published
from ulfd.calibration.shot_plan import StoppingRule, short_plan
from ulfd.calibration.uncertainty import random_error, systematic_error
from ulfd.calibration.verify import verify
from ulfd.errors import InputError, UlfdError
from ulfd.formats.helmets.load import load_array
from ulfd.sensors.array import SensorArray, place_sensor
from ulfd.sensors.coils import CoilShape
from ulfd.sensors.profiles import precession_frame
from ulfd.subject.reconstruct import calibrated_image
from ulfd_sim.scene import Scene, complex_noise, true_mapping
from ulfd_sim.settings import Phantom, TrueGeometry

ASKEW = TrueGeometry(rotation_deg=(120, -70, 40), left_handed=True, shear=0.03, b0_direction=(-0.5, 0.7, -0.4))


@pytest.fixture(scope="module")
def six_mm():
    return Scene(MAGNETOMETERS, **SIX_MM)


@pytest.fixture(scope="module")
def distorted():
    return Scene(MAGNETOMETERS, TrueGeometry(distortion=0.2), Phantom(radius=0.08), **SIX_MM)


@pytest.mark.parametrize("model", ["affine", "quadratic", "inverse-quadratic"])
def test_mappings_invert_and_differentiate(model):
    q = np.random.default_rng(0).uniform(0, 48, (40, 3))
    mapping = true_mapping(TrueGeometry(distortion=0.2), (48, 48, 48), (0.004,) * 3).as_model(model, q)
    np.testing.assert_allclose(mapping.to_voxel(mapping.to_array(q)), q, atol=1e-5)
    step = 1e-5 * mapping.coefficients.ravel()
    moved = mapping.stepped(step).to_array(q) - mapping.to_array(q)
    np.testing.assert_allclose(mapping.tangents(q) @ step, moved, atol=1e-3 * np.abs(moved).max())


@pytest.mark.parametrize(
    ("geometry", "phantom", "limit"),
    [
        (TrueGeometry(), Phantom(), 0.03),
        (ASKEW, Phantom(inhomogeneity=0.6, phase_deg=360), 0.1),
        (ASKEW, Phantom(shape="head", variant=3, rotation_deg=(10, 0, -15)), 0.1),
    ],
)
def test_noiseless_scans_are_accepted_without_bias_or_a_first_guess(geometry, phantom, limit):
    scene = Scene(MAGNETOMETERS, geometry, phantom, (48, 16, 16), (0.004, 0.012, 0.012))
    calibration = fit(scene, scene.scan(), b0=None)
    assert worst_mm(scene, calibration) < limit
    assert calibration.b0_direction @ scene.b0 > np.cos(np.radians(0.1))
    assert (calibration.model, calibration.channel_faults, calibration.solution.gains) == ("affine", (), {})


def test_the_uncertainty_is_honest(quick):
    q, r = quick.probes
    calibrations = [fit(quick, quick.scan(3, seed), tolerance=0.005) for seed in range(8)]
    misses = np.array([calibration.to_array(q) - r for calibration in calibrations])
    predicted = np.mean([calibration.uncertainty(q) for calibration in calibrations])
    assert 0.65 < random_error(misses).mean() / predicted < 1.3
    assert systematic_error(misses).mean() < predicted
    distances = np.sum(
        misses * np.linalg.solve(calibrations[0].position_covariance(q), misses[..., None])[..., 0], axis=2
    )
    assert np.mean(distances < stats.chi2.ppf(0.95, 3)) > 0.85
    assert calibrations[0].solution.snr == pytest.approx(3, rel=0.15)


def test_distortion_is_found_and_warped_away(distorted):
    scan = distorted.scan(20)
    calibration = fit(distorted, scan)
    assert calibration.model == "inverse-quadratic"
    assert "distortion terms" in calibration.notes[0]
    assert worst_mm(distorted, calibration) < 0.2
    volume = calibrated_image(scan, calibration)
    inside = np.argwhere(volume.data > 0.5 * np.median(volume.data[volume.data > 0.5 * volume.data.max()]))
    offsets = inside @ volume.affine[:3, :3].T + volume.affine[:3, 3] - distorted.phantom.centre
    assert np.abs(offsets.mean(axis=0)).max() < 0.3e-3
    assert np.sqrt(5 * offsets.var(axis=0)) == pytest.approx([0.08] * 3, abs=0.6e-3)


def test_an_affine_fit_to_distorted_images_is_rejected(distorted):
    assert not fit(distorted, distorted.scan(3), model="affine").accepted


def test_the_spheres_radius_helps_and_is_checked(six_mm):
    scan = six_mm.scan(2)
    free, constrained = fit(six_mm, scan), fit(six_mm, scan, sphere_radius=0.085)
    assert constrained.predicted_error < 0.8 * free.predicted_error
    assert worst_mm(six_mm, constrained) < constrained.predicted_error * 1e3
    assert "contradict a sphere of radius 83 mm" in fit(six_mm, scan, sphere_radius=0.083).reasons[0]


@pytest.mark.parametrize("noise_shots", [32, 0])
def test_whitening_by_the_real_covariance_lowers_the_error(quick, shared, noise_shots):
    import mne

    stored = mne.read_cov(shared / "mne/test_erm-cov.fif", verbose="error")
    index = [stored.ch_names.index(name) for name in quick.array.names]
    covariance = stored.data[np.ix_(index, index)]
    calibration = fit(
        quick, quick.scan(1, noise_shots=noise_shots, correlation=covariance / np.diag(covariance).mean())
    )
    assert worst_mm(quick, calibration) < calibration.predicted_error * 1e3 < 0.6
    assert not calibration.channel_faults


@pytest.mark.parametrize("recording", ["test-ave.fif.gz", "test_ctf_comp_raw.fif"])
def test_real_helmets_calibrate(shared, recording):
    scene = Scene(load_array(str(shared / "mne" / recording)), phantom=Phantom(centre=(0, 0.005, -0.015)), **QUICK)
    assert worst_mm(scene, fit(scene, scene.scan())) < 0.15


def test_kinds_of_coil_may_be_in_different_units():
    scene = Scene(load_array("neuromag306").take([i for i in range(306) if i % 3]), **QUICK)
    scan, planar = scene.scan(10), scene.array.coil_groups[0]
    scan.lines[:, planar] *= 95
    scan.noise[planar] *= 95
    calibration = fit(scene, scan)
    assert worst_mm(scene, calibration) < 0.3
    assert not calibration.channel_faults


def test_sick_channels_are_named_and_left_out(six_mm):
    scan, random = six_mm.scan(5), np.random.default_rng(1)
    noise = scan.noise[0].std() * complex_noise(random, scan.lines[:, 0].shape)
    scan.lines[:, 5] = noise
    scan.lines[:, 20] *= -1
    scan.lines[:, 40] += 10 * noise[::-1]
    scan.noise[40] *= 10
    scan.lines[:, [60, 61]] = scan.lines[:, [61, 60]]
    scan.lines[3, 70, 2] = np.nan
    parts = scan.lines.view(np.float32)[:, 80]
    np.clip(parts, -(limit := 0.03 * np.abs(parts).max()), limit, out=parts)
    calibration = fit(six_mm, scan)
    expected = {5: "dead", 20: "reversed", 40: "noisy", 60: "swapped", 61: "swapped", 70: "dead", 80: "saturated"}
    assert {scan.channels.index(fault.channel): fault.reason for fault in calibration.channel_faults} == expected
    assert worst_mm(six_mm, calibration) < 0.35


def test_gain_scatter_is_fitted(six_mm):
    random, scan = np.random.default_rng(0), six_mm.scan()
    gains = (1 + 0.03 * random.normal(size=102)) * np.exp(1j * np.radians(3) * random.normal(size=102))
    calibration = fit(six_mm, replace(scan, lines=scan.lines * gains.astype(np.complex64)[:, None]))
    assert worst_mm(six_mm, calibration) < 0.1
    assert np.std(np.array(list(calibration.solution.gains.values())) / gains) < 0.005
    assert not calibration.channel_faults


def reverse_a_third(scan):
    return replace(scan, lines=scan.lines * np.where(np.arange(102) % 3, 1, -1).astype(np.float32)[:, None])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda scan: replace(scan, lines=scan.lines[:, np.random.default_rng(0).permutation(102)]),
        lambda scan: replace(scan, lines=np.roll(scan.lines, 1, axis=1)),
        lambda scan: replace(scan, lines=np.zeros_like(scan.lines), noise=None),
        lambda scan: replace(scan, voxel_size=(0.003, 0.006, 0.006)),
        reverse_a_third,
    ],
    ids=["shuffled", "shifted", "zeros", "implausible", "too many bad"],
)
def test_untrustworthy_data_are_rejected(quick, spoil):
    calibration = fit(quick, spoil(quick.scan(10)))
    assert calibration.reasons
    with pytest.raises(UlfdError, match="rejected"):
        calibration.to_array([[0, 0, 0]])


@pytest.mark.parametrize(("snr", "reason"), [(1e-3, "no signal"), (1, "over the tolerance")])
def test_too_little_signal_is_rejected(quick, snr, reason):
    assert reason in fit(quick, quick.scan(snr)).reasons[0]


def test_the_wrong_helmet_is_rejected(quick):
    other = load_array("ctf151").sensors
    renamed = tuple(replace(sensor, name=name) for sensor, name in zip(other, quick.array.names, strict=False))
    assert not fit(replace(quick, array=SensorArray("wrong", renamed)), quick.scan(10)).accepted


def test_a_wrong_b0_is_pointed_out(quick):
    assert "suggest B0" in fit(quick, quick.scan(10), b0=(0, 0, -1)).reasons[0]
    assert "from the given direction" in " ".join(fit(quick, quick.scan(10), b0=(0.06, 0, 1), tolerance=0.5e-3).reasons)


def test_a_flat_arrays_mirror_solution_is_rejected():
    loops = CoilShape("magnetometer", "square", 0.021).loops()
    places = [np.array([x, y, 0.1]) for x in np.linspace(-0.1, 0.1, 7) for y in np.linspace(-0.1, 0.1, 7)]
    array = SensorArray(
        "flat", tuple(place_sensor(str(i), "coil", loops, at, np.eye(3)) for i, at in enumerate(places))
    )
    scene = Scene(array, **QUICK)
    assert "mirror image" in fit(scene, scene.scan(20)).reasons[0]


def test_the_published_gradient_is_right(six_mm):
    q = np.random.default_rng(0).integers(10, 22, (60, 3))
    u = published.voxel_vectors(six_mm.scan(), q)
    objective = published.Objective(six_mm.array, q * 1.0, u, precession_frame(six_mm.b0), np.ones(102), degree=2)
    start = np.append(np.eye(3, 10, 1), [0, 0]) + 0.1 * np.random.default_rng(1).normal(size=32)
    numeric = optimize.approx_fprime(start, lambda p: objective(p)[0], 2e-3)
    assert np.linalg.norm(numeric - objective(start)[1]) < 0.03 * np.linalg.norm(numeric)


@pytest.mark.parametrize(("inhomogeneity", "snr", "b0"), [(0, 1, None), (0.6, 5, (0, 0, 1))])
def test_the_published_method_finds_the_phantom_and_the_mapping(inhomogeneity, snr, b0):
    scene = Scene(MAGNETOMETERS, phantom=Phantom(inhomogeneity=inhomogeneity), **SIX_MM)
    calibration = fit(scene, scene.scan(snr), method="published", b0=b0, tolerance=0.003)
    assert worst_mm(scene, calibration) < calibration.predicted_error * 1e3 < (2.5 if snr == 1 else 0.7)
    assert ("uneven polarisation" in calibration.notes[-1]) == bool(inhomogeneity)


def test_the_published_method_fits_quadratic_mappings(distorted):
    calibration = fit(distorted, distorted.scan(20), method="published", model="quadratic")
    assert calibration.model == "quadratic"
    assert worst_mm(distorted, calibration) < 0.8


def test_a_short_scan_calibrates_the_full_matrix(six_mm):
    plan = short_plan(six_mm.matrix, six_mm.voxel_size, 200)
    assert len(np.unique(plan[:113], axis=0)) == 113 > len(np.unique(plan[113:], axis=0))
    calibration = fit(six_mm, six_mm.scan(steps=plan))
    assert calibration.matrix == (32, 32, 32)
    assert worst_mm(six_mm, calibration) < 0.1
    with pytest.raises(InputError, match="published method needs"):
        fit(six_mm, six_mm.scan(steps=plan), method="published")


def test_the_stopping_rule():
    rule = StoppingRule(tolerance=0.5e-3, budget=1000)
    assert rule.next_total(69, 0.1e-3) == 113
    assert rule.next_total(113, 0.5e-3) is None
    assert rule.next_total(200, 0.7e-3) == pytest.approx(392, abs=1)
    assert rule.next_total(900, 2e-3) == 1000
    assert rule.next_total(1000, 2e-3) is None
    assert [rule.next_total(120, None) for _ in range(4)] == [240, 240, 240, None]


@pytest.mark.parametrize(
    ("geometry", "snr", "outcome"),
    [
        (TrueGeometry(), 15, "holds"),
        (TrueGeometry(centre=(0.002, 0.008, -0.009)), 15, "drifted"),
        (TrueGeometry(scale=(1, 1.01, 1)), 15, "drifted"),
        (TrueGeometry(), 1.5, "cannot tell"),
        (TrueGeometry(), 0.01, "cannot tell"),
    ],
)
def test_verify_on_a_head_that_lies_elsewhere(quick_calibration, geometry, snr, outcome):
    head = Scene(
        MAGNETOMETERS, geometry, Phantom(shape="head", centre=(0.008, 0, 0), rotation_deg=(0, 10, 10)), **QUICK
    )
    assert verify(head.scan(snr, seed=5), quick_calibration, 0.5e-3).outcome == outcome


def test_a_calibration_is_never_applied_to_another_sequence(quick_calibration, six_mm):
    with pytest.raises(InputError, match="Calibrate with this sequence"):
        calibrated_image(six_mm.scan(), quick_calibration)


def test_points_keep_their_shape(quick_calibration):
    assert quick_calibration.to_array([1, 2, 3]).shape == (3,)
    assert quick_calibration.uncertainty(np.zeros((4, 5, 3))).shape == (4, 5)
    with pytest.raises(InputError, match=r"\(N, 3\)"):
        quick_calibration.to_voxel(np.zeros((3, 4)))
