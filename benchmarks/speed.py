"""Speed and memory, each as a ratio within one run. Run it on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

import plain_published
from common import ROOT, fit, row, run, scene
from ulfd.imaging.fourier import voxel_grid
from ulfd.sensors.profiles import precession_frame


def seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def process(*arguments: object, repeats: int = 1) -> tuple[float, float]:
    """Median seconds, and the peak resident megabytes of it or any child."""
    peaks = [0]

    def once() -> None:
        child = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
        while child.poll() is None:
            peaks.append(_peak_kilobytes(child))
            time.sleep(0.02)
        assert child.returncode == 0, arguments

    return seconds(once, repeats), max(peaks) / 1e3


def _peak_kilobytes(parent: psutil.Process) -> int:
    try:
        ids = [parent.pid, *Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()]
        return max(int(Path(f"/proc/{i}/status").read_text().split("VmHWM:")[1].split()[0]) for i in ids)
    except (OSError, IndexError):
        return 0


def fitting() -> None:
    of = scene()
    scan, q = of.scan(1), voxel_grid(of.matrix)[::2, ::2, ::2].reshape(-1, 3)
    voxels = q[np.linalg.norm(of.mapping.to_array(q) - of.phantom.centre, axis=1) <= 0.077].astype(int)
    found = []
    plain = seconds(lambda: found.append(plain_published.fit(scan, of.array, voxels, precession_frame(of.b0))), 3)
    assert np.linalg.norm(of.errors(found[0]), axis=1).max() < 1e-3
    ours = seconds(lambda: fit(of, scan), 7)
    row("fit, finding the phantom included", f"{ours:.2f} s against {plain:.1f} s: {plain / ours:.1f}× faster", "≥ 10×")


def whole_process() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder) / "small.mrd", Path(folder) / "large.mrd"
        process("-m", "ulfd_sim", "scan", "--out", small, "--set", "snr=1")
        sequence = "sequence={matrix: [72, 72, 72], voxel_size: [2.667 mm, 2.667 mm, 2.667 mm]}"
        process(
            "-m", "ulfd_sim", "scan", "--out", large, "--set", "snr=1", "--set", "array.coils=all", "--set", sequence
        )

        def calibrate(path: Path, repeats: int) -> tuple[float, float]:
            options = ("--array", "neuromag306", "--b0", "0,0,1", "--out", path.with_suffix(""))
            return process("-m", "ulfd", "calibrate", path, *options, repeats=repeats)

        ours, memory = calibrate(small, 7)
        bare = process(ROOT / "benchmarks/read_and_fft.py", small, repeats=7)[0]
        row(
            "`ulfd calibrate` beside reading and FFT",
            f"{ours:.2f} s against {bare:.2f} s: {ours / bare:.1f}×; {memory:.0f} MB",
            "≤ 5×; < 1 GB",
        )
        big, big_memory = calibrate(large, 3)
        growth = f"time {big / ours:.1f}×, memory {big_memory / memory:.1f}×"
        row(
            f"306 channels at 72³ ({large.stat().st_size / small.stat().st_size:.1f}× the data)",
            growth,
            "no faster than the data",
        )


def demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(NUMBA_CACHE_DIR=f"{folder}/numba", MPLCONFIGDIR=f"{folder}/matplotlib")
        for caches in ("cold", "warm"):
            elapsed, memory = process("-m", "ulfd", "demo", "--out", folder)
            row(f"`ulfd demo`, caches {caches}", f"{elapsed:.0f} s; largest process {memory:.0f} MB", "< 45 s; < 2 GB")


if __name__ == "__main__":
    run(fitting, whole_process, demo)
