"""Who may read the page, and who may press its buttons."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from aiohttp import web

from ulfd.remote.endpoints import is_address, is_loopback

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_COOKIE_AGE = 400 * 86400
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP")


@dataclass(frozen=True)
class Guard:
    """Decides which HTTP requests are let through.

    `port` is the page's own. If there is a `token`, every request needs it. `names` are the host names under which the
    page may be asked for, besides loopback's. With `is_read_only`, no action is allowed. `public` is the address
    under which a reverse proxy offers the page, if one does.
    """

    port: int
    token: str | None = None
    names: tuple[str, ...] = ()
    is_read_only: bool = False
    public: SplitResult | None = None

    @property
    def prefix(self) -> str:
        """The path under which the proxy offers the page, without a slash at its end."""
        return self.public.path.rstrip("/") if self.public else ""

    def install(self, app: web.Application) -> None:
        """Have `app` check every request, and give every response the headers that keep other sites out."""

        @web.middleware
        async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._check_host(request)
            self._check_site(request)
            if self.prefix and request.path == self.prefix:
                # Without the slash, the page's relative addresses would leave the prefix.
                raise web.HTTPPermanentRedirect(request.rel_url.with_path(f"{self.prefix}/").with_query(request.query))
            # A response is a mapping, and before aiohttp 3.11 an empty one counts as false.
            if (welcome := self._check_token(request)) is not None:
                return welcome
            if request.method not in ("GET", "HEAD"):
                self._check_action(request)
            return await handler(request)

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)

        app.middlewares.append(check)
        app.on_response_prepare.append(add_headers)

    def _check_host(self, request: web.Request) -> None:
        """Another site can point a name of its own at this computer, and would then count as the page's origin."""
        try:
            host = urlsplit("//" + request.headers.get("Host", "")).hostname or ""
        except ValueError:
            host = ""
        # A proxy connects from loopback, and may give that as the host, so it would let anybody in.
        if self.token is None and any(name in request.headers for name in _PROXY_HEADERS):
            raise web.HTTPForbidden(text="Behind a proxy, ulfd web must be told its address. Start it with --url.")
        if not (is_loopback(host) or host in map(str.lower, self.names) or (self.token and is_address(host))):
            raise web.HTTPForbidden(text="ulfd web does not go by that name. Start it with --name or --url.")

    def _check_site(self, request: web.Request) -> None:
        host = request.host.lower()
        origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site", "none")
        own = (f"{self.public.scheme}://{self.public.netloc}",) if self.public else ()
        is_own = origin is None or origin.lower() in (f"http://{host}", f"https://{host}", *own)
        is_link_to_page = self._is_page(request) and request.headers.get("Sec-Fetch-Dest") == "document"
        if not is_own or (site not in ("none", "same-origin") and not is_link_to_page):
            raise web.HTTPForbidden(text="Another site's page may not use ulfd web. Open its own address.")

    def _is_page(self, request: web.Request) -> bool:
        return request.path in ("/", self.prefix, f"{self.prefix}/")

    def _check_token(self, request: web.Request) -> web.Response | None:
        """A link's token goes into a cookie, and so out of the address bar."""
        if self.token is None:
            return None
        # Cookies are shared among a host's ports.
        cookie = f"ulfd-{self.port}"
        if self._is_page(request) and self._is_token(request.query.get("token", "")):
            # With no Path, the browser sends it only below the page's own, whatever prefix a proxy has given that.
            secure = "; Secure" * (request.headers.get("X-Forwarded-Proto") == "https")
            kept = f"{cookie}={self.token}; Max-Age={_COOKIE_AGE}; HttpOnly; SameSite=Lax{secure}"
            return web.Response(status=303, headers={"Location": "./", "Set-Cookie": kept})
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if not (self._is_token(request.cookies.get(cookie, "")) or self._is_token(bearer)):
            raise web.HTTPUnauthorized(text="This page needs a token. Open the link that `ulfd web` printed.")
        return None

    def _is_token(self, given: str) -> bool:
        return secrets.compare_digest(given.encode(errors="replace"), str(self.token).encode())

    def _check_action(self, request: web.Request) -> None:
        if self.is_read_only:
            raise web.HTTPForbidden(text="This page is read-only. Use one that was started without --read-only.")
        # No form can send this type, and no other site's script may without asking first.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send the action as application/json.")
