"""Answers GET and HEAD: a path is a content's name, or with a final slash a folder's."""

import asyncio
import logging
import mimetypes
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import unquote_to_bytes

from aiohttp import web
from cachetools import LRUCache

from ndnweave.client.connection import Connection, Reader
from ndnweave.client.folders.listing import IsFolder, Unlisted, explain, open_folder
from ndnweave.client.gateway import pages
from ndnweave.client.gateway.body import Body
from ndnweave.daemon.web import Sample
from ndnweave.errors import Failure
from ndnweave.retrieval.queries import Absent, Untrusted
from ndnweave.wire import names

MAX_READERS = 400
"""With a generation under way for each, they stay within one face's share of the router's PIT."""
_SHARED_BYTES, _MOST_BYTES = 24 << 20, 4 << 20
"""What may wait for readers: an even share of the first, and at most the second for each."""
_STALLED_SECONDS = 300.0
"""A reader that takes nothing for so long is dropped. A paused video may come back sooner."""
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
_CACHE_STATUS = {False: "ndnweave; fwd=miss", True: "ndnweave; hit; ttl=-1; detail=stale"}
"""As in RFC 9211, by whether the version is only the last known. Otherwise a server was asked."""
_PREFIXES_KEPT = 1_000
"""More than a network has servers."""
_PACKED = {"gzip": "application/gzip", "bzip2": "application/x-bzip2", "xz": "application/x-xz"}

log = logging.getLogger(__name__)


class Gateway:
    """Answers HTTP requests over one connection to a router."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._readers = self._bytes = 0
        self._served = LRUCache[bytes, None](_PREFIXES_KEPT)
        """The first component of each name that a server has answered for."""
        self._statuses: Counter[int] = Counter()

    def samples(self) -> Iterator[Sample]:
        yield "gateway_readers", "Requests that are being answered.", {}, self._readers
        yield "gateway_bytes_total", "Bytes of contents sent.", {}, self._bytes
        for status, count in self._statuses.items():
            yield "gateway_responses_total", "Responses.", {"status": str(status)}, count

    async def answer(self, request: web.Request) -> web.StreamResponse:
        self._readers += 1
        try:
            if self._readers > MAX_READERS:
                raise Failure(f"the limit of {MAX_READERS} readers is reached")
            response = await self._answer(request)
        except Failure as error:
            status = (
                404 if isinstance(error, Absent) else 502 if isinstance(error, Untrusted) else 503
            )
            again = {"Retry-After": "2"} if status == 503 else {}
            response = web.Response(status=status, text=f"{error}\n", headers=_HEADERS | again)
        finally:
            self._readers -= 1
        self._statuses[response.status] += 1
        return response

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        path = request.rel_url.raw_path.encode(errors="surrogateescape")
        parts = list(map(unquote_to_bytes, path.removesuffix(b"/").split(b"/")[1:]))
        name = b"".join(map(names.generic, parts))
        if name and not names.is_content(name):
            raise Absent("no content can have this name")
        top = b"".join(parts[:1])
        try:
            response = await self._look_up(request, name, is_folder=path.endswith(b"/"))
        except Unlisted:
            if top in self._served:  # a router that has restarted may not remember its server
                raise Failure(f"{names.uri(name)}: its server is not known at present") from None
            raise
        if "ETag" in response.headers or path.endswith(b"/"):
            self._served[top] = None
        return response

    async def _look_up(
        self, request: web.Request, name: bytes, *, is_folder: bool
    ) -> web.StreamResponse:
        reader = await self._connection.reader()
        if is_folder:
            page = pages.index(await open_folder(reader, name, patience=0))
            policy = {"Content-Security-Policy": pages.POLICY}
            policy["Cache-Status"] = _CACHE_STATUS[reader.has_last_known]
            return web.Response(text=page, content_type="text/html", headers=_HEADERS | policy)
        try:
            return await self._stream(request, reader, name, _media_type(names.split(name)[1]))
        except Absent as error:
            if not isinstance(cause := await explain(reader, name, error), IsFolder):
                raise cause from None
            moved = {"Location": f"{names.uri(name)}/"}
            return web.Response(status=301, headers=_HEADERS | moved)

    async def _stream(
        self, request: web.Request, reader: Reader, name: bytes, media_type: str
    ) -> web.StreamResponse:
        """The headers wait for the first bytes, so that a failure until then has its status."""
        body = Body(request.headers, request.method == "HEAD", self._allowance)
        running = asyncio.ensure_future(reader.fetch(name, body, patience=0))
        running.add_done_callback(lambda _: body.news.set())
        try:
            await body.news.wait()
            if not body.parts:
                await running
            headers = _HEADERS | body.headers | {"Content-Type": media_type}
            headers["Cache-Status"] = _CACHE_STATUS[body.is_stale]
            response = web.StreamResponse(status=body.status, headers=headers)
            try:
                await response.prepare(request)
                while request.method != "HEAD" and (body.parts or not running.done()):
                    if not body.parts:
                        body.news.clear()
                        await body.news.wait()
                        continue
                    self._bytes += len(part := body.take())
                    reader.resume()
                    async with asyncio.timeout(_STALLED_SECONDS):
                        await response.write(part)
                if running.done():
                    await running
            except (Failure, ConnectionError, TimeoutError) as error:
                if isinstance(error, Failure):
                    log.warning("a response was cut short: %s", error)
                if request.transport:  # so that the reader cannot take it for whole
                    request.transport.abort()
            return response
        finally:
            running.cancel()
            with suppress(asyncio.CancelledError, Failure):
                await running

    def _allowance(self) -> int:
        return min(_MOST_BYTES, _SHARED_BYTES // max(1, self._readers))


def _media_type(file: bytes) -> str:
    """A compressed file is sent as it is, so it has its own type and no Content-Encoding."""
    kind, packing = mimetypes.guess_type("/" + file.decode(errors="replace"))
    kind = _PACKED.get(packing) if packing else kind
    return (
        "text/plain; charset=utf-8" if kind == "text/plain" else kind or "application/octet-stream"
    )
