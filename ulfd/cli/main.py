"""The command tree. Only the file of the command that is run is imported, so that it starts quickly."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from ulfd import __version__
from ulfd.cli import array
from ulfd.cli.terminal import new_app, run

# Each command, in the order of the help, and the file of this package that has the function of its name.
_COMMANDS = {
    "demo": "demo",
    "serve": "service",
    "web": "service",
    "status": "status",
    "watch": "status",
    "acknowledge": "status",
    "check": "status",
    "scan": "remote",
    "pause": "remote",
    "resume": "remote",
    "wait": "remote",
    "abort": "remote",
    "image": "remote",
    "reprocess": "remote",
    "history": "records",
    "rollback": "records",
    "qa": "quality",
    "locate": "locate",
    "calibrate": "files",
    "commission": "commission",
    "reconstruct": "reconstruct",
    "verify": "files",
    "report": "files",
    "export-mne": "export",
    "export-bids": "export",
    "keys": "service",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ulfd {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def command_tree(wanted: str = "") -> typer.Typer:
    """The `ulfd` command with just the `wanted` command under it, or with all of them if there is none of that name."""
    app = new_app("Acquisition and calibration for a hybrid MEG / ultra-low-field MRI scanner.")
    app.callback()(_options)
    for name in [wanted] if wanted in _COMMANDS else _COMMANDS:
        app.command()(getattr(import_module(f"ulfd.cli.{_COMMANDS[name]}"), name.replace("-", "_")))
    app.add_typer(array.app, name="array")
    return app


def main() -> None:
    """Run the `ulfd` command with this process's arguments."""
    run(command_tree(*sys.argv[1:2]))
