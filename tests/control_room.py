"""`ulfd web` as a real process, and a browser for it. The benchmarks use them too."""

import re
import shutil
from contextlib import contextmanager

from rig import until
from ulfd.remote.simulator import Child

CHROMIUM = shutil.which("chromium")


class Web(Child):
    def __init__(self, folder, endpoint, *options, port=0):
        log = folder / f"web-{len(list(folder.glob('web-*.log')))}.log"
        super().__init__(["ulfd", "web", "--endpoint", endpoint, "--port", str(port), *map(str, options)], log)
        link = until(lambda: self.check_running() or re.search(r"http://[^/\s]+:(\d+)/(\??[^/\s]*)\n", log.read_text()))
        self.port, self.query = int(link[1]), link[2]
        self.url = f"http://127.0.0.1:{self.port}/"


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    # The proxy's test asks for this name, which must lead nowhere but to this computer.
    options = [
        "--disable-gpu",
        "--disable-quic",
        "--no-proxy-server",
        "--host-resolver-rules=MAP lab.example 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=options)
