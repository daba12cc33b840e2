"""Stopping a subject's scan early if the helmet is empty."""

import logging
import time
from collections.abc import Callable

from ulfd.daemon import conditions
from ulfd.daemon.control.board import Board
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.daemon.worker import messages as tasks
from ulfd.daemon.worker.handle import Worker
from ulfd.errors import UlfdError

log = logging.getLogger("ulfd")

# In seconds. The answer takes about one. If the worker is slow or hung, the shots go on without it after this long.
_LONGEST_WAIT = 10.0


class HelmetEmpty(Exception):
    """The first shots of a subject's scan show no signal."""


class FirstLook:
    """Has the worker look for a signal in a scan's first shots. Its methods raise `HelmetEmpty` if there is none."""

    def __init__(self, board: Board, worker: Worker, record: ScanRecord) -> None:
        self._board, self._worker, self._id = board, worker, record.id
        self._is_pending = False

    def begin(self, record: ScanRecord, wait: Callable[[], None]) -> None:
        """Ask the worker, and call `wait` for a while until it answers."""
        self._worker.begin(tasks.CheckEmptiness(), record)
        self._is_pending, end = True, time.monotonic() + _LONGEST_WAIT
        while self.is_pending() and time.monotonic() < end:
            wait()

    def is_pending(self) -> bool:
        """Take in the answer if it has come. Return whether the worker is still at it."""
        if not self._is_pending:
            return False
        try:
            finished = self._worker.collect()
        except UlfdError as error:
            log.warning("%s goes on, though it is not known to have a signal: %s", self._id, error)
            finished = None
        self._is_pending = self._worker.is_busy
        if finished and finished.result:
            raise HelmetEmpty
        if finished:
            self._board.observe(conditions.SignalSought(self._id))
        return self._is_pending
