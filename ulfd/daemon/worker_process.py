"""The worker: it reads one task a line on standard input, and answers one line each."""

import ctypes
import gc
import json
import os
import queue
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path

import numpy as np

from ulfd.daemon.scan_record import ScanRecord
from ulfd.daemon.tasks import Tasks
from ulfd.errors import UlfdError
from ulfd.sensors.array import SensorArray, place_sensor
from ulfd.sensors.coils import CoilShape
from ulfd.sensors.profiles import profiles


def _listen(requests: "queue.Queue[str]") -> None:
    for line in sys.stdin:
        requests.put(line)
    # The daemon is gone, perhaps killed. Going on could race with its successor.
    os._exit(0)


def _warm_up() -> None:
    """Load or compile the field kernel while the first shots are still being taken."""
    coil = place_sensor("", "", CoilShape("magnetometer", "square", 0.02).loops(), np.zeros(3), np.eye(3))
    profiles(SensorArray("", (coil,)), np.ones((2, 3)), np.eye(3))


def _release_memory() -> None:
    """glibc keeps what the fit's threads have freed, and over many scans that creeps upwards."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def main() -> None:
    # Whatever a library prints must not get among the answers.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    requests: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    _warm_up()
    # What is loaded by now stays, so collections need not look at it.
    gc.freeze()
    while True:
        request = json.loads(requests.get())
        try:
            tasks = Tasks(Path(request["root"]), ScanRecord.model_validate(request["record"]))
            answer = {"result": getattr(tasks, request["task"])(**request["arguments"])}
        except UlfdError as error:
            answer = {"error": str(error)}
        except Exception as error:
            traceback.print_exc()
            answer = {"error": f"{request['task']} failed unexpectedly ({error!r}). Please report this, with the log."}
        print(json.dumps(answer), file=answers, flush=True)
        _release_memory()


if __name__ == "__main__":
    main()
