"""The client through which scripts, the command line and the control-room page talk to the daemon."""

from __future__ import annotations

import math
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import zmq

from ulfd.errors import DaemonTimeout, HeadNotFound, RequestRefused, UlfdError
from ulfd.remote import endpoints, requests
from ulfd.remote.image import Image, image_from, with_maps
from ulfd.remote.messages import Json, pack, unpack
from ulfd.remote.search import Search

if TYPE_CHECKING:
    from ulfd.calibration.result import Calibration
    from ulfd.formats.results.pose_file import LocatedPose
    from ulfd.model.poses import ShownAt

_ATTEMPTS = 2
_POLL = 0.1
_SILENCE = 5.0


class _Deadline:
    def __init__(self, timeout: float | None) -> None:
        self._end = math.inf if timeout is None else time.monotonic() + timeout

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0)

    def pause(self, seconds: float) -> bool:
        """Sleep before the next try. It is False, at once, if there is no time left for one."""
        time.sleep(min(seconds, left := self.left))
        return left > 0


class Client:
    """A connection to the daemon, for one thread. It survives the daemon's restarts.

    `endpoint` and `keys` default to $ULFD_ENDPOINT and $ULFD_KEYS, and then to the local daemon without keys.
    `timeout` is how many seconds a single request may take.
    """

    def __init__(
        self, endpoint: str | None = None, *, keys: str | os.PathLike[str] | None = None, timeout: float = 5.0
    ) -> None:
        self.endpoint = endpoints.check_endpoint(endpoint or os.environ.get("ULFD_ENDPOINT") or endpoints.CONTROL)
        self._keys, self._timeout = os.environ.get("ULFD_KEYS") if keys is None else keys, timeout
        self._context = zmq.Context()
        self._control: zmq.Socket[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. The client cannot be used after that."""
        self._context.destroy(linger=0)

    def status(self) -> Json:
        """What the daemon is doing, with the hardware, the calibration and the conditions that stand."""
        return self.send(requests.GetStatus())[0]

    def history(
        self,
        *,
        subject: str | None = None,
        session: str | None = None,
        label: str = "",
        since: float | None = None,
        until: float | None = None,
    ) -> Json:
        """Descriptions of the stored `calibrations` and `scans`, oldest first.

        With a `subject` or a `session`, only the scans that have it are listed. `label` is a text that their label must
        contain, in either case. `since` and `until` limit when they began, as Unix times.
        """
        stored = self.send(requests.GetHistory(subject, session))[0]
        return stored | {"scans": Search(label=label, since=since, until=until).among(stored["scans"])}

    def quality(self, skip: int = 0) -> list[Json]:
        """The entries of the quality log, one for each quick check and calibration, but for the first `skip`."""
        entries: list[Json] = []
        while more := self.send(requests.GetQuality(skip + len(entries)))[0]["entries"]:
            entries += more
        return entries

    def calibration(self, timeout: float | None = None, *, id: str | None = None) -> Calibration:
        """The calibration in force, waiting for one if need be; or the stored one named `id`."""
        from ulfd.formats.results.calibration_file import parse_calibration

        deadline = _Deadline(timeout)
        while not id and not (status := self._status(deadline))["calibration"]:
            if not deadline.pause(_POLL):
                why = status["hardware"]["problem"] or (status["alarm"] or {}).get("message") or ""
                raise DaemonTimeout(f"no calibration is in force; the daemon is {status['state']}. {why}".strip())
        document = self._patiently(deadline, requests.GetCalibration(id))[1]
        return parse_calibration(document or b"", "the daemon's answer")

    def image(self, scan_id: str | None = None) -> Image:
        """The image of that scan, or the last one."""
        return self._image(self.send, requests.GetImage(scan_id))

    def _image(self, send: Callable[[requests.Request], tuple[Json, bytes | None]], which: requests.GetImage) -> Image:
        while True:
            try:
                description, payload = send(which)
                image = image_from(description, payload)
                return with_maps(image, *send(requests.GetMaps(image.scan_id))) if description.get("maps") else image
            except RequestRefused as refusal:
                _wait_if_busy(refusal)

    def preview(self) -> Image:
        """The latest preview of the scan that is under way."""
        return image_from(*self.send(requests.GetPreview()))

    def images(self, timeout: float | None = None, *, after: str | None = None) -> Iterator[Image]:
        """The last image and then each new one, skipping none; or all those after the scan `after`.

        It ends when no new image has come for `timeout` seconds.
        """
        deadline = _Deadline(timeout)
        if after is None:
            if last := self._status(deadline)["last_image"]:
                yield self._image(partial(self._patiently, deadline), requests.GetImage(last))
            after, deadline = last or "", _Deadline(timeout)
        while True:
            try:
                image = self._image(partial(self._patiently, deadline), requests.GetImage(after=after))
            except RequestRefused as refusal:
                if refusal.code != "not_found":
                    raise
                if not deadline.pause(_POLL):
                    return
            else:
                yield image
                after, deadline = image.scan_id, _Deadline(timeout)

    def start_scan(
        self,
        label: str = "",
        *,
        request_id: str | None = None,
        protocol: str | None = None,
        pose: ShownAt = "first",
        subject: str = "",
        session: str = "",
    ) -> str:
        """Start a subject scan and return its id. The same `request_id` never starts a second one.

        `protocol` is one of the configuration's. The image shows the head as it lay at the first or the last line.
        `subject` and `session` say whose scan it is, and of which sitting.
        """
        request = requests.StartScan(label, protocol or None, pose, subject, session, request_id=request_id)
        return self.send(request)[0]["scan_id"]

    def start_calibration(self, label: str = "", *, request_id: str | None = None, shots: int | None = None) -> str:
        """Start a calibration's scan and return its id. The same `request_id` never starts a second one.

        With `shots` it takes just that many lines, however soon the predicted error is small enough.
        """
        return self.send(requests.StartCalibration(label, shots or None, request_id=request_id))[0]["scan_id"]

    def save_scan(self, scan_id: str, path: str | os.PathLike[str]) -> None:
        """Copy a scan's ISMRMRD file from the daemon."""
        from ulfd.formats.atomic import atomic_path

        with atomic_path(Path(path)) as unfinished, unfinished.open("wb") as file:
            while True:
                try:
                    piece = self.send(requests.GetArchive(scan_id, file.tell()))[1]
                except RequestRefused as refusal:
                    # The file is being rebuilt, and its new pieces need not fit the old ones.
                    _wait_if_busy(refusal)
                    file.seek(0)
                    file.truncate()
                    continue
                if not piece:
                    return
                file.write(piece)

    def wait(self, scan_id: str, timeout: float | None = None) -> Json:
        """Wait until a scan has ended in any way, and describe it."""
        deadline = _Deadline(timeout)
        while not (scan := self._patiently(deadline, requests.GetScan(scan_id))[0])["finished"]:
            if not deadline.pause(_POLL / 2):
                raise DaemonTimeout(f"{scan_id} is still {scan['state']}. It goes on; wait again, or abort it.")
        return scan

    def scan(
        self,
        label: str = "",
        timeout: float | None = None,
        *,
        protocol: str | None = None,
        pose: ShownAt = "first",
        subject: str = "",
        session: str = "",
    ) -> Image:
        """Scan a subject and return the image."""
        scan_id = self.start_scan(label, protocol=protocol, pose=pose, subject=subject, session=session)
        return self.image(require_done(self.wait(scan_id, timeout))["id"])

    def reprocess(
        self, scan_id: str, timeout: float | None = None, *, calibration: str | None = None, denoise: bool = False
    ) -> Image:
        """Make a new image of a stored scan with today's code, and return it. It has an id of its own.

        The earlier image stays as it is. `calibration` names another one than the scan's own.
        """
        made = self.send(requests.Reprocess(id=scan_id, calibration=calibration, denoise=denoise))[0]["scan_id"]
        return self.image(require_done(self.wait(made, timeout))["id"])

    def locate(
        self,
        head: str | None = None,
        timeout: float | None = None,
        *,
        subject: str = "",
        session: str = "",
        label: str = "",
    ) -> LocatedPose:
        """Find where the head that the scan `head` imaged lies now. Look at the result's `predicted_error`.

        By default `head` is the latest sound scan of the `subject`, or of anybody if no subject is given. If the helmet
        holds something else, this raises `HeadNotFound`.
        """
        scan_id = self.send(requests.StartLocating(label, head or None, subject, session))[0]["scan_id"]
        return pose_of(require_done(self.wait(scan_id, timeout)))

    def poses(self, head: str) -> list[LocatedPose]:
        """Every pose at which the head of the scan `head` has been located, oldest first."""
        return [pose_of(scan) for scan in self.history()["scans"] if scan.get("head") == head and scan["located"]]

    def calibrate(self, label: str = "", timeout: float | None = None) -> Calibration:
        """Calibrate again and return the result, which may be rejected: look at `accepted`."""
        return self.calibration(id=require_done(self.wait(self.start_calibration(label), timeout))["calibration_id"])

    def check(self, timeout: float | None = None, *, label: str = "") -> Json:
        """Measure the noise and the Larmor frequency, in a few seconds. Look at the result's `problems`."""
        identity, deadline = self.send(requests.StartCheck(label))[0]["check_id"], _Deadline(timeout)
        while (check := self._status(deadline)["check"]) and check["id"] == identity:
            if check["state"] != "running":
                return require_done(check)
            if not deadline.pause(_POLL / 2):
                raise DaemonTimeout("the quick check is still running. It goes on; its result will be in the status.")
        raise UlfdError("the quick check was lost to a restart of the daemon, or to another check. Run it again.")

    def abort(self) -> str | None:
        """Stop the scan under way, if any, and return its id. What it has acquired is kept."""
        return self.send(requests.Abort())[0]["scan_id"]

    def pause(self, timeout: float | None = None) -> str:
        """Pause the subject's scan that is under way. Return its id once no more shots are being fired."""
        scan_id = self.send(requests.Pause())[0]["scan_id"]
        if self._pause_after("pausing", timeout) is None:
            raise UlfdError(f"{scan_id} was not paused, since it has ended or has been resumed. See `ulfd status`.")
        return scan_id

    def resume(self, timeout: float | None = None, *, anyway: bool = False) -> str:
        """Go on with the paused scan, and return its id.

        If the head is out of the helmet or far from where it was, the scan stays paused and this raises `HeadNotFound`.
        With `anyway` it goes on regardless, and its image may be suspect.
        """
        scan_id = self.send(requests.Resume(anyway))[0]["scan_id"]
        if (pause := self._pause_after("resuming", timeout)) and pause["problem"]:
            raise HeadNotFound("unclear", f"{scan_id} stays paused. {pause['problem']}")
        return scan_id

    def _pause_after(self, state: str, timeout: float | None) -> Json | None:
        """The status's `pause`, once it has left this `state`."""
        deadline = _Deadline(timeout)
        while (pause := self._status(deadline)["pause"]) and pause["state"] == state:
            if not deadline.pause(_POLL / 2):
                raise DaemonTimeout(f"{pause['scan_id']} is still {state}. `ulfd status` will show when it is done.")
        return pause

    def acknowledge(self, condition: str, *, by: str = "") -> list[Json]:
        """Record that the `condition` with this id has been seen, which does not end it. Return all that stand."""
        return self.send(requests.Acknowledge(condition, by))[0]["conditions"]

    def rollback(self, calibration_id: str | None = None) -> Json:
        """Put that calibration in force, or else the accepted one before the current."""
        return self.send(requests.RollBack(calibration_id))[0]

    def events(self, timeout: float | None = None) -> Iterator[Json]:
        """Everything published from now on, without binary frames. It ends after `timeout` seconds of silence.

        Three topics are added here: `gap` when messages were missed, `restart` when the daemon is a new one, and
        `silence` every few seconds while its status, which it sends each second, stays away.
        """
        status = self._status(_Deadline(timeout))
        socket = self._socket(zmq.SUB, endpoints.on_host_of(status["publish"], self.endpoint))
        socket.subscribe(b"")
        return self._events(socket, status["boot"], timeout)

    def _events(self, socket: zmq.Socket[bytes], boot: str, timeout: float | None) -> Iterator[Json]:
        numbers: dict[str, int] = {}
        with socket:
            deadline = _Deadline(timeout)
            while True:
                if not socket.poll(int(1000 * min(deadline.left, _SILENCE))):
                    if not deadline.left:
                        return
                    yield {"topic": "silence"}
                    continue
                event = unpack(socket.recv_multipart()[1:])[0]
                if event["boot"] != boot:
                    boot, numbers = event["boot"], {}
                    yield {"topic": "restart", "boot": boot}
                missed = event["number"] - numbers.get(event["topic"], event["number"] - 1) - 1
                numbers[event["topic"]] = event["number"]
                if missed:
                    yield {"topic": "gap", "of": event["topic"], "missed": missed}
                yield event
                deadline = _Deadline(timeout)

    def _socket(self, kind: int, endpoint: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.linger, socket.rcvhwm, socket.tcp_keepalive = 0, 64, 1
        # A connection whose other end has vanished is then made anew. ZeroMQ's own heartbeats cannot do this:
        # libzmq aborts the process when one times out on a socket whose queue is full.
        socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 5, 2, 3
        if self._keys:
            from ulfd.remote.keys import secure_client

            secure_client(socket, Path(self._keys))
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise UlfdError(f"cannot connect to {endpoint}: {error.strerror}. Give the daemon's own address.") from None
        return socket

    def send(self, request: requests.Request, limit: float = math.inf) -> tuple[Json, bytes | None]:
        """Send any request, and return the answer's JSON object and its binary frame, if it has one.

        It raises `RequestRefused` if the daemon refuses. It raises `DaemonTimeout` if no answer comes within the
        client's timeout, or within `limit` seconds if that is shorter.
        """
        # Every attempt carries the same id, so the daemon acts once.
        frames = pack(request.document() | {"request_id": request.request_id or secrets.token_hex(12)})
        for _ in range(_ATTEMPTS):
            socket, self._control = self._control or self._socket(zmq.REQ, self.endpoint), None
            with suppress(zmq.Again):
                socket.send_multipart(frames, zmq.NOBLOCK)
                if socket.poll(int(1000 * min(self._timeout, limit) / _ATTEMPTS)):
                    body, payload = unpack(socket.recv_multipart())
                    self._control = socket
                    if not body.pop("ok"):
                        raise RequestRefused(body["error"]["code"], body["error"]["message"])
                    return body, payload
            # A REQ socket that got no answer cannot ask again.
            socket.close()
        raise DaemonTimeout(
            f"no daemon answers at {self.endpoint}. Start one with `ulfd serve`, or check the endpoint and the keys."
        )

    def _status(self, deadline: _Deadline) -> Json:
        return self._patiently(deadline, requests.GetStatus())[0]

    def _patiently(self, deadline: _Deadline, request: requests.Request) -> tuple[Json, bytes | None]:
        """A request that outlasts a daemon which is starting or restarting."""
        while True:
            try:
                return self.send(request, max(deadline.left, 1.0))
            except DaemonTimeout:
                if not deadline.left:
                    raise


def _wait_if_busy(refusal: RequestRefused) -> None:
    """Pause if the daemon is rebuilding the file that was asked for. Raise any other refusal."""
    if refusal.code != "busy":
        raise refusal
    time.sleep(_POLL)


def require_done(scan: Json) -> Json:
    """Return the description of an ended scan or quick check; or raise `UlfdError` if it did not end as "done"."""
    if scan["state"] != "done":
        raise UlfdError(f"{scan['id']} ended as {scan['state']}: {scan['message']}")
    return scan


def pose_of(scan: Json) -> LocatedPose:
    """The pose in the description of a scan that located a head. It raises `HeadNotFound` if there is none."""
    from ulfd.formats.results.pose_file import parse_pose

    if not scan["located"]:
        raise HeadNotFound(scan["outcome"], f"{scan['id']} did not find the head of {scan['head']}. {scan['message']}")
    return parse_pose(scan["located"], "the daemon's answer")
