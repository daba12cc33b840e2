"""T1 maps and the mean of two scans, on the adult in the realistic scanner, from a quarter of the lines at SNR 10.

Pin it to one core, as with `taskset -c 0`, so that its CPU times count no threads that only wait.
"""

import sys
import time
from dataclasses import replace
from functools import cache

import numpy as np
from nibabel.affines import apply_affine

from common import ROOT, row, run
from subject import HEAD, MOTION, calibration
from ulfd.reconstruction.averaging import average
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.scan import Scan
from ulfd.signal.shot_plan import accelerated_plan
from ulfd_sim.motion import AT_REST, pose_at
from ulfd_sim.settings import Motion

sys.path.insert(0, str(ROOT / "tests"))
from contrasts import EVOLVING, POLARISING, TISSUES, judged, pure_voxels, with_cyst
from heads import Comparison, Sitting

SNR, PLAN = 10, accelerated_plan(HEAD.matrix, HEAD.voxel_size, (2, 2))
# In all, 5 mm and 2°.
BETWEEN = Motion(shift=(0.003, -0.0024, -0.0032), turn_deg=(1.4, 0, 1.4))


@cache
def prepared_scan(preparations: tuple, motion: Motion) -> Scan:
    """The simulator's SNR is that of spins which are fully polarised, so it is raised by what the strongest lacks."""
    scene = with_cyst(replace(HEAD, preparations=preparations, motion=motion))
    times = (np.arange(scene.matrix[0]) - scene.matrix[0] // 2) * scene.sequence.dwell
    central = scene.prepared_trains(PLAN[:29], times, AT_REST, scene.field_cycles).astype(complex).swapaxes(0, 1)
    share = max(map(np.linalg.norm, central)) / np.linalg.norm(scene.trains(PLAN[:29]).astype(complex))
    return Sitting(scene, PLAN).scan(SNR / share)


def timed(scan: Scan) -> tuple[float, Reconstruction]:
    """The CPU time of the image with all its maps. The check of the calibration, which is made once, is left out."""
    stored, start = calibration(), time.process_time()
    result = Reconstruction(scan, stored)
    assert result.maps and not result.warnings, result.warnings
    return time.process_time() - start, result


def t1_rows(case: str, result: Reconstruction, field: float, target: str) -> None:
    scene = with_cyst(HEAD)
    for (tissue, mask), t1 in zip(pure_voxels(scene, result.image).items(), scene.anatomy.t1s, strict=True):
        found = judged(result.maps, mask, t1.at(field))
        value = f"median {found.median - 1:+.1%}; errors {found.errors:.2f}× the stated; known in {found.known:.0%}"
        row(f"{case}: {tissue}, {mask.sum()} voxels", value, f"{target}; 0.7 to 1.3×")


def polarising() -> None:
    scan = prepared_scan(POLARISING, Motion())
    four, result = timed(scan)
    one = timed(scan.main())[0]
    t1_rows("four polarising times", result, 0.05, "5 %")
    own = pure_voxels(HEAD, result.image, pure=0.05)[TISSUES[1]]
    found = judged(result.maps, own, HEAD.anatomy.t1s[1].high)
    row(f"the same in the {own.sum()} purest voxels of the ventricles, 95 % fluid", f"median {found.median - 1:+.0%}")
    row("CPU time of four preparations, and of one", f"{four:.0f} s and {one:.0f} s: {four / one:.2f}×", "≤ 2.5×")


def evolving() -> None:
    three = (EVOLVING[0], *EVOLVING[2:])
    t1_rows("three evolution times", timed(prepared_scan(three, Motion()))[1], HEAD.sequence.b0, "5 %")


def moving() -> None:
    t1_rows("four polarising times, moving by 5 mm and 3°", timed(prepared_scan(POLARISING, MOTION))[1], 0.05, "7 %")


def two_scans() -> None:
    """Noise is what differs from the first scan without noise, in the brain. So it counts any error of the overlay."""
    first, second = Sitting(HEAD, PLAN), Sitting(replace(HEAD, motion=BETWEEN), PLAN)
    results = [Reconstruction(scan, calibration()) for scan in (first.scan(SNR), second.scan(SNR, seed=1))]
    mean = average([("scan", each.images, each.track) for each in results], 0, HEAD.array)
    seen, clean = Comparison(HEAD, mean.images.image), Reconstruction(first.scan(None), calibration()).image
    wanted = Comparison.resampled(clean, seen.points)[seen.brain]
    one, both = (np.std(image.data[seen.brain] - wanted) for image in (results[0].image, mean.images.image))
    mapped = np.sqrt(np.mean(mean.images.maps["noise"].data[seen.brain] ** 2))
    value = f"{both / one:.3f} of one scan's; its map says {mapped / both:.2f}× that"
    row("two scans, 5 mm and 2° apart: the noise of their mean", value, "0.636 to 0.778")
    true, points = pose_at(BETWEEN, 0).from_rest(HEAD.phantom), seen.points[seen.head]
    miss = np.linalg.norm(apply_affine(mean.transforms[1] - true, points), axis=1).max()
    value = f"within {seen.landmark_errors().max():.2f} mm; the overlay is at most {miss * 1e3:.2f} mm off"
    row("its landmarks", value, "0.4 mm")


if __name__ == "__main__":
    run(polarising, evolving, moving, two_scans)
