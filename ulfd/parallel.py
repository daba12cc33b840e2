"""Running independent pieces of array work on several threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ulfd.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """The number of threads to use: one for each core that this process may run on, and at most 8.

    The environment variable ULFD_THREADS can set another limit.
    """
    most = os.environ.get("ULFD_THREADS") or "8"
    if not (most.isdecimal() and int(most)):
        raise InputError(f"ULFD_THREADS is {most!r}. Set it to a whole number of 1 or more, or leave it unset.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, int(most))


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to each item on `thread_count` threads, and return the results in the items' order.

    This saves time only if `function` releases the GIL, as large NumPy operations and compiled kernels do.
    """
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))
