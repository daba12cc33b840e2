"""What the page can ask for. Pages poll, so nothing is ever queued for one that has stalled."""

import asyncio
import json
import math
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np
from aiohttp import web

from ulfd.errors import DaemonTimeout, InputError, RequestRefused, UlfdError
from ulfd.formats.results.calibration_file import save_calibration
from ulfd.formats.results.map_names import meaning_of
from ulfd.remote.client import Client, pose_of
from ulfd.remote.image import Image
from ulfd.remote.messages import running_scan
from ulfd.remote.quality import as_csv, trends
from ulfd.remote.requests import Abort, Action, GetReport, GetScan, request_class
from ulfd.remote.search import Search
from ulfd.web.guard import Guard, Handler
from ulfd.web.monitor import Monitor
from ulfd.web.pictures import map_picture, picture

Result = TypeVar("Result")

_PAGE = Path(__file__).with_name("page")
# Windows' registry may give scripts another type, which browsers then refuse.
_PAGE_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_FILE_TYPES = {
    "image.json": "application/json",
    "image.nii.gz": "application/gzip",
    "scan.mrd": "application/x-hdf5",
    "pose.json": "application/json",
    "calibration.json": "application/json",
    "report.html": "text/html; charset=utf-8",
}
_REFUSALS = {"bad_request": 400, "not_found": 404, "busy": 409}
_REPORT_POLICY = "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
_TIMEOUT, _STALLED_AFTER = 10.0, 60.0
_PIECE_BYTES, _KEPT_IMAGES, _LARGEST_ACTION = 2**18, 4, 2**14
_DATES, _MOST_UNUSUAL = ("since", "until"), 10


