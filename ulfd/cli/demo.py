"""`ulfd demo`: a calibration and a subject's scan on the simulator, in the terminal or on the control-room page."""

import json
import re
import signal
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ulfd.cli.connection import follow
from ulfd.cli.files import movement_sentence, print_calibration
from ulfd.cli.terminal import print_rows
from ulfd.errors import DaemonTimeout, RequestRefused
from ulfd.remote.client import Client, Image, require_done
from ulfd.remote.endpoints import free_endpoint
from ulfd.remote.messages import Json
from ulfd.remote.simulator import Child, Simulator, ask_simulator

if TYPE_CHECKING:
    from ulfd.calibration.result import Calibration

# The readout lasts as long as that of the reference scene, which has more samples.
_SEQUENCE = {"matrix": [32, 32, 32], "voxel_size": [0.006] * 3, "dwell": 1.75e-3}
# In metres. The daemon's usual 0.5 mm would take five times the shots, because this helmet is not commissioned.
_TOLERANCE = 0.7e-3
_SCANNER = {
    "scanner": "laboratory",
    "sequence": _SEQUENCE,
    "geometry": {"scale": [1.02, 0.99, 1.01]},
    "readout": {"sample_rate": 7000},
}
_JUMPS = [
    {"at": 24, "shift": [0.002, -0.002, -0.001], "deg": [1.5, 0, 2]},
    {"at": 88, "shift": [0.001, -0.001, -0.002], "deg": [1, -1, 0]},
]
_HEAD = {"phantom": {"shape": "adult", "falloff": 0.14}, "motion": {"jumps": _JUMPS}}
# For the demo with the page, in seconds. That is four times as fast as a real scanner.
_SHOT_TIME, _PREVIEW_EVERY, _POLL = 0.25, 8, 0.3
_CHANGES = {"pace": "real-time", "shot_time": _SHOT_TIME}


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("ulfd-demo"),
    web: Annotated[bool, typer.Option("--web", help="Watch it on the control-room page, until Ctrl-C.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port. With 0, a free one is chosen.")] = 0,
) -> None:
    """Calibrate and scan on a simulated scanner."""
    # Turning the signal into an exit lets the child processes be stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    run = out / next(f"run-{n}" for n in range(1, 10**6) if not (out / f"run-{n}").exists())
    if web:
        return _demo_with_page(run, port)
    with _demo_scanner(run, {}, preview_every=0) as scanner:
        simulator, client = scanner.simulator, scanner.client

        def check_and_prepare_head() -> None:
            """The head's signal takes seconds to work out, which can pass while the sphere's scan is fitted."""
            if scanner.status().get("state") == "processing":
                prepare_head()

        prepare_head = cache(lambda: ask_simulator(simulator.control, "set", 5, changes=_HEAD))
        print("\n1. Calibrating on a sphere.", flush=True)
        sphere = simulator.truth()
        scan = require_done(follow(client, scanner.first_scan(), check_and_prepare_head))
        calibration = client.calibration(timeout=5)
        print_calibration(calibration)
        print_rows(_against_truth(calibration, scan, sphere))

        print(
            "\n2. Scanning an adult who moves, with a quarter of the lines, and checking the calibration.", flush=True
        )
        simulator.set(**_HEAD)
        require_done(follow(client, client.start_scan("demo head", protocol="head"), scanner.check_running))
        image = next(client.images(timeout=5))
    if image.track:
        print_rows([("Movement", f"{movement_sentence(image.track.largest)} That has been undone.")])
    print_rows(("SUSPECT", warning) for warning in image.warnings)
    if image.verification:
        print_rows([("Check", f"{image.verification['outcome']}. {image.verification['message']}")])
    _save(out, run, calibration, image)
    print(f"\nIn {out}: calibration.json, report.html, head.png, and head.nii.gz with its noise map and track.")
    print(f"Raw scans and logs are in {run}.")


def _against_truth(calibration: "Calibration", scan: Json, truth: Json) -> list[tuple[str, str]]:
    import numpy as np

    errors = np.linalg.norm(calibration.to_array(truth["probe_voxels"]) - truth["probe_positions_m"], axis=1) * 1e3
    full, counts = calibration.matrix[1] * calibration.matrix[2], scan["counts"]
    used = counts["line"] + counts["navigator"] + counts["noise"]
    accuracy = f"{errors.mean():.2f} mm on average, {errors.max():.2f} mm at most, in the phantom"
    saving = f"{used} with navigators and noise shots, instead of {full} lines: {full - used} saved."
    duration = f"At 1 s a shot, {used / 60:.1f} min instead of {full / 60:.0f}."
    return [("True error", accuracy), ("Shots", f"{saving} {duration}")]


