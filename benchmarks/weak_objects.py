"""Small, weak balls in a realistic scanner that has not changed: noise must pass for neither movement nor drift."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from common import MAGNETOMETERS, ROOT, fit, in_parallel, row, run
from ulfd.daemon.config import SequenceSettings
from ulfd.reconstruction.checked import reconstruct_and_verify
from ulfd.signal.shot_plan import full_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Jump, Motion

sys.path.insert(0, str(ROOT / "tests"))
from heads import Sitting, centre_of, movable_ball

SPHERE = Scene(
    MAGNETOMETERS, sequence=SequenceSettings(matrix=(32, 16, 16), voxel_size=(0.006, 0.012, 0.012)), physics=REALISTIC
)
PLACES, DRAWS, JUMP = 20, 3, 0.005


def balls(is_moved: bool) -> None:
    """The error is how far the image's centre lies from that of a noiseless scan of the ball at rest."""
    calibration, plan = fit(SPHERE, SPHERE.scan(25), b0=None), full_plan(SPHERE.matrix, SPHERE.voxel_size)

    def one(place: int) -> list[tuple[float, bool, bool, bool]]:
        random, results = np.random.default_rng([place, 12]), []
        radius = random.uniform(0.02, 0.045)
        phantom = movable_ball(Path(folder), radius, random.uniform(-0.015, 0.015, 3))
        scene, direction = replace(SPHERE, phantom=phantom), random.normal(size=3)
        sitting = Sitting(scene, plan)
        truth = centre_of(reconstruct_and_verify(sitting.scan(None), calibration, np.inf)[0]().image)
        if is_moved:
            jump = Jump(at=int(random.integers(20, 200)), shift=tuple(JUMP * direction / np.linalg.norm(direction)))
            sitting = Sitting(replace(scene, motion=Motion(jumps=(jump,))), plan)
        for seed in range(DRAWS * place, DRAWS * (place + 1)):
            reconstruct, check = reconstruct_and_verify(
                sitting.scan(snr := random.uniform(1.5, 6), seed), calibration, 0.5e-3
            )
            result = reconstruct()
            error = float(np.linalg.norm(centre_of(result.image) - truth)) * 1e3
            is_marked = bool(result.warnings) or check.outcome == "inconsistent"
            results.append((error, result.track.largest > 0, is_marked, check.outcome == "drifted"))
            print(f"radius {radius * 1e3:.0f} mm, SNR {snr:.1f}:", *results[-1], file=sys.stderr)
        return results

    with tempfile.TemporaryDirectory() as folder:
        errors, moved, marked, drifted = np.concatenate(in_parallel(one, range(PLACES))).T
    row(
        f"{len(errors)} scans of balls of 20 to 45 mm radius at SNR 1.5 to 6, {'that jump' if is_moved else 'at rest'}",
        f"movement found in {moved.sum():.0f}, drift in {drifted.sum():.0f}; {marked.sum():.0f} marked; the others a "
        f"median of {np.median(errors[marked == 0]):.2f} and at most {errors[marked == 0].max():.2f} mm out of place",
    )


def still() -> None:
    balls(is_moved=False)


def moved() -> None:
    balls(is_moved=True)


if __name__ == "__main__":
    run(still, moved)
