import numpy as np
import pytest

from ulfd.formats.mrd.short import read_short_scan
from ulfd.formats.mrd.write import write_shots
from ulfd.signal.sequence import StatedSequence
from ulfd.signal.shot_plan import locating_plan
from ulfd.signal.shots import Shot

MATRIX, VOXEL = (16, 24, 24), (0.012, 0.008, 0.008)


def shot(kind, step=(0, 0), size=1.0):
    samples = np.random.default_rng([*step, len(kind)]).normal(size=(3, 16, 2)) @ [1, 1j]
    return Shot(kind, tuple(step), (size * samples).astype(np.complex64), time=float(sum(step)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("lines", "navigators"), [(10, 2), (10, 0), (1, 0), (0, 3)])
def test_any_mixture_of_lines_and_navigators_is_read_without_complaint(tmp_path, lines, navigators):
    steps = locating_plan(MATRIX, VOXEL, 10)[:lines]
    shots = [shot("noise"), *[shot("navigator", size=1e-12)] * navigators, *(shot("line", s, 1e-12) for s in steps)]
    write_shots(tmp_path / "short.mrd", shots, "abc", MATRIX, VOXEL, StatedSequence(2000.0, 1e-3), started=50.0)
    scan = read_short_scan(tmp_path / "short.mrd")
    assert np.array_equal(scan.steps, steps) and (scan.matrix, scan.warnings, scan.period[0]) == (MATRIX, (), 50)
    read = [*(scan.navigators.shots if navigators else []), *scan.lines]
    assert np.allclose(np.array(read) * scan.unit, [each.line for each in shots[1:]], rtol=1e-6, atol=0)
    assert scan.voxel_size == pytest.approx(VOXEL) and scan.noise.shape == (3, 16)
