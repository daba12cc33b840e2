"""The fit's slices, the image's operator and the navigator's flux must all predict the same signal."""

from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from conftest import MAGNETOMETERS
from ulfd.fit.grid import COARSE
from ulfd.fit.problem import Problem
from ulfd.fit.slices import SliceModel
from ulfd.model.encoding import Encoding
from ulfd.model.image_encoding import Domain, ImageEncoding
from ulfd.model.navigator import NavigatorEncoding
from ulfd.model.physical import PhysicalMapping
from ulfd.model.point_encoding import PointEncoding
from ulfd.model.polynomial import PolynomialMapping
from ulfd.model.scanner import Scanner, ScanState
from ulfd.model.slice_encoding import SliceEncoding
from ulfd.model.stray_field import StrayField
from ulfd.model.stray_fields import LAG_RATES, ReadLag
from ulfd.sensors.coil_changes import enlarged, shifted
from ulfd.sensors.profiles import precession_frame
from ulfd.signal.fourier import to_image, voxel_grid
from ulfd.signal.noise import Noise, Unevenness
from ulfd.signal.scan import Scan

MATRIX, MIDDLE = (14, 13, 13), np.array([0, 0.01, -0.01])
STEPS = np.argwhere(np.ones(MATRIX[1:]))
EVERY_LINE = [np.arange(len(STEPS))]
WHITE = Noise(np.eye(len(MAGNETOMETERS)))


@pytest.fixture(autouse=True)
def one_thread_for_each_slice():
    with threadpool_limits(1, "blas"):
        yield


class DecayingField(StrayField):
    def during_readout(self, points):
        return self.values[0] * points[:, ::-1] * points

    def readout_phase(self, times):
        return self.values[1] * np.exp(-2 * times)


def with_every_effect(prephasing=1.0):
    random, frame = np.random.default_rng(1), precession_frame(np.array([0.3, 1, 0.2]))
    sensors = (enlarged(shifted(each, random.normal(0, 5e-4, 3)), 1.1) for each in MAGNETOMETERS.sensors)
    array = replace(MAGNETOMETERS.with_sensors(sensors), crosstalk=0.01)
    axes, harmonics = np.diag([0.014, 0.0148, 0.0148]), random.normal(0, 0.004, (4, 12))
    stray = (DecayingField(np.array([0.3, 0.5])),)
    mapping = PhysicalMapping(MATRIX, MIDDLE, axes, frame, 0.2, prephasing, -2.0, harmonics, 1.2, stray)
    gains, factors = (np.exp(random.normal(0, 0.05, (count, 2)) @ [1, 1j]) for count in (len(array), len(STEPS)))
    state = ScanState(decay=0.4, uneven_decay=random.normal(0, 0.05, 10), line_factors=factors)
    return Encoding(Scanner(MATRIX, mapping, frame, array, gains), state)


class Ball:
    """Random spins in a ball, and the scan that the image's operator makes of them."""

    def __init__(self, encoding, noise=WHITE):
        lines = np.ones((len(STEPS), len(MAGNETOMETERS), MATRIX[0]), np.complex64)
        scan = Scan(MAGNETOMETERS.names, MATRIX, lines, STEPS, np.ones(len(STEPS), int))
        positions = encoding.mapping.to_array(voxel_grid(MATRIX).reshape(-1, 3)).reshape(*MATRIX, 3)
        inside, box = np.linalg.norm(positions - MIDDLE, axis=-1) < 0.069, tuple(slice(0, n) for n in MATRIX)
        domain = Domain(np.zeros(3, int), positions, inside, inside, inside, box, box)
        self.model = ImageEncoding(encoding, scan, noise, domain, 1.0)
        self.values = np.random.default_rng(2).uniform(0.5, 1, (1, len(self.model.points))).astype(np.complex64)
        self.amplitudes = self.values[0] * domain.volumes[self.model.index]
        lines, factors = self.model.lines(self.values, EVERY_LINE, encoding.state), encoding.state.line_factors
        self.scan = replace(scan, lines=lines if factors is None else (lines * factors[:, None, None]).astype("c8"))
        problem, detail = Problem(self.scan, encoding.array, noise), replace(COARSE, phase=0.048, profile_scale=0.015)
        self.slices = SliceModel(problem, encoding, detail, *EVERY_LINE)


def mismatch(one, other):
    """The share of `one` that no common factor on `other` explains."""
    one, other = one.ravel().astype(complex), other.ravel().astype(complex)
    return np.linalg.norm(one - other * np.vdot(other, one) / np.vdot(other, other)) / np.linalg.norm(one)


