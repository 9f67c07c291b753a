"""Reads objects by the page: joins neighbours into one request, hashes them, and keeps them."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import groupby
from typing import Any

from cachetools import FIFOCache

from ndnweave.coding.layout import Layout
from ndnweave.errors import cause_of
from ndnweave.server.publication import Identity, Publication
from ndnweave.server.remote.buffer import Buffer
from ndnweave.server.remote.state import RemoteState
from ndnweave.server.remote.store import Changed, Key, NotFound, Stat, Store, Unavailable
from ndnweave.wire import manifest
from ndnweave.wire.manifest import PagedManifest

AT_ONCE = 32
"""Requests: enough to fill a long path, and fewer than an origin takes for abuse."""
UNREAD = bytes(32)
"""The tag of an object whose version only its bytes can tell, until they have been read."""
_MOST_JOINED, _MOST_AHEAD = 8, 32
"""Pages in one request; and ahead of a reader who has their digests, and so asks for none."""
_IDLE_SECONDS = 5.0
"""After which a read from an object's start is given up, if nobody wants more of it."""


class Outdated(Changed):
    """An object's bytes have changed, and its validator has not."""


class RemoteObject(Publication):
    """One version of an object."""

    __slots__ = ("_reads", "checked", "epoch", "key", "max_age", "owner", "stat")
    manifest: PagedManifest
    max_age: float

    def __init__(
        self, reads: "Reads", key: Key, stat: Stat, described: PagedManifest, epoch: int = 0
    ) -> None:
        """`stat` has a time. A fraction from the version is added, by which a mirror tells two
        versions of one second apart."""
        micros = max(0, stat.modified or 0) * 10**6 + described.version % 10**6
        identity = Identity(0, described.layout.size, micros * 1000, 0, 0)
        super().__init__(b"/".join(key), identity, described)
        self._reads, self.key, self.stat, self.epoch = reads, key, stat, epoch
        self.max_age, self.checked = reads.max_age, float("-inf")
        self.owner: object = described.tag
        """Of its pages in the buffer."""

    @property
    def listed_digest(self) -> bytes:
        return self.manifest.tag if self.stat.validator else UNREAD

    def page(self, number: int) -> bytes | None:
        return self._reads.state.page(self.manifest.tag, number)

    def read(self, generation: int) -> bytes:
        number, at = divmod(generation, self.manifest.page_generations)
        place = at * self.layout.stride, self.layout.generation_bytes(generation)
        return self._reads.buffer.read((self.owner, number), *place)


class _Stream:
    """An object that is coming from its start, since the origin knows no ranges. It keeps only so
    far ahead of its readers, so that the buffer still has what they want next."""

    def __init__(self, lead: int) -> None:
        self._lead, self._end, self._moved = lead, 0, asyncio.Event()

    def on_wanted(self, number: int) -> None:
        self._end = max(self._end, number + self._lead)
        self._moved.set()

    async def goes_on_to(self, number: int) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(_IDLE_SECONDS):
                while number >= self._end:
                    self._moved.clear()
                    await self._moved.wait()
        return number < self._end


