"""What the benchmarks share: the reference scene, parallel draws, and result tables."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from ulfd.calibration import published
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.calibration.result import Calibration
from ulfd.calibration.uncertainty import random_error
from ulfd.daemon.config import AcquisitionSettings, CalibrationSettings
from ulfd.model.mapping import Mapping
from ulfd.sensors.array import SensorArray
from ulfd.sensors.profiles import precession_frame
from ulfd.signal.fourier import voxel_grid
from ulfd.signal.scan import Scan
from ulfd.signal.shot_plan import PROVISIONAL_SHOTS, SIGNAL_CHECK_SHOTS, StoppingRule, short_plan
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Phantom, Physics, SimulatedArray, TrueGeometry

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared" / "data"
PICTURES = ROOT / "docs" / "img"
MAGNETOMETERS = SimulatedArray().load(ROOT)

_work: Callable | None = None


@cache
def scene(
    geometry: TrueGeometry | None = None, phantom: Phantom | None = None, physics: Physics | None = None
) -> Scene:
    """The reference scene unless told otherwise, with its signal computed before any process forks."""
    made = Scene(MAGNETOMETERS, geometry or TrueGeometry(), phantom or Phantom(), physics=physics or Physics())
    made.unit_snr_noise  # noqa: B018
    return made


def central_lines(of: Scene) -> np.ndarray:
    """The steps that a fit uses of a full scan, down to 10 mm detail; 293 in the reference scene."""
    cycles = of.every_step - np.array(of.matrix[1:]) // 2
    return of.every_step[np.linalg.norm(cycles / of.matrix[1:] / of.voxel_size[1:], axis=1) <= 1 / 0.02]


def random_geometry(random: np.random.Generator) -> TrueGeometry:
    return TrueGeometry(
        centre=tuple(np.array([0, 0.01, -0.01]) + random.uniform(-0.003, 0.003, 3)),
        rotation_deg=tuple(Rotation.random(rng=random).as_rotvec(degrees=True)),
        scale=tuple(random.uniform(0.97, 1.08, 3)),
        shear=random.uniform(-0.03, 0.03),
        left_handed=bool(random.integers(2)),
        b0_direction=tuple(random.normal(size=3)),
    )


def random_head(random: np.random.Generator) -> Phantom:
    return Phantom(
        shape="head",
        centre=tuple(np.array([0, 0.008, -0.008]) + random.uniform(-0.005, 0.005, 3)),
        rotation_deg=tuple(random.uniform(-15, 15, 3)),
        variant=int(random.integers(1, 1000)),
    )


def fit(of: Scene, scan: Scan, array: SensorArray | None = None, **options: object) -> Calibration:
    """With B0 given, unless `b0=None`; and with the array that the scene states, unless another is."""
    return calibrate(scan, array or of.array, Options(**{"b0": tuple(of.b0), **options}))


def published_on_true_mask(of: Scene, scan: Scan, **options: object) -> Mapping:
    """The paper's objective on every other voxel that is two deep in the true sphere, at the scan's own resolution."""
    shape = (of.matrix[0], *(2 * scan.reach[1:]))
    coarse = Scan(scan.channels, shape, scan.lines, scan.cycles + scan.reach[1:], scan.averages)
    index = 2 * np.argwhere(np.ones([(n + 1) // 2 for n in shape]))
    q = voxel_grid(of.matrix, shape)[tuple(index.T)]
    margins = 2 * np.array(of.voxel_size) * of.matrix / shape
    offsets = (of.scanner.positions(q) - of.phantom.centre) @ Rotation.from_rotvec(
        of.geometry.rotation_deg, True
    ).as_matrix()
    deep = np.linalg.norm(offsets / (of.phantom.radius - margins), axis=1) <= 1
    u = published.voxel_vectors(coarse, index[deep])
    return published.fit_published(of.array, q[deep], u, precession_frame(of.b0), iterate=False, **options).mapping


def central_block(scan: Scan, side: int) -> Scan:
    return scan.take_lines(((scan.cycles >= -(side // 2)) & (scan.cycles < side - side // 2)).all(axis=1))


def errors_at(of: Scene, mappings: list[Mapping], r: np.ndarray | None = None) -> np.ndarray:
    """(mappings, N, 3) in mm, at `r` or else at the scene's probes."""
    r = of.probes[1] if r is None else r
    q = of.scanner.voxels(r)
    return np.array([mapping.to_array(q) - r for mapping in mappings]) * 1e3


def mean_rce(of: Scene, mappings: list[Mapping]) -> float:
    return float(random_error(errors_at(of, mappings)).mean())


def largest_miss(of: Scene, mapping: Mapping) -> float:
    """In mm."""
    return float(np.linalg.norm(errors_at(of, [mapping]), axis=2).max())


def largest_error(of: Scene, calibration: Calibration) -> float:
    """In mm, of an accepted calibration."""
    return largest_miss(of, calibration.trusted().mapping)


def until_it_stops(
    of: Scene, snr: float, seed: int, array: SensorArray | None = None, **options: object
) -> tuple[Calibration, int]:
    """A short scan under the daemon's rule and defaults; and every shot that the daemon would fire for it."""
    plan, noise_shots = (
        short_plan(of.matrix, of.voxel_size, CalibrationSettings().shot_budget),
        AcquisitionSettings().noise_shots,
    )
    return shots_until_it_stops(
        lambda lines: fit(of, of.scan(snr, seed, plan[:lines], noise_shots), array, tolerance=np.inf, **options)
    )


def shots_until_it_stops(
    calibrated: Callable[[int], Calibration], tolerance: float | None = None
) -> tuple[Calibration, int]:
    """The same for any function that calibrates on so many lines, with no limit on the predicted error."""
    settings, acquisition = CalibrationSettings(), AcquisitionSettings()
    rule = StoppingRule(tolerance or settings.tolerance, settings.shot_budget)
    # The first provisional fit can never stop the scan. A seed's noise is the same for the shots already taken.
    totals = [0, SIGNAL_CHECK_SHOTS, PROVISIONAL_SHOTS]
    total = rule.next_total(PROVISIONAL_SHOTS, 1.0)
    while total:
        totals.append(total)
        calibration = calibrated(total)
        total = rule.next_total(total, calibration.predicted_error if calibration.accepted else None)
    navigators = np.sum(1 + np.ceil(np.diff(totals) / acquisition.navigator_every))
    return calibration, int(totals[-1] + navigators + acquisition.noise_shots)


def _one_core_each(cores: "multiprocessing.Queue[int]") -> None:
    os.sched_setaffinity(0, {cores.get()})
    threadpool_limits(1)


def _call(item: object) -> object:
    return _work(item)


def in_parallel(work: Callable, items: Iterable) -> list:
    """`map` on one forked process a core, which is quicker than threads within each fit."""
    global _work
    _work, context = work, multiprocessing.get_context("fork")
    cores = context.Queue()
    for core in os.sched_getaffinity(0):
        cores.put(core)
    with context.Pool(len(os.sched_getaffinity(0)), _one_core_each, (cores,)) as pool:
        return pool.map(_call, items, chunksize=1)


def row(case: str, value: str, target: str = "") -> None:
    print(f"| {case} | {value} | {target} |", flush=True)


def run(*cases: Callable[[], None]) -> None:
    """Run the cases named on the command line, or all."""
    known = {case.__name__: case for case in cases}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown case {unknown.pop()}; choose from {', '.join(known)}")
    print("| case | measured | target |\n|---|---|---|")
    for name in sys.argv[1:] or known:
        known[name]()
