"""Answers GET and HEAD: a path is a content's name, or with a final slash a folder's."""

import asyncio
import logging
import mimetypes
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from aiohttp import web
from cachetools import FIFOCache

from ndnweave.client.connection import Connection, Reader
from ndnweave.client.folders.listing import IsFolder, Unlisted, explain, open_folder
from ndnweave.client.gateway import pages
from ndnweave.client.gateway.access_log import AccessLog, Visit
from ndnweave.client.gateway.body import Body
from ndnweave.client.gateway.spans import Span
from ndnweave.daemon.web import Sample
from ndnweave.errors import Failure
from ndnweave.retrieval.download import read
from ndnweave.retrieval.queries import Absent, Untrusted
from ndnweave.wire import names

MAX_READERS = 400
"""With a generation under way for each, they stay within one face's share of the router's PIT."""
_SHARED_BYTES, _MOST_BYTES = 24 << 20, 4 << 20
"""What may wait for readers: an even share of the first, and at most the second for each."""
_STALLED_SECONDS = 300.0
"""A reader that takes nothing for so long is dropped. A paused video may come back sooner."""
_MISS, _STALE = "ndnweave; fwd=miss", "ndnweave; hit; ttl=-1; detail=stale"
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
    "Cache-Status": _MISS,
}
_CACHE_STATUS = {
    (True, "all"): "ndnweave; hit",
    (True, "part"): "ndnweave; fwd=partial",
    (False, "all"): f"{_MISS}; detail=revalidated",
    (False, "part"): "ndnweave; fwd=partial",
}
"""As in RFC 9211: by whether no server was asked, and by what the router's own cache has."""
_PREFIXES_KEPT = 1_000
"""More than a network has servers."""
_PACKED = {"gzip": "application/gzip", "bzip2": "application/x-bzip2", "xz": "application/x-xz"}

log = logging.getLogger(__name__)


