"""The reconstruction's speed beside sigpy's SENSE and BART's `pics`. It needs `pip install sigpy` and Debian's bart."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from common import ROOT, fit, row, run, scene
from speed import process
from subject import HEAD, Sitting, calibration, sitting
from ulfd.daemon.config import SequenceSettings
from ulfd.formats.mrd.write import write_shots
from ulfd.formats.results.calibration_file import save_calibration
from ulfd.model.combination import matched_image, voxel_positions
from ulfd.reconstruction.problem import subject_problem
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.sensors.interior import has_room
from ulfd.signal.fourier import hann, to_image, to_kspace
from ulfd.signal.shot_plan import accelerated_plan, short_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Phantom, SimulatedArray


def _reconstructed(path: Path, calibration: str, every: float) -> tuple[float, float]:
    """The time and the memory of `ulfd reconstruct`, without the check, which no peer makes."""
    arguments = "--calibration", calibration, "--out", path.with_suffix(".nii"), "--no-check"
    return process("-m", "ulfd", "reconstruct", path, *arguments, every=every)


def timed(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start, result = time.perf_counter(), work()
    return time.perf_counter() - start, result


def bart(kspace: np.ndarray, maps: np.ndarray, iterations: int, prior: str = "-l2 -r0.001") -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("kspace", kspace), ("maps", maps)):
            values = np.moveaxis(values, 0, -1)
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
            values.T.astype(np.complex64).tofile(f"{folder}/{name}.cfl")
        command = ["bart", "pics", "-d0", "-w1", *prior.split(), f"-i{iterations}", "kspace", "maps", "image"]
        subprocess.run(command, cwd=folder, check=True)
        return np.fromfile(f"{folder}/image.cfl", np.complex64).reshape(kspace.shape[:0:-1]).T


def sigpy(kspace: np.ndarray, maps: np.ndarray, iterations: int) -> np.ndarray:
    from sigpy.mri.app import SenseRecon

    return SenseRecon(kspace, maps, lamda=0.001, max_iter=iterations, show_pbar=False).run()


@cache
def ideal() -> float:
    """The peers get ulfd's profiles, whitened, of unit length and cut to the helmet, and are not timed for them.

    The head is the one of ellipsoids, which does not overhang, and the truth its noiseless full scan.
    """
    head = scene(phantom=Phantom(shape="head"))
    made = fit(scene(), scene().scan(20, steps=short_plan(head.matrix, head.voxel_size, 200)))
    scan = Sitting(head, accelerated_plan(head.matrix, head.voxel_size, (2, 2))).scan(5)
    problem, encoding = subject_problem(scan, made, (), {}, "the scan")
    positions = voxel_positions(encoding)
    truth = np.abs(matched_image(encoding, head.scan().normalised(), problem.noise.whitener))
    inside = head.parts[0].contains(positions)

    def error(image: np.ndarray) -> float:
        image, wanted = image[inside].astype(float), truth[inside]
        return 100 * np.linalg.norm(image * wanted.sum() / image.sum() - wanted) / np.linalg.norm(wanted)

    Reconstruction(scan, made).preview()
    ours, image = timed(lambda: Reconstruction(scan, made).image.data)
    row("ideal fields, 102 channels, 48³, 2×2: ulfd", f"{ours:.1f} s; error {error(image):.2f} %")

    maps = problem.noise.whitener(encoding.profiles(positions.reshape(-1, 3)))
    norm = np.linalg.norm(maps, axis=0).reshape(head.matrix)
    maps = (maps * has_room(head.array, positions.reshape(-1, 3))).reshape(-1, *head.matrix) / norm
    kspace = problem.noise.whitener(scan.kspace().reshape(len(maps), -1)).reshape(maps.shape)
    times = {}
    for peer, iterations in ((bart, 10), (bart, 30), (sigpy, 10), (sigpy, 30)):
        seconds, image = timed(lambda peer=peer, iterations=iterations: peer(kspace, maps, iterations))
        windowed = np.abs(to_image(to_kspace(image / norm * np.median(norm)) * hann(head.matrix)))
        times[peer, iterations] = seconds
        value = f"{seconds:.1f} s, {seconds / ours:.1f}× ulfd's; error {error(windowed):.2f} %"
        row(f"the same by {peer.__name__}, {iterations} iterations", value, "≥ 3×, at no smaller error")
    return times[bart, 30]


def every_correction() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, shots = Path(folder) / "head.mrd", sitting(2, "moving").shots(5)
        write_shots(path, shots, HEAD.array.names, HEAD.matrix, HEAD.voxel_size, HEAD.stated_sequence)
        save_calibration(calibration(), Path(folder))
        seconds, memory = _reconstructed(path, folder, every=0.25)
    value = f"{seconds:.0f} s, {seconds / ideal():.1f}× BART's 30 iterations; {memory:.0f} MB"
    row("`ulfd reconstruct` of the moving adult, with its noise map", value, "≤ 3×; < 2 GB")


def growth() -> None:
    figures = []
    for coils, side in (("magnetometers", 32), ("all", 48)):
        sequence = SequenceSettings(matrix=(side,) * 3, voxel_size=(0.192 / side,) * 3)
        head = Scene(
            SimulatedArray(coils=coils).load(ROOT), phantom=Phantom(shape="head"), sequence=sequence, physics=REALISTIC
        )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "head.mrd"
            taken = Sitting(head, accelerated_plan(head.matrix, head.voxel_size, (2, 2)))
            write_shots(path, taken.shots(5), head.array.names, head.matrix, head.voxel_size, head.stated_sequence)
            save_calibration(fit(head, head.scan(5, steps=short_plan(head.matrix, head.voxel_size, 200))), Path(folder))
            cost = _reconstructed(path, folder, every=0.1)
            figures.append([path.stat().st_size, *cost])
    data, seconds, memory = np.divide(*figures[::-1])
    row(
        f"306 channels at 48³ beside 102 at 32³: {data:.1f}× the data",
        f"time {seconds:.1f}×, memory {memory:.1f}×",
        "n log n",
    )


if __name__ == "__main__":
    run(ideal, every_correction, growth)
