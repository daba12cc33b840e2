"""Locating the adult in the laboratory at SNR 5. The image is from a quarter of the lines, as the daemon makes it."""

import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

from common import ROOT, in_parallel, row, run
from room import LABORATORY, helmet
from ulfd import HeadNotFound
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.locate.locate import locate
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import accelerated_plan
from ulfd_sim.anatomy import STEP, adult
from ulfd_sim.settings import Motion, Phantom

sys.path.insert(0, str(ROOT / "tests"))
sys.path.insert(0, str(ROOT / "examples"))
from colin import Person
from heads import ADULT, Sitting
from locating import Helmet, error_mm
from rooms import TYPICAL

SCENE = replace(LABORATORY.scene, phantom=ADULT)
# In metres: the scalp keeps this far from every coil, which is about half of the gap at rest. A real dewar's wall is
# thicker, and so allows fewer of these poses.
WALL = 0.012


@cache
def imaged() -> ImagedHead:
    calibration = calibrate(LABORATORY.scan(300, room=TYPICAL), helmet(), Options())
    scan = Sitting(SCENE, accelerated_plan(SCENE.matrix, SCENE.voxel_size, (2, 2))).scan(5, room=TYPICAL)
    return ImagedHead.of(Reconstruction(scan, calibration), calibration)


@cache
def in_helmet() -> Helmet:
    return Helmet(SCENE, 0.04, room=TYPICAL)


def movement(seed: int, shift: float, degrees: float, least: float = 0.0) -> Motion:
    """A shift and a turn in any directions that the helmet has room for, each from `least` times its limit up to it."""
    random = np.random.default_rng([seed, 23])
    sizes = random.uniform(least, 1, 2) * (shift, degrees)
    while True:
        along, about = (
            size * each / np.linalg.norm(each) for size, each in zip(sizes, random.normal(size=(2, 3)), strict=True)
        )
        motion = Motion(shift=tuple(along), turn_deg=tuple(about))
        if SCENE.array.clearance(nibabel.affines.apply_affine(in_helmet().truth(motion), SCENE.probes[1])).min() > WALL:
            return motion


def located(seed: int, motion: Motion, lines: int) -> tuple[float, float]:
    """The error and the bound in mm, from so many lines between two navigators."""
    try:
        found = locate(imaged(), in_helmet().scan(in_helmet().shots(motion, lines, seed + 1)))
    except HeadNotFound as refusal:
        print(seed, refusal, file=sys.stderr)
        return np.inf, 0.0
    outcome = error_mm(found.transform, in_helmet().truth(motion), imaged().brain), found.predicted_error * 1e3
    print(seed, f"moved {found.moved * 1e3:.0f} mm", np.round(outcome, 2), file=sys.stderr, flush=True)
    return outcome


def _row(case: str, motions: list[Motion], lines: int, target: str) -> None:
    imaged()
    errors, bounds = np.transpose(in_parallel(lambda job: located(*job, lines), enumerate(motions)))
    row(
        f"{len(motions)} poses {case}, {lines + 2} shots",
        f"error median {np.median(errors):.2f} mm, worst {errors.max():.2f} mm; the bound holds in "
        f"{np.sum(errors <= bounds)}, and its median is {np.median(bounds):.2f} mm",
        target,
    )


def large_movements() -> None:
    motions = [movement(seed, 0.02, 12) for seed in range(100, 150)]
    _row("up to 20 mm and 12°", motions, 42, "median 0.3 mm, worst 0.6; holds in 45")


def small_movements() -> None:
    _row("within 5 mm and 3°", [movement(seed, 0.005, 3) for seed in range(212, 222)], 10, "0.5 mm")


def reach() -> None:
    _row("of 27 to 30 mm and 18° to 20°", [movement(seed, 0.03, 20, 0.9) for seed in range(3)], 10, "found")


def other_person(seed: int, folder: Path) -> Phantom:
    """Colin, warped a little; or the adult, with each axis scaled by 4 % rms and warped by 1.5 mm rms.

    The second kind has the adult's own brain and face, and so is more like the adult than a real person would be.
    """
    file = folder / f"{seed}.nii"
    if seed < 2:
        Person(seed, warp=seed * 2.0).write_phantom(file)
    else:
        random, density = np.random.default_rng([seed, 24]), adult().densities.sum(axis=3)[::2, ::2, ::2]
        warp = ndimage.gaussian_filter(random.normal(size=(3, *density.shape)), (0, 10, 10, 10))
        density = ndimage.map_coordinates(density, np.indices(density.shape) + warp * 0.5 / warp.std(), order=1)
        sides = 2e3 * STEP * np.minimum(random.normal(0.98, 0.04, 3), 1.05)
        nibabel.save(nibabel.Nifti1Image(density, np.diag([*sides, 1])), file)
    return Phantom(shape="volume", file=file, falloff=ADULT.falloff)


def strangers() -> None:
    def suspect(phantom: Phantom) -> str:
        other = Helmet(replace(SCENE, phantom=phantom), room=TYPICAL, unit_snr_noise=noise)
        try:
            return f"found, to {locate(imaged(), other.scan(other.shots())).predicted_error * 1e3:.1f} mm"
        except HeadNotFound as refusal:
            return refusal.suspect

    imaged()
    noise = in_helmet().scene.unit_snr_noise
    with tempfile.TemporaryDirectory() as folder:
        people = [other_person(seed, Path(folder)) for seed in range(10)]
        *others, sphere, nothing = in_parallel(suspect, [*people, Phantom(), Phantom(shape="none")])
    row("10 other people, 12 shots", "; ".join(f"{others.count(each)} {each}" for each in set(others)), "all refused")
    row("the phantom, and an empty helmet", f"{sphere}; {nothing}", "both refused")


if __name__ == "__main__":
    run(large_movements, small_movements, reach, strangers)
