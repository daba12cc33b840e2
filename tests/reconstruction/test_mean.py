from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from conftest import MAGNETOMETERS
from ulfd.errors import InputError
from ulfd.model.poses import Track
from ulfd.reconstruction.averaging import average, require_alike
from ulfd.reconstruction.images import Images
from ulfd.signal.sequence import Preparation, StatedSequence
from ulfd.volumes import Volume

GRID = Volume(np.zeros((28, 30, 28)), from_matvec(0.008 * np.eye(3), [-0.108, -0.11, -0.12]))
STILL = Track(np.arange(2.0), np.tile(np.eye(4), (2, 1, 1)), 0.0)
MOVED = from_matvec(Rotation.from_rotvec([6, -3, 4], degrees=True).as_matrix(), [0.012, -0.008, -0.01])


def head(transform, size=1.0):
    """An egg with an uneven inside, under a polarising field that stays put."""
    own = apply_affine(np.linalg.inv(transform), GRID.points()) / size
    egg = 1 / (1 + np.exp((np.linalg.norm(own / [0.062, 0.078, 0.068], axis=-1) - 1) / 0.05))
    inside = 1 + 0.2 * np.sin(90 * own[..., 0] + 1) * np.cos(70 * own[..., 1]) + 0.1 * np.sin(110 * own[..., 2])
    return egg * inside * np.exp(-np.sum(GRID.points() ** 2, axis=-1) / (2 * 0.14**2))


def scan(name, values, noise, unit=1.0):
    pure = ndimage.gaussian_filter(np.random.default_rng(ord(name)).normal(size=(2, *values.shape)), (0, 0.7, 0.7, 0.7))
    image, deviations = unit * (values + noise * pure[0] / pure.std()), np.full(values.shape, noise * unit)
    magnitude = Volume(np.abs(image), GRID.affine)
    return name, Images(magnitude, 0, {0: image}, {0: deviations}, unit, StatedSequence(), pure[1] / pure.std()), STILL


@pytest.mark.parametrize(("noise", "expected"), [(0.03, 0.03 / 2**0.5), (0.09, 0.03 / (1 + 1 / 9) ** 0.5)])
def test_the_mean_has_less_noise_and_lies_where_the_first_does(noise, expected):
    truth = head(np.eye(4))
    mean = average([scan("a", truth, 0.03), scan("b", head(MOVED), noise, unit=1e-9)], 0, MAGNETOMETERS)
    inside = GRID.points()[truth > 0.5]
    misses = apply_affine(mean.transforms[1], inside) - apply_affine(MOVED, inside)
    assert np.linalg.norm(misses, axis=1).mean() < 20 * noise * 1e-3
    assert np.std((mean.images.image.data - truth)[truth > 0.5]) == pytest.approx(expected, rel=0.1)
    assert np.median(mean.images.maps["noise"].data[truth > 0.5]) == pytest.approx(expected, rel=0.05)
    assert mean.track.times.tolist() == [0, 1, 2, 3] and np.allclose(mean.track.ends, mean.transforms)


@pytest.mark.parametrize("other", [head(np.eye(4), size=1.06), 0 * GRID.data], ids=["larger", "empty"])
def test_another_head_is_refused(other):
    with pytest.raises(InputError, match="b does not show the same head as a"):
        average([scan("a", head(np.eye(4)), 0.03), scan("b", other, 0.03)], 0, MAGNETOMETERS)


def test_scans_that_cannot_be_averaged_are_refused_before_any_work(quick):
    one, other = (quick.scan(15, seed, np.array([[8, 8]])) for seed in range(2))
    require_alike([one, other], "ab")
    prepared = replace(other, sequence=replace(other.sequence, preparations=(Preparation(polarising_time=1),)))
    for second, words in (
        (one, "same shots"),
        (prepared, "other preparations"),
        (replace(other, voxel_size=(0.01,) * 3), "other voxels"),
    ):
        with pytest.raises(InputError, match=words):
            require_alike([one, second], "ab")
