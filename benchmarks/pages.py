"""The daemon and `ulfd web` under ten open pages, one of them stalled. Run it on an idle machine, with Chromium."""

import json
import socket
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Browser, Page

from common import ROOT, row, run
from endurance import started
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.store.salvage import bare_record
from ulfd.formats.checksums import sealed

sys.path.insert(0, str(ROOT / "tests"))
from control_room import Web
from control_room import chromium as browser
from rig import PATIENCE, SMALL_SCANNER, Rig

SCANNER = SMALL_SCANNER | {"readout": {"samples": "demodulated"}}
TYPE = """(text) => new Promise((done) => {
  const [box, began] = [document.getElementById("find-label"), performance.now()];
  const observer = new MutationObserver(() => done(performance.now() - began));
  observer.observe(document.getElementById("found"), {childList: true});
  box.value = text;
  box.dispatchEvent(new Event("input", {bubbles: true}));
})"""


@contextmanager
def ten_pages(chromium: Browser, web: Web) -> Iterator[list[Page]]:
    """Nine in the browser. The tenth asks for a raw scan and then the state, many times over, and reads nothing."""
    with chromium.new_context() as context, socket.create_connection(("127.0.0.1", web.port)) as stalled:
        paths = ["files/scan-000001/scan.mrd"] * 20 + ["api/state"] * 200
        stalled.sendall("".join(f"GET /{path} HTTP/1.1\r\nHost: localhost\r\n\r\n" for path in paths).encode())
        pages = [context.new_page() for _ in range(9)]
        for page in pages:
            page.goto(web.url)
            page.wait_for_selector("body:not(.not-live)")
        yield pages
        assert all(page.locator("body:not(.not-live)").count() for page in pages)


def acquisition_seconds(rig: Rig) -> float:
    """From a scan's first shot to its last, by the daemon's own stamps."""
    return float(rig.client.scan(timeout=PATIENCE).track.times[-1])


def pace() -> None:
    with started(SCANNER, calibration={"startup": "always"}) as rig, browser() as chromium:
        for name, settings in (
            ("20 shots a second", {"pace": "real-time", "shot_time": 0.05}),
            ("flat out", {"pace": "flat-out"}),
        ):
            rig.simulator.set(**settings)
            pairs = []
            for _ in range(3):
                alone = acquisition_seconds(rig)
                with Web(rig.folder, rig.endpoint) as web, ten_pages(chromium, web):
                    pairs.append((acquisition_seconds(rig), alone))
            watched, alone = np.median(pairs, axis=0)
            row(
                f"acquiring 256 lines, {name}: ten pages / none",
                f"{watched:.2f} / {alone:.2f} s: {watched / alone:.2f}",
                "no slower",
            )


def memory() -> None:
    """The scans are uncalibrated, which is quick."""
    with started(SCANNER) as rig, Web(rig.folder, rig.endpoint) as web, browser() as chromium, ExitStack() as stack:
        rig.client.scan(timeout=PATIENCE)
        pages = stack.enter_context(ten_pages(chromium, web))
        processes, samples, began = (
            [psutil.Process(child.process.pid) for child in (rig.daemon, web)],
            [],
            time.monotonic(),
        )
        inspector = pages[0].context.new_cdp_session(pages[0])
        for _ in range(30):
            rig.client.scan(timeout=PATIENCE)
            inspector.send("HeapProfiler.collectGarbage")
            heap = inspector.send("Runtime.getHeapUsage")["usedSize"]
            samples.append([*(process.memory_info().rss for process in processes), heap])
    early, late = np.median(samples[8:15], axis=0) / 1e6, np.median(samples[-7:], axis=0) / 1e6
    for name, before, after in zip(("daemon", "`ulfd web`", "a page's heap"), early, late, strict=True):
        case = f"30 scans in {time.monotonic() - began:.0f} s, from scans 9–15 to 24–30: {name}"
        row(case, f"{before:.1f} → {after:.1f} MB", "flat")


def search() -> None:
    """The stored scans are records without shots. Each time is from the key press until the page shows the count."""
    times = {}
    for count in (100, 10_000):
        with tempfile.TemporaryDirectory() as folder, browser() as chromium:
            for number in range(1, count + 1):
                fields = {
                    "state": "done",
                    "subject": f"{number % 50:02d}",
                    "label": f"task {number % 100}",
                    "setup": "a",
                }
                record = bare_record(f"scan-{number:06d}", SequenceSettings(), **fields, created=number * 3600.0)
                (scan := Path(folder) / "store/scans" / record.id).mkdir(parents=True)
                record = record.model_copy(update={"kind": "calibration", "outcome": "rejected"})
                text = json.dumps(sealed(json.loads(record.model_dump_json())), indent=1)
                for name in ("scan.json", "scan.json.copy"):
                    (scan / name).write_text(text)
            with Rig(Path(folder)) as rig, Web(rig.folder, rig.endpoint) as web:
                page = chromium.new_page()
                page.goto(web.url)
                page.wait_for_selector(f"text={count} in all", timeout=1000 * PATIENCE)
                typed = [page.evaluate(TYPE, "task 42" * (turn % 2 == 0)) for turn in range(20)]
                asked = timeit.repeat(partial(rig.client.history, label="task 42"), number=1, repeat=7)
                times[count] = np.median(typed), 1e3 * np.median(asked)
    for name, few, many in zip(("on the page", "by `Client.history`"), *times.values(), strict=True):
        row(f"a search {name}, among 100 / 10,000 scans", f"{few:.0f} / {many:.0f} ms: {many / few:.1f}", "quick")


if __name__ == "__main__":
    run(pace, memory, search)
