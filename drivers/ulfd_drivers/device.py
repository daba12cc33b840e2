"""The device's end of the protocol, for bridges written in Python and for the simulator."""

import secrets
from typing import Any

import zmq

from ulfd_drivers import protocol
from ulfd_drivers.protocol import Buffer, Message


class DeviceServer:
    """Binds `endpoint`, and answers `hello` and `ping` by itself while `receive` is being called.

    `description` holds the answer to `hello` without `boot`: {"type": "controller"}, or the readout's fields.
    """

    def __init__(self, endpoint: str, description: dict[str, Any]) -> None:
        self.socket = zmq.Socket[bytes](zmq.Context.instance(), zmq.ROUTER)
        self.socket.linger = 0
        self.socket.maxmsgsize = protocol.MAX_HEADER_BYTES
        self.socket.bind(endpoint)
        self.description = description
        self.boot = secrets.token_hex(8)
        self._daemon: bytes | None = None

    def receive(self, timeout: float) -> dict[str, Any] | None:
        """The next `configure`, `fire` or `stop`; None after a time-out or a message handled here."""
        if not self.socket.poll(int(timeout * 1000)):
            return None
        sender, *frames = self.socket.recv_multipart()
        answer: Message | dict[str, Any]
        try:
            message, _ = protocol.decode(frames)
        except protocol.ProtocolError as error:
            answer = protocol.Error(message=str(error))
        else:
            if isinstance(message, protocol.Hello):
                answer = {**self.description, "boot": self.boot}
            elif isinstance(message, protocol.Ping):
                answer = protocol.Pong(boot=self.boot)
            elif isinstance(message, protocol.Configure) or sender == self._daemon:
                self._daemon = sender
                return message.model_dump()
            else:
                answer = protocol.Error(message="the device is not configured for this connection")
        self.socket.send_multipart([sender, *protocol.encode(answer)])
        return None

    def send(self, header: dict[str, Any], payload: Buffer = b"") -> None:
        """Send to the daemon that configured the device last."""
        self.send_frames(protocol.encode(header, payload))

    def send_frames(self, frames: list[Buffer]) -> None:
        if self._daemon is not None:
            self.socket.send_multipart([self._daemon, *frames], copy=False)

    def close(self) -> None:
        self.socket.close()
