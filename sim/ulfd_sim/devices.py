"""The simulated sequence controller and SQUID readout, which speak the hardware protocol of docs/protocol.md.

Both run in one event loop, with a control socket through which a test changes the settings or asks for the truth.
"""

import json
import logging
import secrets
import signal
import threading
import time
from collections import Counter, deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import zmq
from threadpoolctl import threadpool_limits

from ulfd.daemon.config import SequenceSettings
from ulfd.errors import InputError, UlfdError
from ulfd.formats.preparations import PreparationSettings
from ulfd.formats.yaml_settings import validate
from ulfd.remote.endpoints import bindable
from ulfd.remote.messages import pack, unpack
from ulfd.sensors.array import SensorArray
from ulfd_drivers import DeviceServer, protocol
from ulfd_drivers.protocol import Buffer, Configure, Fire
from ulfd_sim.electronics import (
    Electronics,
    check_fault_channels,
    controller_description,
    readout_description,
    shot_length,
)
from ulfd_sim.levels import Levels
from ulfd_sim.motion import Pose, pose_at
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Faults, SimulatorSettings
from ulfd_sim.sources import ContinuousSignal
from ulfd_sim.spins import GAMMA

log = logging.getLogger("ulfd")

_FIXED_WHILE_RUNNING = ("array", "endpoints", "readout", "most_preparations")
# A change in any of these sections calls for a new signal.
_SCENE = ("geometry", "phantom", "sequence", "physics", "flaws", "motion")
# Word of a spoiled shot follows its data after this many seconds.
_LATE = 0.005


class FaultyLink:
    """The readout's connection to the daemon, which loses, doubles, reorders or corrupts messages by chance."""

    def __init__(self, readout: DeviceServer, seed: int) -> None:
        self._readout, self._random = readout, np.random.default_rng([seed, 2])
        self._held: list[Buffer] | None = None
        self._number = 0

    def send(self, shot: int, samples: np.ndarray, faults: Faults, oversized: bool) -> None:
        """Send one shot's samples, with the chances of mishap in `faults`. `oversized` sends too large a payload."""
        self._number += 1
        payload = bytes(protocol.MAX_PAYLOAD_BYTES + 1) if oversized else samples.tobytes()
        frames = protocol.encode(protocol.Data(shot=shot, number=self._number), payload)
        chances = [faults.lost, faults.doubled, faults.reordered, faults.corrupt]
        lost, doubled, reordered, corrupt = self._random.random(4) < chances
        if corrupt:
            frame = int(self._random.integers(2))
            altered = bytearray(frames[frame])
            altered[self._random.integers(len(altered))] ^= 1 << int(self._random.integers(8))
            frames[frame] = bytes(altered)
        if reordered and self._held is None:
            self._held = frames
            return
        for _ in range(0 if lost else 1 + doubled):
            self._readout.send_frames(frames)
        self.flush()

    def flush(self) -> None:
        """Send the message that was held back to arrive out of order, if there is one."""
        if self._held:
            self._readout.send_frames(self._held)
        self._held = None


