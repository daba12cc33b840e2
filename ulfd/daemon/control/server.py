"""The control thread: it owns the client sockets, and never waits for hardware or a fit."""

import logging
import os
import resource
import signal
import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress

import zmq
from threadpoolctl import threadpool_limits
from zmq.auth.thread import ThreadAuthenticator

from ulfd.compat.stores import upgrade
from ulfd.daemon.acquisition.sizes import oversized_scans
from ulfd.daemon.config import Config, NetworkSettings
from ulfd.daemon.control.answers import Responder, refusal
from ulfd.daemon.control.board import Board
from ulfd.daemon.control.engine import Engine
from ulfd.daemon.control.outbox import Answers, Publications
from ulfd.daemon.store.folder import Store
from ulfd.errors import UlfdError
from ulfd.limits import MAX_REQUEST_BYTES
from ulfd.remote import keys
from ulfd.remote.endpoints import bindable
from ulfd.remote.messages import Json, pack
from ulfd.sensors.array import SensorArray

log = logging.getLogger("ulfd")

Socket = zmq.Socket[bytes]

# Messages queued for one client. Past that it loses some, notices the gap, and fetches what it needs.
_QUEUE = 64
_STATUS_EVERY = 1.0
# In bytes, so that empty frames count too.
_FRAME_COST = 256
_LONGEST_REQUEST = MAX_REQUEST_BYTES + 2 * _FRAME_COST
_ENGINE_HUNG_AFTER = 60.0


def serve(config: Config, array: SensorArray) -> None:
    """Run the daemon until SIGINT or SIGTERM. The calling thread becomes the control thread."""
    stopping, network = threading.Event(), config.network
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    _allow_many_clients()
    for problem in oversized_scans(config, len(array)):
        log.warning("%s", problem)
    with ExitStack() as stack:
        # Demodulation is one small product a shot; BLAS threads would only spin against the worker.
        stack.enter_context(threadpool_limits(1, "blas"))
        store = stack.enter_context(closing(Store(config.store, array, config.sequence)))
        upgrade(store, array, config.sequence)
        control, publisher = _open_sockets(stack, network)
        board = Board(config, store)
        engine = Engine(config, array, store, board)
        log.info("control at %s, publishing at %s, store %s", network.control, network.publish, store.root)
        responder = Responder(config, store, board, engine)
        engine.start()
        stack.callback(engine.join)
        stack.callback(engine.stop)
        _notify_systemd("READY=1")
        _loop(control, Publications(publisher, store.root), responder, board, engine, stopping)
        _notify_systemd("STOPPING=1")
    log.info("stopped")


def _allow_many_clients() -> None:
    """Each client takes a file descriptor, and the usual soft limit of 1,024 would leave none for a scan's journal."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _open_sockets(stack: ExitStack, network: NetworkSettings) -> list[Socket]:
    context = stack.enter_context(zmq.Context())
    if network.keys:
        keys.check_server_keys(network.keys)
        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        stack.callback(authenticator.stop)
        authenticator.configure_curve(location=network.keys / keys.AUTHORISED)
    sockets = []
    for kind, key, endpoint in ((zmq.ROUTER, "control", network.control), (zmq.PUB, "publish", network.publish)):
        socket = stack.enter_context(context.socket(kind))
        socket.linger, socket.sndhwm, socket.rcvhwm, socket.maxmsgsize = 0, _QUEUE, _QUEUE, MAX_REQUEST_BYTES
        socket.tcp_keepalive = 1
        if network.keys:
            keys.secure_server(socket, network.keys)
        try:
            socket.bind(bindable(endpoint))
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            raise UlfdError(
                f"cannot listen at {endpoint}: {cause}. Stop what uses it, or change network.{key}."
            ) from None
        sockets.append(socket)
    return sockets


def _answer_one(control: Socket, answers: Answers, responder: Responder) -> None:
    """ZeroMQ limits each frame, so the whole request is limited here."""
    frames, size = [control.recv()], 0
    while control.rcvmore:
        size += len(frame := control.recv()) + _FRAME_COST
        if size <= _LONGEST_REQUEST:
            frames.append(frame)
    # A REQ socket's envelope ends with an empty frame; a DEALER's may be its identity alone.
    body = frames.index(b"") + 1 if b"" in frames else 1
    too_long = f"a request may have {MAX_REQUEST_BYTES} bytes in all. Send less."
    answer = refusal("bad_request", too_long) if size > _LONGEST_REQUEST else responder.answer(frames[body:])
    answers.send(frames[:body], answer)


def _loop(
    control: Socket,
    publisher: Publications,
    responder: Responder,
    board: Board,
    engine: Engine,
    stopping: threading.Event,
) -> None:
    numbers: Counter[str] = Counter()

    def publish(topic: str, body: Json, payload: bytes | None = None) -> None:
        numbers[topic] += 1
        stamp = {"topic": topic, "boot": responder.boot, "number": numbers[topic]}
        publisher.send([topic.encode(), *pack(body | stamp, payload)])

    answers, last_status, last_state, last_conditions = Answers(control), 0.0, "", board.conditions
    while not stopping.is_set():
        if not engine.is_alive():
            raise UlfdError(
                "the acquisition thread failed; see the log above. Stored scans are safe. Start ulfd again."
            )
        if control.poll(20):
            _answer_one(control, answers, responder)
        while not board.events.empty():
            publish(*board.events.get())
        now = time.monotonic()
        if (engine.state, board.conditions) != (last_state, last_conditions) or now - last_status > _STATUS_EVERY:
            last_status, last_state, last_conditions = now, engine.state, board.conditions
            publish("status", responder.status())
            if now - engine.last_turn < _ENGINE_HUNG_AFTER:
                _notify_systemd(f"WATCHDOG=1\nSTATUS={last_state}")


def _notify_systemd(message: str) -> None:
    """Tell systemd of readiness, or feed its watchdog. It does nothing unless systemd started the daemon."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
