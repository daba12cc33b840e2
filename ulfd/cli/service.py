"""Commands that run and set up the daemon and its page."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from ulfd.cli.connection import Endpoint, Keys
from ulfd.cli.terminal import start_logging
from ulfd.errors import InputError, UlfdWarning, name_some


def serve(
    config: Annotated[Path, typer.Option(help="The YAML file with the daemon's configuration.")],
    check: Annotated[
        bool, typer.Option("--check", help="Only check the configuration and the helmet's file, and print every value.")
    ] = False,
) -> None:
    """Run the daemon until Ctrl-C or SIGTERM."""
    from ulfd.daemon.acquisition.sizes import oversized_scans
    from ulfd.daemon.config import load_config
    from ulfd.formats.atomic import check_writable
    from ulfd.remote.keys import check_server_keys

    settings, array = load_config(config)
    if check:
        check_writable(settings.store / "store.json")
        if settings.network.keys:
            check_server_keys(settings.network.keys)
        if problems := oversized_scans(settings, len(array)):
            raise InputError(f"{config}: {' '.join(problems)}")
        if array.doubtful:
            absent = f"array.exclude names {name_some(array.doubtful)}, which the array lacks"
            warnings.warn(f"{absent}. Check the spelling, unless the readout sends that.", UlfdWarning, stacklevel=1)
        print(f"The configuration is valid. The array has {len(array)} channels.")
        print(settings.model_dump_json(indent=1))
        return
    from ulfd.daemon.control import server

    start_logging()
    server.serve(settings, array)


def web(
    endpoint: Endpoint = None,
    keys: Keys = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port. With 0, a free one is chosen.")] = 5600,
    host: Annotated[
        str, typer.Option(help="The address to listen at. If other computers can reach it, the page asks for a token.")
    ] = "127.0.0.1",
    token_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A file with the token, which is the page's password. Otherwise one is made up if needed.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(help="Another host name under which the page may be opened. You can give several."),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Show everything, but allow no action.")] = False,
    url: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="The address at which a reverse proxy offers the page, such as https://lab.example/ulfd/",
        ),
    ] = None,
) -> None:
    """Serve the control-room page until Ctrl-C or SIGTERM."""
    from ulfd.web.server import serve as serve_page

    start_logging()
    serve_page(endpoint, keys, host, port, token_file, tuple(name or ()), read_only, url)


def keys(
    folder: Annotated[Path, typer.Argument(help="The folder in which the keys are kept.")],
    client: Annotated[str, typer.Option(help="A name for the client to authorise.")] = "client",
) -> None:
    """Make the keys with which a client on another computer can talk to the daemon."""
    from ulfd.remote.keys import make_keys

    server, own = make_keys(folder, client)
    print(f"For the daemon: set network.keys to {server.resolve()}, and restart it.")
    print(f"If it runs as another user, as under systemd: chown -R ulfd {server.resolve()}")
    print(f"For the client: copy {own} to its host, and give that folder as --keys or ULFD_KEYS.")