class Gateway:
    """Answers HTTP requests over one connection to a router."""

    def __init__(self, connection: Connection, access_log: AccessLog | None = None) -> None:
        self._connection, self._access_log = connection, access_log
        self._readers = self._bytes = 0
        self._served = FIFOCache[bytes, None](_PREFIXES_KEPT)
        """The first component of each name that a server has answered for."""
        self._statuses: Counter[int] = Counter()

    def samples(self) -> Iterator[Sample]:
        yield "gateway_readers", "Requests that are being answered.", {}, self._readers
        yield "gateway_bytes_total", "Bytes of contents sent.", {}, self._bytes
        for status, count in self._statuses.items():
            yield "gateway_responses_total", "Responses.", {"status": str(status)}, count

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        self._readers += 1
        visit = Visit(request)
        try:
            try:
                if self._readers > MAX_READERS:
                    raise Failure(f"the limit of {MAX_READERS} readers is reached")
                response = await self._answer(visit)
            except Failure as error:
                response = _refusal(error)
            if isinstance(response, web.Response) and request.method != "HEAD":
                visit.sent = visit.sent or response.content_length or 0
            visit.status = response.status
            return response
        finally:
            self._readers -= 1
            self._statuses[visit.status] += 1
            if self._access_log:
                self._access_log.write(visit)

    async def _answer(self, visit: Visit) -> web.StreamResponse:
        path = visit.request.rel_url.raw_path.encode(errors="surrogateescape")
        parts = path.removesuffix(b"/").split(b"/")[1:]
        parts = list(map(unquote_to_bytes, parts)) if b"%" in path else parts
        name, top = b"".join(map(names.generic, parts)), b"".join(parts[:1])
        if name and not names.is_content(name):
            raise Absent("no content can have this name")
        reader, is_folder = await self._connection.reader(), path.endswith(b"/")
        try:
            if is_folder:
                response = await _index(reader, name)
            else:
                response = await self._file(visit, reader, name, _media_type(parts[-1]))
        except Unlisted:
            if top in self._served:  # a router that has restarted may not remember its server
                raise Failure(f"{names.uri(name)}: its server is not known at present") from None
            raise
        if top not in self._served and (is_folder or "ETag" in response.headers):
            self._served[top] = None
        return response

    async def _file(
        self, visit: Visit, reader: Reader, name: bytes, media_type: str
    ) -> web.StreamResponse:
        try:
            return await self._stream(visit, reader, name, media_type)
        except Absent as error:
            if not isinstance(cause := await explain(reader, name, error), IsFolder):
                raise cause from None
            moved = {"Location": f"{names.uri(name)}/"}
            return web.Response(status=301, headers=_HEADERS | moved)

    async def _stream(
        self, visit: Visit, reader: Reader, name: bytes, media_type: str
    ) -> web.StreamResponse:
        """The headers wait for the first bytes, so that a failure until then has its status."""
        request = visit.request
        body = Body(request.headers, request.method == "HEAD", self._allowance)
        job = reader.start(
            read(*reader.arguments, name, body, patience=0, may_hit=True), body.on_outcome
        )
        try:
            await body.wait()
            headers = _HEADERS | body.headers
            headers["Content-Type"], headers["Cache-Status"] = media_type, _cache_status(body)
            is_all = isinstance(body.outcome, tuple) and len(body.parts) == 1 and "ETag" in headers
            if is_all and isinstance(whole := body.parts[0], memoryview):  # then one write will do
                self._bytes, visit.sent = self._bytes + len(whole), len(whole)
                return web.Response(status=body.status, headers=headers, body=bytes(whole))
            response = web.StreamResponse(status=body.status, headers=headers)
            visit.status = body.status
            try:
                await response.prepare(request)
                while request.method != "HEAD" and body.parts:
                    visit.sent += len(part := body.take())
                    self._bytes += len(part)
                    reader.resume()
                    if isinstance(part, Span):
                        with closing(part):
                            await part.send(request.transport, response, _STALLED_SECONDS)
                    else:
                        async with asyncio.timeout(_STALLED_SECONDS):
                            await response.write(part)
                    await body.wait()
            except (Failure, OSError) as error:
                if not isinstance(error, ConnectionError | TimeoutError):
                    log.warning("a response was cut short: %s", error)
                if request.transport:  # so that the reader cannot take it for whole
                    request.transport.abort()
            return response
        finally:
            reader.end(job)
            body.close()

    def _allowance(self) -> int:
        return min(_MOST_BYTES, _SHARED_BYTES // max(1, self._readers))


async def _index(reader: Reader, name: bytes) -> web.StreamResponse:
    page = pages.index(await open_folder(reader, name, patience=0))
    policy = {"Content-Security-Policy": pages.POLICY}
    policy["Cache-Status"] = _STALE if reader.has_last_known else _MISS
    return web.Response(text=page, content_type="text/html", headers=_HEADERS | policy)


def _refusal(error: Failure) -> web.StreamResponse:
    status = 404 if isinstance(error, Absent) else 502 if isinstance(error, Untrusted) else 503
    again = {"Retry-After": "2"} if status == 503 else {}
    return web.Response(status=status, text=f"{error}\n", headers=_HEADERS | again)


def _cache_status(body: Body) -> str:
    """A response with no bytes is a hit if no server was asked."""
    cached = body.cached or ("all" if body.is_current and not body.parts else "")
    return _STALE if body.is_stale else _CACHE_STATUS.get((body.is_current, cached), _MISS)


def _media_type(file: bytes) -> str:
    """By its last suffix. A compressed file is sent as it is, with no Content-Encoding."""
    stem, _, suffix = file.rpartition(b".")
    return _type_of(suffix if stem.strip(b".") else b"")


@lru_cache(maxsize=_PREFIXES_KEPT)
def _type_of(suffix: bytes) -> str:
    kind, packing = mimetypes.guess_type("/file." + suffix.decode(errors="replace"))
    kind = _PACKED.get(packing) if packing else kind
    return (
        "text/plain; charset=utf-8" if kind == "text/plain" else kind or "application/octet-stream"
    )
