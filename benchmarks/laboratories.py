"""Simulated laboratories, and calibrations in them that stop as the daemon's do."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from common import MAGNETOMETERS, ROOT, random_geometry, shots_until_it_stops
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.commission.measure import commission
from ulfd.calibration.options import Options
from ulfd.calibration.result import Calibration
from ulfd.daemon.config import AcquisitionSettings
from ulfd.sensors.array import SensorArray
from ulfd.signal.scan import Scan
from ulfd_sim.motion import Pose
from ulfd_sim.relaxation import FieldCycle
from ulfd_sim.scene import Scene
from ulfd_sim.settings import SimulatorSettings
from ulfd_sim.sources import ContinuousSignal

sys.path.insert(0, str(ROOT / "tests"))
from rooms import planned_scan

COMMISSIONING_SHOTS = 1500
RAW = {"gain": 0.3, "reversed": 0.5, "phase_deg": 180, "delay": 300e-6, "scanned": 16}


@dataclass(frozen=True)
class CalibrationScene(Scene):
    """Works out only the 600 lines that a calibration's plan draws on, which is five times as quick.

    The other lines hold so little of the windowed image that the noise at each SNR stays within about a percent.
    """

    def prepared_trains(
        self, steps: np.ndarray | None, times: np.ndarray, pose: Pose, field_cycles: Sequence[FieldCycle]
    ) -> np.ndarray:
        if steps is None:
            return super().prepared_trains(None, times, pose, field_cycles)
        radii = np.linalg.norm(steps - np.array(self.matrix[1:]) // 2, axis=1)
        central = super().prepared_trains(steps[is_central := radii < 14], times, pose, field_cycles)
        trains = np.zeros((len(steps), *central.shape[1:]), central.dtype)
        trains[is_central] = central
        return trains


@dataclass(frozen=True)
class Laboratory:
    """One scanner with the sphere in it. Its signal is worked out once, for any rooms and any number of scans."""

    settings: SimulatorSettings

    @cached_property
    def signal(self) -> ContinuousSignal:
        return ContinuousSignal(CalibrationScene.of(MAGNETOMETERS, self.settings), on_grid=True)

    @cached_property
    def scene(self) -> Scene:
        return Scene.of(MAGNETOMETERS, self.settings)

    def scan(self, lines: int, **changes: object) -> Scan:
        return planned_scan(self.signal, self.settings.changed(changes), lines, AcquisitionSettings().navigator_every)

    def commissioned(self, **changes: object) -> SensorArray:
        scan = self.scan(COMMISSIONING_SHOTS, **{"seed": 1000} | changes)
        return commission([("the scan", scan)], self.scene.array, self.scene.phantom.radius).helmet

    def daily(
        self, helmet: SensorArray, tolerance: float | None = None, **changes: object
    ) -> tuple[list[Calibration], int]:
        """Each fit of a calibration under the daemon's rule and budget, and every shot that it would fire."""

        def calibrated(lines: int) -> Calibration:
            fits.append(calibrate(self.scan(lines, **changes), helmet, Options(tolerance=np.inf)))
            return fits[-1]

        fits: list[Calibration] = []
        return fits, shots_until_it_stops(calibrated, tolerance)[1]


def random_laboratory(scanner: int, seed: int) -> Laboratory:
    """One `scanner` number gives the pose, B0, the helmet's flaws and its raw electronics.

    The `seed` gives the SNR, the sphere, the sizes of the changing fields, and a room with every disturbance at 1 to 10
    times the sensors' noise.
    """
    random = np.random.default_rng([seed, 11])
    density, tone = (lambda unit=unit: float(unit * 10 ** random.uniform(0, 1)) for unit in (2e-15, 58e-15))
    motor = {"frequency": random.uniform(1750, 2500), "size": tone(), "lasts": 40, "every": 150, "wander": 3}
    device = {"frequency": random.uniform(1750, 2500), "size": tone(), "at": int(random.integers(150))}
    room = {
        "gradient_amplifier": density(),
        "b0_amplifier": density() / 2,
        "dewar": random.uniform(0.5e-15, 1.5e-15),
        "mains": tone(),
        "mains_frequency": float(random.choice([50, 60]) + random.uniform(-0.1, 0.1)),
        "tones": [motor, device],
        "bursts": density(),
        "burst_chance": random.uniform(0.01, 0.05),
        "seed": seed,
    }
    fields = {"eddy_field": 2e-6, "gradient_lag": 0.05, "trapped_flux": 0.2e-6}
    fields = {name: most * random.random() for name, most in fields.items()}
    changes = {
        "scanner": "laboratory",
        "snr": 2.4 * (11 / 2.4) ** random.random(),
        "geometry": random_geometry(np.random.default_rng([scanner, 12])).model_dump(),
        "phantom": {"radius": random.uniform(0.075, 0.085)},
        "physics": fields | {"seed": scanner},
        "electronics": RAW | {"seed": scanner},
        "flaws": {"seed": scanner},
        "room": room,
        "seed": seed,
    }
    return Laboratory(SimulatorSettings().changed(changes))
