"""The reconstruction's speed in ideal fields, beside BART's `pics` and sigpy's SENSE.

It needs Debian's bart, and for that case `pip install sigpy`. Elapsed times need an idle machine.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from common import fit, row, run, scene
from speed import processor_time
from subject import Sitting
from ulfd.model.combination import matched_image, voxel_positions
from ulfd.reconstruction.problem import subject_problem
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.sensors.interior import has_room
from ulfd.signal.fourier import hann, to_image, to_kspace
from ulfd.signal.shot_plan import accelerated_plan, short_plan
from ulfd_sim.settings import Phantom

Result = TypeVar("Result")
# A peer has reached ulfd's error if its own is at most so many times that. Its error never falls to it exactly.
_AS_GOOD = 1.01


class Cost(NamedTuple):
    """In seconds: by the clock, and of all processors together."""

    elapsed: float
    processor: float

    def __str__(self) -> str:
        return f"{self.elapsed:.1f} s elapsed, {self.processor:.1f} s of processor time"

    def over(self, other: "Cost") -> str:
        return f"{self.elapsed / other.elapsed:.2f}× elapsed, {self.processor / other.processor:.2f}× in processor time"


def timed(work: Callable[[], Result]) -> tuple[Cost, Result]:
    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time() + processor_time()])

    start, result = clocks(), work()
    return Cost(*clocks() - start), result


def timed_bart(
    kspace: np.ndarray, maps: np.ndarray, iterations: int, prior: str = "-l2 -r0.001"
) -> tuple[Cost, np.ndarray]:
    """Only BART's own process is timed."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("kspace", kspace), ("maps", maps)):
            values = np.moveaxis(values, 0, -1)
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
            values.T.astype(np.complex64).tofile(f"{folder}/{name}.cfl")
        command = ["bart", "pics", "-d0", "-w1", *prior.split(), f"-i{iterations}", "kspace", "maps", "image"]
        cost, _ = timed(lambda: subprocess.run(command, cwd=folder, check=True))
        return cost, np.fromfile(f"{folder}/image.cfl", np.complex64).reshape(kspace.shape[:0:-1]).T


def bart(kspace: np.ndarray, maps: np.ndarray, iterations: int, prior: str) -> np.ndarray:
    return timed_bart(kspace, maps, iterations, prior)[1]


def timed_sigpy(kspace: np.ndarray, maps: np.ndarray, iterations: int) -> tuple[Cost, np.ndarray]:
    from sigpy.mri.app import SenseRecon

    return timed(lambda: SenseRecon(kspace, maps, lamda=0.001, max_iter=iterations, show_pbar=False).run())


class IdealScan:
    """A quarter of the lines of the head of ellipsoids, which does not overhang. The truth is its noiseless full scan.

    The peers get ulfd's profiles, whitened, of unit length and cut to the helmet, and are not timed for them.
    """

    def __init__(self) -> None:
        head = scene(phantom=Phantom(shape="head"))
        self.calibration = fit(scene(), scene().scan(20, steps=short_plan(head.matrix, head.voxel_size, 200)))
        self.scan = Sitting(head, accelerated_plan(head.matrix, head.voxel_size, (2, 2))).scan(5)
        problem, encoding = subject_problem(self.scan, self.calibration, (), {}, "the scan")
        positions, whitener = voxel_positions(encoding), problem.noise.whitener
        self._inside = head.parts[0].contains(positions)
        self._truth = np.abs(matched_image(encoding, head.scan().normalised(), whitener))[self._inside]
        maps = whitener(encoding.profiles(positions.reshape(-1, 3)))
        self._norm = np.linalg.norm(maps, axis=0).reshape(head.matrix)
        self._maps = (maps * has_room(head.array, positions.reshape(-1, 3))).reshape(-1, *head.matrix) / self._norm
        self._kspace = whitener(self.scan.kspace().reshape(len(maps), -1)).reshape(self._maps.shape)

    def _error(self, image: np.ndarray) -> float:
        image = image[self._inside].astype(float)
        return 100 * np.linalg.norm(image * self._truth.sum() / image.sum() - self._truth) / np.linalg.norm(self._truth)

    @cached_property
    def by_ulfd(self) -> tuple[Cost, float]:
        """The median time of three runs, with all the set-up, and the error in percent."""
        runs = [timed(lambda: Reconstruction(self.scan, self.calibration).image.data) for _ in range(3)]
        return Cost(*np.median([cost for cost, _ in runs], axis=0)), self._error(runs[0][1])

    def by_peer(self, peer: Callable[..., tuple[Cost, np.ndarray]], iterations: int) -> tuple[Cost, float]:
        cost, image = peer(self._kspace, self._maps, iterations)
        windowed = to_image(to_kspace(image / self._norm * np.median(self._norm)) * hann(self.scan.matrix))
        return cost, self._error(np.abs(windowed))


ideal_scan = cache(IdealScan)


@cache
def yardstick() -> Cost:
    """The time of BART's default 30 iterations."""
    return ideal_scan().by_peer(timed_bart, 30)[0]


def _beside(name: str, peer: Callable[..., tuple[Cost, np.ndarray]]) -> None:
    ours, error = ideal_scan().by_ulfd
    row("ideal fields, 102 channels, 48³, 2×2: ulfd", f"{ours}; error {error:.2f} %")
    for iterations in (*range(3, 11), 30):
        cost, own = ideal_scan().by_peer(peer, iterations)
        if own <= _AS_GOOD * error:
            break
    value = f"{cost}; over ulfd's, {cost.over(ours)}; error {own:.2f} %"
    row(f"the same by {name}, in the fewest iterations that reach that error: {iterations}", value, "≥ 2×, aim 5×")


def beside_bart() -> None:
    _beside("BART", timed_bart)


def beside_sigpy() -> None:
    _beside("sigpy", timed_sigpy)


if __name__ == "__main__":
    run(beside_bart, beside_sigpy)
