"""Read-only HTTP: health, Prometheus metrics, and pages."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from types import SimpleNamespace
from typing import Any, cast
from urllib.parse import urlsplit

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces.uri import authority, is_loopback

Page = Callable[[], Awaitable[tuple[str, bytes]]]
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
log = logging.getLogger(__name__)


def monitoring(samples: Callable[[], Iterable[Sample]]) -> dict[str, Page]:
    async def health() -> tuple[str, bytes]:
        return "text/plain", b"ok\n"

    async def metrics() -> tuple[str, bytes]:
        families: dict[str, Any] = {}
        for name, description, labels, value in samples():
            if name not in families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                families[name] = kind(f"ndnweave_{name}", description, labels=list(labels))
            families[name].add_metric(list(labels.values()), value)
        return "text/plain", generate_latest(cast(Any, SimpleNamespace(collect=families.values)))

    return {"/health": health, "/metrics": metrics}


@asynccontextmanager
async def serving(address: str, pages: Mapping[str, Page]) -> AsyncIterator[str]:
    async def answer(request: web.BaseRequest) -> web.Response:
        if request.path not in pages:
            raise web.HTTPNotFound
        media_type, body = await pages[request.path]()
        return web.Response(body=body, content_type=media_type, charset="utf-8", headers=_HEADERS)

    async with handling(address, answer) as url:
        log.info("serving %s%s", url, next(iter(pages)))
        yield url


@asynccontextmanager
async def handling(
    address: str, handler: Handler, *, takes_options: bool = False
) -> AsyncIterator[str]:
    """Answer GET and HEAD at `[HOST:]PORT`, on loopback unless a host is given. Yields the URL."""
    try:
        parts = urlsplit(f"//{address}" if ":" in address else f"//127.0.0.1:{address}")
        host, port = parts.hostname or "127.0.0.1", int(str(parts.port))
    except ValueError:
        raise BadInput(f"{address!r} is not an address: use PORT or HOST:PORT") from None

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in methods:
            raise web.HTTPMethodNotAllowed(request.method, methods)
        if (named := request.host) not in accepted:
            try:
                asked = request.url.host or ""
            except ValueError:
                raise web.HTTPBadRequest(text="the Host header is malformed\n") from None
            # Another site can point its own name at loopback, and read us through the browser.
            if is_loopback(host) and not is_loopback(asked):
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
            await web.TCPSite(runner, host, port, backlog=_BACKLOG).start()
        except OSError as error:
            raise Failure(f"cannot listen on {address}: {cause_of(error)}") from None
        yield f"http://{authority(host, runner.addresses[0][1])}"
    finally:
        await runner.cleanup()
