"""The daemon's connection to one device: handshake, readiness and heartbeats."""

import time
from dataclasses import dataclass

import zmq

from ulfd_drivers import protocol
from ulfd_drivers.protocol import AnyMessage, Buffer, ControllerInfo, Message, ReadoutInfo


class LinkError(Exception):
    """The device is absent, silent or was restarted. Connecting again may help."""


class DeviceError(Exception):
    """The device refuses, or is not what it should be. A person has to act."""


@dataclass(frozen=True)
class Timeouts:
    """In seconds: the silence that means a device is gone, and the time that it may take to get ready."""

    silence: float = 5.0
    ready: float = 120.0


class Link:
    """`role` is "controller" or "readout". Nothing here blocks: `Scanner` does the waiting."""

    def __init__(self, role: str, endpoint: str, timeouts: Timeouts) -> None:
        self.role, self.endpoint, self._timeouts = role, endpoint, timeouts
        self.info: ControllerInfo | ReadoutInfo | None = None
        self.ready_id: int | None = None
        self.damaged = 0
        self._last_damage = ""
        self.socket = zmq.Socket[bytes](zmq.Context.instance(), zmq.DEALER)
        self.socket.linger = 0
        self.socket.maxmsgsize = protocol.MAX_PAYLOAD_BYTES
        self.socket.rcvhwm = 32
        self.socket.connect(endpoint)
        self._heard = self._asked = time.monotonic()
        self.send(protocol.Hello())

    def __str__(self) -> str:
        return f"the {self.role} at {self.endpoint}"

    def send(self, message: Message) -> None:
        try:
            self.socket.send_multipart(protocol.encode(message), zmq.NOBLOCK)
        except zmq.Again:
            raise LinkError(f"{self} takes no messages") from None

    def receive(self) -> tuple[AnyMessage, Buffer] | None:
        """Read one waiting message. Those about the link itself are handled here, and give None."""
        frames = [frame.buffer for frame in self.socket.recv_multipart(zmq.NOBLOCK, copy=False)]
        try:
            message, payload = protocol.decode(frames)
        except protocol.VersionError as error:
            raise DeviceError(f"{self}: {error}. Update the older of the two") from None
        except protocol.ProtocolError as error:
            self.damaged += 1
            self._last_damage = f" properly ({error})"
            return None
        self._heard = time.monotonic()
        if isinstance(message, ControllerInfo | ReadoutInfo):
            if message.type != self.role:
                raise DeviceError(f"{self} says that it is a {message.type}. Correct the endpoints under hardware")
            self.info = self.info or message
        elif isinstance(message, protocol.Pong):
            if self.info and message.boot != self.info.boot:
                raise LinkError(f"{self} was restarted")
        elif isinstance(message, protocol.Ready):
            self.ready_id = message.id
        elif isinstance(message, protocol.Error):
            # After a restart a device refuses shots, and a new handshake cures that.
            raise (DeviceError if self.ready_id is None else LinkError)(f"{self} reports: {message.message[:300]}")
        else:
            return message, payload
        return None

    def keep_alive(self) -> None:
        now = time.monotonic()
        # After a pause of our own, the device gets time to answer before it is judged.
        if now - self._asked > self._timeouts.silence:
            self._heard = now
        if now - self._heard > self._timeouts.silence:
            raise LinkError(f"{self} does not answer{self._last_damage}")
        if now - self._asked > min(1.0, self._timeouts.silence / 4):
            self._asked = now
            self.send(protocol.Ping() if self.info else protocol.Hello())

    def close(self) -> None:
        self.socket.close()
