"""Starting the simulator, and talking to its control socket. ulfd knows it in no other way."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import zmq

from ulfd.errors import InputError, UlfdError
from ulfd.remote.endpoints import free_endpoint
from ulfd.remote.messages import Json, pack, unpack

if TYPE_CHECKING:
    import numpy as np


def ask_simulator(endpoint: str, command: str, timeout: float, **fields: Any) -> Json | None:
    """Send a command to the simulator's control socket. Return its answer, or None after `timeout` seconds."""
    socket = zmq.Socket[bytes](zmq.Context.instance(), zmq.REQ)
    with socket:
        socket.linger = 0
        socket.connect(endpoint)
        socket.send_multipart(pack({"command": command, **fields}))
        if not socket.poll(int(timeout * 1000)):
            return None
        answer = unpack(socket.recv_multipart())[0]
    if not answer.pop("ok"):
        raise InputError(answer["error"])
    return answer


class Child:
    """A Python module that runs as a child process, with its output in the file `log`.

    `arguments` are those after `python -m`. It starts at once, and stops at the end of a `with` block.
    """

    def __init__(self, arguments: list[str], log: Path) -> None:
        self._arguments, self.log = arguments, log
        self.start()

    def start(self) -> None:
        """Start the process, or start it again after a stop."""
        with self.log.open("a") as output:
            command = [sys.executable, "-P", "-m", *self._arguments]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT)

    def check_running(self) -> None:
        """Raise `UlfdError`, with the end of the log, if the process has stopped."""
        if self.process.poll() is not None:
            last_lines = "\n".join(self.log.read_text().splitlines()[-5:])
            raise UlfdError(f"{self._arguments[0]} stopped. The end of {self.log}:\n{last_lines}")

    def stop(self) -> None:
        """Ask the process to end, and kill it if it has not within ten seconds."""
        self.process.terminate()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self) -> None:
        """End the process at once, as a crash would."""
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class Simulator(Child):
    """`ulfd-sim serve` on free loopback ports. `settings` are those of its YAML file, which goes in `folder`."""

    def __init__(self, folder: Path, settings: Json | None = None) -> None:
        self.controller, self.readout, self.control = free_endpoint(), free_endpoint(), free_endpoint()
        endpoints = {"controller": self.controller, "readout": self.readout, "control": self.control}
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "simulator.yaml").write_text(json.dumps({**(settings or {}), "endpoints": endpoints}, indent=1))
        super().__init__(["ulfd_sim", "serve", "--config", str(folder / "simulator.yaml")], folder / "simulator.log")

    def set(self, **changes: Any) -> None:
        """Change settings while it runs, as in `set(faults={"dead": ["MEG 0111"]})`."""
        self._ask("set", changes=changes)
        # Shots would wait while a new scene is computed, and the daemon might take them for lost.
        while not self.status()["ready"]:
            time.sleep(0.02)

    def truth(self) -> Json:
        """What the simulated scanner really is, such as where its voxels lie. It is for judging a calibration."""
        return self._ask("truth")

    def head_pose(self) -> "np.ndarray":
        """The true transform (4, 4) from the head at rest to the head as it lies now, in metres in the array frame."""
        import numpy as np

        return np.array(self._ask("head_pose")["transform"])

    def status(self) -> Json:
        """The simulator's state: `fired` counts the shots by kind, and `ready` says that its signal is computed."""
        return self._ask("status")

    def _ask(self, command: str, **fields: Any) -> Json:
        for _ in range(30):
            self.check_running()
            if answer := ask_simulator(self.control, command, 2.0, **fields):
                return answer
        raise UlfdError(f"the simulator does not answer. See {self.log}.")
