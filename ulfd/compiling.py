"""Compiling with numba, wherever ulfd is installed, and whatever state its cache is in."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from zlib_ng.zlib_ng import crc32

Result = TypeVar("Result")


def _with_checksum(content: bytes) -> bytes:
    return content + crc32(content).to_bytes(4, "little")


def _is_intact(path: str) -> bool:
    with suppress(OSError):
        content = Path(path).read_bytes()
        return len(content) > 4 and content == _with_checksum(content[:-4])
    return False


class _CheckedFiles(IndexDataCacheFile):
    """The files of a function's cache, each with a CRC-32 at its end, where numba's reader ignores it.

    numba checks nothing itself: it fails on a file that was cut short, and runs machine code in which a bit has
    flipped. Here a damaged file counts as absent, so the function is compiled and cached again.
    """

    def _load_index(self) -> dict[Any, str]:
        return super()._load_index() if _is_intact(self._index_path) else {}

    def _load_data(self, name: str) -> object:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (written := io.BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(_with_checksum(written.getvalue()))


class _CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: object, target_context: Any) -> object:
        # numba would first load all that it needs to compile, which takes a third of a second. Cached code needs only
        # the runtime that manages its arrays.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        # A full disk costs only the time to compile again.
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function of arrays to machine code at its first call, so that it runs without holding the GIL.

    The code is cached on disk if numba finds a folder that it may write to. Otherwise it is compiled at each start.
    """
    dispatcher: Any = njit(nogil=True, fastmath=True, error_model="numpy")(function)
    # This is what `cache=True` does, with numba's own class. A numba that is built otherwise goes without a cache.
    with suppress(RuntimeError, AttributeError, TypeError):
        dispatcher._cache = _CheckedCache(function)
    return dispatcher
