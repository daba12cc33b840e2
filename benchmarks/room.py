"""Calibrations and images in a laboratory. Sizes are multiples of the sensors' own noise, at SNR 5 unless stated."""

import json
import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from common import PICTURES, ROOT, SHARED, in_parallel, largest_error, row, run
from laboratories import Laboratory, random_laboratory
from speed import process
from subject import MOTION
from ulfd import UlfdError, load_calibration
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.calibration.result import Calibration
from ulfd.fit.problem import NoSolution
from ulfd.formats.helmets.yaml_file import write_array_yaml
from ulfd.formats.report.figures import room_spectra, save_png
from ulfd.reconstruction.checked import reconstruct_and_verify
from ulfd.sensors.array import SensorArray
from ulfd.signal.shot_plan import accelerated_plan
from ulfd_sim.settings import SimulatorSettings
from ulfd_sim.testing import Simulator

sys.path.insert(0, str(ROOT / "tests"))
from heads import ADULT, Comparison, Sitting
from rig import Rig, error_mm
from rooms import DENSITY, HOPELESS, IN_THE_BAND, QUIET, TYPICAL, rooms

SCANNER = {"scanner": "laboratory", "snr": 5, "room": QUIET}
LABORATORY = Laboratory(SimulatorSettings().changed(SCANNER))
SIZES = (1, 10, 30)


@cache
def helmet() -> SensorArray:
    return LABORATORY.commissioned(snr=11, room=TYPICAL)


def shared_scans() -> None:
    truth = json.loads((SHARED / "scans/maxwell-sphere.json").read_text())
    for name in ("room-amplifier", "room-tones"):
        with tempfile.TemporaryDirectory() as out:
            _, memory = process(
                "-m", "ulfd", "calibrate", SHARED / f"scans/{name}.mrd", "--array", "neuromag306", "--out", out
            )
            made = load_calibration(out)
        figures = f"error {error_mm(made, truth):.2f} mm, bound {made.predicted_error * 1e3:.2f} mm"
        row(f"{name}.mrd", f"{figures}; {len(made.channel_faults)} channels named; {memory:.0f} MB", "0.4 mm; 1.5 GB")


def _outcome(made: Calibration, error: float, shots: int) -> tuple[float, float, int, int]:
    """The error and the bound in mm, the shots, and the channels named."""
    return error, made.predicted_error * 1e3, shots, len(made.channel_faults)


def _rows(outcomes: dict[tuple[str, object], list[tuple]], more: dict[str, str] | None = None) -> None:
    """One row for each kind of room. Shots are the mean over the seeds, beside those of the quiet room."""
    quiet = np.mean([each[2] for each in outcomes["quiet", 0]])
    for kind in dict.fromkeys(kind for kind, _ in outcomes):
        by_size = {size: np.array(each) for (name, size), each in outcomes.items() if name == kind}
        every = np.vstack(list(by_size.values()))
        shots = " / ".join(f"{each[:, 2].mean() / quiet:.2f}" for each in by_size.values())
        row(
            f"{kind} at {' / '.join(map(str, by_size))}",
            f"worst error {every[:, 0].max():.2f} mm; {np.sum(every[:, 0] <= every[:, 1])} of {len(every)} within the "
            f"bound; shots {shots} of {quiet:.0f}; {every[:, 3].sum():.0f} channels named{(more or {}).get(kind, '')}",
            "0.5 mm; 1.5",
        )


def _cases() -> dict[tuple[str, object], dict]:
    cases = {("quiet", 0): QUIET} | {(kind, size): rooms(size)[kind] for kind in rooms(1) for size in SIZES}
    return cases | {("the typical room", "its own sizes"): TYPICAL}


def in_files() -> None:
    def daily(job: tuple[dict, int]) -> tuple:
        (*_, made), shots = LABORATORY.daily(commissioned, room=job[0] | {"seed": job[1]}, seed=job[1])
        return _outcome(made, largest_error(LABORATORY.scene, made), shots)

    commissioned, cases, seeds = helmet(), _cases(), range(2)
    outcomes = iter(in_parallel(daily, [(room, seed) for room in cases.values() for seed in seeds]))
    _rows({case: [next(outcomes) for _ in seeds] for case in cases})


def live() -> None:
    def sitting(some: list) -> list:
        with tempfile.TemporaryDirectory() as folder, Simulator(Path(folder), SCANNER) as simulator:
            write_array_yaml(Path(folder) / "helmet.yaml", commissioned)
            config = {
                "array": {"source": "helmet.yaml"},
                "sequence": {"matrix": [48] * 3, "voxel_size": [0.004] * 3},
                "hardware": {"shot_timeout": 30, "silence_timeout": 60},
                "calibration": {"b0_direction": None, "shot_budget": 2304},
            }
            with Rig(Path(folder), simulator, **config) as rig:
                return [(case, *calibrated(rig, cases[case])) for case in some]

    def calibrated(rig: Rig, room: dict) -> tuple:
        rig.simulator.set(room=room, seed=1)
        made, status = rig.idle().client.calibrate(timeout=900), rig.status()
        counts = status["scan"]["counts"]
        shots = sum(counts[kind] for kind in ("line", "noise", "navigator"))
        repeated = sum(counts.get(why, 0) for why in ("spoiled", "contradicted")) + 64 * counts.get("slips", 0)
        # An accepted calibration ends any alarm, so the log is asked.
        alarms = rig.daemon.log.read_text().count("ERROR")
        return _outcome(made, error_mm(made, rig.simulator.truth()), shots + repeated), repeated / shots, alarms

    commissioned = helmet()
    cases = _cases() | {("transient, nT", size): QUIET | {"transient": size * 1e-9} for size in (1, 30, 100)}
    found = {case: rest for half in in_parallel(sitting, [list(cases)[::2], list(cases)[1::2]]) for case, *rest in half}
    repeats = {kind: max(found[case][1] for case in cases if case[0] == kind) for kind, _ in cases}
    _rows({case: [found[case][0]] for case in cases}, {k: f"; at most {v:.1%} repeated" for k, v in repeats.items()})
    row("alarms in all of those", str(max(alarms for *_, alarms in found.values())), "none")


