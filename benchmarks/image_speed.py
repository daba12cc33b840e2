"""How long an image takes, as ratios within one run. It needs Debian's bart.

Elapsed times need an idle machine. On a busy one, trust processor time.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from common import ROOT, fit, row, run
from peers import Cost, yardstick
from speed import process, processor_time
from subject import HEAD, MOTION, calibration, sitting
from ulfd.daemon.config import SequenceSettings
from ulfd.formats.mrd.write import write_shots
from ulfd.formats.results.calibration_file import save_calibration
from ulfd.model.image_encoding import ImageEncoding
from ulfd.model.moving_head import MovingHead
from ulfd.model.scanner import ScanState
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import accelerated_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Flaws, Phantom, SimulatedArray
from ulfd_sim.testing import Simulator

sys.path.insert(0, str(ROOT / "tests"))
from conftest import earlier_release
from heads import ADULT, Sitting
from rig import Rig

# The tests' settings hold libraries to one thread. Here BART and ulfd both run as their users would have them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.pop(variable, None)

WORK = tempfile.TemporaryDirectory()
FOLDER = Path(WORK.name)


def _cost(*arguments: object) -> tuple[Cost, float]:
    """The time that a command of ulfd takes, and its megabytes."""
    start, (elapsed, memory) = processor_time(), process("-m", "ulfd", *arguments, every=0.1)
    return Cost(elapsed, processor_time() - start), memory


def _reconstructed(folder: Path, *flags: str) -> tuple[Cost, float]:
    return _cost("reconstruct", folder / "head.mrd", "--calibration", folder, "--out", folder / "head.nii", *flags)


def _written(name: str, taken: Sitting) -> Path:
    (folder := FOLDER / name).mkdir()
    scene = taken.scene
    write_shots(
        folder / "head.mrd", taken.shots(5), scene.array.names, scene.matrix, scene.voxel_size, scene.stated_sequence
    )
    return folder


def last_shot() -> None:
    """From when the daemon has its last shot until the client has the image. The daemon's settings are its defaults."""
    scanner = {"scanner": "realistic", "snr": 20, "readout": {"samples": "demodulated"}}
    config = {
        "sequence": {"matrix": [48] * 3, "voxel_size": [0.004] * 3},
        "protocols": {"head": {"acceleration": [2, 2]}},
        "hardware": {"shot_timeout": 60, "silence_timeout": 60},
        "calibration": {"b0_direction": None},
    }
    with Simulator(FOLDER, scanner) as simulator, Rig(FOLDER, simulator, **config) as rig:
        rig.idle().client.calibrate(timeout=900).trusted()
        simulator.set(phantom=ADULT.model_dump(), motion=MOTION.model_dump(), snr=5, pace="real-time", shot_time=0.3)
        scan_id, began, acquiring = rig.client.start_scan(protocol="head"), time.monotonic(), 0.0
        while (state := rig.status()["state"]) != "idle":
            acquiring = acquiring if state == "processing" else time.monotonic()
            time.sleep(0.05)
        image, wait = rig.client.image(scan_id), time.monotonic() - acquiring
        counts = rig.client.wait(scan_id)["counts"]
    shots = sum(counts.get(kind, 0) for kind in ("line", "navigator", "moved"))
    row(
        f"last shot to checked image, after {shots} shots of {(acquiring - began) / shots:.2f} s",
        f"{wait:.1f} s: {wait / yardstick().elapsed:.2f}× BART's {yardstick().elapsed:.1f} s; "
        f"the check: {image.verification['outcome']}; {len(image.warnings)} warnings",
        "≤ 0.5×, aim 0.2×",
    )


@cache
def _moving_adult() -> Path:
    save_calibration(calibration(), folder := _written("moving", sitting(2, "moving")))
    return folder


def whole_process() -> None:
    for name, flags in (("without its check", ("--no-check",)), ("with its check", ())):
        cost, memory = _reconstructed(_moving_adult(), *flags)
        value = f"{cost}; over BART's, {cost.over(yardstick())}; {memory:.0f} MB"
        row(f"`ulfd reconstruct` of the moving adult, {name}", value, "≤ 1×, aim 0.5×")


def _scene(coils: str, matrix: tuple[int, int, int], flaws: Flaws) -> Scene:
    """The field of view and the read gradient are the same for any `matrix`."""
    sequence = SequenceSettings(matrix=matrix, voxel_size=tuple(0.192 / size for size in matrix))
    return replace(HEAD, array=SimulatedArray(coils=coils).load(ROOT), sequence=sequence, flaws=flaws)


def _still_adult(coils: str, side: int, flaws: Flaws) -> Path:
    head, sphere = _scene(coils, (side,) * 3, flaws), replace(_scene(coils, (48, 16, 16), flaws), phantom=Phantom())
    folder = _written(f"{coils}-{side}", Sitting(head, accelerated_plan(head.matrix, head.voxel_size, (2, 2))))
    save_calibration(fit(sphere, sphere.scan(60 if flaws == HEAD.flaws else 15), b0=None), folder)
    return folder