@pytest.mark.parametrize("prephasing", [1.0, -1.0], ids=["spin echo", "gradient echo"])
def test_the_fits_slices_give_the_lines_that_the_images_operator_does(prephasing):
    encoding = with_every_effect(prephasing)
    ball = Ball(encoding)
    q, points, measured = np.transpose(ball.model.index), ball.model.points, ball.slices.data(encoding)
    waves = SliceEncoding((q[:, 1:] - 6) / 13, ball.scan.cycles, np.ones(len(STEPS)), keeps_gram=False)
    seen = encoding.profiles(points) * ball.amplitudes * np.exp(-1j * encoding.fields.echo_phase(points))
    predicted = np.zeros_like(measured, complex)
    for index in np.unique(q[:, 0]):
        here = np.flatnonzero(q[:, 0] == index)
        predicted[index] = seen[:, here] @ waves(encoding, here, points[here])[0]
    assert mismatch(measured, predicted) < 1e-3
    ball.slices.support = np.linalg.norm(ball.slices.grid.voxels - [7, 6, 6], axis=-1) < 6.5
    assert mismatch(measured, ball.slices.solve(encoding).predict()) < 0.02
    assert (
        mismatch(ball.model.data(ball.scan.lines, encoding.state), ball.model.forward(ball.values, EVERY_LINE)) < 1e-4
    )


@pytest.mark.parametrize("prephasing", [1.0, -1.0], ids=["spin echo", "gradient echo"])
def test_points_give_the_lines_that_the_images_operator_does(prephasing):
    encoding = with_every_effect(prephasing).with_state(line_factors=None)
    encoding = encoding.with_stray_field(ReadLag(np.full(len(LAG_RATES), 0.02)))
    ball = Ball(encoding)
    lines = PointEncoding(encoding, ball.model.points, ball.scan.cycles, 9).lines(ball.amplitudes)
    expected = ball.scan.lines[:, :, 3:12] / ball.model.density_unit
    assert np.linalg.norm(lines - expected) < 2e-3 * np.linalg.norm(expected)


def test_a_navigator_is_the_central_sample_with_the_gradients_off():
    encoding = with_every_effect()
    ball = Ball(encoding.without_gradients())
    flux = NavigatorEncoding(encoding, WHITE.whitener, ball.model.points, ball.amplitudes)
    assert mismatch(ball.scan.lines[len(STEPS) // 2, :, MATRIX[0] // 2], flux.at_rest) < 1e-4


def test_an_ideal_scanner_is_a_physical_one_with_zeros_whichever_kernel_is_used():
    affine = PolynomialMapping.affine(0.014 * np.eye(3), MIDDLE - 0.014 * np.array([7, 6, 6]))
    ideal = Encoding(Scanner.nominal(MATRIX, affine, np.array([0.3, 1, 0.2]), MAGNETOMETERS))
    for concomitance in (0, 1e-6):
        assert mismatch(Ball(ideal).scan.lines, Ball(ideal.with_fields(concomitance=concomitance)).scan.lines) < 1e-3


def test_both_solvers_weigh_each_slice_and_shot_by_its_own_noise():
    encoding, loud = with_every_effect(), np.ones(len(STEPS))
    loud[5] = 9
    channels, wave = np.eye(len(MAGNETOMETERS)), np.sqrt(3 / 14) * np.exp(-2j * np.pi * 2 / 14 * np.arange(-7, 7))
    in_one_slice = Unevenness(channels, channels[:, :, None] * wave)
    usual, uneven = Ball(encoding), Ball(encoding, replace(WHITE, uneven=in_one_slice))
    expected = np.where(np.arange(14) == 9, 0.5, 1)
    for whitened in (
        lambda ball: ball.slices.whitened(ball.slices.data(encoding)),
        lambda ball: ball.model.data(ball.scan.lines, encoding.state),
    ):
        sizes = [np.linalg.norm(whitened(ball).astype(complex), axis=(1, 2))[3:12] for ball in (uneven, usual)]
        assert sizes[0] / sizes[1] == pytest.approx(expected[3:12], rel=1e-3)
    assert Ball(encoding, replace(WHITE, shot_variances=loud)).slices.weights == pytest.approx(1 / loud)


def test_a_phase_that_changes_along_the_readout_smears_the_slices_unless_it_is_undone():
    encoding = with_every_effect().with_state(decay=0.0, line_factors=None)
    ball = Ball(encoding)
    beyond = [
        np.abs(slices[0]).max() / np.abs(slices).max()
        for slices in (ball.slices.data(encoding), to_image(ball.scan.lines, 1).T)
    ]
    assert beyond[0] < 1e-5 and beyond[1] > 0.01