def _save(out: Path, run: Path, calibration: "Calibration", image: Image) -> None:
    import numpy as np

    from ulfd.formats.atomic import write_text
    from ulfd.formats.mrd.read import read_scan
    from ulfd.formats.report.figures import comparison_figure, save_png
    from ulfd.formats.results.calibration_file import save_calibration
    from ulfd.reconstruction.fourier_images import plain_image
    from ulfd.volumes import Volume

    save_calibration(calibration, out)
    write_text(out / "report.html", (run / "store/calibrations" / calibration.id / "report.html").read_text("utf-8"))
    image.save(out / "head.nii.gz", maps=True)
    scan = read_scan(run / "store/scans" / image.scan_id / "scan.mrd")
    images = {
        "By an FFT and a warp alone": plain_image(scan, calibration),
        "By the scanner's model: unfolded, deblurred, and with the movement undone": Volume(image.data, image.affine),
    }
    save_png(comparison_figure(images, np.array([0.012, 0.02, 0.005]), np.array([0, 0.02, -0.035])), out / "head.png")


def _demo_with_page(run: Path, port: int) -> None:
    with suppress(KeyboardInterrupt), _demo_scanner(run, _CHANGES, _PREVIEW_EVERY) as scanner:
        client = scanner.client
        with Child(["ulfd", "web", "--endpoint", client.endpoint, "--port", str(port)], run / "web.log") as web:

            def pause() -> None:
                scanner.check_running()
                web.check_running()
                time.sleep(_POLL)

            while not (link := re.search(r"http://\S+", web.log.read_text())):
                pause()
            print(f"\nThe page is at {link[0]}\nCtrl-C stops everything. Scans and logs are in {run}.", flush=True)
            _open(link[0])
            print("\n1. Calibrating on a sphere.", flush=True)
            while (status := scanner.status()).get("state") != "idle" or not status["calibration"]:
                pause()
            print("2. Scanning an adult who moves. After that, the buttons are yours.", flush=True)
            scanner.simulator.set(**_HEAD)
            # The watcher may have pressed a button first.
            with suppress(RequestRefused):
                client.start_scan("demo head", protocol="head")
            while True:
                pause()


def _open(link: str) -> None:
    """Open the link, but not in a browser for the terminal, which would take that over and could not show the page."""
    with suppress(webbrowser.Error):
        if type(browser := webbrowser.get()) not in (webbrowser.GenericBrowser, webbrowser.Elinks):
            threading.Thread(target=browser.open, args=(link,), daemon=True).start()


@dataclass(frozen=True)
class _DemoScanner:
    simulator: Simulator
    daemon: Child
    client: Client

    def check_running(self) -> None:
        self.simulator.check_running()
        self.daemon.check_running()

    def status(self) -> Json:
        """The daemon's status, which is empty while it does not answer. It raises if either process has stopped."""
        self.check_running()
        with suppress(DaemonTimeout):
            return self.client.status()
        return {}

    def first_scan(self) -> str:
        """The start-up calibration's id, once the daemon answers."""
        while True:
            if scan := self.status().get("scan"):
                return scan["id"]


@contextmanager
def _demo_scanner(run: Path, changes: Json, preview_every: float) -> Iterator[_DemoScanner]:
    """Run the demo's simulator and daemon in the folder `run`. `changes` are to the simulator's settings."""
    print("Starting the daemon, and a simulated laboratory with a flawed scanner in a noisy room.", flush=True)
    with Simulator(run, _SCANNER | changes) as simulator:
        hardware = {"controller": simulator.controller, "readout": simulator.readout, "silence_timeout": 30}
        network = {"control": free_endpoint(), "publish": free_endpoint()}
        config = {
            "store": "store",
            "sequence": _SEQUENCE,
            "protocols": {"head": {"acceleration": [2, 2]}},
            "calibration": {"tolerance": _TOLERANCE},
            "acquisition": {"preview_every": preview_every},
            "hardware": hardware,
            "network": network,
        }
        (run / "ulfd.yaml").write_text(json.dumps(config, indent=1))
        daemon = Child(["ulfd", "serve", "--config", str(run / "ulfd.yaml")], run / "ulfd.log")
        with daemon, Client(network["control"], keys="", timeout=1) as client:
            yield _DemoScanner(simulator, daemon, client)
