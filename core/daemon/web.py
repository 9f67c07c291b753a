"""Read-only HTTP: health, Prometheus metrics, and pages."""

import asyncio
import base64
import json
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from ssl import SSLContext
from types import SimpleNamespace
from typing import Any, NamedTuple, cast
from urllib.parse import urlsplit

from aiohttp import ClientError, ClientSession, UnixConnector, web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces.sockets import bound
from ndnweave.faces.uri import authority, is_loopback
from ndnweave.trust import bearer
from ndnweave.trust.clearance import REFUSALS, Clearance
from ndnweave.wire import names
from ndnweave.wire.packets import Reason


class Reader(NamedTuple):
    """Who asks for a page."""

    token: str | None
    clearance: Clearance | None

    def sees(self, name: str) -> bool:
        return not self.clearance or self.clearance.allows(names.parse_any(name))


Page = Callable[[Reader], Awaitable[tuple[str, bytes]]]
"""Gives a media type and a body."""
Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
Sample = tuple[str, str, dict[str, str], float]
"""A metric's name, its description, its labels and its value. Counters end in `_total`."""

_BACKLOG = 1024
"""Connections that wait to be accepted: more than a gateway takes at once."""
_HEADER = 32_768
"""Bytes of one header: room for the most ranges that a gateway takes."""
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_ANSWER_SECONDS = 3.0
"""Well within the 10 s that Prometheus waits."""
_CHALLENGE = "WWW-Authenticate"
log = logging.getLogger(__name__)


def monitoring(samples: Callable[[], Iterable[Sample]]) -> dict[str, Page]:
    """A sample with the label `content` is only for those who may see that name."""

    async def health(reader: Reader) -> tuple[str, bytes]:
        return "text/plain", b"ok\n"

    async def metrics(reader: Reader) -> tuple[str, bytes]:
        seen = (s for s in samples() if "content" not in s[2] or reader.sees(s[2]["content"]))
        return "text/plain", exposition(seen)

    return {"/health": health, "/metrics": metrics}


def exposition(samples: Iterable[Sample]) -> bytes:
    families: dict[str, Any] = {}
    for name, description, labels, value in samples:
        if name not in families:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families[name] = kind(f"ndnweave_{name}", description)
        families[name].add_sample(f"ndnweave_{name}", labels, value)
    return generate_latest(cast(Any, SimpleNamespace(collect=families.values)))


def as_json(value: Callable[[], object]) -> Page:
    async def page(reader: Reader) -> tuple[str, bytes]:
        return "application/json", json.dumps(value()).encode()

    return page


async def get(socket: str, page: str, token: str | None = None) -> str | None:
    """From a daemon's Unix socket. None if it does not answer. A token that it refuses is none."""
    headers = {"Authorization": f"Bearer {token}"} if token and bearer.is_token(token) else {}
    with suppress(ClientError, OSError):
        async with (
            asyncio.timeout(_ANSWER_SECONDS),
            ClientSession(connector=UnixConnector(socket)) as session,
            session.get(f"http://localhost{page}", headers=headers) as response,
        ):
            if response.status == 401 and headers:
                return await get(socket, page)
            return await response.text() if response.ok else None
    return None


def token_in(headers: Mapping[str, str]) -> str | None:
    """As a bearer's, or as the password of any user, for browsers and tools that know no other.
    Any other password may be meant for a proxy in front."""
    scheme, _, text = headers.get("Authorization", "").strip().partition(" ")
    if scheme.lower() == "bearer":
        return text.strip()
    with suppress(ValueError):
        if scheme.lower() == "basic":
            password = base64.b64decode(text).decode().partition(":")[2]
            return password if bearer.is_token(password) else None
    return None


def challenge(reason: int) -> tuple[int, list[tuple[str, str]]]:
    """The status and the headers of a refusal, as in RFC 6750."""
    if reason == Reason.OTHER_TOKEN:
        return 403, [(_CHALLENGE, 'Bearer realm="ndnweave", error="insufficient_scope"')]
    error = ', error="invalid_token"' * (reason != Reason.NO_TOKEN)
    schemes = f'Bearer realm="ndnweave"{error}', 'Basic realm="ndnweave"'
    return 401, [(_CHALLENGE, scheme) for scheme in schemes]


@asynccontextmanager
async def serving(
    address: str,
    pages: Mapping[str, Page],
    clearance_of: Callable[[str | None], Clearance | None] = lambda token: None,
) -> AsyncIterator[str]:
    """With no token, a reader gets what is public. A bad one is refused, or nobody would notice."""

    async def answer(request: web.BaseRequest) -> web.Response:
        if request.path not in pages:
            raise web.HTTPNotFound
        clearance = clearance_of(token := token_in(request.headers))
        if clearance and token is not None and not clearance.granted:
            status, headers = challenge(clearance.reason)
            text = REFUSALS[clearance.reason].removeprefix("it is private, and ")
            return web.Response(status=status, text=f"{text}\n", headers=headers[:1])
        media_type, body = await pages[request.path](Reader(token, clearance))
        return web.Response(body=body, content_type=media_type, charset="utf-8", headers=_HEADERS)

    async with handling(address, answer) as url:
        if url != address:
            log.info("serving %s%s", url, next(iter(pages)))
        yield url


def host_and_port(address: str) -> tuple[str, int]:
    """Of `[HOST:]PORT`. The host is loopback unless one is given."""
    try:
        parts = urlsplit(f"//{address}" if ":" in address else f"//127.0.0.1:{address}")
        return parts.hostname or "127.0.0.1", int(str(parts.port))
    except ValueError:
        raise BadInput(f"{address!r} is not an address: use PORT or HOST:PORT") from None


@asynccontextmanager
async def handling(
    address: str, handler: Handler, *, takes_options: bool = False, tls: SSLContext | None = None
) -> AsyncIterator[str]:
    """Answer GET and HEAD at `[HOST:]PORT`, or to this user at `unix://PATH`. Yields the URL."""
    path = address.removeprefix("unix://") if address.startswith("unix://") else ""
    host, port = ("", 0) if path else host_and_port(address)

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in methods:
            raise web.HTTPMethodNotAllowed(request.method, methods)
        if (named := request.host) not in accepted:
            try:
                asked = request.url.host or ""
            except ValueError:
                raise web.HTTPBadRequest(text="the Host header is malformed\n") from None
            # Another site can point its own name at loopback, and read us through the browser.
            if not tls and is_loopback(host) and not is_loopback(asked):
                raise web.HTTPForbidden(text="this page is for loopback names only")
            accepted[:] = [named]
        return await handler(request)

    accepted: list[str] = []
    methods = "GET", "HEAD", *["OPTIONS"] * takes_options
    server = web.Server(answer, access_log=None, handler_cancellation=True, max_field_size=_HEADER)
    runner = web.ServerRunner(server, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            if path:
                await web.SockSite(runner, bound(path, 0o600)).start()
            else:
                await web.TCPSite(runner, host, port, backlog=_BACKLOG, ssl_context=tls).start()
        except OSError as error:
            raise Failure(f"cannot listen on {address}: {cause_of(error)}") from None
        yield (
            address
            if path
            else f"http{'s' * bool(tls)}://{authority(host, runner.addresses[0][1])}"
        )
    finally:
        await runner.cleanup()
