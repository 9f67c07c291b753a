"""Asks a remote origin about names, and decides what its answers mean.

Only a 404 from an origin that is then seen to have something else is a deletion. If it has nothing,
every known object is missing, and stays so until it is seen again or is purged.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing, suppress
from functools import partial
from itertools import islice

from cachetools import LRUCache

from ndnweave.coding.layout import Layout
from ndnweave.server.options import Options
from ndnweave.server.remote.known import Known
from ndnweave.server.remote.reads import UNREAD, Reads
from ndnweave.server.remote.store import (
    CannotList,
    Changed,
    Entry,
    IsFolder,
    NotFound,
    Stat,
    Store,
    Unavailable,
)
from ndnweave.server.source import LOST_AND_FOUND
from ndnweave.wire import names
from ndnweave.wire.listing import Kind
from ndnweave.wire.manifest import PagedManifest
from ndnweave.wire.tlv import Malformed

AT_ONCE = 16
"""Lookups for one listing, which leaves connections for readers."""
_WITNESSES = 16
"""Known objects that must all be gone before an origin that cannot list has nothing."""
_EMPTY_SECONDS = 2.0
"""For which an origin that has had nothing is not searched again."""
_NOTHING = "it suddenly has nothing"

log = logging.getLogger(__name__)


async def for_each(act: Callable[[bytes], Awaitable[object]], wanted: Iterable[bytes]) -> None:
    """Several at once. The first failure ends it."""

    async def work() -> None:
        for name in left:
            await act(name)

    left = iter(wanted)
    try:
        async with asyncio.TaskGroup() as tasks:
            for _ in range(AT_ONCE):
                tasks.create_task(work())
    except* Unavailable as group:
        raise group.exceptions[0] from None


class Lookups:
    """Each method raises `Unavailable` if the origin has not said."""

    def __init__(self, store: Store, known: Known, reads: Reads, options: Options) -> None:
        self._store, self._known, self._reads, self._options = store, known, reads, options
        self.absent = LRUCache[bytes, float](100_000)
        self.listed = LRUCache[bytes, tuple[float, bool]](100_000)
        """When each was last no object; and when each was listed, and whether it could be."""
        self.answers = 0
        """Rises as a long listing gets on."""
        self.on_batch: Callable[[], None] = lambda: None
        self._empty_until, self._has_listed = 0.0, store.lists_all

    async def check(self, name: bytes, *, may_read: bool = True, is_outdated: bool = False) -> None:
        began, known = time.monotonic(), self._known
        try:
            stat = await self._store.stat(known.key_of(name))
        except NotFound as error:
            if is_folder := isinstance(error, IsFolder):
                known.delete(name)
            elif name not in known.missing:
                await self._check_health(name)
                known.delete(name)
            if name not in known.objects and (
                is_folder or known.tree.items.get(name) is Kind.REFUSED
            ):
                known.set(name, Kind.FOLDER if is_folder else None)
            self.absent[name] = time.monotonic()
        else:
            if not self._on_stat(name, stat, began, is_outdated) and may_read:
                await self._read_whole(name, stat)
        self.answers += 1

    async def list_folder(self, folder: bytes) -> None:
        known, found, exists = self._known, set[bytes](), True
        before = set(known.tree.children.get(folder, ()))
        folders: list[bytes] = []
        try:
            async with aclosing(self._store.list(known.key_of(folder))) as pages:
                async for entries in pages:
                    self._has_listed = True
                    folders += (folder + names.generic(e.part) for e in entries if e.is_folder)
                    found.update(await self._on_entries(folder, entries))
        except CannotList as error:
            if str(error) and folder not in self.listed:
                log.warning("the origin does not list %s: %s", names.uri(folder), error)
            await self.probe()  # or else it refuses everything, as with expired credentials
            self.listed[folder] = time.monotonic(), False
            return
        except NotFound:
            exists = False
            if not (self._has_listed or await self.lists_root()):  # it may list no folder at all
                self.listed[folder] = time.monotonic(), False
                return
        if not found:
            await self._check_health(None)
        below = (known.below(folder + names.generic(part)) for part in before - found)
        await self._on_unlisted([name for each in below for name in each])
        for name in filter(known.objects.get, folders):  # in a bucket, a name can be both
            await self.list_folder(name)
        if folder not in known.objects:
            known.set(folder, Kind.FOLDER if exists else None)
        self.listed[folder] = time.monotonic(), True

    async def probe(self) -> None:
        """Raises unless the origin answers for an object that it had."""
        if name := next(self._witnesses(None), None):
            with suppress(NotFound):
                await self._store.stat(self._known.key_of(name))

    async def has_any(self, but: bytes | None = None) -> bool:
        if time.monotonic() < self._empty_until:
            return False
        for name in self._witnesses(but):
            with suppress(NotFound):
                await self._store.stat(self._known.key_of(name))
                return True
        with suppress(NotFound, CannotList):
            async with aclosing(self._store.list(())) as pages:
                async for entries in pages:
                    if any(entry.part != LOST_AND_FOUND for entry in entries):
                        return True
        self._empty_until = time.monotonic() + _EMPTY_SECONDS
        return False

    def _witnesses(self, but: bytes | None) -> Iterator[bytes]:
        """The last to be confirmed, and only then a sample of all."""
        objects = self._known.objects
        yield from [*islice((name for name in reversed(objects) if name != but), 1)]
        sample = islice(objects, 0, None, len(objects) // _WITNESSES + 1)
        yield from [name for name in sample if name != but]

    async def _check_health(self, absent: bytes | None) -> None:
        if self._known.objects and not await self.has_any(absent):
            self._known.lose_all()
            raise Unavailable(_NOTHING, is_general=True)

    async def lists_root(self) -> bool:
        with suppress(NotFound, CannotList):
            async with aclosing(self._store.list(())) as pages:
                self._has_listed = await anext(pages, None) is not None
        return self._has_listed

    async def _on_entries(self, folder: bytes, entries: Sequence[Entry]) -> Sequence[bytes]:
        """Returns the names of those that may be published."""
        known, now, key = self._known, time.monotonic(), self._known.key_of(folder)
        taken, unknown = [], []
        for part, is_folder, stat in entries:
            name = folder + names.generic(part)
            if not (self._options.admits((*key, part), is_folder) and names.is_content(name)):
                continue
            taken.append(part)
            if stat:
                self._on_stat(name, stat, now, False)
            elif not is_folder:
                unknown.append(name)
            elif name not in known.objects:
                known.set(name, Kind.FOLDER)
        self.answers += 1
        await for_each(self._check_listed, unknown)
        self.on_batch()
        return taken

    async def _check_listed(self, name: bytes) -> None:
        found = self._known.objects.get(name)
        if (
            found
            and time.monotonic() - found.checked < found.max_age
            and name not in self._known.missing
        ):
            return
        try:
            await self.check(name, may_read=False)
        except Unavailable as error:
            if error.is_general or found:
                raise
            self._known.set(name, Kind.REFUSED)

    async def _on_unlisted(self, gone: Sequence[bytes]) -> None:
        known = self._known
        if not self._store.lists_all:
            await for_each(partial(self.check, may_read=False), filter(known.objects.get, gone))
        for name in gone:
            if name not in known.objects:
                known.set(name, None)
                self.listed.pop(name, None)
            elif self._store.lists_all:
                known.delete(name)

    def _on_stat(self, name: bytes, stat: Stat, began: float, is_outdated: bool) -> bool:
        """Says whether that tells its version."""
        known, before = self._known, self._known.objects.get(name)
        self.absent.pop(name, None)
        is_told = bool(stat.validator) and stat.size is not None
        if before and before.checked > began:
            return True
        if known.is_same(name, stat) and not is_outdated:
            found = known.confirm(name)
            is_told = found.manifest.tag != UNREAD
        elif before and not (stat.validator or before.stat.validator):
            found = known.confirm(name)
        else:
            epoch = before.epoch + 1 if before and is_outdated else 0
            layout = Layout(size := stat.size or 0, known.chunks_for(name, size))
            tag = (
                known.tag_of(name, stat.validator, size, layout.chunks, epoch)
                if is_told
                else UNREAD
            )
            try:
                found = known.put(name, stat, PagedManifest(layout, tag), epoch)
            except Malformed:
                log.warning("not publishing %s: it is too large", names.uri(name))
                known.delete(name)
                known.set(name, Kind.REFUSED)
                self.absent[name] = time.monotonic()
                return True
        found.checked = began if is_told else found.checked
        return is_told

    async def _read_whole(self, name: bytes, stat: Stat) -> None:
        known = self._known
        try:
            chunks_for = partial(known.chunks_for, name)
            layout, pages, owner = await self._reads.read_whole(
                known.key_of(name), stat, chunks_for
            )
        except (Changed, NotFound):
            raise Unavailable("it changes while it is read") from None
        described = PagedManifest(layout, known.tag_of(name, layout.chunks, *pages))
        found = known.put(name, stat, described)
        for number, digests in enumerate(pages):
            self._reads.state.put_page(described.tag, number, digests)
        found.owner, found.checked = owner, time.monotonic()