class Reads:
    """Each page that is wanted has one future, which says whether the origin has answered."""

    def __init__(self, store: Store, state: RemoteState, buffer: Buffer, max_age: float) -> None:
        self._store, self.state, self.buffer, self.max_age = store, state, buffer, max_age
        self._wanted = defaultdict[RemoteObject, dict[int, asyncio.Future[bool]]](dict)
        self._unsent = defaultdict[RemoteObject, set[int]](set)
        self._streams: dict[RemoteObject, _Stream] = {}
        self._streaks = FIFOCache[tuple[object, int], int](10_000)
        self._room = asyncio.Semaphore(AT_ONCE)
        self.bytes = 0
        self.spawn: Callable[[Coroutine[Any, Any, None]], object]
        self.on_trouble: Callable[[RemoteObject, Exception], Awaitable[bool]]
        """Says whether there is news of the object, so that its readers are to ask again."""

    def has(self, found: RemoteObject, number: int) -> bool:
        return (found.owner, number) in self.buffer

    def want(self, found: RemoteObject, number: int) -> asyncio.Future[bool]:
        if stream := self._streams.get(found):
            stream.on_wanted(number)
        if number not in (wanted := self._wanted[found]):
            wanted[number] = asyncio.get_running_loop().create_future()
            self._queue(found, {number})
        return wanted[number]

    def on_use(self, found: RemoteObject, number: int) -> None:
        """Reads ahead of whoever has used several pages in a row."""
        if (key := (found.owner, number)) in self._streaks:
            return
        if stream := self._streams.get(found):
            stream.on_wanted(number)
        streak = self._streaks[key] = self._streaks.get((found.owner, number - 1), -1) + 1
        end = min(number + 1 + min(_MOST_AHEAD, 2 * streak), manifest.page_count(found.layout))
        for ahead in range(number + 1, end) if streak % 4 == 2 else ():
            if not self.has(found, ahead) and found.page(ahead):
                self.want(found, ahead)

    async def read_whole(
        self, key: Key, stat: Stat, chunks_for: Callable[[int], int]
    ) -> tuple[Layout, list[bytes], object]:
        """For an object with no size or validator. Returns its layout, its pages, and their owner.
        One that is longer than a page has the same number of chunks whatever its size."""
        owner, pages, size = object(), list[bytes](), 0
        layout = Layout(0, chunks_for(stat.size or 1 << 30))
        async with self._room, self._store.read(key, stat, None) as body:
            async for plain in self._cut(body.chunks, _page_bytes(layout)):
                if not pages and len(plain) < _page_bytes(layout):
                    layout = Layout(0, chunks_for(len(plain)))
                pages.append(await self._keep(plain, layout, (owner, len(pages))))
                size += len(plain)
                if size // layout.stride * 32 >= manifest.MAX_BYTES:
                    raise Unavailable("it is too large for an object with no size or validator")
        return Layout(size, layout.chunks if size else chunks_for(0)), pages, owner

    def _queue(self, found: RemoteObject, numbers: set[int]) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._send)
        self._unsent[found] |= numbers

    def _send(self) -> None:
        unsent, self._unsent = self._unsent, defaultdict(set)
        for found, numbers in unsent.items():
            for run in _runs(numbers) if found not in self._streams else ():
                self.spawn(self._read(found, run))

    async def _read(self, found: RemoteObject, run: range) -> None:
        """What breaks off is taken up again, for as long as each try gets a page."""
        while left := [number for number in run if number in self._wanted.get(found, ())]:
            try:
                async with self._room:
                    return await self._request(found, range(left[0], left[-1] + 1))
            except (Changed, NotFound, Unavailable) as error:
                may_pass = isinstance(error, Unavailable) and error.may_pass
                if not (may_pass and left[0] not in self._wanted.get(found, ())):
                    is_news = await self.on_trouble(found, error)
                    for number in left:
                        self._settle(found, number, is_news)
        return None

    async def _request(self, found: RemoteObject, run: range) -> None:
        size, each = found.layout.size, _page_bytes(found.layout)
        span = range(run.start * each, min(size, run.stop * each))
        is_partial = len(span) < size and found.stat.size is not None
        async with self._store.read(found.key, found.stat, span if is_partial else None) as body:
            if not body.is_whole or len(span) == size:
                await self._take(found, body.chunks, run)
            elif found not in self._streams:
                stream = self._streams[found] = _Stream(self.buffer.slots // 4)
                stream.on_wanted(max(self._wanted.get(found, ()), default=0))
                try:
                    every = range(manifest.page_count(found.layout))
                    await self._take(found, body.chunks, every, stream)
                finally:
                    del self._streams[found]
                    self._queue(found, set(self._wanted.get(found, ())).difference(run))

    async def _take(
        self,
        found: RemoteObject,
        chunks: AsyncIterator[bytes],
        run: range,
        stream: _Stream | None = None,
    ) -> None:
        layout, each, number = found.layout, _page_bytes(found.layout), run.start
        async for plain in self._cut(chunks, each):
            if len(plain) != min(each, layout.size - number * each):
                raise Changed
            known = found.page(number)
            digests = await self._keep(plain, layout, (found.owner, number), known)
            if not known:
                self.state.put_page(found.manifest.tag, number, digests)
            self._settle(found, number, True)
            if (number := number + 1) < run.stop and stream and not await stream.goes_on_to(number):
                return
        if number < run.stop:
            raise Unavailable("its answer ends too soon", may_pass=True)

    async def _cut(self, chunks: AsyncIterator[bytes], size: int) -> AsyncIterator[bytes]:
        parts, held = list[bytes | memoryview](), 0
        async for chunk in chunks:
            self.bytes += len(view := memoryview(chunk))
            while held + len(view) >= size:
                yield b"".join((*parts, view[: size - held]))
                parts, view, held = [], view[size - held :], 0
            parts.append(view)
            held += len(view)
        if held:
            yield b"".join(parts)

    async def _keep(
        self, plain: bytes, layout: Layout, page: tuple[object, int], known: bytes | None = None
    ) -> bytes:
        """Returns its digests."""

        def work() -> bytes:
            self.buffer.write(slot, plain)
            view, starts = memoryview(plain), range(0, len(plain), layout.stride)
            return b"".join(sha256(view[at : at + layout.stride]).digest() for at in starts)

        slot, kept = self.buffer.reserve(), None
        try:
            digests = await asyncio.to_thread(work) if len(plain) > layout.stride else work()
            if known not in (None, digests):
                raise Outdated
            kept = page
        except OSError as error:
            cause = f"the server cannot write in its --state-dir: {cause_of(error)}"
            raise Unavailable(cause, is_general=True) from None
        finally:
            self.buffer.commit(slot, kept)
        return digests

    def _settle(self, found: RemoteObject, number: int, outcome: bool) -> None:
        if future := self._wanted.get(found, {}).pop(number, None):
            future.set_result(outcome)
            if not self._wanted[found]:
                del self._wanted[found]


def _page_bytes(layout: Layout) -> int:
    return manifest.page_generations(layout) * layout.stride


def _runs(numbers: set[int]) -> Iterator[range]:
    for _, group in groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in group]
        for first in run[::_MOST_JOINED]:
            yield range(first, min(first + _MOST_JOINED, run[-1] + 1))