def _growth(case: str, small: Path, large: Path, target: str) -> None:
    for name, flags in (("without its check", ("--no-check",)), ("with its check", ())):
        (less, _), (more, memory) = (_reconstructed(folder, *flags) for folder in (small, large))
        row(f"{case}, `ulfd reconstruct` {name}", f"{more.over(less)} ({more}); {memory:.0f} MB", target)


def channels() -> None:
    """The helmet is true, as the calibration of 306 flawed coils would take far longer than the images."""
    folders = (_still_adult(coils, 48, Flaws()) for coils in ("magnetometers", "all"))
    _growth("306 channels over 102", *folders, "≤ 3×; 1.5 GB")


def voxels() -> None:
    folders = (_still_adult("magnetometers", side, HEAD.flaws) for side in (32, 69))
    _growth("69³ voxels over 32³, which is ten times as many", *folders, "≤ 15×, aim 12×")


def demo() -> None:
    """Each release has run something before, so that its kernels are compiled. Memory is the sum of the peaks."""
    today, costs = dict(os.environ), []
    for environment in (earlier_release("0.2.0", FOLDER / "0.2.0"), today):
        os.environ.update(environment | {"PYTHONSAFEPATH": "1"})
        small = "--set", "sequence={matrix: [24, 12, 12], voxel_size: [8 mm, 16 mm, 16 mm]}", "--set", "snr=15"
        process("-m", "ulfd_sim", "scan", "--out", FOLDER / "small.mrd", *small)
        _cost("calibrate", FOLDER / "small.mrd", "--array", "neuromag306", "--out", FOLDER, "--tolerance", "5mm")
        _cost("reconstruct", FOLDER / "small.mrd", "--calibration", FOLDER, "--out", FOLDER / "small.nii")
        costs.append(_cost("demo", "--out", FOLDER / "demo"))
        os.environ.clear()
        os.environ.update(today)
    (before, then), (now, memory) = costs
    value = f"{now.over(before)} ({now}); {memory:.0f} MB in all, where it had {then:.0f}"
    row("`ulfd demo` over that of release 0.2.0", value, "≤ 0.5×; 1.5 GB")


def _quickest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _operations(model: ImageEncoding) -> int:
    """The additions and multiplications that the patches' kernel and the product after it need for one line."""
    total = 0
    for part, lengths in zip(model._slices, model._lengths, strict=True):
        points, ranks, _ = np.diff(part.patches.layout, axis=0).T
        # The phase's series, its cosine and sine, the product with the magnetisation, and the patterns.
        total += points @ (2 * lengths + 20 + 6 + 4 * ranks) + 8 * part.weights.size
    return total


def kernels() -> None:
    """On one core, for the moving adult. The limits are those of a large product by BLAS, and of a large copy."""
    limits = threadpool_limits(1)
    os.sched_setaffinity(0, sorted(cores := os.sched_getaffinity(0))[:1])
    fit = Reconstruction(sitting(2, "moving").scan(5), calibration()).tracked.fit
    model, head, values, data, lines = fit.model, fit.head, fit.head.values(fit.image), fit.data, len(fit.trust)
    square, block = np.ones((1200, 1200), np.float32), np.ones((2, 10**8), np.uint8)
    peak = 2 * 1200**3 / _quickest(lambda: square @ square)
    flow = block.nbytes / _quickest(lambda: np.copyto(*block))
    row("one core's limits", f"{peak / 1e9:.0f} Gflop/s; {flow / 1e9:.0f} GB/s")
    still, size = MovingHead(model.linear(), ScanState(), np.ones(lines, bool)), np.prod(model.scan.matrix[1:])
    factors = sum(factor.nbytes for _, factor in fit.preconditioner._slices)
    ffts = 5 * size * np.log2(size) * model.shape[0] * model.shape[2] + 8 * len(model.points) * model.shape[2]
    for name, work, operations, traffic in (
        ("patches, forward", lambda: model.forward(values, head.groups), lines * _operations(model), 0),
        ("patches, adjoint", lambda: model.adjoint(data, head.groups), lines * _operations(model), 0),
        ("the image at each pose", lambda: head.values(fit.image), 130 * values.size, 28 * values.size),
        ("the FFT, forward", lambda: still.forward(fit.image), ffts, 8 * len(model.points) * model.shape[2]),
        ("the preconditioner", lambda: fit.preconditioner(fit.image), factors, factors + 8 * fit.image.nbytes),
    ):
        seconds = _quickest(work)
        shares = f"{operations / seconds / peak:.0%} of the arithmetic limit"
        shares += f", {traffic / seconds / flow:.0%} of the memory's" if traffic else ""
        row(name, f"{seconds * 1e3:.0f} ms; {shares}")
    os.sched_setaffinity(0, cores)
    limits.restore_original_limits()


if __name__ == "__main__":
    run(last_shot, whole_process, channels, voxels, demo, kernels)
