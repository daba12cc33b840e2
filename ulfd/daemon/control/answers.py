"""The daemon's answer to each request of `ulfd.remote.requests`. Nothing here touches a socket."""

import json
import logging
import secrets
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

from ulfd import __version__
from ulfd.compat.former_requests import without_unused_fields
from ulfd.daemon import conditions
from ulfd.daemon.config import Config
from ulfd.daemon.control import standing
from ulfd.daemon.control.board import Board, image_message
from ulfd.daemon.control.engine import Engine
from ulfd.daemon.control.in_force import roll_back
from ulfd.daemon.store.calibration_files import REPORT, CalibrationFiles
from ulfd.daemon.store.copies import title
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import ARCHIVE, IMAGE, UNFINISHED, ScanRecord, images_after
from ulfd.errors import RequestRefused, UlfdError
from ulfd.formats.checksums import BLOCK_BYTES, Damaged
from ulfd.formats.results.calibration_file import FILE_NAME
from ulfd.formats.results.image_file import read_maps
from ulfd.remote import requests
from ulfd.remote.messages import Json, pack, unpack
from ulfd.sensors.array import channel_places

log = logging.getLogger("ulfd")

_Item = TypeVar("_Item")
_REMEMBERED_REQUESTS = 256
# So many entries of the quality log are sent at a time, so that other requests do not wait for long.
_QUALITY_ENTRIES = 100
_LOST = "is damaged or missing, and could not be rebuilt. Put it back from a backup, and restart ulfd."


def parse_request(frames: list[bytes]) -> requests.Request:
    """Read a request from its ZeroMQ frames. Anything invalid raises `RequestRefused` with the code "bad_request"."""
    try:
        given = unpack(frames)[0]
        del given["api"]
        kind = requests.request_class(given.pop("command", None))
        return kind.from_fields(without_unused_fields(kind, given))
    except UlfdError as error:
        raise RequestRefused("bad_request", str(error)) from None


def refusal(code: str, message: str) -> list[bytes]:
    """The frames of an answer that refuses a request. docs/subscribing.md lists the codes."""
    return pack({"ok": False, "error": {"code": code, "message": message}})


def _ok(body: Json, payload: bytes | None = None) -> list[bytes]:
    return pack({"ok": True, **body}, payload)


def _found(item: _Item | None, otherwise: str) -> _Item:
    if item is None:
        raise RequestRefused("not_found", otherwise)
    return item


