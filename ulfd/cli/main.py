"""The command tree. Each command imports what it needs, so that the light ones start quickly."""

from typing import Annotated

import typer

from ulfd import __version__
from ulfd.cli import (
    array,
    commission,
    demo,
    export,
    files,
    locate,
    quality,
    reconstruct,
    records,
    remote,
    service,
    status,
)
from ulfd.cli.terminal import new_app, run

app = new_app("Acquisition and calibration for a hybrid MEG / ultra-low-field MRI scanner.")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ulfd {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


for command in (
    demo.demo,
    service.serve,
    service.web,
    status.status,
    status.watch,
    status.acknowledge,
    status.check,
    remote.scan,
    remote.pause,
    remote.resume,
    remote.wait,
    remote.abort,
    remote.image,
    remote.reprocess,
    records.history,
    records.rollback,
    quality.qa,
    locate.locate,
    files.calibrate,
    commission.commission,
    reconstruct.reconstruct,
    files.verify,
    files.report,
    export.export_mne,
    export.export_bids,
    service.keys,
):
    app.command()(command)
app.add_typer(array.app, name="array")


def main() -> None:
    """Run the `ulfd` command with this process's arguments."""
    run(app)
