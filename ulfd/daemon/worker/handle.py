"""The daemon's handle on its worker process, which keeps fits from delaying control or crashing it."""

import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.daemon.worker.messages import Order, Result, Task
from ulfd.errors import UlfdError

# In seconds. A worker that is alive prints an empty line every second.
_LONGEST_SILENCE = 30.0


class _Lost(Exception):
    """The message completes the sentence "the worker process …"."""


class _Conversation:
    """One order and its answer. Nothing here blocks."""

    def __init__(self, process: subprocess.Popen[bytes], task: Task[Any], order: bytes, timeout: float) -> None:
        self._process, self.task, self._timeout = process, task, timeout
        self._unsent, self._answer = order, b""
        self._began = self._heard = time.monotonic()

    def advance(self) -> Task[Any] | None:
        """The task with its result or its error, once the answer is whole."""
        assert self._process.stdin and self._process.stdout
        orders, answers = self._process.stdin.fileno(), self._process.stdout.fileno()
        # Unlike select(), this takes descriptors over 1,023, which the pipes get when many clients are connected.
        pipes = select.poll()
        pipes.register(answers, select.POLLIN)
        pipes.register(orders, select.POLLOUT)
        while not self._answer.endswith(b"\n"):
            ready = dict(pipes.poll(0))
            if answers in ready:
                if not (piece := os.read(answers, 2**16)):
                    raise _Lost(f"died (status {self._process.wait()})")
                self._answer, self._heard = (self._answer + piece).lstrip(b"\n"), time.monotonic()
            elif self._unsent and orders in ready:
                with suppress(BrokenPipeError, BlockingIOError):
                    self._unsent = self._unsent[os.write(orders, self._unsent) :]
            elif time.monotonic() - self._heard > _LONGEST_SILENCE:
                raise _Lost(f"gave no sign of life for {_LONGEST_SILENCE:g} s")
            elif time.monotonic() - self._began > self._timeout:
                raise _Lost(f"took over {self._timeout:g} s")
            else:
                return None
        return self.task.model_validate(dict(self.task) | json.loads(self._answer))


def _step(task: Task[Any]) -> str:
    return task.name.replace("_", " ")


class Worker:
    """Starts the worker process, gives it one task at a time, and replaces it when it dies or hangs.

    `root` is the store's folder, and a task may take `timeout` seconds. While `run` waits, it calls `wait` over and
    over, which should take a moment and may raise. `on_loss` is told why a process had to be replaced.
    """

    def __init__(self, root: Path, timeout: float, wait: Callable[[], None], on_loss: Callable[[str], None]) -> None:
        self._root, self._timeout, self._wait, self._on_loss = root, timeout, wait, on_loss
        self._process = self._start()
        self._begun: _Conversation | None = None

    @staticmethod
    def _start() -> subprocess.Popen[bytes]:
        # Its own session keeps Ctrl-C from it; it ends when its standard input closes.
        command = [sys.executable, "-P", "-m", "ulfd.daemon.worker.process"]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        assert process.stdin
        os.set_blocking(process.stdin.fileno(), False)
        return process

    def run(self, task: Task[Result], record: ScanRecord) -> Result:
        """Do a task for the scan of `record`, and return its result. If the process is lost, it is tried once more.

        A task that fails raises `UlfdError`.
        """
        self._let_finish()
        for _ in range(2):
            try:
                self.begin(task, record)
                while (finished := self._advance()) is None:
                    self._wait()
                return cast(Result, finished.result)
            except _Lost as lost:
                self._report(lost, task)
            finally:
                self.cancel()
        raise UlfdError(
            f"the worker process was lost twice at the step '{_step(task)}'. Check that there is enough memory, "
            "and that acquisition.worker_timeout suits this computer."
        )

    def _report(self, lost: _Lost, task: Task[Any]) -> None:
        self._on_loss(f"The worker process {lost} at the step '{_step(task)}', and is replaced.")

    def _let_finish(self) -> None:
        """Wait for a brief task. Cancelling it would take longer, and lose all that the process remembers."""
        with suppress(UlfdError):
            while self._begun and self._begun.task.is_brief and not self.collect():
                self._wait()

    @property
    def is_busy(self) -> bool:
        """Whether a task has been begun and not yet collected."""
        return self._begun is not None

    def begin(self, task: Task[Any], record: ScanRecord) -> None:
        """Start a task without waiting for it, in place of any that is under way. `collect` gives its result."""
        self.cancel()
        if self._process.poll() is not None:
            self.close()
            self._process = self._start()
        order = Order(root=self._root, record=record, name=task.name, arguments=dict(task))
        self._begun = _Conversation(self._process, task, order.model_dump_json().encode() + b"\n", self._timeout)

    def collect(self) -> Task[Any] | None:
        """Return the task that was begun, with its `result`, once it is done. Otherwise return None."""
        try:
            return self._advance()
        except _Lost as lost:
            assert self._begun
            self._report(lost, self._begun.task)
            self.cancel()
            raise UlfdError(f"the worker process {lost}.") from None

    def _advance(self) -> Task[Any] | None:
        if finished := self._begun.advance() if self._begun else None:
            self._begun = None
            if finished.error is not None:
                raise UlfdError(finished.error)
        return finished

    def cancel(self) -> None:
        """Abandon the task under way, if any, by killing the process. The next task starts a new one."""
        if self._begun:
            self._begun = None
            self.close()

    def close(self) -> None:
        """Kill the process and close its pipes."""
        self._process.kill()
        # One that hangs on a dead disk cannot even be killed, and must not take the daemon with it.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self._process.returncode = self._process.returncode or -9
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()
