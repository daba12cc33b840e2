import numpy as np
import pytest

from ulfd.encoding.sequence import StatedSequence
from ulfd.imaging.demodulation import Timing
from ulfd.imaging.drift import frequency_offset
from ulfd.imaging.shots import Shot, assemble, correct_drift
from ulfd_sim.scene import complex_noise

TIMING = Timing(larmor=2129.0, dwell=1.175e-3, read=48, sample_rate=10_000.0)


def test_drift_is_measured_and_undone():
    random, times = np.random.default_rng(0), 0.02 + TIMING.line_times
    pattern = 30 * complex_noise(random, (20, 1))

    def shot(kind, time):
        wave = pattern * np.exp(-2j * np.pi * (2 + time) * times)
        return Shot(kind, (0, 0), wave + (kind == "navigator") * complex_noise(random, (20, 48)), time)

    shots, largest = correct_drift([shot("navigator", 0), shot("line", 1), shot("navigator", 3)], TIMING.dwell, 0.02)
    assert largest == pytest.approx(5, abs=0.05)
    assert np.abs(shots[1].line / pattern - 1).max() < 0.02
    assert frequency_offset(complex_noise(random, (20, 48)), TIMING.dwell) is None


def test_repeated_lines_are_averaged():
    shots = [
        Shot("line", step, np.full((1, 4), value, np.complex64))
        for step, value in [((1, 1), 1), ((0, 1), 5), ((1, 1), 3)]
    ]
    scan = assemble(shots, ["A"], (4, 2, 2), (1, 1, 1), StatedSequence(), {})
    assert (scan.kspace() * scan.unit)[0, 0].tolist() == [[0, 5], [0, 2]]
    assert sorted(scan.averages) == [1, 2]
