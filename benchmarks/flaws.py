"""A real helmet and real electronics. B0's direction is never given."""

import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from common import (
    MAGNETOMETERS,
    ROOT,
    central_lines,
    errors_at,
    fit,
    in_parallel,
    largest_error,
    row,
    run,
    scene,
    until_it_stops,
)
from flawed_scanners import CentreOnly, flawed, random_scanner
from ulfd.calibration.commission.measure import commission
from ulfd.calibration.result import Calibration
from ulfd.calibration.uncertainty import random_error
from ulfd.daemon.config import CalibrationSettings
from ulfd.formats.helmets.load import load_array
from ulfd.formats.helmets.yaml_file import write_array_yaml
from ulfd.formats.results.array_json import array_document
from ulfd.sensors.whole_array import aligned, closest_modes, mode_shifts
from ulfd.signal.scan import Scan
from ulfd.signal.shot_plan import short_plan
from ulfd_sim.flaws import true_array
from ulfd_sim.settings import REALISTIC, TYPICAL_FLAWS, Flaws, Physics

PLAN = short_plan(scene().matrix, scene().voxel_size, 2304)
TOLERANCE_MM = CalibrationSettings().tolerance * 1e3
# At 50 µT, 13 µs is 10°.
ALONE = {
    "1 % crosstalk": {"crosstalk": 0.01},
    "coils 0.5 mm and 0.5° off": {"coil_offset": 0.5e-3, "coil_tilt_deg": 0.5},
    "shots that vary by 2 % and 10°": {"polarisation_scatter": 0.02, "jitter": 13e-6},
    "21 mm coils taken for 25.8 mm": {},
}
FIRST_RELEASE = """
import pickle, sys
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.imaging.scan import Scan
from ulfd.formats.calibration_file import array_from_document
document, scans, q = pickle.load(sys.stdin.buffer)
array = array_from_document(document)
pickle.dump([calibrate(Scan(*fields), array, Options()).to_array(q) for fields in scans], sys.stdout.buffer)
"""


def outcome(of: CentreOnly, calibration: Calibration) -> tuple[float, float, int]:
    """The error and the bound in mm, which are NaN for a rejected calibration; and how many channels it names."""
    errors = (
        (largest_error(of, calibration), calibration.predicted_error * 1e3) if calibration.accepted else [np.nan] * 2
    )
    return *errors, len(calibration.channel_faults)


def summary(outcomes: list[tuple[float, float, int]]) -> str:
    errors, bounds, named = np.transpose(outcomes)
    return (
        f"{np.isfinite(errors).sum()} of {len(errors)} accepted; error median {np.nanmedian(errors):.2f}, worst "
        f"{np.nanmax(errors):.2f} mm; {np.sum(errors <= 0.5)} within 0.5 mm, {np.sum(errors <= bounds)} within their "
        f"bound (median {np.nanmedian(bounds):.2f} mm); {named.sum():.0f} channels named"
    )


def alone() -> None:
    too_wide = true_array(MAGNETOMETERS, Flaws(coil_scale=25.8 / 21))
    for case, sizes in ALONE.items():
        for name, physics, steps in (
            ("ideal", Physics(), central_lines(scene())),
            ("realistic", REALISTIC, PLAN[:300]),
        ):

            def draw(seed: int, sizes: dict = sizes, physics: Physics = physics, steps: np.ndarray = steps) -> tuple:
                of = flawed(seed, physics, Flaws(**sizes))
                return outcome(of, fit(of, of.scan(5, seed, steps), None if sizes else too_wide, b0=None))

            row(f"{case}, {name} fields, {len(steps)} lines", summary(in_parallel(draw, range(4))), "≤ 0.5 mm")


def together() -> None:
    def draw(seed: int) -> list[tuple]:
        of = flawed(seed)
        return [outcome(of, fit(of, of.scan(5, seed, steps), b0=None)) for steps in (PLAN[:300], central_lines(of))]

    plans = ("300 lines of the daemon's plan", "the 293 central lines")
    for plan, outcomes in zip(plans, zip(*in_parallel(draw, range(10)), strict=True), strict=True):
        row(f"all typical flaws, {plan}", summary(outcomes), "≤ 0.5 mm")


