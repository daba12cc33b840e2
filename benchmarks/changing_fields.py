"""Fields that change during the shot, and trapped flux, in the realistic scanner at SNR 5."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from common import ROOT, fit, in_parallel, largest_miss, row, run, scene
from flawed_scanners import flawed
from ulfd.daemon.config import SequenceSettings
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import accelerated_plan, short_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC
from ulfd_sim.testing import Simulator

sys.path.insert(0, str(ROOT / "tests"))
from heads import ADULT, Comparison, Sitting
from rig import Rig, error_mm

STRONG = REALISTIC.model_copy(update={"eddy_field": 2e-6, "gradient_lag": 0.05, "trapped_flux": 0.2e-6})
# A head takes three times as long as a calibration, so only the first scanners get one.
SEEDS, HEADS = range(8), 2
# Of the daemon's plan, which repeats the central lines. That is ten minutes of scanning.
LINES = 600
CASE = "2 µT of eddy field at the echo, 5 % lag and 0.2 µT trapped"
PATIENCE = 1800


def sphere_and_head(seed: int) -> tuple[float, ...]:
    """Whether it is accepted; its error and bound, and a head's landmarks under it, in mm; the image's error in %."""
    sphere = flawed(seed, STRONG)
    calibration = fit(sphere, sphere.scan(5, seed, short_plan(sphere.matrix, sphere.voxel_size, LINES)), b0=None)
    if not calibration.solution:
        print(seed, *calibration.reasons, file=sys.stderr)
        return False, *[np.nan] * 5
    errors = largest_miss(sphere, calibration.solution.mapping), calibration.solution.predicted_error * 1e3
    if not calibration.accepted or seed >= HEADS:
        return calibration.accepted, *errors, np.nan, np.nan, np.nan
    head = Scene(sphere.array, phantom=ADULT, physics=sphere.physics, flaws=sphere.flaws)
    scan = Sitting(head, accelerated_plan(head.matrix, head.voxel_size, (2, 2))).scan(5, seed)
    seen = Comparison(head, Reconstruction(scan, calibration).image)
    *octants, middle = seen.landmark_errors()
    return True, *errors, max(octants), middle, seen.error


def together() -> None:
    scene()
    accepted, errors, bounds, octants, middles, images = np.transpose(in_parallel(sphere_and_head, SEEDS))

    def listed(values: np.ndarray, digits: int = 2) -> str:
        return ", ".join(f"{value:.{digits}f}" for value in values)

    row(f"{CASE}; {LINES} lines", f"{accepted.sum():.0f} of {len(SEEDS)} accepted", "accepted")
    row("their largest errors in the phantom", f"{listed(errors)} mm, under bounds of {listed(bounds)} mm")
    landmarks = f"{listed(octants[:HEADS])} mm in the octants; {listed(middles[:HEADS])} mm in the middle"
    row("a head's landmarks, from a quarter of the lines", landmarks, "≤ 0.5 mm")
    row("the error of its image", f"{listed(images[:HEADS], 1)} %")


def live() -> None:
    """The reference scene's readout and noise, with a quarter of its lines, through the daemon."""
    sequence = {"matrix": [48, 24, 24], "voxel_size": [0.004, 0.008, 0.008]}
    settings = {"sequence": sequence, "scanner": "realistic", "physics": STRONG.model_dump(), "snr": 10}
    config = {"sequence": sequence, "hardware": {"shot_timeout": PATIENCE, "silence_timeout": PATIENCE}}
    # The tolerance is that of `ulfd calibrate`, under which the files are judged.
    config |= {"calibration": {"tolerance": "1 mm"}}
    with (
        tempfile.TemporaryDirectory() as folder,
        Simulator(Path(folder), settings) as simulator,
        Rig(Path(folder), simulator, **config) as rig,
    ):
        problems = rig.idle().client.check(timeout=PATIENCE)["problems"]
        calibration = rig.client.calibrate(timeout=PATIENCE)
        row(
            "the same live, against the truth of a file",
            f"largest error {error_mm(calibration, simulator.truth()):.2f} mm under a bound of "
            f"{calibration.predicted_error * 1e3:.2f} mm, from {calibration.shots} lines; "
            f"the navigators' eddy offset is {calibration.eddy_offset:.1f} Hz",
            "accepted",
        )
        simulator.set(phantom=ADULT.model_dump(mode="json"), snr=10)
        image = rig.client.scan(timeout=PATIENCE)
        head = replace(flawed(0, STRONG), phantom=ADULT, sequence=SequenceSettings(**sequence))
        landmarks = Comparison(head, image).landmark_errors().max()
        row(
            "a head's landmarks, live", f"{landmarks:.2f} mm; verification: {image.verification['outcome']}", "≤ 0.5 mm"
        )
        doubts = [*problems, *image.warnings, *filter(None, [rig.status()["alarm"]])]
        row("advice, warnings and alarms", "; ".join(map(str, doubts)) or "none", "none")


if __name__ == "__main__":
    run(together, live)