def in_laboratories(scanner: int, tolerance: float) -> list[tuple[float, ...]]:
    """The error, the bound, the lines and the channels named in each of a scanner's ten laboratories.

    It is commissioned once, in the first of them. The daemon's rule stops each scan at the `tolerance`, in metres.
    """
    outcomes, commissioned = [], None
    for seed in range(100 + 10 * scanner, 110 + 10 * scanner):
        laboratory = random_laboratory(scanner, seed)
        try:
            commissioned = commissioned or laboratory.commissioned()
            made = laboratory.daily(commissioned, tolerance)[0][-1]
            outcomes.append(_outcome(made, largest_error(laboratory.scene, made), made.shots))
        except (NoSolution, UlfdError) as refusal:
            outcomes.append((np.nan,) * 4)
            print(refusal, file=sys.stderr)
        print(seed, f"SNR {laboratory.settings.snr:.1f}", np.round(outcomes[-1], 2), file=sys.stderr, flush=True)
    return outcomes


def random_laboratories() -> None:
    """At the tolerance of `ulfd calibrate`; and for one scanner at the daemon's, which takes far longer to reach."""
    jobs = [(0, 0.5e-3), *((scanner, 1e-3) for scanner in range(6))]
    strict, *usual = in_parallel(lambda job: in_laboratories(*job), jobs)
    for tolerance, outcomes in ((1.0, np.vstack(usual)), (0.5, np.array(strict))):
        errors, bounds, lines, named = outcomes.T
        # The daemon rejects a calibration whose budget is spent before its bound is within the tolerance.
        accepted = bounds <= tolerance
        row(
            f"{len(errors)} random laboratories, at a tolerance of {tolerance:g} mm",
            f"{accepted.sum()} accepted; the bound holds in {np.mean((errors <= bounds)[accepted]):.0%}; error median "
            f"{np.median(errors[accepted]):.2f} mm, worst {errors[accepted].max():.2f} mm; lines median "
            f"{np.median(lines[accepted]):.0f}; {named[accepted].sum():.0f} channels named",
            "≥ 57; 90 to 99 %; 1 mm",
        )


def moving_adult() -> None:
    scene = replace(LABORATORY.scene, phantom=ADULT, motion=MOTION)
    taken, errors = Sitting(scene, accelerated_plan(scene.matrix, scene.voxel_size, (2, 2))), []
    for name, room in (("a quiet room", QUIET), ("the typical room", TYPICAL)):
        made = calibrate(LABORATORY.scan(300, room=room), helmet(), Options())
        reconstruct, check = reconstruct_and_verify(taken.scan(5, room=room), made, 0.5e-3)
        result = reconstruct()
        errors.append((seen := Comparison(scene, result.image)).error)
        *octants, middle = seen.landmark_errors()
        figures = (
            f"error {seen.error:.1f} %, which is {errors[-1] / errors[0]:.2f} of the quiet one; landmarks within "
            f"{max(octants):.2f} mm in the octants, and {middle:.2f} mm in the middle; the check: {check.outcome}"
        )
        sphere = f"its calibration, on 300 lines, is {largest_error(LABORATORY.scene, made):.2f} mm off"
        row(f"the moving adult in {name}", f"{figures}; {len(result.warnings)} warnings; {sphere}", "1.3; 0.5 mm")
    assert made.room
    save_png(room_spectra(made.room), PICTURES / "room-spectrum.png")


def unremovable() -> None:
    frequencies = np.random.default_rng(0).uniform(1700, 2550, 40).tolist()
    cases = {
        "the typical room": TYPICAL,
        "noise at 1000 from 200 places": HOPELESS,
        "40 wandering tones at 100": QUIET
        | {"tones": [{"frequency": f, "size": 100 * IN_THE_BAND, "wander": 40} for f in frequencies]},
        "the dewar's noise at 30": QUIET | {"dewar": 30 * DENSITY},
    }
    usual = None
    with tempfile.TemporaryDirectory() as folder:
        settings, scan = Path(folder) / "simulator.yaml", Path(folder) / "scan.mrd"
        for name, room in cases.items():
            settings.write_text(json.dumps(SCANNER | {"room": room}))
            process("-m", "ulfd_sim", "scan", "--config", settings, "--out", scan, "--block", 16)
            cost = process("-m", "ulfd", "calibrate", scan, "--array", "neuromag306", "--out", folder, statuses=(0, 3))
            made, usual = load_calibration(folder), usual or cost
            verdict = "accepted" if made.accepted else f"rejected: {made.reasons[0].split(',')[0].split(':')[0]}"
            time, memory = np.divide(cost, usual)
            row(
                name,
                f"{verdict}; {len(made.channel_faults)} channels named; time {time:.2f}, memory {memory:.2f}",
                "2; 2",
            )


if __name__ == "__main__":
    run(shared_scans, in_files, live, random_laboratories, moving_adult, unremovable)
