import numpy as np
import pytest
from scipy import ndimage

from ulfd.reconstruction.denoise import denoised

RADII = np.linalg.norm(np.indices((32, 32, 32)) - 15.5, axis=0)
TRUTH = ndimage.gaussian_filter(1.0 * (RADII < 12), 0.7)


def pure_noise(seed, blur):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=TRUTH.shape), blur, mode="wrap")
    return values / values.std()


@pytest.mark.parametrize("blur", [0, 0.7])
def test_noise_falls_by_its_own_size_at_each_place_and_the_edge_stays(blur):
    noise = np.linspace(0.02, 0.1, 32)[:, None, None] * np.ones(TRUTH.shape)
    error = denoised(1e-12 * (TRUTH + noise * pure_noise(0, blur)), 1e-12 * noise, pure_noise(1, blur)) * 1e12 - TRUTH
    for half in slice(16), slice(16, None):
        assert np.std((error / noise)[half][RADII[half] < 9]) < 0.7
    for rim in np.abs(RADII - 11.5) < 0.5, np.abs(RADII - 12.5) < 0.5:
        assert abs(error[rim].mean()) < 0.015


def test_an_image_without_noise_is_left_as_it_is():
    assert np.allclose(denoised(TRUTH, np.full(TRUTH.shape, 1e-6), pure_noise(1, 0.7)), TRUTH, atol=1e-4)
    assert np.array_equal(denoised(TRUTH, 0 * TRUTH, 0 * TRUTH), TRUTH)