class Responder:
    """Answers requests from the store and the board, and passes on to the engine those that start or stop work.

    `boot` is a random name for this run of the daemon, by which clients notice a restart.
    """

    def __init__(self, config: Config, store: Store, board: Board, engine: Engine) -> None:
        self._config, self._store, self._board, self._engine = config, store, board, engine
        self.boot = secrets.token_hex(8)
        self._history = History(store, self._describe)
        self._indexed: object = None
        self._newest_image: str | None = None
        self._answered: OrderedDict[str, list[bytes]] = OrderedDict()

    def answer(self, frames: list[bytes]) -> list[bytes]:
        """The frames that answer the request in `frames`. Whatever goes wrong becomes a refusal."""
        try:
            request = parse_request(frames)
            # A retried action must not act twice. A scan has its request's id stored with it instead.
            is_remembered = isinstance(request, requests.Action) and not isinstance(request, requests.ScanRequest)
            if not (is_remembered and request.request_id):
                return self._answer(request)
            if request.request_id not in self._answered:
                self._answered[request.request_id] = self._answer(request)
                if len(self._answered) > _REMEMBERED_REQUESTS:
                    self._answered.popitem(last=False)
            return self._answered[request.request_id]
        except Damaged as error:
            return refusal(*self._mending(error.path))
        except (UlfdError, OSError) as error:
            return refusal(error.code if isinstance(error, RequestRefused) else "failed", str(error))
        # One request must never end a scan that is under way.
        except Exception as error:
            log.exception("a request failed unexpectedly")
            return refusal("failed", f"unexpected {error!r}; see the log.")

    def _answer(self, request: requests.Request) -> list[bytes]:
        match request:
            case requests.ScanRequest():
                return _ok({"scan_id": self._engine.submit(request).id})
            case requests.StartCheck(label):
                return _ok({"check_id": self._engine.submit_check(label)})
            case requests.Pause():
                return _ok({"scan_id": self._engine.pause.ask(self._current())})
            case requests.Resume(anyway):
                return _ok({"scan_id": self._engine.pause.release(self._current(), anyway)})
            case requests.Acknowledge(condition, by):
                return _ok(self._acknowledge(condition, by))
            case requests.GetQuality(skip):
                entries = self._store.quality.entries
                return _ok({"total": len(entries), "entries": entries[skip : skip + _QUALITY_ENTRIES]})
            case requests.Abort():
                return _ok({"scan_id": self._engine.abort()})
            case requests.RollBack(calibration_id):
                if self._engine.busy:
                    raise RequestRefused("busy", "a scan is under way. Wait for it, or abort it, before rolling back.")
                return _ok(roll_back(self._store, self._board, calibration_id))
            case requests.GetStatus():
                return _ok(self.status())
            case requests.GetHistory(subject, session):
                return self._history.answer(self._engine.current, subject, session)
            case requests.GetScan(scan_id):
                return _ok(self._describe(self._store.scan(scan_id)))
            case requests.GetArchive(scan_id, offset):
                return self._archive(scan_id, offset)
            case requests.GetCalibration(calibration_id):
                return self._calibration(calibration_id)
            case requests.GetReport(calibration_id):
                return self._report(calibration_id)
            case requests.GetMaps(scan_id, after):
                maps, description = self._read(self._image_scan(scan_id, after), read_maps)
                return _ok(description, maps)
            case requests.GetImage(scan_id, after):
                return _ok(*self._read(self._image_scan(scan_id, after), image_message))
            case requests.GetPreview():
                missing = "there is no preview. Only a subject's scan that is under way has them."
                return _ok(*_found(self._board.preview, missing))
            case requests.GetNoise():
                missing = "the noise has not been measured since the start. Run `ulfd check`."
                return _ok(*_found(self._board.noise, missing))
            case requests.GetHelmet():
                return _ok(self._helmet())
        raise NotImplementedError(request.command)

    def status(self) -> Json:
        """The status message of docs/subscribing.md, as of now."""
        engine, receiver = self._engine, self._engine.hardware.receiver
        # The state is read first. Whatever the engine had found by then is among the conditions that are read after it.
        state, current, problem = engine.state, self._current(), engine.hardware.problem
        last = current or next(reversed(self._store.scans.values()), None)
        scan, calibration = self._describe(last) if last else None, self._board.calibration()
        in_force = (
            conditions.InForce(calibration["id"], calibration["stale"]) if calibration else conditions.InForce(None)
        )
        self._board.observe(conditions.HardwareSeen(problem), in_force)
        noise, preview, wrong = self._board.noise, self._board.preview, self._board.conditions
        return {
            "boot": self.boot,
            "ulfd": __version__,
            "state": state,
            "hardware": {
                "problem": problem,
                "channels": int(receiver.used.sum()) if receiver else None,
            },
            "scan": scan,
            "pause": engine.pause.status(current),
            "progress": self._board.progress,
            "calibration": calibration,
            "channel_faults": standing.channel_faults(wrong),
            "pose": self._board.pose,
            "check": self._board.check,
            "room": self._board.room,
            "noise_source": noise[0]["source"] if noise else None,
            "preview_lines": preview[0]["lines"] if preview else None,
            "protocols": list(self._config.protocols),
            "conditions": standing.documents(wrong),
            "alarm": standing.alarm(wrong),
            "quality_entries": len(self._store.quality.entries),
            "last_image": self._last_image(),
            "publish": self._config.network.publish,
        }

    def _current(self) -> ScanRecord | None:
        return self._store.scans.get(self._engine.current or "")

    def _last_image(self) -> str | None:
        """The index is replaced whenever a record changes, so it need be searched only then."""
        if self._indexed is not (scans := self._store.scans):
            images = [scan.id for scan in self._images() if IMAGE not in scan.damaged]
            self._indexed, self._newest_image = scans, images[-1] if images else None
        return self._newest_image

    def _acknowledge(self, condition: str, by: str) -> Json:
        if condition not in (known := [each["id"] for each in self.status()["conditions"]]):
            choices = f"Those that stand are: {', '.join(known)}." if known else "None does."
            raise RequestRefused("not_found", f"the condition {condition!r} does not stand. {choices}")
        self._board.observe(conditions.Acknowledged(condition, by))
        return {"id": condition, "conditions": standing.documents(self._board.conditions)}

    def _describe(self, record: ScanRecord) -> Json:
        shown = self._store.public(record.id)
        return shown | {"finished": shown["state"] not in UNFINISHED and record.id != self._engine.current}

    def _images(self) -> list[ScanRecord]:
        """In the order in which they were finished."""
        done = (scan for scan in self._store.scans.values() if scan.has_image)
        return sorted(done, key=lambda scan: scan.order)

    def _helmet(self) -> Json:
        hardware = self._engine.hardware
        array, offered = hardware.array, set((hardware.receiver or hardware).array.names)
        used = [index for index, name in enumerate(array.names) if name in offered]
        places = {"positions_m": array.positions[used].tolist(), "map": channel_places(array, used).round(4).tolist()}
        return {"name": array.name, "channels": [array.names[index] for index in used], **places}

    def _report(self, identity: str | None) -> list[bytes]:
        files = CalibrationFiles(self._store.calibration_folder(str(identity)))
        if identity not in self._store.calibrations or REPORT not in files.names(self._store.origins[identity]):
            raise RequestRefused("not_found", f"there is no report of {identity!r}. `ulfd history` lists calibrations.")
        return _ok({"id": identity}, self._store.calibration_file(identity, REPORT))

    def _archive(self, scan_id: str | None, offset: int) -> list[bytes]:
        record = self._store.scans.get(scan_id or "")
        if record and (checksum := record.checksums.get(ARCHIVE)):
            return _ok({"size": checksum.size}, checksum.piece(self._path(record, ARCHIVE), offset))
        if record is None or not (path := self._path(record, ARCHIVE)).exists():
            raise RequestRefused("not_found", f"there is no archived scan {scan_id!r}. `ulfd history` lists them.")
        with path.open("rb") as file:
            file.seek(min(offset, size := path.stat().st_size))
            return _ok({"size": size}, file.read(BLOCK_BYTES))

    def _calibration(self, asked: str | None) -> list[bytes]:
        current = self._board.calibration() or {}
        identity = asked or current.get("id", "")
        if identity in self._store.origins and identity not in self._store.calibrations:
            raise Damaged(self._store.calibration_folder(identity) / FILE_NAME)
        if identity not in self._store.calibrations:
            missing = f"there is no calibration {asked!r}." if asked else "no calibration is in force."
            raise RequestRefused("not_found", f"{missing} `ulfd history` lists them.")
        body = current if current.get("id") == identity else {"id": identity}
        return _ok(body, self._store.calibration_payload(identity))

    def _image_scan(self, scan_id: str | None, after: str | None) -> ScanRecord:
        images = self._images()
        if scan_id:
            images = [scan for scan in images if scan.id == scan_id]
        elif after is not None:
            images = [scan for scan in images if IMAGE not in scan.damaged]
            images = images_after(images, self._store.scans.get(after), after)[:1]
        if not images and scan_id in self._store.scans:
            raise RequestRefused("not_found", self._why_no_image(self._store.scans[scan_id]))
        if not images:
            raise RequestRefused("not_found", "there is no such image. `ulfd history` lists the scans.")
        return images[-1]

    def _path(self, scan: ScanRecord, name: str) -> Path:
        path = self._store.folder(scan) / name
        if name in scan.damaged:
            raise RequestRefused("not_found", f"{title(path)} {_LOST}")
        return path

    def _read(self, scan: ScanRecord, read: Callable[[Path], _Item]) -> _Item:
        """What `read` makes of the scan's image file, once that has been checked."""
        path = self._path(scan, IMAGE)
        if IMAGE in scan.checksums:
            if not scan.checksums[IMAGE].matches(path):
                raise Damaged(path)
            return read(path)
        try:
            return read(path)
        except UlfdError:
            raise Damaged(path) from None

    def _mending(self, path: Path) -> tuple[str, str]:
        """Have a damaged file mended. Return the code and the message with which to refuse it meanwhile."""
        identity, origin = path.parent.name, self._store.origins.get(path.parent.name)
        if origin and path.name in origin.damaged:
            return "not_found", f"{title(path)} {_LOST}"
        self._store.doubt(identity)
        scan = self._store.scans.get(identity)
        if self._engine.current or (scan and scan.state in UNFINISHED):
            return "failed", f"{title(path)} is damaged or missing. Ask again once no scan is unfinished."
        return "busy", f"{title(path)} is damaged or missing, and is being rebuilt if it can be. Ask again shortly."

    def _why_no_image(self, scan: ScanRecord) -> str:
        state, archive = self._store.public(scan.id)["state"], self._store.folder(scan) / ARCHIVE
        if state in UNFINISHED:
            return f"{scan.id} is still under way. Wait for it."
        if scan.kind == "locate":
            return f"{scan.id} has no image: it only located the head of {scan.head}. Ask for that scan's image."
        why = "it is a calibration's scan" if scan.kind == "calibration" else f"its state is `{state}`"
        remedy = f"`ulfd reconstruct` takes its shots from {archive}." if archive.exists() else "It has no scan.mrd."
        return f"{scan.id} has no image: {why}. {remedy}"


