"""One view of the daemon for all pages. However many are open, the daemon sees the same two clients."""

import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ulfd.compat.former_status import with_conditions
from ulfd.errors import RequestRefused, UlfdError
from ulfd.remote.client import Client
from ulfd.remote.messages import Json, is_checking, running_scan
from ulfd.remote.readiness import readiness
from ulfd.remote.requests import GetHelmet, GetNoise
from ulfd.web.pictures import picture

log = logging.getLogger("ulfd")

# In seconds.
_POLL, _LIVE_FOR, _RESUBSCRIBE_AFTER = 0.25, 3.0, 3.0
_MOST_POINTS = 2000


@dataclass(frozen=True)
class View:
    """What the daemon last said, and the monotonic time at which it was `heard`.

    `keys` name the version of each larger part, so that a page fetches it only once. `noise` is that message's
    description and its spectra (channels, frequencies). `preview` is a scan's id and its picture as JSON text.
    """

    status: Json | None = None
    heard: float = -np.inf
    keys: dict[str, str] = field(default_factory=dict)
    history: Json = field(default_factory=lambda: {"scans": [], "calibrations": []})
    quality: list[Json] = field(default_factory=list)
    helmet: Json | None = None
    noise: tuple[Json, np.ndarray] | None = None
    preview: tuple[str, str] | None = None


class Monitor:
    """Keeps a `view` of the daemon up to date, with one thread that polls it and one that listens to what it publishes.

    `connect` makes a client that waits the given seconds for an answer.
    """

    def __init__(self, connect: Callable[[float], Client]) -> None:
        self._connect, self._stopping = connect, threading.Event()
        self.view, self._problem = View(), "Connecting to the daemon."
        self._series: dict[str, deque[Json]] = {topic: deque(maxlen=_MOST_POINTS) for topic in ("provisional", "pose")}

    def start(self) -> None:
        """Start following the daemon."""
        for work in (self._poll, self._listen):
            threading.Thread(target=work, daemon=True).start()

    def close(self) -> None:
        """Have both threads end."""
        self._stopping.set()

    def state(self) -> Json:
        """What a page polls for: the status with what follows from it; or, if the daemon is silent, the problem."""
        view = self.view
        if view.status is None or time.monotonic() - view.heard > _LIVE_FOR:
            return {"is_live": False, "problem": self._problem}
        status, scan_id = view.status, view.status["scan"] and view.status["scan"]["id"]
        series = {
            topic: [point for point in list(points) if (point["boot"], point["scan_id"]) == (status["boot"], scan_id)]
            for topic, points in self._series.items()
        }
        return {
            "is_live": True,
            "time": time.time(),
            "status": status,
            "readiness": readiness(status)._asdict(),
            "running": running_scan(status),
            "is_checking": is_checking(status),
            "keys": view.keys,
            "preview_of": view.preview and view.preview[0],
            **series,
        }

    def _poll(self) -> None:
        with self._connect(2.0) as client:
            while not self._stopping.is_set():
                try:
                    self.view = _refreshed(self.view, client)
                    self._problem = "The daemon is slow to answer."
                except UlfdError as error:
                    self._problem = f"{str(error)[0].upper()}{str(error)[1:]}"
                # The page must say that something is wrong, and go on trying.
                except Exception as error:
                    problem = f"The daemon's answer was not understood ({error!r}). Use the same release for both."
                    if problem != self._problem:
                        log.exception("%s", problem)
                    self._problem = problem
                self._stopping.wait(_POLL)

    def _listen(self) -> None:
        """The status has only the last of these, which a poll could miss."""
        while not self._stopping.wait(_POLL):
            with suppress(UlfdError), self._connect(2.0) as client:
                for event in client.events(_RESUBSCRIBE_AFTER):
                    if self._stopping.is_set():
                        return
                    if event["topic"] in self._series:
                        shown = ("boot", "scan_id", "lines", "predicted_error_m", "moved_m")
                        self._series[event["topic"]].append({key: event[key] for key in shown if key in event})


def _refreshed(view: View, client: Client) -> View:
    status, heard = with_conditions(client.status()), time.monotonic()
    scan, running = status["scan"] or {}, running_scan(status)
    # Damage to the store can change the entry of any scan.
    damage = next((each["time"] for each in status["conditions"] if each["id"] == "damaged"), None)
    versions = {
        "history": [
            scan.get("id"),
            scan.get("state"),
            scan.get("finished"),
            (status["calibration"] or {}).get("id"),
            damage,
        ],
        "quality": [status.get("quality_entries")],
        "helmet": [status["hardware"]["channels"]],
        "noise": [status.get("noise_source")],
        "preview": [scan.get("id"), status.get("preview_lines")],
    }
    keys = {part: " ".join(map(str, [status["boot"], *version])) for part, version in versions.items()}
    changed = {part for part in keys if keys[part] != view.keys.get(part)}
    if "history" in changed:
        view = replace(view, history=client.history())
    if "quality" in changed:
        # A daemon that was started anew may have another store.
        known = view.quality if view.status and view.status["boot"] == status["boot"] else []
        view = replace(view, quality=known + client.quality(len(known)) if status.get("quality_entries") else [])
    # An older daemon refuses both of these, and any daemon refuses the second until it has measured the noise.
    if "helmet" in changed:
        view = replace(view, helmet=None)
        with suppress(RequestRefused):
            view = replace(view, helmet=client.send(GetHelmet())[0])
    if "noise" in changed:
        view = replace(view, noise=None)
        with suppress(RequestRefused):
            noise, spectra = client.send(GetNoise())
            view = replace(
                view, noise=(noise, np.frombuffer(spectra or b"", "<f4").reshape(len(noise["channels"]), -1))
            )
    if "preview" in changed and status.get("preview_lines"):
        with suppress(RequestRefused):
            preview = client.preview()
            view = replace(view, preview=(preview.scan_id, json.dumps(picture(preview))))
    # The last preview stays while the image is being made.
    if view.preview and not (running and running["id"] == view.preview[0]):
        view = replace(view, preview=None)
    return replace(view, status=status, heard=heard, keys=keys)