@web.middleware
async def _errors_as_text(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except UlfdError as error:
        code = error.code if isinstance(error, RequestRefused) else "bad_request" * isinstance(error, InputError)
        status = 504 if isinstance(error, DaemonTimeout) else _REFUSALS.get(code, 502)
        return web.Response(status=status, text=str(error))


class Routes:
    """The handlers of the page's files, its data, its actions and its downloads.

    `connect` makes a client that waits the given seconds for an answer.
    """

    def __init__(self, monitor: Monitor, connect: Callable[[float], Client], guard: Guard) -> None:
        self._monitor, self._connect, self._guard = monitor, connect, guard
        # One thread each, so that an abort never waits behind a download, and the daemon is asked one thing at a time.
        self._lanes = {lane: ThreadPoolExecutor(1) for lane in ("actions", "images", "files")}
        self._fetched = lru_cache(1)(self._fetch_image)
        self._image_text = lru_cache(_KEPT_IMAGES)(self._picture_text)
        self._files = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.suffix in _PAGE_TYPES}

    def application(self) -> web.Application:
        """The aiohttp application that serves all these routes, behind the guard."""
        app = web.Application(client_max_size=_LARGEST_ACTION)
        self._guard.install(app)
        app.middlewares.append(_errors_as_text)
        routes = {
            "/api/state": self._state,
            "/api/history": self._history,
            "/api/quality": self._quality,
            "/api/helmet": self._helmet,
            "/api/noise": self._noise,
            "/api/preview": self._preview,
            "/api/image/{id}": self._image,
            "/api/image/{id}/{map}": self._image,
            "/files/quality.csv": self._quality_table,
        }
        # A proxy may pass its prefix on, or take it off. The longer paths are tried first.
        for prefix in sorted({self._guard.prefix, ""}, reverse=True):
            app.router.add_routes(web.get(prefix + path, handler) for path, handler in routes.items())
            app.router.add_post(prefix + "/api/action", self._action)
            app.router.add_get(prefix + r"/files/{id:[a-z]+-[0-9]+}/{name}", self._download, allow_head=False)
            app.router.add_get(prefix + r"/{name:[\w.-]*}", self._page)
        return app

    async def _in_lane(self, lane: str, work: Callable[[Client], Result]) -> Result:
        def connected() -> Result:
            with self._connect(_TIMEOUT) as client:
                return work(client)

        return await asyncio.wrap_future(self._lanes[lane].submit(connected))

    async def _page(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=_PAGE_TYPES[Path(name).suffix], charset="utf-8")

    async def _state(self, _: web.Request) -> web.Response:
        return web.json_response(self._monitor.state() | {"is_read_only": self._guard.is_read_only})

    async def _history(self, request: web.Request) -> web.Response:
        """The last `count` scans of those that the search finds, and the last so many `calibrations`."""
        history, query = self._monitor.view.history, request.query
        search = Search(query.get("subject", ""), query.get("label", ""), *(_number(request, key) for key in _DATES))
        found = search.among(history["scans"])
        scans = found[-max(int(_number(request, "count") or 20), 1) :]
        every, count = history["calibrations"], max(int(_number(request, "calibrations") or 5), 1)
        in_force = next((entry["id"] for entry in every if entry["in_force"]), None)
        usable = [entry["id"] for entry in every if entry["accepted"] and entry["same_setup"]]
        return web.json_response(
            {
                "scans": scans,
                "found": len(found),
                "total": len(history["scans"]),
                "calibrations": [entry for entry in every[:-count] if entry["in_force"]] + every[-count:],
                "total_calibrations": len(every),
                "earlier": next((each for each in reversed(usable) if not in_force or each < in_force), None),
            }
        )

    async def _quality(self, request: web.Request) -> web.Response:
        """The trend of each measure over the last `days`, with that of a `channel`'s noise, and what was unusual."""
        days = _number(request, "days")
        entries = [e for e in self._monitor.view.quality if not days or e["time"] > time.time() - days * 86400]
        charts = [
            {
                "key": measure.key,
                "title": measure.title,
                "unit": measure.unit,
                "last": measure.in_words(points[-1][1]),
                "points": [(entry["time"], value * measure.scale, is_unusual) for entry, value, is_unusual in points],
            }
            for measure, points in trends(entries, request.query.get("channel"))
        ]
        unusual = [
            {key: entry[key] for key in ("id", "kind", "time", "label")} | {"text": " ".join(entry["unusual"].values())}
            for entry in entries
            if entry["unusual"]
        ]
        return web.json_response({"entries": len(entries), "charts": charts, "unusual": unusual[-_MOST_UNUSUAL:]})

    async def _quality_table(self, _: web.Request) -> web.Response:
        text = await asyncio.wrap_future(self._lanes["files"].submit(as_csv, self._monitor.view.quality))
        headers = {"Content-Disposition": 'attachment; filename="quality.csv"'}
        return web.Response(text=text, content_type="text/csv", headers=headers)

    async def _helmet(self, _: web.Request) -> web.Response:
        return web.json_response(self._monitor.view.helmet)

    async def _noise(self, request: web.Request) -> web.Response:
        """With the median spectrum, and that of `channel`. They are in fT/√Hz if the readout states its unit."""
        if (noise := self._monitor.view.noise) is None:
            return web.json_response(None)
        (description, spectra), channel = noise, request.query.get("channel")
        if areas := description.get("pickup_areas_m2"):
            spectra = spectra * (1e15 / np.array(areas))[:, None]
        own = spectra[description["channels"].index(channel)].tolist() if channel in description["channels"] else None
        return web.json_response(description | {"median": np.median(spectra, axis=0).tolist(), "own": own})

    async def _preview(self, _: web.Request) -> web.Response:
        preview = self._monitor.view.preview
        return web.json_response(text=preview[1] if preview else "null")

    def _fetch_image(self, scan_id: str, _boot: str) -> Image:
        """A daemon that was started anew may have another store."""
        with self._connect(_TIMEOUT) as client:
            return client.image(scan_id)

    def _picture_text(self, scan_id: str, boot: str, name: str | None) -> str:
        """The picture of a scan's image as JSON, or that of its map of this `name`."""
        image = self._fetched(scan_id, boot)
        return json.dumps(map_picture(image, name) if name else picture(image))

    async def _image(self, request: web.Request) -> web.Response:
        boot = (self._monitor.view.status or {}).get("boot", "")
        text = self._lanes["images"].submit(
            self._image_text, request.match_info["id"], boot, request.match_info.get("map")
        )
        return web.json_response(text=await asyncio.wrap_future(text))

    async def _action(self, request: web.Request) -> web.Response:
        """The body is a request to the daemon, with `action` for its `command`. An abort names its scan as `id`."""
        try:
            given = {**await request.json()}
        except (ValueError, LookupError, RecursionError, TypeError):
            raise InputError("the action is not a JSON object.") from None
        kind = request_class(given.pop("action", None))
        if not issubclass(kind, Action):
            raise InputError(f"{kind.command} only asks for something, so it is no action.")
        scan_to_abort = given.pop("id", None) if kind is Abort else None
        action = kind.from_fields(given)
        if not self._monitor.state()["is_live"]:
            raise DaemonTimeout("the daemon does not answer, so nothing was asked of it.")
        message = await self._in_lane("actions", lambda client: _act(client, action, scan_to_abort))
        return web.json_response({"message": message})

    async def _download(self, request: web.Request) -> web.StreamResponse:
        identity, name = request.match_info["id"], request.match_info["name"]
        like = "image.nii.gz" if _map_in(name) else name
        if like not in _FILE_TYPES:
            raise web.HTTPNotFound
        response = web.StreamResponse(headers={"Content-Type": _FILE_TYPES[like]})
        way = "inline" if name == "report.html" else "attachment"
        response.headers["Content-Disposition"] = f'{way}; filename="{identity}-{name}"'
        response.headers["Content-Security-Policy"] = _REPORT_POLICY
        with tempfile.TemporaryDirectory(prefix="ulfd-web-") as folder:
            path = Path(folder) / name
            await self._in_lane("files", lambda client: _fetch_file(client, identity, path))
            response.content_length = path.stat().st_size
            with path.open("rb") as file:
                try:
                    await response.prepare(request)
                    while piece := file.read(_PIECE_BYTES):
                        await asyncio.wait_for(response.write(piece), _STALLED_AFTER)
                except (TimeoutError, ConnectionError):
                    if request.transport:
                        request.transport.abort()
        return response


