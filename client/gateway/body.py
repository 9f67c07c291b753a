"""The bytes of one response, on their way from a download to a reader."""

import asyncio
import re
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing

from ndnweave.client.gateway.spans import Span
from ndnweave.errors import Failure
from ndnweave.retrieval.sink import Sink
from ndnweave.wire.local import Place
from ndnweave.wire.manifest import Manifest

_RANGE = re.compile(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})\s*", re.IGNORECASE)
_SPANS_AHEAD = 1
"""Beside the one that is being sent. Each holds a descriptor, and no memory."""
_LEAST_SPAN = 64_000
"""A smaller part is copied, and goes in one write with the headers."""


class Body(Sink):
    """The sink of one response. From the manifest it works out the status, and the generations."""

    takes_places = True

    def __init__(
        self, asked: Mapping[str, str], is_head: bool, allowance: Callable[[], int]
    ) -> None:
        """`allowance` gives the bytes that may wait for the reader, or be under way."""
        self._asked, self._is_head, self._allowance = asked, is_head, allowance
        self._held = self._spans = self._skip = self._stride = 0
        self._left: int | None = None
        self.status = 200
        self.headers: dict[str, str] = {}
        self.parts: deque[memoryview | Span] = deque()
        self.outcome: tuple[bytes, int] | Failure | None = None
        self._waiter: asyncio.Future[None] | None = None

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

    def start(self, manifest: Manifest | None) -> range:
        if self.written:
            raise Failure("it was replaced by a new version during the fetch")
        if manifest is None:  # plain segments: their size shows only at the end
            if self._is_head:
                self.write(b"")
            return range(0)
        size, tag = manifest.layout.size, f'"{manifest.version:x}"'
        self.headers = {"ETag": tag, "Accept-Ranges": "bytes"}
        self.status, span = self._choose(size, tag)
        if self.status == 206:
            self.headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
        elif self.status == 416:
            self.headers["Content-Range"] = f"bytes */{size}"
        if self.status != 304:
            self.headers["Content-Length"] = str(len(span))
        self._stride = manifest.layout.stride
        first, self._skip = divmod(span.start, self._stride)
        self._left = len(span)
        return (
            range(0) if self._is_head or not span else range(first, -(-span.stop // self._stride))
        )

    def write(self, plain: bytes | memoryview) -> None:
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

    def _choose(self, size: int, tag: str) -> tuple[int, range]:
        """As in RFC 9110. Several ranges at once get the whole."""
        asked = self._asked
        if not ("Range" in asked or "If-Match" in asked or "If-None-Match" in asked):
            return 200, range(size)
        if "If-Match" in asked and not {tag, "*"} & _tags(asked["If-Match"]):
            return 412, range(0)
        if {tag, f"W/{tag}", "*"} & _tags(asked.get("If-None-Match", "")):
            return 304, range(0)
        wanted = _RANGE.fullmatch(asked.get("Range", ""))
        if not wanted or not any(wanted.groups()) or asked.get("If-Range", tag) != tag:
            return 200, range(size)
        first, last = wanted.groups()
        if first and last and int(last) < int(first):
            return 200, range(size)
        whole = range(size)
        start = int(first) if first else max(0, size - int(last))
        span = whole[start : int(last) + 1 if first and last else None]
        return (206, span) if span else (416, range(0))


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}
