"""The daemon's handle on its worker process, which keeps fits from delaying control or crashing it."""

import json
import select
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ulfd.daemon.scan_record import ScanRecord
from ulfd.errors import UlfdError


class Worker:
    """`wait` is called over and over while a task runs; it should take a moment, and may raise."""

    def __init__(self, root: Path, wait: Callable[[], None], on_death: Callable[[str], None]) -> None:
        self._root, self._wait, self._on_death = root, wait, on_death
        self._process = self._start()

    @staticmethod
    def _start() -> "subprocess.Popen[str]":
        # Its own session keeps Ctrl-C from it; it ends when its standard input closes.
        command = [sys.executable, "-P", "-m", "ulfd.daemon.worker_process"]
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
        )

    def run(self, task: str, record: ScanRecord, **arguments: Any) -> dict[str, Any]:
        request = {"task": task, "root": str(self._root), "record": record.model_dump(), "arguments": arguments}
        for _ in range(2):
            if line := self._exchange(json.dumps(request)):
                answer = json.loads(line)
                if "error" in answer:
                    raise UlfdError(answer["error"])
                return answer["result"]
            self.close()
            self._on_death(f"the worker process died (status {self._process.returncode}) at the step '{task}'.")
        raise UlfdError(f"the worker process died twice at the step '{task}'. Check that there is enough memory.")

    def _exchange(self, request: str) -> str:
        """The answer, or nothing if the worker died."""
        if self._process.poll() is not None:
            self.close()
            self._process = self._start()
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        try:
            print(request, file=requests, flush=True)
            while not select.select([answers], [], [], 0)[0]:
                self._wait()
        except BrokenPipeError:
            return ""
        except BaseException:
            self.close()
            raise
        line = answers.readline()
        return line if line.endswith("\n") else ""

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()
