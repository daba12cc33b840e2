"""The sequence controller and the readout, driven together."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import zmq

from ulfd_drivers import protocol
from ulfd_drivers.link import Link, LinkError, Timeouts
from ulfd_drivers.protocol import Configure, ControllerInfo, Data, Fire, Fired, PreparationOffer, ReadoutInfo

# The longest wait for a message between two calls of `interrupt`, in seconds.
_POLL = 0.05
# The most records that wait for the controller's report. It is twice the number of shots that are ever under way.
_MOST_HELD = 16
# A controller that has reported no shot this many seconds after the first data is taken never to send `fired`.
_MUTE_AFTER = 1.0


@dataclass(frozen=True)
class Record:
    """The samples of one shot as the readout sent them, of shape (echoes × channels, samples)."""

    shot: int
    samples: np.ndarray


@dataclass(frozen=True)
class Spoiled:
    """A shot that must be repeated. `why` gives the reason, as a sentence without its subject."""

    shot: int
    why: str


class Devices:
    """The connections to both devices, at the ZeroMQ addresses `controller` and `readout`.

    `interrupt` is called whenever a method waits, and may raise an exception to end the wait.

    number_jumps:  how often the readout's `Data` messages were not numbered consecutively
    unconfirmed:   the records, by shot, that wait for the controller to report that shot as fired
    """

    def __init__(self, controller: str, readout: str, timeouts: Timeouts, interrupt: Callable[[], None]) -> None:
        self._timeouts, self._interrupt = timeouts, interrupt
        self._controller, self._readout = Link("controller", controller, timeouts), Link("readout", readout, timeouts)
        self._links = (self._controller, self._readout)
        self._poller = zmq.Poller()
        for link in self._links:
            self._poller.register(link.socket, zmq.POLLIN)
        self._samples, self._echoes = 0, 1
        self._next_number: int | None = None
        self.number_jumps = 0
        self._first_held: float | None = None
        self._sound: dict[int, bool] = {}
        self.unconfirmed: dict[int, Record] = {}

    @property
    def damaged(self) -> int:
        """The number of messages from either device that could not be decoded."""
        return sum(link.damaged for link in self._links)

    def handshake(self) -> ReadoutInfo:
        """Wait until both devices have described themselves, and return the readout's description."""
        while not all(link.info for link in self._links):
            list(self.poll(_POLL))
        assert isinstance(self._readout.info, ReadoutInfo)
        return self._readout.info

    @property
    def most_echoes(self) -> int:
        """The largest number of echoes in a shot that both devices can handle."""
        return min(link.info.echoes if link.info else 1 for link in self._links)

    @property
    def preparations(self) -> PreparationOffer:
        """The preparations that the controller can play."""
        info = self._controller.info
        return (isinstance(info, ControllerInfo) and info.preparations) or PreparationOffer()

    def configure(self, sequence: Configure) -> None:
        """Send the sequence to both devices, and wait until both are ready, so that the first shot cannot be missed."""
        for link in self._links:
            link.ready_id = None
            link.send(sequence)
        deadline = time.monotonic() + self._timeouts.ready
        while late := [link for link in self._links if link.ready_id != sequence.id]:
            if time.monotonic() > deadline:
                raise LinkError(f"{late[0]} was not ready within {self._timeouts.ready:g} s")
            list(self.poll(_POLL))
        self._samples, self._echoes = sequence.samples, sequence.echoes

    def fire(self, shot: Fire) -> None:
        """Ask the controller to queue a shot. Its outcome comes from a later `poll`."""
        self._controller.send(shot)

    def stop(self) -> None:
        """Ask the controller to drop the shots that it has queued, if it can still be reached."""
        with suppress(LinkError):
            self._controller.send(protocol.Stop())
            self._controller.socket.linger = 200

    def poll(self, timeout: float = _POLL) -> Iterator[Record | Spoiled]:
        """Wait up to `timeout` seconds for messages, and yield the shots whose outcome is now known.

        A `Record` is yielded once the readout has sent it and the controller has reported the shot as sound, unless the
        controller is one that never reports. Polling also keeps both connections alive.
        """
        self._interrupt()
        waiting = dict(self._poller.poll(int(timeout * 1000)))
        # Messages on two sockets can arrive in either order, so a shot waits until both devices have reported it.
        while self._controller.socket.poll(0):
            received = self._controller.receive()
            if received and isinstance(fired := received[0], Fired):
                _remember(self._sound, fired.shot, not fired.spoiled and self._sound.get(fired.shot, True), 4096)
                held = self.unconfirmed.pop(fired.shot, None)
                if fired.spoiled:
                    yield Spoiled(fired.shot, "was reported spoiled by the controller")
                elif held:
                    yield held
        if self._readout.socket in waiting and (record := self._record()):
            if isinstance(record, Spoiled) or self._sound.get(record.shot):
                yield record
            elif record.shot not in self._sound:
                self._first_held = self._first_held or time.monotonic()
                _remember(self.unconfirmed, record.shot, record, _MOST_HELD)
        is_mute = not (self._sound or self._controller.damaged)
        if is_mute and self._first_held and time.monotonic() - self._first_held > _MUTE_AFTER:
            while self.unconfirmed:
                yield self.unconfirmed.pop(next(iter(self.unconfirmed)))
        for link in self._links:
            link.keep_alive()

    def _record(self) -> Record | Spoiled | None:
        received = self._readout.receive()
        if not (received and isinstance(received[0], Data) and self._samples):
            return None
        data, payload = received[0], received[1]
        self.number_jumps += self._next_number not in (None, data.number)
        self._next_number = data.number + 1
        assert isinstance(self._readout.info, ReadoutInfo)
        if data.spoiled:
            return Spoiled(data.shot, "was reported spoiled by the readout")
        try:
            return Record(data.shot, protocol.samples_of(payload, self._readout.info, self._samples, self._echoes))
        except protocol.ProtocolError as error:
            return Spoiled(data.shot, f"had the wrong size ({error})")

    def close(self) -> None:
        """Close the connections to both devices."""
        for link in self._links:
            link.close()


_Value = TypeVar("_Value")


def _remember(by_shot: dict[int, _Value], shot: int, value: _Value, most: int) -> None:
    """Store a shot's value, and forget the oldest one if there are then more than `most`."""
    by_shot[shot] = value
    if len(by_shot) > most:
        del by_shot[next(iter(by_shot))]
