"""Errors and warnings that are meant for the user. A message gives the cause, and then the remedy."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class UlfdError(Exception):
    """Something failed that the user can act on. A command prints the message and ends with `exit_status`."""

    exit_status = 1


class InputError(UlfdError, ValueError):
    """A file, option or request is wrong."""

    exit_status = 2


class DaemonTimeout(UlfdError, TimeoutError):
    """The daemon did not answer, or did not have the result, in time."""


class RequestRefused(UlfdError):
    """The daemon answered with a refusal; `code` says which kind."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.exit_status = 2 if code in ("bad_request", "not_found") else 1


class HeadNotFound(UlfdError):
    """The head that was to be located is not in the helmet, or could not be placed. `suspect` says why."""

    exit_status = 3

    def __init__(self, suspect: str, message: str) -> None:
        super().__init__(message)
        self.suspect = suspect


class UlfdWarning(UserWarning):
    """Something was assumed that the user should check."""


def name_some(names: Iterable[str], most: int = 6) -> str:
    """Join the first `most` names with commas and count the rest, so that the list fits one line of a message."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def warn(message: str) -> None:
    """Issue a `UlfdWarning`, which the commands print and repeat in their JSON."""
    warnings.warn(message, UlfdWarning, stacklevel=3)


@contextmanager
def errors_prefixed(prefix: str) -> Iterator[None]:
    """Put `prefix`, such as a file's name and a line's number, before the message of an `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def first_line(error: Exception) -> str:
    """The first line of a library's error message, or the name of the error's class if it has no message."""
    return (str(error).splitlines() or [type(error).__name__])[0]
