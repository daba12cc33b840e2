"""The process that serves the page."""

import re
import secrets
import socket
from contextlib import closing
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

from aiohttp import web

from ulfd.errors import InputError, UlfdError
from ulfd.formats.text import read_typed_text
from ulfd.remote.client import Client
from ulfd.remote.endpoints import is_loopback
from ulfd.web.guard import Guard
from ulfd.web.monitor import Monitor
from ulfd.web.routes import Routes

_DEFAULT_PORTS = {"http": 80, "https": 443}


def serve(
    endpoint: str | None,
    keys: Path | None,
    host: str,
    port: int,
    token_file: Path | None,
    names: tuple[str, ...],
    is_read_only: bool,
    url: str | None = None,
) -> None:
    """Serve the page at `host` and `port` for the daemon at `endpoint`, until SIGINT or SIGTERM.

    A page that other computers can reach needs a token. It comes from `token_file`, or else is made up and printed.
    `url` is the address under which a reverse proxy offers the page.
    """
    public = _public_address(url) if url else None
    names = (*names, public.hostname or "") if public else names

    def connect(timeout: float) -> Client:
        return Client(endpoint, keys=keys, timeout=timeout)

    with connect(1) as client:
        endpoint = client.endpoint
    # A name is how a proxy lets others in.
    is_private = is_loopback(host) and not names
    token = _read_token(token_file) if token_file else None if is_private else secrets.token_urlsafe(24)
    with _listening(host, port) as listener:
        port = listener.getsockname()[1]
        own_names = () if is_loopback(host) else (host, socket.gethostname())
        monitor = Monitor(connect)
        app = Routes(monitor, connect, Guard(port, token, (*names, *own_names), is_read_only, public)).application()
        shown = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        link = public.geturl() if public else f"http://{shown}:{port}/"
        link += f"?token={'TOKEN' if token_file else token}" if token else ""
        print(f"The {'read-only ' * is_read_only}page for the daemon at {endpoint} is at {link}", flush=True)
        if public:
            print(f"The proxy should pass its requests on to http://{shown}:{port}/", flush=True)
        if token_file:
            print(f"For TOKEN, put what {token_file} holds.", flush=True)
        if not is_loopback(host):
            print("It is not encrypted. On a network that you do not trust, use an SSH tunnel instead.", flush=True)
        monitor.start()
        with closing(monitor):
            web.run_app(app, sock=listener, print=None, access_log=None, shutdown_timeout=1)


def _public_address(url: str) -> SplitResult:
    """The `url` as a browser writes it: in lower case but for its path, with no default port, and ending in a slash."""
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        parts, port = urlsplit(""), None
    is_plain = re.fullmatch(r"(/[\w.~-]+)*/?", parts.path, re.ASCII) and not (parts.query or parts.username)
    if not (parts.scheme in _DEFAULT_PORTS and parts.hostname and is_plain):
        raise InputError(
            f"--url {url} is not an address that the page can have. Give what people will type into their browser, "
            "such as https://lab.example/ulfd/"
        )
    place = parts.netloc.lower().removesuffix(f":{port}" if port == _DEFAULT_PORTS[parts.scheme] else "")
    return SplitResult(parts.scheme, place, f"{parts.path.rstrip('/')}/", "", "")


def _read_token(path: Path) -> str:
    token = read_typed_text(path).strip()
    if not re.fullmatch(r"[A-Za-z0-9_-]{16,256}", token):
        raise InputError(
            f"{path} holds no usable token. Put 16 or more random letters and digits in it, "
            "as `openssl rand -hex 16` gives."
        )
    return token


def _listening(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, UnicodeError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).split(" (while")[0]
        raise UlfdError(
            f"cannot listen at {host}:{port}: {cause}. Choose another --port, or a --host of this computer."
        ) from None
