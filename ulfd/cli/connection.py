"""What all commands that talk to the daemon share: their options, their client, and the showing of progress."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ulfd.cli.terminal import duration, printable
from ulfd.errors import DaemonTimeout
from ulfd.remote.client import Client
from ulfd.remote.messages import Json

Endpoint = Annotated[
    str | None,
    typer.Option(help="The daemon's address. The default is $ULFD_ENDPOINT, or else tcp://127.0.0.1:5601."),
]
Keys = Annotated[
    Path | None, typer.Option(metavar="DIR", help="This client's folder from `ulfd keys`. The default is $ULFD_KEYS.")
]

_TIMEOUT = 3.0
_BAR_WIDTH = 24


def connect(endpoint: str | None, keys: Path | None) -> Client:
    """A client for a command's options `--endpoint` and `--keys`, which gives up soon if no daemon answers."""
    return Client(endpoint, keys=keys, timeout=_TIMEOUT)


def follow(client: Client, scan_id: str, check: Callable[[], None] = lambda: None) -> Json:
    """Show a scan's progress on the terminal until it ends, and return its description.

    `check` is called over and over meanwhile, and may raise to stop the waiting.
    """
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("") as spinner:
        while True:
            check()
            with suppress(DaemonTimeout):
                return client.wait(scan_id, 0.2)
            try:
                current = client.status()
            except DaemonTimeout as error:
                spinner.update(Text(str(error)))
                continue
            progress = current["state"] == "acquiring" and current["progress"]
            text = progress_line(progress) if progress else current["hardware"]["problem"] or current["state"]
            if pause := current.get("pause"):
                text = f"{pause['state']}; `ulfd resume` goes on" if pause["state"] == "paused" else pause["state"]
            spinner.update(Text(printable(text)))


def progress_line(progress: Json) -> str:
    filled = round(_BAR_WIDTH * progress["lines"] / max(progress["of"], 1))
    parts = [f"{'█' * filled}{'░' * (_BAR_WIDTH - filled)} {progress['lines']} of {progress['of']} lines"]
    if progress["seconds_left"]:
        parts.append(f"{duration(progress['seconds_left'])} left")
    if progress["repeated"]:
        parts.append(f"{progress['repeated']} repeated")
    if progress["predicted_error_m"]:
        parts.append(f"provisional error {progress['predicted_error_m'] * 1e3:.2f} mm")
    return ", ".join(parts)