def _number(request: web.Request, name: str) -> float | None:
    """The number that the request's query gives under this `name`, or None if it gives none."""
    try:
        number = float(request.query[name]) if request.query.get(name) else None
    except ValueError:
        number = math.nan
    if number is not None and not math.isfinite(number):
        raise InputError(f"{name} must be a number.")
    return number


def _act(client: Client, action: Action, scan_to_abort: object) -> str:
    """Send the action to the daemon, and return what to tell the operator."""
    # The page's question may have stood open while that scan ended and another began.
    if isinstance(action, Abort) and (running_scan(client.status()) or {}).get("id") != scan_to_abort:
        raise RequestRefused("not_found", f"{scan_to_abort or 'the check'} is not under way, so nothing was aborted.")
    answer = client.send(action)[0]
    is_check_aborted = isinstance(action, Abort) and answer["scan_id"] is None
    return "Aborted the check." if is_check_aborted else action.confirmation.format(**answer)


def _map_in(file_name: str) -> str | None:
    """The map that a file's name stands for, such as "t1" for image_t1.nii.gz; or None."""
    match = re.fullmatch(r"image_(\w+)\.nii\.gz", file_name, re.ASCII)
    return match[1] if match and meaning_of(match[1]) else None


def _fetch_file(client: Client, identity: str, path: Path) -> None:
    """Fetch one file of the scan or calibration `identity` from the daemon. The name of `path` says which."""
    match path.name:
        case "image.nii.gz" | "image.json":
            # The provenance is written beside the image.
            client.image(identity).save(path.with_name("image.nii.gz"))
        case name if wanted := _map_in(name):
            if wanted not in (image := client.image(identity)).maps:
                raise RequestRefused("not_found", f"{identity} has no map {wanted!r}.")
            image.save(path.with_name("image.nii.gz"), maps=True)
        case "scan.mrd":
            client.save_scan(identity, path)
        case "pose.json":
            if not (scan := client.send(GetScan(identity))[0]).get("located"):
                raise RequestRefused("not_found", f"{identity} did not locate a head, so it has no pose.")
            pose_of(scan).save(path)
        case "calibration.json":
            save_calibration(client.calibration(id=identity), path.parent)
        case "report.html" if identity.startswith("scan"):
            client.image(identity).save_report(path)
        case "report.html":
            path.write_bytes(client.send(GetReport(identity))[1] or b"")