def random_scanners() -> None:
    def draw(seed: int) -> tuple:
        of, snr = random_scanner(seed), 2 * 10 ** np.random.default_rng([seed, 11]).random()
        calibration, shots = until_it_stops(of, snr, seed, b0=None)
        error, bound, named = outcome(of, calibration)
        print(f"  {seed}: SNR {snr:.1f}, {shots} shots, error {error:.2f}, bound {bound:.2f} mm", flush=True)
        return *((error, bound) if bound <= TOLERANCE_MM else (np.nan, np.nan)), named, shots

    results = np.array(in_parallel(draw, range(100)))
    value = f"{summary(results[:, :3])}; shots median {np.median(results[:, 3]):.0f}, most {results[:, 3].max():.0f}"
    row("100 random scanners, SNR 2 to 20", value, "≥ 95 accepted; bound 90 to 99 %; none over 1 mm")


def large(flaw: str, seed: int) -> tuple[CentreOnly, Scan]:
    """Realistic fields, with this flaw made large; for even seeds, beside all the typical ones."""
    sizes = {
        "crosstalk": {"crosstalk": 0.025},
        "a wrong coil size": {"coil_scale": 25.8 / 21},
        "a wrong coil height": {"coil_height": 2.5e-3},
        "misplaced coils": {"coil_offset": 1.2e-3},
        "tilted coils": {"coil_tilt_deg": 2.0},
        "unbalanced gradiometers": {"imbalance": 0.03},
        "a varying polarisation": {"polarisation_scatter": 0.05},
        "trigger jitter": {"jitter": 20e-6},
    }
    fields = {
        "nonlinear gradients": {"gradient_nonlinearity": 0.08},
        "asymmetric gradients": {"gradient_asymmetry": 0.02},
        "an uneven B0": {"b0_unevenness": 0.008},
    }
    of = flawed(
        seed,
        REALISTIC.model_copy(update=fields.get(flaw, {})),
        Flaws() if seed % 2 else TYPICAL_FLAWS,
        **sizes.get(flaw, {}),
    )
    if flaw == "unbalanced gradiometers":
        of = replace(of, array=load_array("ctf151"), phantom=of.phantom.model_copy(update={"radius": 0.075}))
    random, steps = np.random.default_rng([seed, 12]), PLAN[:160]
    lines = of.shots(steps)
    if flaw == "unequal channel gains":
        lines *= random.normal(1, 0.04, (len(of.array), 1)).astype(np.float32)
    if flaw == "movement":
        direction, moment = random.normal(size=3), random.integers(20, 130)
        centre = tuple(of.phantom.centre + 2e-3 * direction / np.linalg.norm(direction))
        lines[moment:] = replace(of, phantom=of.phantom.model_copy(update={"centre": centre})).shots(steps[moment:])
    return of, of.scan_of(lines, 5, seed, steps)


LARGE = (
    "crosstalk",
    "a wrong coil size",
    "a wrong coil height",
    "misplaced coils",
    "tilted coils",
    "unequal channel gains",
    "unbalanced gradiometers",
    "a varying polarisation",
    "trigger jitter",
    "movement",
    "nonlinear gradients",
    "asymmetric gradients",
    "an uneven B0",
)


def causes() -> None:
    for flaw in LARGE:

        def draw(seed: int, flaw: str = flaw) -> tuple[str, tuple]:
            of, scan = large(flaw, seed)
            calibration = fit(of, scan, b0=None)
            return (calibration.causes[0].name if calibration.causes else "none"), outcome(of, calibration)

        named, outcomes = zip(*in_parallel(draw, range(10)), strict=True)
        errors, bounds, _ = np.transpose(outcomes)
        value = ", ".join(f"{count} × {name}" for name, count in Counter(named).most_common())
        value += f"; {np.isfinite(errors).sum()} accepted at 1 mm, {np.sum(errors <= bounds)} within their bound"
        row(f"first cause named for {flaw}", value + f", worst {np.nan_to_num(errors).max():.2f} mm", "9 in 10")


