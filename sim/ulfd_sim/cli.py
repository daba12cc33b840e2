"""The `ulfd-sim` command."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from ulfd.cli.terminal import new_app, run, start_logging
from ulfd.errors import InputError, UlfdError
from ulfd.formats.yaml_settings import load_settings, parse_yaml
from ulfd.remote import endpoints
from ulfd.remote.simulator import ask_simulator
from ulfd.sensors.array import SensorArray
from ulfd_sim.settings import SimulatorSettings, merged

app = new_app("A simulated MEG–MRI scanner.")

Config = Annotated[Path | None, typer.Option(help="YAML settings; the default is the reference scene at SNR 5.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, as in phantom.shape=head.")
]
Control = Annotated[str, typer.Option(help="The simulator's control endpoint.")]


def _changes(assignments: list[str]) -> dict[str, Any]:
    """Turn assignments such as `phantom.shape=head` into nested settings."""
    changes: dict[str, Any] = {}
    for assignment in assignments:
        keys, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{assignment!r} is not KEY=VALUE. Write it as in phantom.shape=head.")
        value = parse_yaml(text, assignment)
        for key in reversed(keys.split(".")):
            value = {key: value}
        changes = merged(changes, value)
    return changes


def _load(config: Path | None, assignments: list[str] | None) -> tuple[SimulatorSettings, SensorArray]:
    settings = load_settings(config, SimulatorSettings) if config else SimulatorSettings()
    if config and settings.phantom.file:
        settings = settings.changed({"phantom": {"file": config.parent / settings.phantom.file.expanduser()}})
    settings = settings.changed(_changes(assignments or []))
    return settings, settings.array.load(config.parent if config else Path())


def _ask(endpoint: str, command: str, **fields: Any) -> dict[str, Any]:
    answer = ask_simulator(endpoints.check_endpoint(endpoint), command, 5.0, **fields)
    if answer is None:
        raise UlfdError(f"no simulator answers at {endpoint}. Start one with `ulfd-sim serve`, or check --endpoint.")
    return answer


@app.command()
def serve(config: Config = None, changes: Changes = None) -> None:
    """Serve the sequence controller and the SQUID readout."""
    from ulfd_sim.devices import serve as serve_devices

    start_logging()
    serve_devices(*_load(config, changes))
    # A signal integral under way cannot be interrupted, and holds nothing worth waiting for.
    os._exit(0)


@app.command()
def scan(
    out: Annotated[Path, typer.Option(help="The ISMRMRD file; the truth goes beside it as .json.")],
    config: Config = None,
    changes: Changes = None,
    block: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only the central N × N lines.")] = None,
    noise_shots: Annotated[int, typer.Option(min=0, max=1024, help="How many shots record only the noise.")] = 32,
    acceleration: Annotated[
        tuple[int, int], typer.Option(min=1, max=8, metavar="R1 R2", help="Every R-th line, and a small full centre.")
    ] = (1, 1),
    navigator_every: Annotated[int, typer.Option(min=0, metavar="N", help="A navigator before each N lines.")] = 0,
) -> None:
    """Write a scan and its truth as files."""
    from ulfd_sim.scan_file import write_scan

    truth, levels = write_scan(out, *_load(config, changes), block, noise_shots, acceleration, navigator_every)
    print(f"Wrote {out} and {truth}")
    if levels.polarising_field and levels.snr:
        print(
            f"With a polarising field of {levels.polarising_field * 1e3:.3g} mT, a full scan has an SNR of "
            f"{levels.snr:.1f} against the sensors' own noise."
        )


@app.command("set")
def change(
    assignments: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...")], endpoint: Control = endpoints.SIMULATOR
) -> None:
    """Change the phantom, the head's pose, the geometry, the SNR or the faults of a running simulator."""
    _ask(endpoint, "set", changes=_changes(assignments))
    print("Changed.")


@app.command()
def truth(endpoint: Control = endpoints.SIMULATOR) -> None:
    """Print a running simulator's true mapping as JSON."""
    print(json.dumps(_ask(endpoint, "truth")))


@app.command("head-pose")
def head_pose(endpoint: Control = endpoints.SIMULATOR) -> None:
    """Print where a running simulator's head lies now, as JSON.

    `transform` is the 4 × 4 matrix, in metres in the array frame, from the head at rest to the head as it lies now.
    """
    print(json.dumps(_ask(endpoint, "head_pose")))


def main() -> None:
    """Run the command, and report bad input without a traceback."""
    run(app)