class Devices:
    """The controller, the readout and the control socket. Creating it binds their endpoints."""

    def __init__(self, settings: SimulatorSettings, array: SensorArray) -> None:
        check_fault_channels(array, settings.faults)
        self._settings, self._array = settings, array
        try:
            self._controller = DeviceServer(bindable(settings.endpoints.controller), controller_description(settings))
            self._readout = DeviceServer(bindable(settings.endpoints.readout), readout_description(settings, array))
            self._control = zmq.Socket[bytes](zmq.Context.instance(), zmq.REP)
            self._control.linger, self._control.maxmsgsize = 0, 2**20
            self._control.bind(bindable(settings.endpoints.control))
        except zmq.ZMQError as error:
            raise UlfdError(
                f"cannot listen: {error}. Stop what uses the endpoint, or change it under endpoints."
            ) from None
        self._reseed(settings.seed)
        self._late: deque[tuple[float, list[Buffer]]] = deque()
        # The readout takes each record's label from this queue, so a missed trigger leaves it one behind.
        self._labels: deque[int] = deque()
        self._sequence: Configure | None = None
        self._ready_at: float | None = None
        self._controller_configured = False
        self._parameters: dict[str, Any] = {}
        self._queue: deque[Fire] = deque()
        self._next_shot_at = self._stalled_until = self._offset_hz = 0.0
        self._fired: Counter[str] = Counter()
        self._shots_since_faults = self._shots_since_motion = 0
        # The integral takes seconds, during which the heartbeats must go on.
        self._pool = ThreadPoolExecutor(1)
        self._scene: Scene | None = None
        self._signal: Future[ContinuousSignal]
        self._electronics: Electronics | None = None
        self._prepare()

    def _reseed(self, seed: int) -> None:
        self._link = FaultyLink(self._readout, seed)
        self._random, self._mishaps = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 6])

    def _scene_of(self, settings: SimulatorSettings) -> Scene:
        """The scene of these settings, under the sequence that the daemon has configured, if it has."""
        if self._sequence is None:
            return Scene.of(self._array, settings)
        configured = self._sequence.model_dump(include=set(SequenceSettings.model_fields), exclude_none=True)
        # Rounded as settings are, so that the same field does not pass for a new scene.
        configured["b0"] = float(f"{2 * np.pi * self._sequence.larmor / GAMMA:.12g}")
        scene = Scene.of(self._array, settings, settings.sequence.model_copy(update=configured))
        stated = (validate(PreparationSettings, each, "a preparation").stated for each in self._sequence.preparations)
        return replace(scene, preparations=tuple(stated))

    def _prepare(self) -> None:
        """Start working out the signal in the background, unless the scene is the same as before."""
        scene, self._electronics = self._scene_of(self._settings), None
        scene.check()
        if self._scene is None or _signal_depends_on(scene) != _signal_depends_on(self._scene):
            if self._scene is not None:
                self._signal.cancel()
            on_grid = self._settings.readout.samples == "demodulated"
            self._scene, self._signal = scene, self._pool.submit(ContinuousSignal, scene, on_grid)

    def run(self, stopping: threading.Event) -> None:
        """Answer messages and fire the queued shots until `stopping` is set."""
        poller = zmq.Poller()
        for socket in (self._controller.socket, self._readout.socket, self._control):
            poller.register(socket, zmq.POLLIN)
        while not stopping.is_set():
            if time.monotonic() < self._stalled_until:
                time.sleep(0.01)
                continue
            can_fire = self._queue and self._signal.done()
            pause = min(max(self._next_shot_at - time.monotonic(), 0), 0.02) if can_fire else 0.02
            waiting = dict(poller.poll(int(1000 * pause)))
            if self._control in waiting:
                self._control.send_multipart(self._answer(self._control.recv_multipart()))
            self._serve_controller()
            self._serve_readout()
            while self._late and self._late[0][0] < time.monotonic():
                self._controller.send_frames(self._late.popleft()[1])
            if not self._queue:
                self._link.flush()
            elif self._signal.done() and time.monotonic() >= self._next_shot_at:
                self._fire(self._queue.popleft())

    def _serve_controller(self) -> None:
        while self._controller.socket.poll(0):
            request = self._controller.receive(0) or {"type": None}
            if request["type"] in ("configure", "stop"):
                self._queue.clear()
            if request["type"] == "configure":
                self._controller_configured, self._parameters = True, request["parameters"]
                self._controller.send({"type": "ready", "id": request["id"]})
            elif request["type"] == "fire":
                self._queue.append(Fire(**request))

    def _serve_readout(self) -> None:
        request = self._readout.receive(0)
        if request and request["type"] == "configure":
            self._labels.clear()
            earlier, self._sequence = self._sequence, Configure(**request)
            self._ready_at = time.monotonic() + self._settings.faults.ready_delay
            try:
                self._prepare()
            except InputError as refusal:
                self._sequence, self._ready_at = earlier, np.inf
                self._readout.send({"type": "error", "message": str(refusal)})
        if self._sequence and self._ready_at and time.monotonic() >= self._ready_at and self._signal.done():
            self._ready_at = None
            self._readout.send({"type": "ready", "id": self._sequence.id})

    def _fire(self, shot: Fire) -> None:
        """Play one shot: the controller reports it, and the readout sends its record."""
        settings, faults, count = self._settings, self._settings.faults, self._shots_since_faults
        self._shots_since_faults += 1
        if count == faults.restart_at:
            self._restart()
            return
        assert self._scene
        counts = (*self._scene.matrix[1:], len(self._scene.field_cycles))
        if not self._controller_configured or not all(np.less((*shot.step, shot.preparation), counts)):
            self._controller.send({"type": "error", "message": "the shot does not belong to a configured sequence"})
            return
        self._fired[shot.kind] += 1
        pose = self._prepared_pose(shot)
        self._offset_hz += faults.drift_hz_per_shot
        unpolarised, spoiled, blank = self._mishaps.random(3) < [faults.unpolarised, faults.spoiled, faults.blank]
        self._report_fired(shot.shot, bool(spoiled))
        # A readout that is not ready misses the trigger, as a real one would.
        if self._sequence and not self._ready_at:
            self._labels.append(shot.shot)
        if self._sequence and not self._ready_at and count != faults.slip_at:
            self._electronics = self._electronics or Electronics(self._signal.result(), settings, self._sequence)
            is_empty = unpolarised or spoiled or (faults.removed_at is not None and count >= faults.removed_at)
            played = shot.model_copy(update={"kind": "noise"}) if is_empty else shot
            samples = self._electronics.record(played, self._offset_hz + faults.offset_hz, self._random, pose)
            samples = np.zeros_like(samples) if blank else samples
            self._link.send(self._labels.popleft(), samples, faults, oversized=count == faults.oversized_at)
        if count == faults.stall_at:
            self._stalled_until = time.monotonic() + faults.stall
        if settings.pace == "real-time" and self._sequence:
            # A noise shot needs no polarising pulse, so it lasts no longer than its record.
            longest = -2 * self._sequence.first_sample_time if shot.kind == "noise" else np.inf
            self._next_shot_at = time.monotonic() + min(shot_length(self._scene, settings, shot), longest)

    def _prepared_pose(self, shot: Fire) -> Pose:
        """The head's pose in this shot. A signal that is not yet known is worked out with those of the queued shots."""
        polarised = [each for each in (shot, *self._queue) if each.kind != "noise"]
        poses = [pose_at(self._settings.motion, self._shots_since_motion + i) for i in range(len(polarised) + 1)]
        if not self._signal.result().knows(shot, poses[0]):
            self._signal.result().prepare(zip(polarised, poses, strict=False))
        self._shots_since_motion += shot.kind != "noise"
        return poses[0]

    def _report_fired(self, shot: int, spoiled: bool) -> None:
        """Send the controller's `fired`. For a spoiled shot it comes late, and half of the time with a bad checksum."""
        frames = protocol.encode(protocol.Fired(shot=shot, spoiled=spoiled))
        if not spoiled:
            self._controller.send_frames(frames)
            return
        if self._mishaps.random() < 0.5:
            frames[2] = bytes(4)
        self._late.append((time.monotonic() + _LATE, frames))

    def _restart(self) -> None:
        log.info("both devices restart")
        self._controller.boot, self._readout.boot = secrets.token_hex(8), secrets.token_hex(8)
        self._controller_configured, self._ready_at = False, np.inf
        self._queue.clear()

    def _answer(self, frames: list[bytes]) -> list[bytes]:
        try:
            request = unpack(frames)[0]
            if request.get("command") == "set":
                self._change(request.get("changes"))
            elif request.get("command") not in ("truth", "head_pose", "status"):
                raise InputError("the command must be set, truth, head_pose or status.")
        except UlfdError as error:
            return pack({"ok": False, "error": str(error)})
        if request["command"] == "truth":
            return pack({"ok": True, **self._truth()})
        if request["command"] == "head_pose":
            pose = pose_at(self._settings.motion, self._shots_since_motion)
            return pack({"ok": True, "transform": pose.from_rest(self._settings.phantom).round(12).tolist()})
        return pack({"ok": True, "fired": self._fired, "ready": self._signal.done(), "parameters": self._parameters})

    def _truth(self) -> dict[str, Any]:
        """The SNR follows from the signal, so it is left out while that is still being worked out."""
        scene = self._scene_of(self._settings)
        if not self._signal.done():
            return scene.truth()
        return scene.truth() | Levels.of(self._settings, scene, self._signal.result().unit_snr_noise).truth()

    def _change(self, changes: Any) -> None:
        settings = self._settings.changed(changes)
        if fixed := [key for key in _FIXED_WHILE_RUNNING if getattr(settings, key) != getattr(self._settings, key)]:
            raise InputError(f"{fixed[0]} cannot change while the simulator runs. Restart it with the new value.")
        if readout_description(settings, self._array) != readout_description(self._settings, self._array):
            raise InputError(
                "the readout cannot gain or lose reference sensors, nor enter or leave the laboratory, while the "
                "simulator runs. Restart it with the new value."
            )
        check_fault_channels(self._array, settings.faults)
        self._scene_of(settings).check()
        if "faults" in changes:
            self._shots_since_faults, self._offset_hz = 0, 0.0
        if "motion" in changes and not _only_places_the_head(changes["motion"]):
            self._shots_since_motion = 0
        if "seed" in changes:
            self._reseed(settings.seed)
        self._settings = settings
        self._prepare()
        log.info("changed: %s", json.dumps(changes))


def _signal_depends_on(scene: Scene) -> list[object]:
    return [*(vars(getattr(scene, key)) for key in _SCENE), scene.field_cycles]


def _only_places_the_head(motion: dict[str, Any] | None) -> bool:
    """Whether these changes of `motion` only move the head, which must not make it repeat its drift and its jumps."""
    return bool(motion and motion.keys() <= {"shift", "turn_deg"})


def serve(settings: SimulatorSettings, array: SensorArray) -> None:
    """Run the devices until the process gets SIGINT or SIGTERM."""
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with threadpool_limits(1, "blas"):
        devices = Devices(settings, array)
        log.info("controller at %s, readout at %s", settings.endpoints.controller, settings.endpoints.readout)
        devices.run(stopping)