def budget() -> None:
    """The bound hardly depends on the draw, so one is enough."""
    cases = [("nothing", {}, {})]
    for name, sizes in {
        "coil_offset": (0.25e-3, 0.5e-3, 1e-3),
        "coil_tilt_deg": (0.5, 2),
        "crosstalk": (0.01, 0.03),
        "coil_scale": (25.8 / 21,),
        "coil_height": (2e-3,),
        "polarisation_scatter": (0.02, 0.1),
        "jitter": (4e-6, 13e-6, 40e-6),
    }.items():
        cases += [(f"{name} {size:g}", {}, {name: size}) for size in sizes]
    for name, size in (("gradient_nonlinearity", 0.08), ("gradient_asymmetry", 0.01), ("b0_unevenness", 0.005)):
        cases.append((f"{name} {size:g}", {name: size}, {}))

    def draw(case: tuple[str, dict, dict]) -> str:
        of = flawed(0, REALISTIC.model_copy(update=case[1]), Flaws(**case[2]))
        return "error {:.2f}, bound {:.2f} mm".format(
            *outcome(of, fit(of, of.scan(5, 0, PLAN[:300]), b0=None, tolerance=1))
        )

    for case, value in zip(cases, in_parallel(draw, cases), strict=True):
        row(f"SNR 5, 300 lines, {case[0]}", value)


def commissioning() -> None:
    def draw(seed: int) -> list[float]:
        of = flawed(seed, coil_offset=1e-3, coil_tilt_deg=1.0, coil_height=0.0)
        with tempfile.TemporaryDirectory() as folder:
            result = commission([("long", of.scan(20, 100 + seed, PLAN[:1000]))], of.array)
            write_array_yaml(Path(folder) / "helmet.yaml", result.helmet)
            helmet = load_array("helmet.yaml", folder=Path(folder))
        truth = true_array(of.array, of.flaws)
        offset = np.sqrt(np.mean((helmet.positions - truth.positions) ** 2)) * 1e3
        tilt = np.degrees(np.sqrt(np.sum((helmet.normals - truth.normals) ** 2) / (2 * len(truth))))
        in_frame = np.sqrt(np.mean((helmet.positions - aligned(truth, of.array).positions) ** 2)) * 1e3
        figures = [offset, in_frame, tilt]
        # MEG shares the given array's frame, in which everything lies off by the true coils' common shift.
        (q, r), common = of.probes, closest_modes(of.array, truth)
        for array in (helmet, None):
            daily, shots = until_it_stops(of, 5, seed, array, b0=None)
            errors = daily.solution.mapping.to_array(q) - r
            beside_meg = np.linalg.norm(errors + mode_shifts(of.array, r) @ common, axis=1).max()
            figures += [
                shots,
                *np.array([np.linalg.norm(errors, axis=1).max(), beside_meg, daily.solution.predicted_error]) * 1e3,
            ]
        return figures

    names = ["coil places, rms an axis (mm)", "the same in the given frame", "coil tilts, rms an axis (°)"]
    for kind in ("with", "without"):
        names += [
            f"daily at SNR 5 {kind} it: {what}" for what in ("shots", "error (mm)", "in the given frame", "bound")
        ]
    for name, values in zip(names, np.transpose(in_parallel(draw, range(4))), strict=True):
        row(
            f"commission, 4 helmets: {name}",
            " / ".join(f"{value:.4g}" if value > 9 else f"{value:.2f}" for value in values),
        )


def ideal() -> None:
    """Release 0.1.0 fits the same scans with the same wires, in a process of its own."""
    sys.path.insert(0, str(ROOT / "tests"))
    from conftest import earlier_release

    of = scene()
    scans = [of.scan(1, seed, central_lines(of)) for seed in range(20)]
    with tempfile.TemporaryDirectory() as folder:
        fields = [(s.channels, s.matrix, s.lines, s.steps, s.averages, s.voxel_size, s.noise) for s in scans]
        given, command = (
            pickle.dumps((array_document(of.array), fields, of.probes[0])),
            [sys.executable, "-P", "-c", FIRST_RELEASE],
        )
        done = subprocess.run(
            command, input=given, env=earlier_release("0.1.0", Path(folder)), stdout=subprocess.PIPE, check=True
        )
    then = (pickle.loads(done.stdout) - of.probes[1]) * 1e3
    now = errors_at(of, in_parallel(lambda seed: fit(of, scans[seed], b0=None).trusted().mapping, range(len(scans))))
    value = "all accepted; mean RCE {:.4f} mm, against {:.4f}".format(*(random_error(e).mean() for e in (now, then)))
    row(f"the ideal scene at SNR 1, {len(scans)} scans, beside release 0.1.0", value, "within 5 %")


if __name__ == "__main__":
    run(alone, together, random_scanners, causes, budget, commissioning, ideal)
