"""A remote origin: what each Interest needs of it, and what is followed though nobody asks."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine, Mapping
from functools import partial
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any, NoReturn

from cachetools import LRUCache

from ndnweave.backoff import Backoff
from ndnweave.server.options import Options
from ndnweave.server.origin import Origin, Work
from ndnweave.server.remote.buffer import Buffer
from ndnweave.server.remote.client import RETRY
from ndnweave.server.remote.known import Known
from ndnweave.server.remote.lookups import Lookups, for_each
from ndnweave.server.remote.reads import UNREAD, Outdated, Reads, RemoteObject
from ndnweave.server.remote.state import RemoteState
from ndnweave.server.remote.store import Store, Unavailable
from ndnweave.server.tree import News
from ndnweave.wire import manifest, names
from ndnweave.wire.listing import Kind
from ndnweave.wire.packets import Interest

_ABSENT_SECONDS = 2.0
"""For which a 404 is believed at most. A reader asks twice for each name that is absent."""
_SAVE_SECONDS, _PROBE_SECONDS = 1.0, 2.0
"""A crash costs only reading the latest pages again; and between two looks during an outage."""
_RECHECKED = 1_000
"""Missing objects in one round."""
_STAT, _LIST, _READ = range(3)

log = logging.getLogger(__name__)


class RemoteOrigin(Origin):
    """Half of `revalidate` is the server's to believe an answer, and half is a router's."""

    is_on_demand = True

    def __init__(
        self,
        store: Store,
        prefix: bytes,
        options: Options,
        state_dir: Path,
        revalidate: float,
        buffer_bytes: int,
    ) -> None:
        self._store, self._prefix, self._options = store, prefix, options
        self._max_age, self._state = revalidate / 2, RemoteState(state_dir, store.identity)
        self._reads = Reads(store, self._state, Buffer(state_dir, buffer_bytes), self._max_age)
        self._known = Known(store.identity, prefix, options, self._reads)
        self._lookups = Lookups(store, self._known, self._reads, options)
        self._reads.on_trouble, self._lookups.on_batch = self._on_trouble, self._tell
        self._under_way: dict[tuple[int, bytes], asyncio.Future[bool]] = {}
        self._retries = LRUCache[tuple[int, bytes], Backoff](10_000)
        self._followed: set[bytes] = set()
        self._is_due = asyncio.Event()
        self._outage: str | None = None
        self._deliver: Callable[[News], None] | None = None

    @property
    def bytes_read(self) -> int:
        return self._reads.bytes

    def first_news(self) -> News:
        return self._known.take_news(None)

    async def watch(self, deliver: Callable[[News], None]) -> None:
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._deliver, self._reads.spawn = deliver, self._spawn
                self._tasks.create_task(self._keep_following())
                self._tasks.create_task(self._keep_probing())
                while True:
                    await asyncio.sleep(_SAVE_SECONDS)
                    self._known.expire()
                    self._state.save()
        finally:
            self._deliver = None
            self._state.close()
            await self._store.close()

    def prepare(self, interest: Interest, since: float) -> Work | None:
        if self._known.has_news:  # of a listing that is under way
            self._tell()
        if len(interest.name) > names.MAX_NAME:
            return None
        request = names.request_of(interest.prefix if interest.segment >= 0 else interest.name)
        name, is_listing, _ = request.content.rpartition(names.LISTING)
        if is_listing:
            return None if request.versioned else self._for_listing(name, since - self._max_age)
        found = self._known.objects.get(name := request.content)
        if not (found and request.versioned and request.version == found.manifest.version):
            age = min(self._max_age, _ABSENT_SECONDS) if request.versioned else self._max_age
            if work := self._for_name(name, since - age):
                return work
            if not (found := self._known.objects.get(name)) or request.versioned:
                return None
        if name in self._known.missing:
            return None
        if found.manifest.tag == UNREAD:
            return self._for_name(name, inf)
        return self._for_bytes(found, interest, request)

    def is_unlistable(self, name: bytes) -> bool:
        return name not in self._known.objects and not self._lookups.listed.get(name, (0, True))[1]

    def follow(self, prefixes: Collection[bytes]) -> None:
        own = self._prefix
        wanted = {max(p, own, key=len) for p in prefixes if names.overlaps(p, (own,))}
        if wanted - self._followed:
            self._is_due.set()
        self._followed = wanted

    def plan(self, chunks: Mapping[bytes, int]) -> None:
        before, self._known.planned = self._known.planned, chunks
        for name in {name for name, _ in before.items() ^ chunks.items()}:
            self.doubt(name)
            self._is_due.set()

    def purge(self, prefix: bytes) -> None:
        self._known.purge(prefix)
        self._outage = self._outage if self._known.objects else None
        self._tell()

    def doubt(self, name: bytes) -> None:
        if found := self._known.objects.get(name):
            found.checked = -inf

    # What an Interest needs.

    def _for_name(self, name: bytes, oldest: float, *, may_read: bool = True) -> Work | None:
        """Unless it has been looked up since `oldest`."""
        found, key = self._known.objects.get(name), self._known.key_of(name)
        is_ours = name.startswith(self._prefix) and names.is_content(name)
        if not (is_ours and self._options.admits(key) and (key or self._store.may_be_object)):
            return None
        absent = self._lookups.absent.get(name, -inf)
        if absent >= oldest and time.monotonic() - absent < _ABSENT_SECONDS:
            return None
        if found and name not in self._known.missing and (found.checked >= oldest or not may_read):
            return None
        done = self._start(_STAT, name, partial(self._lookups.check, name, may_read=may_read))
        is_whole = not found or not found.stat.validator or found.manifest.tag == UNREAD
        return Work(done, lambda: self._reads.bytes * is_whole, bool(found))

    def _for_listing(self, name: bytes, oldest: float) -> Work | None:
        known = self._known
        is_ours = name.startswith(self._prefix) and (not name or names.is_content(name))
        if not (is_ours and self._options.admits(known.key_of(name), True)):
            return None
        is_folder = name in known.tree.children or (
            name != self._prefix and known.tree.items.get(name) is Kind.FOLDER
        )
        if not is_folder and (work := self._for_name(name, oldest, may_read=False)):
            return work
        if name in known.objects and not (is_folder or self._store.lists_all):
            return None
        if self._lookups.listed.get(name, (-inf,))[0] >= oldest:
            return None
        done = self._start(_LIST, name, partial(self._lookups.list_folder, name))
        return Work(done, lambda: self._lookups.answers, name in self._lookups.listed)

    def _for_bytes(
        self, found: RemoteObject, interest: Interest, request: names.Request
    ) -> Work | None:
        index, layout, each = interest.segment, found.layout, found.manifest.page_generations
        if request.kind == names.MANIFEST:
            number = index - 1
        elif index >= 0:
            number = (index if request.kind else index // layout.chunks) // each
        else:  # a stock consumer's discovery is answered with the first segment
            number = 0 if not request.kind and (request.versioned or interest.must_be_fresh) else -1
        if not 0 <= number < manifest.page_count(layout):
            return None
        if request.kind != names.MANIFEST:
            self._reads.on_use(found, number)
        if found.page(number) if request.kind == names.MANIFEST else self._reads.has(found, number):
            return None
        done = self._refused(_READ, request.content) or self._reads.want(found, number)
        return Work(done, lambda: self._reads.bytes)

    # Asking the origin.

    def _start(
        self, kind: int, name: bytes, ask: Callable[[], Awaitable[None]]
    ) -> asyncio.Future[bool]:
        """All who want the same share one request."""

        async def work() -> bool:
            try:
                await ask()
                self._retries.pop((kind, name), None)
                self._outage = None
                return True
            except Unavailable as error:
                return await self._on_failure(kind, name, error)
            finally:
                del self._under_way[kind, name]
                self._tell()

        if (kind, name) not in self._under_way:
            if refused := self._refused(kind, name):
                return refused
            self._under_way[kind, name] = self._tasks.create_task(work())
        return self._under_way[kind, name]

    def _refused(self, kind: int, name: bytes) -> asyncio.Future[bool] | None:
        """While what has failed waits for its next try."""
        retry = self._retries.get((kind, name))
        if self._deliver and not (retry and time.monotonic() < retry.due):
            return None
        (refused := asyncio.get_running_loop().create_future()).set_result(False)
        return refused

    async def _on_failure(self, kind: int, name: bytes, error: Unavailable) -> bool:
        """It is an outage, unless the origin still answers for another object."""
        if (retry := self._retries.get((kind, name))) is None:
            retry = self._retries[kind, name] = Backoff(*RETRY)
            if not (error.is_general or self._outage):
                log.warning("the origin does not give %s: %s", names.uri(name), error)
        try:
            if error.is_general or self._outage or not self._known.objects:
                raise error
            await self._lookups.probe()
        except Unavailable:
            self._outage = f"{self._store.identity}: {error}"
        if time.monotonic() >= retry.due:
            retry.on_try(time.monotonic())
        return False

    async def _on_trouble(self, found: RemoteObject, error: Exception) -> bool:
        name = self._prefix + b"".join(map(names.generic, found.key))
        if not isinstance(error, Unavailable) and self._known.objects.get(name) is found:
            check = partial(self._lookups.check, name, is_outdated=isinstance(error, Outdated))
            await asyncio.shield(self._start(_STAT, name, check))
        if self._known.objects.get(name) is not found or name in self._known.missing:
            return True
        cause = error if isinstance(error, Unavailable) else Unavailable("its validators disagree")
        found.checked = -inf
        await self._on_failure(_READ, name, cause)
        self._tell()
        return False

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            self._tasks.create_task(work)
        except RuntimeError:  # the server is stopping
            work.close()

    def _tell(self) -> None:
        if self._deliver:
            self._deliver(self._known.take_news(self._outage))

    # Unasked.

    async def _keep_following(self) -> NoReturn:
        """For at most half of the time."""
        while True:
            began = time.monotonic()
            self._is_due.clear()
            await for_each(partial(self._walk, began - self._max_age / 2), list(self._followed))
            pause = max(self._max_age, _PROBE_SECONDS / 2, time.monotonic() - began)
            try:
                await asyncio.wait_for(self._is_due.wait(), pause)
            except TimeoutError:
                continue

    async def _walk(self, oldest: float, top: bytes) -> None:
        async def finish(prepare: Callable[[], Work | None]) -> None:
            while work := prepare():
                if not await asyncio.shield(work.done):
                    return

        async def visit(name: bytes) -> None:
            if name == top or name not in known.objects:
                await finish(partial(self._for_listing, name, oldest))
            if name in known.objects:
                await finish(partial(self._for_name, name, oldest))
            below.extend(name + names.generic(part) for part in known.tree.children.get(name, ()))

        known, below = self._known, [top]
        while below:
            level, below = below, []
            await for_each(visit, level)

    async def _keep_probing(self) -> NoReturn:
        """So that an outage ends, and missing objects come back, with no reader."""

        async def recheck(name: bytes) -> None:
            if work := self._for_name(name, time.monotonic() - self._max_age, may_read=False):
                await asyncio.shield(work.done)
            if name in missing:
                missing[name] = missing.pop(name)

        async def probe() -> None:
            if self._known.objects and not await self._lookups.has_any():
                raise Unavailable("it has nothing", is_general=True)
            if not self._known.objects:
                await self._lookups.lists_root()

        missing, next_round = self._known.missing, 0.0
        while True:
            await asyncio.sleep(_PROBE_SECONDS)
            if self._outage:
                next_round = 0.0
                await asyncio.shield(self._start(_LIST, b"\0", probe))
            if missing and not self._outage and time.monotonic() >= next_round:
                before = len(missing)
                await for_each(recheck, list(islice(missing, _RECHECKED)))
                next_round = time.monotonic() + 2 * self._max_age * (len(missing) == before)
