import numpy as np
import pytest

from ulfd_sim.magnets import REFERENCE_RADIUS, Magnets
from ulfd_sim.settings import REALISTIC, Physics

B0 = np.array([0, 0, 50e-6])
GRADIENTS = 1e-4 * np.eye(3)


def test_every_field_is_free_of_divergence_and_curl():
    random = np.random.default_rng(0)
    physics = REALISTIC.model_copy(update={"gradient_asymmetry": 0.02})
    magnets = Magnets(physics, 50e-6 * random.normal(size=3), np.full(3, 0.01), 1e-4 * random.normal(size=(3, 3)))
    points = random.uniform(-0.09, 0.09, (20, 3))
    slopes = np.array([magnets(points + step) - magnets(points - step) for step in 1e-5 * np.eye(3)]) / 2e-5
    assert np.abs(np.einsum("ifin->fn", slopes)).max() < 1e-10
    assert np.abs(slopes - slopes.transpose(2, 1, 0, 3)).max() < 1e-10


def test_symmetric_coils_have_the_textbook_fields():
    x, y, z = point = np.array([0.02, -0.03, 0.05])
    fields = Magnets(Physics(concomitant=True), B0, np.zeros(3), GRADIENTS)(point[None])[1:, :, 0]
    np.testing.assert_allclose(fields / 1e-4, [[z, 0, x], [0, z, y], [-x / 2, -y / 2, z]], atol=1e-9)


def test_flaws_have_their_stated_size():
    magnets = Magnets(REALISTIC, B0, np.zeros(3), GRADIENTS)
    along_own_axis = np.diag(magnets(REFERENCE_RADIUS * np.eye(3))[1:, 2]) / (1e-4 * REFERENCE_RADIUS)
    assert np.abs(along_own_axis - 1).max() == pytest.approx(0.02)
    directions = np.random.default_rng(0).normal(size=(5000, 3))
    b0 = magnets(REFERENCE_RADIUS * directions / np.linalg.norm(directions, axis=1, keepdims=True))[0]
    assert np.abs(np.linalg.norm(b0, axis=0) / 50e-6 - 1).max() == pytest.approx(0.001, rel=0.02)