class History:
    """Makes the answer to the request `history`. `describe` gives what clients are told of a scan.

    It keeps each entry's JSON text, because encoding thousands anew would hold up other requests.
    """

    def __init__(self, store: Store, describe: Callable[[ScanRecord], Json]) -> None:
        self._store, self._describe = store, describe
        self._ended_scans: dict[str, tuple[ScanRecord, str]] = {}
        self._calibration_text = cache(self._calibration)
        self.answer(None)

    def answer(self, current: str | None, subject: str | None = None, session: str | None = None) -> list[bytes]:
        """The answer's frames, with the scans of this `subject` and `session`, where those are given.

        `current` is the id of the scan that the engine is working on, whose entry may still change.
        """
        store, in_force = self._store, (chosen := self._store.in_force) and chosen.id
        self._calibrations = store.calibrations
        calibrations = ",".join(
            self._calibration_text(key, entry["created"], key == in_force) for key, entry in self._calibrations.items()
        )
        scans = ",".join(
            self._scan(scan, current) for scan in store.scans.values() if scan.belongs_to(subject, session)
        )
        return [_ok({})[0][:-1] + f', "calibrations": [{calibrations}], "scans": [{scans}]}}'.encode()]

    def _scan(self, record: ScanRecord, current: str | None) -> str:
        # An ended scan's record is replaced only when its files are checked.
        if (kept := self._ended_scans.get(record.id)) and kept[0] is record:
            return kept[1]
        text = json.dumps(self._describe(record))
        if record.state not in UNFINISHED and record.id != current:
            self._ended_scans[record.id] = record, text
        return text

    def _calibration(self, identity: str, _created: str, is_in_force: bool) -> str:
        """The time of creation is in the cache's key, since a calibration may be fitted again after a restart."""
        entry = self._calibrations[identity]
        shown = {key: value for key, value in entry.items() if key not in ("setup", "acquired")}
        return json.dumps(shown | {"in_force": is_in_force, "same_setup": self._store.is_ours(entry["setup"])})
