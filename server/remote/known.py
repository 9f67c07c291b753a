"""The objects of a remote origin that a server knows: in memory, in its state, and as news."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from itertools import islice
from typing import Any

from ndnweave.coding.layout import MAX_CHUNKS, Layout, default_chunks
from ndnweave.control.fields import TOMBSTONE_SECONDS
from ndnweave.server.options import Options
from ndnweave.server.remote.reads import Reads, RemoteObject
from ndnweave.server.remote.store import Key, Stat
from ndnweave.server.tree import Health, Item, Missing, News, Tree
from ndnweave.wire import manifest, names
from ndnweave.wire.listing import Kind, mark_of
from ndnweave.wire.manifest import PagedManifest

_MOST_TOMBSTONES = 200_000
"""As for a folder."""


class Known:
    """Past `--max-files`, the one that was confirmed longest ago is forgotten, and not deleted."""

    def __init__(self, origin: str, prefix: bytes, options: Options, reads: Reads) -> None:
        self._origin, self._prefix, self._options, self._reads = origin, prefix, options, reads
        self._state, self.tree = reads.state, Tree()
        self.objects: dict[bytes, RemoteObject] = {}
        """The last to be confirmed comes last."""
        self.missing: dict[bytes, None] = {}
        self.planned: Mapping[bytes, int] = {}
        self._tombstones: dict[bytes, int] = {}
        self._items: dict[bytes, Item | None] = {}
        self._stamps: dict[bytes, int | None] = {}
        self.set(prefix, Kind.FOLDER)
        for path, record in self._state.take_records():
            with suppress(ValueError, TypeError):
                self._restore(path, record)
        for path, stamp in self._state.tombstones:
            if isinstance(path, bytes) and isinstance(stamp, int):
                name = self._name_of(path)
                self._tombstones[name] = self._stamps[name] = stamp

    @property
    def has_news(self) -> bool:
        return bool(self._items)

    def take_news(self, outage: str | None) -> News:
        if self.missing and not outage:
            outage = f"{len(self.missing):,} objects went when the origin had nothing"
        health = Health(0, len(self.missing), outage, mark_of(self._origin.encode()))
        news, self._items, self._stamps = News(self._items, self._stamps, health), {}, {}
        return news

    def key_of(self, name: bytes) -> Key:
        return tuple(names.values(name[len(self._prefix) :]))

    def chunks_for(self, name: bytes, size: int) -> int:
        """A huge object gets more, so that its digests stay within a manifest's limit."""
        least = -(-Layout(size, 1).generations * 32 // manifest.MAX_BYTES)
        usual = self.planned.get(name) or self._options.chunks or default_chunks(size)
        return min(MAX_CHUNKS, max(usual, least))

    def is_same(self, name: bytes, stat: Stat) -> bool:
        known = self.objects.get(name)
        if not (known and stat.validator and known.stat[:2] == stat[:2]):
            return False
        return known.layout.chunks == self.chunks_for(name, known.layout.size)

    def tag_of(self, name: bytes, *facts: object) -> bytes:
        """Servers of one origin agree on it."""
        return sha256(repr((self._origin, self.key_of(name), *facts)).encode()).digest()

    def put(
        self, name: bytes, stat: Stat, described: PagedManifest, epoch: int = 0
    ) -> RemoteObject:
        known = self.objects.get(name)
        if known and known.manifest.wire == described.wire and known.stat[:2] == stat[:2]:
            return self.confirm(name)
        if known and known.manifest.tag != described.tag:
            self._state.drop_pages(known.manifest.tag)
        dated = stat if stat.modified is not None else stat._replace(modified=int(time.time()))
        found = RemoteObject(self._reads, self.key_of(name), dated, described, epoch)
        self._add(name, found)
        self._save(name)
        self._put_tombstone(name, None)
        for oldest in list(
            islice(self.objects, max(0, len(self.objects) - self._options.max_files))
        ):
            self._remove(oldest)
        return found

    def confirm(self, name: bytes) -> RemoteObject:
        self.objects[name] = found = self.objects.pop(name)
        if name in self.missing:
            self._add(name, found)
            self._save(name)
        return found

    def delete(self, name: bytes) -> None:
        """A healthy origin lacks it. One that is missing was not seen to go."""
        if name in self.objects and name not in self.missing:
            self._remove(name)
            self._put_tombstone(name, time.time_ns() // 1000)

    def lose_all(self) -> None:
        for name in self.objects.keys() - self.missing.keys():
            self._lose(name)
            self._save(name)

    def purge(self, prefix: bytes) -> None:
        for name in [name for name in self.missing if name.startswith(prefix)]:
            del self.missing[name]
            self.delete(name)

    def expire(self) -> None:
        oldest = time.time_ns() // 1000 - TOMBSTONE_SECONDS * 10**6
        while first := next(iter(self._tombstones.items()), None):
            if first[1] >= oldest and len(self._tombstones) <= _MOST_TOMBSTONES:
                return
            self._put_tombstone(first[0], None)

    def below(self, name: bytes) -> Iterator[bytes]:
        """It and all under it, the deepest first."""
        for part in list(self.tree.children.get(name, ())):
            yield from self.below(name + names.generic(part))
        yield name

    def set(self, name: bytes, item: Item | None) -> None:
        item = Kind.FOLDER if item is None and name == self._prefix else item
        if self.tree.items.get(name) is not item:
            self.tree.set(name, item)
            self._items[name] = item

    def _restore(self, path: bytes, record: list[Any]) -> None:
        *stat, size, chunks, tag, epoch, is_missing = record
        described = PagedManifest(Layout(size, chunks), bytes.fromhex(tag))
        name = self._name_of(path)
        if self._options.admits(key := self.key_of(name)) and names.is_content(name):
            self._add(name, RemoteObject(self._reads, key, Stat(*stat), described, epoch))
            self._lose(name) if is_missing else None

    def _add(self, name: bytes, found: RemoteObject) -> None:
        self.objects.pop(name, None)
        self.missing.pop(name, None)
        self.objects[name] = found
        self.set(name, found)

    def _lose(self, name: bytes) -> None:
        self.missing[name] = None
        self.set(name, Missing(self.objects[name], ""))

    def _remove(self, name: bytes) -> None:
        found = self.objects.pop(name)
        self.missing.pop(name, None)
        self.set(name, None)
        self._state.put_record(found.path, None)
        self._state.drop_pages(found.manifest.tag)

    def _save(self, name: bytes) -> None:
        found, is_missing = self.objects[name], name in self.missing
        layout, tag = found.layout, found.manifest.tag.hex()
        record = [*found.stat, layout.size, layout.chunks, tag, found.epoch, is_missing]
        self._state.put_record(found.path, record)

    def _put_tombstone(self, name: bytes, stamp: int | None) -> None:
        if self._tombstones.pop(name, None) or stamp:
            self._tombstones |= {name: stamp} if stamp else {}
            self._stamps[name] = stamp
            self._state.put_tombstone(b"/".join(self.key_of(name)), stamp)

    def _name_of(self, path: bytes) -> bytes:
        return self._prefix + b"".join(map(names.generic, path.split(b"/") if path else ()))
