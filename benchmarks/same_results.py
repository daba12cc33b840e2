"""Today's calibrations and images beside those of release 0.2.0, from the same files, and the time that each takes.

Each command runs as a whole process, and its processor time is counted. The two releases take turns. Today's
`reconstruct` runs without its check of the calibration, which that release did not make. With `--no-images`, each
release only calibrates.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

from common import ROOT, SHARED, central_lines, largest_error, row, run
from flawed_scanners import random_scanner
from speed import processor_time
from subject import sitting
from ulfd import load_calibration
from ulfd.calibration.result import Calibration
from ulfd.formats.mrd.write import write_shots
from ulfd_sim.settings import Phantom

sys.path.insert(0, str(ROOT / "tests"))
from conftest import write_scan

RELEASE = "3825934"
WORK = tempfile.TemporaryDirectory()
FOLDER = Path(WORK.name)
SECONDS: dict[tuple[str, str], float] = defaultdict(float)
COMMANDS = ["calibrate", "reconstruct"]


def ulfd(release: str, *arguments: object) -> None:
    code = ROOT if release == "today" else FOLDER / release
    if not code.exists():
        subprocess.run(["git", "archive", "-o", FOLDER / "code.tar", release, "ulfd", "drivers"], cwd=ROOT, check=True)
        with tarfile.open(FOLDER / "code.tar") as files:
            files.extractall(code, filter="data")
    environment = os.environ | {"PYTHONPATH": f"{code}{os.pathsep}{code / 'drivers'}"}
    start = processor_time()
    done = subprocess.run(
        [sys.executable, "-P", "-m", "ulfd", *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    assert done.returncode in (0, 3), done.stderr
    SECONDS[release, str(arguments[0])] += processor_time() - start


def compare(name: str, phantom: Path, subject: Path) -> list[Calibration]:
    """Each release calibrates on the `phantom` scan, and reconstructs the `subject` scan under its own calibration."""
    calibrations, images = [], []
    for release in (RELEASE, "today"):
        out = FOLDER / "results" / release / name
        ulfd(release, "calibrate", phantom, "--array", "neuromag306", "--out", out, "--tolerance", "2mm")
        calibrations.append(load_calibration(out))
        if "reconstruct" in COMMANDS:
            unchecked = ["--no-check"] * (release == "today")
            ulfd(release, "reconstruct", subject, "--calibration", out, "--out", out / "image.nii.gz", *unchecked)
            images.append(nibabel.load(out / "image.nii.gz").get_fdata())
    (then, now), region = calibrations, calibrations[0].solution.region
    apart = np.linalg.norm(then.to_array(region) - now.to_array(region), axis=1).max() * 1e3
    value = f"calibrations {apart:.4f} mm apart"
    if images:
        value += f"; images differ by {np.linalg.norm(images[1] - images[0]) / np.linalg.norm(images[0]):.3%}"
    row(name, value, "0.02 mm; 0.5 %")
    return calibrations


def shared_scans() -> None:
    scans = SHARED / "scans"
    compare("compiling", *[scans / "maxwell-sphere.mrd"] * 2)
    SECONDS.clear()
    for name in ("vectorview-sphere", "maxwell-sphere"):
        compare(name, *[scans / f"{name}.mrd"] * 2)
    compare("maxwell-head", scans / "maxwell-sphere.mrd", scans / "maxwell-head.mrd")


def random_scanners() -> None:
    errors = []
    for seed in range(10):
        scanner, snr = random_scanner(seed), 2 * 10 ** (seed / 9)
        steps = central_lines(scanner)
        phantom = write_scan(FOLDER / "phantom.mrd", scanner.scan(snr, seed, steps))
        if "reconstruct" in COMMANDS:
            head = replace(scanner, phantom=Phantom(shape="head", radius=0.075))
            write_scan(FOLDER / "head.mrd", head.scan(snr, seed, steps))
        both = compare(f"random scanner {seed}, SNR {snr:.1f}", phantom, FOLDER / "head.mrd")
        errors.append([largest_error(scanner, calibration) for calibration in both])
    then, now = np.mean(errors, axis=0)
    row("their mean error against the truth", f"{now:.3f} mm, which is {now / then:.3f} of {then:.3f} mm", "≤ 1.03")


def moving_adult() -> None:
    adult = sitting(2, "moving")
    scene = adult.scene
    sphere = replace(scene, phantom=Phantom(), motion=type(scene.motion)())
    phantom = write_scan(FOLDER / "phantom.mrd", sphere.scan(20, steps=central_lines(sphere)))
    layout = scene.array.names, scene.matrix, scene.voxel_size, scene.stated_sequence
    if "reconstruct" in COMMANDS:
        write_shots(FOLDER / "head.mrd", adult.shots(5), *layout)
    compare("the moving adult", phantom, FOLDER / "head.mrd")


def times() -> None:
    for command in COMMANDS:
        then, now = SECONDS[RELEASE, command], SECONDS["today", command]
        row(
            f"all of those runs of `ulfd {command}`",
            f"{now:.0f} s, which is {now / then:.3f} of {then:.0f} s",
            "≤ 1.15",
        )


if __name__ == "__main__":
    if "--no-images" in sys.argv:
        sys.argv.remove("--no-images")
        COMMANDS.remove("reconstruct")
    run(shared_scans, random_scanners, moving_adult, times)
