"""Speed and memory, each as a ratio within one run. Run it on an idle machine."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import plain_published
from common import ROOT, fit, in_parallel, largest_miss, published_on_true_mask, row, run, scene
from ulfd.sensors.profiles import precession_frame
from ulfd.signal.fourier import voxel_grid
from ulfd_sim.settings import REALISTIC


def seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def processor_time() -> float:
    """The seconds of processor time that this process's finished children have used."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def process(
    *arguments: object, repeats: int = 1, every: float = 0.02, statuses: tuple[int, ...] = (0,)
) -> tuple[float, float]:
    """Median seconds, and the peak resident megabytes of it and its descendants together."""
    peaks = [0]

    def once() -> None:
        child = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
        while child.poll() is None:
            peaks.append(_peak_kilobytes(child))
            time.sleep(every)
        assert child.returncode in statuses, arguments

    return seconds(once, repeats), max(peaks) / 1e3


def _peak_kilobytes(parent: psutil.Process) -> int:
    """The sum of the processes' own peaks, which is at least their joint one."""

    def family(pid: int | str) -> int:
        own = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
        return own + sum(
            family(child) for file in Path(f"/proc/{pid}/task").glob("*/children") for child in file.read_text().split()
        )

    try:
        return family(parent.pid)
    except (OSError, IndexError):
        return 0


def fitting() -> None:
    of = scene()
    scan, q = of.scan(1), voxel_grid(of.matrix)[::2, ::2, ::2].reshape(-1, 3)
    voxels = q[np.linalg.norm(of.scanner.positions(q) - of.phantom.centre, axis=1) <= 0.077].astype(int)
    found = []
    plain = seconds(lambda: found.append(plain_published.fit(scan, of.array, voxels, precession_frame(of.b0))), 3)
    assert largest_miss(of, found[0]) < 1
    ours = seconds(lambda: fit(of, scan), 5)
    row(
        "ideal scene: the fit beside the published method in plain NumPy",
        f"{ours:.2f} s against {plain:.1f} s: {plain / ours:.1f}× faster",
        "≥ 10×",
    )


def same_kernel() -> None:
    """The published method is given ulfd's field kernel and the true mask. Each runs on one core."""
    for name, model, of in (("ideal scene", "affine", scene()), ("realistic", "quadratic", scene(physics=REALISTIC))):
        scan = of.scan(5)
        works = (partial(fit, of, scan), partial(published_on_true_mask, of, scan, model=model))
        ((ours, theirs),) = in_parallel(lambda _, works=works: [seconds(work, 3) for work in works], [0])
        row(f"{name}: the fit beside the published one", f"{ours:.2f} s against {theirs:.2f} s: {ours / theirs:.2f}")


def calibrate(path: Path, repeats: int) -> tuple[float, float]:
    return process(
        "-m", "ulfd", "calibrate", path, "--array", "neuromag306", "--out", path.with_suffix(""), repeats=repeats
    )


def simulate(path: Path, *settings: str) -> Path:
    process("-m", "ulfd_sim", "scan", "--out", path, *(word for setting in settings for word in ("--set", setting)))
    return path


_FIELDS = "physics={concomitant: true, t2: 0.1, gradient_nonlinearity: 0.02, b0_unevenness: 0.001}"
_FULL_SCANS = (
    ("ideal fields, SNR 1", ("snr=1",), "≤ 3.5×, aim 2×"),
    ("realistic fields and a true helmet, SNR 5", ("snr=5", _FIELDS), "≤ 3.5×, aim 2×"),
    ("the realistic scanner, whose single coils are fitted, SNR 5", ("snr=5", "scanner=realistic"), "≤ 7×, aim 4×"),
)


def _in_turn(path: Path) -> list[float]:
    """The elapsed seconds, megabytes and processor seconds of `ulfd calibrate`, and then those of the yardstick."""
    start, ours = processor_time(), calibrate(path, 1)
    middle, bare = processor_time(), process(ROOT / "benchmarks/read_and_fft.py", path)
    return [*ours, middle - start, *bare, processor_time() - middle]


def whole_process() -> None:
    """The two take turns, so that a slow spell of the machine falls on both. On a busy one, trust processor time."""
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, settings, target) in enumerate(_FULL_SCANS):
            path = simulate(Path(folder) / f"{number}.mrd", *settings)
            elapsed, memory, used, bare_elapsed, _, bare_used = np.median([_in_turn(path) for _ in range(3)], axis=0)
            value = (
                f"elapsed {elapsed:.2f} s against {bare_elapsed:.2f} s: {elapsed / bare_elapsed:.1f}×; "
                f"processor time {used:.2f} s against {bare_used:.2f} s: {used / bare_used:.1f}×; {memory:.0f} MB"
            )
            row(f"`ulfd calibrate` beside reading and FFT: {name}", value, f"{target}; < 1 GB")


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder:
        sequence = "sequence={matrix: [72, 72, 72], voxel_size: [2.667 mm, 2.667 mm, 2.667 mm]}"
        small = simulate(Path(folder) / "small.mrd", "snr=1")
        large = simulate(Path(folder) / "large.mrd", "snr=1", "array.coils=all", sequence)
        time_ratio, memory_ratio = np.divide(calibrate(large, 1), calibrate(small, 3))
        case = f"306 channels at 72³ ({large.stat().st_size / small.stat().st_size:.1f}× the data)"
        row(case, f"time {time_ratio:.1f}×, memory {memory_ratio:.1f}×", "no faster than the data")


def demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(NUMBA_CACHE_DIR=f"{folder}/numba", MPLCONFIGDIR=f"{folder}/matplotlib")
        for caches in ("cold", "warm"):
            # The demo keeps both cores busy, so looking at its memory often would slow it.
            elapsed, memory = process("-m", "ulfd", "demo", "--out", folder, every=0.25)
            row(f"`ulfd demo`, caches {caches}", f"{elapsed:.0f} s; {memory:.0f} MB in all", "< 90 s; < 2 GB")


if __name__ == "__main__":
    run(fitting, same_kernel, whole_process, growth, demo)
