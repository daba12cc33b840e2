"""`--denoise` beside BART's `pics`, on the adult at SNR 3 in ideal fields. It needs Debian's bart."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from common import MAGNETOMETERS, ROOT, fit, row, run
from peers import bart
from ulfd.calibration.result import Calibration
from ulfd.daemon.config import SequenceSettings
from ulfd.model.combination import voxel_positions
from ulfd.reconstruction.images import Images
from ulfd.reconstruction.problem import subject_problem
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.sensors.interior import has_room
from ulfd.signal.fourier import hann, to_image, to_kspace
from ulfd.signal.scan import Scan
from ulfd.signal.shot_plan import short_plan
from ulfd.volumes import Volume
from ulfd_sim.anatomy import adult
from ulfd_sim.motion import AT_REST, moved
from ulfd_sim.scene import Scene

sys.path.insert(0, str(ROOT / "tests"))
from heads import ADULT, Altered, Comparison, grid_of, soft_inside

SNR, LESIONS, LESION_RADIUS = 3, 8, 0.004
# What a lesion adds to white matter's density of 0.68: it is as bright as grey matter, or as the fluid.
LESION_STEPS = (0.17, 0.32)
SEQUENCE = SequenceSettings(matrix=(48, 56, 48))


@cache
def head() -> Altered:
    """The adult, cut off 10 mm inside the field of view, because BART cannot unfold what overhangs."""
    scene, points = Scene(MAGNETOMETERS, phantom=ADULT, sequence=SEQUENCE), grid_of(adult())
    placed = moved(AT_REST.matrix(ADULT), points) - scene.geometry.centre
    offsets = 0.004 * placed @ np.linalg.inv(scene.scanner.voxel_axes).T
    kept = soft_inside((0.002 * np.array(scene.matrix) - 0.01 - np.abs(offsets)).min(axis=-1))
    own = replace(adult(), densities=adult().densities * kept[..., None])
    return Altered(MAGNETOMETERS, phantom=ADULT, sequence=SEQUENCE, own=own)


@cache
def lesions() -> tuple[Altered, np.ndarray]:
    """Balls of unit density alone, at random places deep in the white matter; and their centres in the array frame."""
    anatomy, points, centres = head().anatomy, grid_of(adult()), []
    is_deep = ndimage.distance_transform_edt(anatomy.densities[..., 3] > 0.6) > 4
    for centre in np.random.default_rng(0).permutation(points[is_deep]):
        if len(centres) < LESIONS and all(np.linalg.norm(centre - other) > 0.03 for other in centres):
            centres.append(centre)
    balls = sum(soft_inside(LESION_RADIUS - np.linalg.norm(points - centre, axis=-1)) for centre in centres)
    own = replace(anatomy, densities=balls[..., None], t2s=anatomy.t2s[3:], t1s=anatomy.t1s[3:])
    return replace(head(), own=own), moved(AT_REST.matrix(ADULT), np.array(centres))


@cache
def calibration() -> Calibration:
    sphere = Scene(MAGNETOMETERS)
    return fit(sphere, sphere.scan(20, steps=short_plan(sphere.matrix, sphere.voxel_size, 200)))


@cache
def scan() -> Scan:
    return head().scan(SNR)


@cache
def images() -> Images:
    return Reconstruction(scan(), calibration()).images


@cache
def compared() -> Comparison:
    """The linear image beside the truth."""
    return Comparison(head(), images().image)


def error(volume: Volume) -> float:
    return Comparison(head(), volume, reference=Volume(compared().truth, compared().affine)).error


def beside_bart() -> None:
    """BART gets ulfd's profiles, whitened, of unit length and cut to the helmet, and its image gets the same window.

    With every line and such profiles, its data term equals that of the channels' matched sum with a profile of one. So
    it is given that sum, which is the same problem at a hundredth of the cost, and can be run to convergence.
    """
    ours = error(images().denoised()[0])
    row(f"every line at SNR {SNR}: the linear image; with `--denoise`", f"error {compared().error:.2f} %; {ours:.2f} %")
    problem, encoding = subject_problem(scan(), calibration(), (), {}, "the scan")
    points, whiten, matrix = voxel_positions(encoding).reshape(-1, 3), problem.noise.whitener, scan().matrix
    maps = whiten(encoding.profiles(points))
    norm, room = np.linalg.norm(maps, axis=0).reshape(matrix), has_room(MAGNETOMETERS, points).reshape(matrix)
    summed = np.sum(maps.conj() * whiten(to_image(scan().kspace()).reshape(len(maps), -1)), axis=0).reshape(matrix)
    affine = np.eye(4)
    affine[:3] = np.roll(encoding.mapping.coefficients, -1, axis=1)

    def error_of(prior: str, weight: float) -> float:
        image = bart(to_kspace(summed / norm)[None], room[None] * 1.0, 100, f"-R{prior}:7:0:{weight}")
        return error(Volume(np.abs(to_image(to_kspace(image * room / norm) * hann(matrix))), affine))

    for name, prior, least in (("wavelets", "W", 0.5), ("total variation", "T", 0.07)):
        weights = (least * 1.45 ** np.arange(7)).round(3)
        errors = [error_of(prior, weight) for weight in weights]
        assert 0 < np.argmin(errors) < len(weights) - 1, errors
        value = f"error {min(errors):.2f} %, at the weight {weights[np.argmin(errors)]}"
        row(f"`bart pics` with {name}, at the best of {len(weights)} weights", value, f"above {ours:.2f} %")


def landmarks() -> None:
    linear, denoised = compared(), images().denoised()[0]
    shifts = Comparison(head(), denoised, reference=images().image).landmark_errors()
    from_truth = Comparison(head(), denoised, reference=Volume(linear.truth, linear.affine)).landmark_errors()
    value = f"{shifts.max():.2f} mm; they lie {from_truth.max():.2f} mm from the truth"
    row(
        "the most that `--denoise` moves a landmark",
        f"{value}, and {linear.landmark_errors().max():.2f} before",
        "< 0.2 mm",
    )


def lesion() -> None:
    """The same scan, noise and all, with and without the lesions. A lesion's contrast is the difference within it."""
    scene, centres = lesions()
    alone, points = scene.scan().lines, images().image.points()
    within = [np.linalg.norm(points - centre, axis=-1) < LESION_RADIUS for centre in centres]
    before = images().image.data, images().denoised()[0].data
    for step in LESION_STEPS:
        ill = Reconstruction(replace(scan(), lines=scan().lines + np.float32(step) * alone), calibration()).images
        linear, denoised = ill.image.data - before[0], ill.denoised()[0].data - before[1]
        kept = [denoised[here].sum() / linear[here].sum() for here in within]
        value = f"median {np.median(kept):.0%}, least {min(kept):.0%}"
        row(
            f"{len(kept)} lesions of 8 mm, {step / 0.68:.0%} brighter than white matter: the contrast kept",
            value,
            "≥ 67 %",
        )


if __name__ == "__main__":
    run(beside_bart, landmarks, lesion)
