"""The bytes of one response, on their way from a download to a reader."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from time import time

from ndnweave.client.gateway.conditions import Validators, choose, http_date
from ndnweave.client.gateway.multipart import Multipart, content_range
from ndnweave.client.gateway.spans import Span
from ndnweave.errors import Failure
from ndnweave.retrieval.sink import Sink
from ndnweave.wire.local import Place
from ndnweave.wire.manifest import Manifest

_SPANS_AHEAD = 1
"""Beside the one that is being sent. Each holds a descriptor, and no memory."""
_LEAST_SPAN = 64_000
"""A smaller part is copied, and goes in one write with the headers."""


class Body(Sink):
    """The sink of one response. From the manifest it works out the status, and the generations."""

    takes_places = True
    _multipart: Multipart | None = None

    def __init__(
        self, asked: Mapping[str, str], is_head: bool, media_type: str, allowance: Callable[[], int]
    ) -> None:
        """`allowance` gives the bytes that may wait for the reader, or be under way."""
        self._asked, self._is_head, self._allowance = asked, is_head, allowance
        self._held = self._spans = self._skip = self._stride = 0
        self._left: int | None = None
        self.status, self._media_type = 200, media_type
        self.headers: dict[str, str] = {}
        self.parts: deque[memoryview | Span] = deque()
        self.outcome: tuple[bytes, int] | Failure | None = None
        self._waiter: asyncio.Future[None] | None = None

    @property
    def media_type(self) -> str:
        return self._multipart.media_type if self._multipart else self._media_type

    @property
    def room(self) -> int:
        if self._spans >= _SPANS_AHEAD:
            return 0
        return max(self._allowance(), self._stride) - self._held

    async def wait(self) -> None:
        """Until there is a part, or the download has ended. Raises its failure after the parts."""
        if not (self.parts or self.outcome):
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        if not self.parts and isinstance(self.outcome, Failure):
            raise self.outcome

    def on_outcome(self, outcome: tuple[bytes, int] | Failure) -> None:
        self.outcome = outcome
        self._wake()

    def take(self) -> memoryview | Span:
        self._count(part := self.parts.popleft(), -1)
        return part

    def close(self) -> None:
        for part in self.parts:
            part.close() if isinstance(part, Span) else None

    def start(self, manifest: Manifest | None) -> Sequence[int]:
        if self.written:
            raise Failure("it was replaced by a new version during the fetch")
        if manifest is None:  # plain segments: their size shows only at the end
            if self._is_head:
                self.write(b"")
            return range(0)
        layout, modified, tag = manifest.layout, self.modified, f'"{manifest.version:x}"'
        self.headers = headers = {"ETag": tag, "Accept-Ranges": "bytes"}
        if modified is not None:
            headers["Last-Modified"] = http_date(modified := min(modified // 10**6, int(time())))
        current = Validators(tag, modified)
        self.status, ranges = choose(self._asked, layout.size, current, is_head=self._is_head)
        self._stride, span = layout.stride, ranges[0] if ranges else range(0)
        self._multipart = None
        if len(ranges) > 1:
            self._multipart = Multipart(ranges, layout, self._media_type)
            headers["Content-Length"] = str(self._multipart.length)
            first = self._multipart.next_generations(1)[0]  # alone, to see if the cache has it
            self.is_scattered, self.takes_places = True, False
            return range(first, first + 1)
        if self.status == 206:
            headers["Content-Range"] = content_range(span, layout.size)
        elif self.status == 416:
            headers["Content-Range"] = f"bytes */{layout.size}"
        if self.status != 304:
            headers["Content-Length"] = str(len(span))
        self._skip, self._left = span.start % self._stride, len(span)
        return range(0) if self._is_head else layout.generations_of(span)

    def more(self) -> Sequence[int]:
        return self._multipart.next_generations() if self._multipart else ()

    def write(self, plain: bytes | memoryview) -> None:
        if self._multipart:
            self._add(memoryview(self._multipart.cut(plain)))
        else:
            self._add(memoryview(plain)[self._skip :][: self._left])

    def write_from(self, place: Place) -> bool:
        size = min(place.size - self._skip, self._left or 0)
        try:
            span = Span(place._replace(start=place.start + self._skip, size=size))
            if size < _LEAST_SPAN:
                with closing(span):
                    self._add(memoryview(span.read()))
            else:
                self._add(span)
        except (OSError, ValueError):
            return False
        return True

    def _add(self, part: memoryview | Span) -> None:
        self._skip, self._left = 0, self._left and self._left - len(part)
        self._count(part, 1)
        self.written += len(part)
        self.parts.append(part)
        self._wake()

    def _count(self, part: memoryview | Span, sign: int) -> None:
        if isinstance(part, Span):
            self._spans += sign
        else:
            self._held += sign * len(part)

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
