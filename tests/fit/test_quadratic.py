import warnings

import numpy as np
import pytest
from scipy import linalg

from ulfd.fit.effect import Effect, Role
from ulfd.fit.quadratic import Quadratic, balanced_inverse
from ulfd.fit.scatters import Scatters


class Free(Effect):
    size, role = 5, Role.ALWAYS

    def apply(self, encoding, values):
        return encoding


@pytest.mark.parametrize("usual", [1.0, 0.2], ids=["a sound fit", "a fit that leaves five times the noise"])
def test_a_slope_that_is_too_low_is_raised_in_its_own_direction_alone(usual):
    weak = np.outer(*[np.array([1, -1, 0, 0, 0]) / 2**0.5] * 2)
    units = np.outer(*[10.0 ** np.arange(5)] * 2)

    def steadied(share):
        slope = usual * (np.eye(5) + (share - 1) * weak) * units
        quadratic = Quadratic([Free()], slope, np.eye(5) * units, np.eye(5) * units, np.zeros((3, 5)), np.ones((1, 1)))
        return Scatters(quadratic, {}).steadied().quadratic.slope / units / usual

    assert steadied(-0.4) == pytest.approx(np.eye(5) - 0.4 * weak, abs=1e-9)
    assert steadied(0.7) == pytest.approx(np.eye(5) - 0.3 * weak, abs=1e-9)


def test_a_nearly_singular_fit_leaves_the_talking_to_the_verdict():
    with warnings.catch_warnings(record=True, action="always") as heard:
        balanced_inverse(linalg.hilbert(13))
    assert not heard
