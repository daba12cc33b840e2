import threading

import pytest

from ulfd import InputError
from ulfd.parallel import thread_map


def test_one_thread_is_the_callers_own(monkeypatch):
    monkeypatch.setenv("ULFD_THREADS", "1")
    assert set(thread_map(lambda _: threading.get_ident(), range(20))) == {threading.get_ident()}


@pytest.mark.parametrize("value", ["0", "-1", "two", "1.5"])
def test_a_bad_limit_on_the_threads_is_explained(monkeypatch, value):
    monkeypatch.setenv("ULFD_THREADS", value)
    with pytest.raises(InputError, match="ULFD_THREADS"):
        thread_map(abs, [1])
