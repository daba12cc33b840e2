"""The worker's main program. It reads one task from each line of standard input, and answers each with one line."""

import ctypes
import gc
import json
import os
import queue
import sys
import threading
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ulfd.daemon.worker.memory import Memory
from ulfd.daemon.worker.messages import TASKS, Order
from ulfd.daemon.worker.tasks import Tasks
from ulfd.errors import UlfdError, UlfdWarning
from ulfd.sensors.array import SensorArray, place_sensor
from ulfd.sensors.coils import CoilShape
from ulfd.sensors.profiles import profiles


def _listen(requests: queue.Queue[str]) -> None:
    for line in sys.stdin:
        requests.put(line)
    # The daemon is gone, perhaps killed. Going on could race with its successor.
    os._exit(0)


def _start_answering(answers: queue.Queue[str]) -> None:
    """An empty line is a sign of life. While the daemon is not listening, the pipe fills and this just waits."""
    # Whatever a library prints must not get among the answers.
    pipe = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def write() -> None:
        with suppress(BrokenPipeError):
            while True:
                try:
                    print(answers.get(timeout=1), file=pipe, flush=True)
                except queue.Empty:
                    print(file=pipe, flush=True)

    threading.Thread(target=write, daemon=True).start()


def _warm_up() -> None:
    """Load or compile the field kernel while the first shots are still being taken."""
    coil = place_sensor("", "", CoilShape("magnetometer", "square", 0.02).loops(), np.zeros(3), np.eye(3))
    profiles(SensorArray("", (coil,)), np.ones((2, 3)), np.eye(3))


def _release_memory() -> None:
    """glibc keeps what the fit's threads have freed, and over many scans that creeps upwards."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def _volunteer_to_be_killed() -> None:
    """When memory runs out, the kernel should end this process, which loses nothing, and not the daemon."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("500")


def main() -> None:
    """Do tasks one after another, until the daemon closes standard input or kills this process."""
    answers: queue.Queue[str] = queue.Queue()
    _start_answering(answers)
    requests: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    # The daemon reads what the archive warns of from the task's answer.
    warnings.simplefilter("ignore", UlfdWarning)
    _volunteer_to_be_killed()
    _warm_up()
    # What is loaded by now stays, so collections need not look at it.
    gc.freeze()
    # Each fit sets this limit too. With a fit on each of two threads, one would lift it while the other still runs.
    threadpool_limits(1, "blas")
    memory = Memory()
    while True:
        order = Order.model_validate_json(requests.get())
        memory.head_start.turn_to((order.record.id, order.record.pins))
        try:
            task = TASKS[order.name](**order.arguments)
            result = getattr(Tasks(order.root, order.record, memory), order.name)(task)
            answer = task.model_copy(update={"result": result}).model_dump(include={"result"})
        except UlfdError as error:
            answer = {"error": str(error)}
        except MemoryError:
            answer = {"error": "this computer ran out of memory. Close other programs, or add memory."}
        except Exception as error:
            traceback.print_exc()
            answer = {"error": f"{order.name} failed unexpectedly ({error!r}). Please report this, with the log."}
        answers.put(json.dumps(answer))
        memory.last_head.take_in()
        _release_memory()


if __name__ == "__main__":
    main()
