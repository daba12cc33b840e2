import numpy as np
import pytest

from ulfd.errors import InputError


def test_points_keep_their_shape(quick_calibration):
    assert quick_calibration.to_array([1, 2, 3]).shape == (3,)
    assert quick_calibration.uncertainty(np.zeros((4, 5, 3))).shape == (4, 5)
    with pytest.raises(InputError, match=r"\(N, 3\)"):
        quick_calibration.to_voxel(np.zeros((3, 4)))
