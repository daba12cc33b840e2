"""How commands talk to people: errors without tracebacks, warnings, logs and small tables."""

import codecs
import io
import json
import logging
import sys
import textwrap
import warnings
from collections.abc import Iterable
from shutil import get_terminal_size
from typing import Annotated

import typer

from ulfd.errors import InputError, UlfdError

REJECTED = 3
_PLAIN = dict(
    zip(
        "×χ²³µ°±−≤≥█░“”…√",
        ["x", "chi", "^2", "^3", "u", " deg", "+-", "-", "<=", ">=", "#", ".", '"', '"', "...", "rt"],
        strict=True,
    )
)
_warned: list[str] = []
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


class Untrusted(UlfdError):
    """A command was given a result that ulfd itself has rejected or marked."""

    exit_status = REJECTED


def new_app(description: str) -> typer.Typer:
    """An empty group of commands, with plain help text."""
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def _plain_symbols(error: UnicodeError) -> tuple[str, int]:
    """For a terminal whose code page lacks a character, as Windows' often do."""
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_PLAIN.get(character, "?") for character in error.object[error.start : error.end]), error.end


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _warned.append(str(message))
    print(f"warning: {printable(str(message))}", file=sys.stderr)


def warnings_so_far() -> tuple[str, ...]:
    """The warnings that this command has printed."""
    return tuple(_warned)


def run(app: typer.Typer) -> None:
    """Run a group of commands, so that errors and warnings reach the user as sentences and not as tracebacks."""
    codecs.register_error("ulfd", _plain_symbols)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ulfd")
    warnings.showwarning = _show_warning
    try:
        app()
    except UlfdError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        sys.exit("error: this computer ran out of memory. Close other programs, or use a smaller scan.")
    except OSError as error:
        sys.exit(f"error: {error}. Check the path, its permissions and the free space.")


def quantity(option: str, text: str, low: float, high: float, dimension: str = "length") -> float:
    """Read an option's `text`, such as 85mm, as a length or a time in SI units. It must lie from `low` to `high`."""
    from ulfd.units import parse_quantity

    try:
        value = parse_quantity(text, dimension)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    if not low <= value <= high:
        unit = "m" if dimension == "length" else "s"
        raise InputError(
            f"{option} {text} is {value:g} {unit}; it must be {low * 1e3:g} to {high * 1e3:g} m{unit}. "
            f"Write the unit, as in {text.rstrip('m' + unit)}m{unit}."
        )
    return value


def start_logging() -> None:
    """Log to standard error: ulfd's own progress, and only the warnings of other libraries."""
    logging.basicConfig(
        level=logging.WARNING, format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%Y-%m-%d %H:%M:%S"
    )
    logging.getLogger("ulfd").setLevel(logging.INFO)


def printable(text: str) -> str:
    """The text with "?" for each control character. Names come from files, and must not steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def print_json(document: object) -> None:
    """Print a document as JSON. An object also gets the warnings so far, for scripts that read nothing else."""
    if isinstance(document, dict):
        document = document | {"warnings": [*document.get("warnings", ()), *_warned]}
    print(json.dumps(document, indent=2))


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print pairs of a heading and a text in two columns, wrapped to the terminal's width."""
    width = max(get_terminal_size((120, 24)).columns, 50)
    wrapper = textwrap.TextWrapper(width, subsequent_indent=" " * 14, break_on_hyphens=False)
    for key, text in rows:
        wrapper.initial_indent = f"  {key:<12}"
        print(wrapper.fill(printable(text)))


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    """Print rows of cells under a header, with each column as wide as its widest cell."""
    table = [header, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def duration(seconds: float) -> str:
    """A time for people, rounded in a unit that suits it, as in "45 s" or "3 h"."""
    for limit, size, unit in ((120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds / 86400:.0f} days"
