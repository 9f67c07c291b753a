"""Answers GET and HEAD: a path is a content's name, or with a final slash a folder's."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote

from aiohttp import web

from ndnweave.client.connection import Connection, Reader
from ndnweave.client.folders.known import Served
from ndnweave.client.folders.listing import (
    IsFolder,
    Unlistable,
    Unlisted,
    explain,
    name_of,
    open_folder,
)
from ndnweave.client.gateway import pages, paths
from ndnweave.client.gateway.access_log import AccessLog, Visit
from ndnweave.client.gateway.body import Body
from ndnweave.client.gateway.connections import Connections
from ndnweave.client.gateway.cors import PREFLIGHT, Cors
from ndnweave.client.gateway.spans import Span
from ndnweave.daemon.web import Sample, challenge, token_in
from ndnweave.errors import Failure
from ndnweave.retrieval.download import read
from ndnweave.retrieval.fetcher import Forbidden
from ndnweave.retrieval.queries import Absent, Untrusted
from ndnweave.trust import bearer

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

log = logging.getLogger(__name__)

Headers = dict[str, str]


@dataclass(frozen=True)
class GatewayOptions:
    """The flags that change what the gateway answers."""

    index_file: bytes | None = None
    lists_links: bool = False
    cors: Cors | None = None


class Gateway:
    """Answers HTTP requests from what its router gives each reader."""

    def __init__(
        self, connection: Connection, options: GatewayOptions, access_log: AccessLog | None
    ) -> None:
        self._connections, self._options = Connections(connection), options
        self._access_log = access_log
        self._readers = self._bytes = 0
        self._served = Served(), Served()
        """To readers with a token, and to those with none."""
        self._statuses: Counter[int] = Counter()

    def samples(self) -> Iterator[Sample]:
        yield "gateway_readers", "Requests that are being answered.", {}, self._readers
        yield "gateway_bytes_total", "Bytes of contents sent.", {}, self._bytes
        for status, count in self._statuses.items():
            yield "gateway_responses_total", "Responses.", {"status": str(status)}, count

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        self._readers += 1
        visit, cors = Visit(request), self._options.cors
        headers = _HEADERS | cors.headers(request.headers) if cors else _HEADERS
        try:
            try:
                if self._readers > MAX_READERS:
                    raise Failure(f"the limit of {MAX_READERS} readers is reached")
                if "Authorization" in request.headers:
                    response = await self._answer_bearer(visit, headers)
                else:
                    response = await self._answer(visit, self._connections.public, headers)
            except Failure as error:
                response = _refusal(error, headers)
            if isinstance(response, web.Response) and request.method != "HEAD":
                visit.sent = visit.sent or response.content_length or 0
            visit.status = response.status
            return response
        finally:
            self._readers -= 1
            self._statuses[visit.status] += 1
            if self._access_log:
                self._access_log.write(visit)

    async def _answer_bearer(self, visit: Visit, headers: Headers) -> web.StreamResponse:
        """What is public is served whatever the token."""
        if (token := token_in(visit.request.headers)) is None:
            return await self._answer(visit, self._connections.public, headers)
        token = token if bearer.is_token(token) else "malformed"
        headers = headers | {"Cache-Control": "private, no-cache"}
        try:
            return await self._answer(visit, self._connections.take(token), headers)
        finally:
            self._connections.give_back(token)

    async def _answer(
        self, visit: Visit, connection: Connection, headers: Headers
    ) -> web.StreamResponse:
        if (request := visit.request).method == "OPTIONS":
            return web.Response(status=204, headers=headers | PREFLIGHT)
        target = request.raw_path if request.raw_path[0] == "/" else request.rel_url.raw_path
        parts, is_folder = paths.parts_of(target)
        name, top = name_of(parts), b"".join(parts[:1])
        reader = await connection.reader()
        served = self._served[connection is self._connections.public]
        try:
            if is_folder:
                response = await self._folder(visit, reader, parts, headers)
            else:
                response = await self._file(visit, reader, name, parts[-1], headers)
        except IsFolder:
            query = request.rel_url.raw_query_string
            tail = f"?{quote(query, '%&=+', errors='replace')}" if query else ""
            moved = paths.folder_path(parts) + tail
            return web.Response(status=301, headers=headers | {"Location": moved})
        except Unlisted as error:
            raise served.doubt(top, name, error) from None
        if is_folder or "ETag" in response.headers:
            served.add(top)
        return response

    async def _folder(
        self, visit: Visit, reader: Reader, parts: list[bytes], headers: Headers
    ) -> web.StreamResponse:
        headers = headers | {"Vary": ", ".join(filter(None, ("Accept", headers.get("Vary"))))}
        as_json = pages.prefers_json(visit.request.headers.get("Accept", ""))
        if (file := self._options.index_file) and not as_json:
            with suppress(Absent):
                return await self._file(visit, reader, name_of([*parts, file]), file, headers)
        folder = await open_folder(reader, name_of(parts), patience=0)
        headers["Content-Security-Policy"] = pages.POLICY
        headers["Cache-Status"] = _STALE if reader.has_last_known else _MISS
        if as_json:
            return web.json_response(pages.as_json(folder), headers=headers)
        page = pages.index(folder, parts, lists_links=self._options.lists_links)
        return web.Response(text=page, content_type="text/html", headers=headers)

    async def _file(
        self, visit: Visit, reader: Reader, name: bytes, file: bytes, headers: Headers
    ) -> web.StreamResponse:
        stream = partial(self._stream, visit, reader, paths.media_type(file), headers)
        try:
            return await stream(name)
        except Absent as error:
            return await explain(reader, name, error, stream)

    async def _stream(
        self, visit: Visit, reader: Reader, media_type: str, headers: Headers, name: bytes
    ) -> web.StreamResponse:
        """The headers wait for the first bytes, so that a failure until then has its status."""
        request = visit.request
        body = Body(request.headers, request.method == "HEAD", media_type, self._allowance)
        body.takes_places = not request.secure  # TLS is done in this process
        job = reader.start(
            read(*reader.arguments, name, body, patience=0, may_hit=True), body.on_outcome
        )
        try:
            await body.wait()
            headers = headers | body.headers
            headers["Content-Type"], headers["Cache-Status"] = body.media_type, _cache_status(body)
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


def _refusal(error: Failure, headers: Headers) -> web.StreamResponse:
    if isinstance(error, Forbidden):
        status, schemes = challenge(error.args[1])
        return web.Response(status=status, text=f"{error}\n", headers=[*headers.items(), *schemes])
    status = 404 if isinstance(error, Absent) else 502 if isinstance(error, Untrusted) else 503
    status = 403 if isinstance(error, Unlistable) else status  # as nginx has it
    again = {"Retry-After": "2"} if status == 503 else {}
    return web.Response(status=status, text=f"{error}\n", headers=headers | again)


def _cache_status(body: Body) -> str:
    """A response with no bytes is a hit if no server was asked."""
    cached = body.cached or ("all" if body.is_current and not body.parts else "")
    return _STALE if body.is_stale else _CACHE_STATUS.get((body.is_current, cached), _MISS)
