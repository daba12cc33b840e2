"""The simulator's formulas against the Bloch equation, integrated through the sequence's ramps."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ulfd.daemon.config import SequenceSettings
from ulfd_sim import pickup
from ulfd_sim.settings import REALISTIC, TrueGeometry
from ulfd_sim.spins import GAMMA, Scanner

POINTS = np.array([[0.0, 0.02, 0.07], [0.06, -0.04, 0.03], [-0.05, 0.06, -0.045], [0.01, 0.01, -0.02]])
RAMP, STEP = 2e-3, 4e-6


def evolve(moments, field_at, duration, t2):
    """dM/dt = γ M × B, less relaxation across B, in steps that are each an exact rotation."""
    count = round(duration / STEP)
    fields = np.array([field_at((i + 0.5) * duration / count).T for i in range(count)])
    turns = Rotation.from_rotvec(-GAMMA * duration / count * fields.reshape(-1, 3)).as_matrix().reshape(count, -1, 3, 3)
    axes, kept = fields / np.linalg.norm(fields, axis=2, keepdims=True), np.exp(-duration / count / t2)
    for turn, axis in zip(turns, axes, strict=True):
        moments = np.einsum("nij,nj->ni", turn, moments)
        moments = kept * moments + (1 - kept) * axis * np.sum(axis * moments, axis=1, keepdims=True)
    return moments


def ramp_excess(b0, gradient):
    """The phase of a ramp beyond that of a step, by Simpson's rule."""
    start, middle, end = (np.linalg.norm(b0 + share * gradient, axis=0) for share in (0, 0.5, 1))
    return GAMMA * RAMP * (2 * middle - start - end) / 3


@pytest.mark.parametrize("echo", ["spin", "gradient"])
@pytest.mark.parametrize("rotation", [(0, 90, 0), (6, -5, 6), (50, 30, -70)], ids=["along B0", "across B0", "oblique"])
def test_the_bloch_equation_gives_the_same_moments(echo, rotation):
    scanner = Scanner(TrueGeometry(rotation_deg=rotation), REALISTIC, SequenceSettings(echo=echo))
    spins, cycles, tau, t2 = scanner.spins(POINTS), np.array([22, -17]), scanner.encoding_time, REALISTIC.t2
    x = scanner.magnets.axes[0]
    gradients = (1 if echo == "spin" else -1) * spins.read + cycles @ np.stack([spins.first_step, spins.second_step], 1)

    # A trapezoid whose width at half height is the encoding time; then the pulse; then the read gradient.
    start = pickup.rotating_moments(spins.b0, scanner.magnets.axes).real.T
    moments = evolve(start, lambda t: spins.b0 + gradients * min(t / RAMP, 1, (tau + RAMP - t) / RAMP), tau + RAMP, t2)
    if echo == "spin":
        moments = Rotation.from_rotvec(np.pi * x).apply(moments)
    after_echo = 0.012
    reading = RAMP / 2 + tau + after_echo
    moments = evolve(moments, lambda t: spins.b0 + spins.read * min(t / RAMP, 1), reading, t2)

    sign = scanner.encoding_sign
    carrier = GAMMA * scanner.sequence.b0 * (sign * (tau + RAMP) + reading)
    # The formulas take each ramp as a step at its middle, and B0 as on only while a gradient is.
    in_ramps = 2 * sign * ramp_excess(spins.b0, gradients) + ramp_excess(spins.b0, spins.read)
    in_ramps += spins.frequency(0) * RAMP * (sign + 0.5)
    nonlinear = spins.echo_phase() + spins.encoding_phase(cycles[None])[:, 0] + spins.frequency() * after_echo
    rotating = pickup.rotating_moments(spins.field(), scanner.magnets.axes).T
    decay = np.exp(-(tau + RAMP + reading) / t2)
    # Each moment in the formulas' own rotating frame: 1 where they agree.
    ratio = np.sum(moments * rotating, axis=1) / decay * np.exp(-1j * (carrier + in_ramps + nonlinear))
    axis = spins.field().T / np.linalg.norm(spins.field(), axis=0)[:, None]

    offsets = np.linalg.solve(scanner.voxel_axes, (POINTS - scanner.geometry.centre).T).T
    linear = 2 * np.pi * offsets @ [after_echo / scanner.sequence.dwell, *cycles] / 48
    assert np.abs(np.angle(ratio)).max() < np.radians(2.5)
    assert np.abs(in_ramps).max() < 0.1 * np.abs(nonlinear - linear).max()
    assert np.abs(nonlinear - linear).max() > np.radians(90)
    assert np.abs(ratio) == pytest.approx(1, abs=0.03)
    # The moments lie across the local field, which is up to 10° from B0.
    assert np.abs(np.sum(moments * axis, axis=1)).max() < 0.02
