"""The files that a server had and no longer finds: deleted, or only missing."""

import os
from collections.abc import Callable, Container, Iterable, Mapping
from itertools import takewhile
from typing import NamedTuple

from ndnweave.control.fields import TOMBSTONE_SECONDS
from ndnweave.server.publication import Publication
from ndnweave.server.source import Source, is_empty, place_of
from ndnweave.server.state import ServerState
from ndnweave.server.tree import Item, Missing

_MOST_TOMBSTONES = 200_000
"""Twenty times what can be protected. They take the server and the controller 50 MB each."""


class _Vanished(NamedTuple):
    """A file that was not found in this step."""

    path: bytes
    item: Item | None


class Absences:
    """A file that has gone gets a tombstone if its source is healthy. Otherwise it is missing."""

    def __init__(
        self,
        root: bytes,
        state: ServerState | None,
        set_item: Callable[[bytes, Item | None], None],
        clock: Callable[[], float],
        indexed: Container[bytes],
    ) -> None:
        """The `indexed` names are of files that may lie anywhere."""
        self.source, self._root = Source(root, state.aliases if state else {}), root
        self._indexed = indexed
        self._state, self._set, self._clock = state, set_item, clock
        self.missing: dict[bytes, Missing] = {}
        self.tombstones: dict[bytes, int] = {}
        """Oldest first."""
        self.news: dict[bytes, int | None] = {}
        """The tombstones that have changed. The caller takes them out."""
        self._vanished: dict[bytes, _Vanished] = {}
        self._cause = "its source has changed"

    @property
    def outage(self) -> str | None:
        if self._root not in self.source.identities:
            return f"{os.fsdecode(self._root)} is gone, with {len(self.missing):,} files"[-900:]
        return f"{len(self.missing):,} files are missing: {self._cause}" if self.missing else None

    def restore(self, name_of: Callable[[bytes], bytes | None]) -> None:
        """From the state. What vanished from an unchanged source meanwhile gets no tombstone,
        since nobody saw it go."""
        if not (state := self._state):
            return
        self.tombstones, self.news = dict(state.tombstones), dict(state.tombstones)
        before, now = state.sources or self.source.identities, self.source.identities
        emptied = {place for place in now if is_empty(place)}
        if before != now or emptied or state.missing:
            for path, publication in state.publications():
                place, source = place_of(path, before), state.missing.get(path)
                if source is None and (place in emptied or _has_moved(path, before, now)):
                    source = before.get(place, "")
                    self._blame(place)
                if source is not None and (name := name_of(path)):
                    is_wiped = place_of(path, now) in emptied and source == now.get(place)
                    self._set(name, Missing(publication, "" if is_wiped else source))
        state.put_sources(now)

    def on_release(self, root: bytes, *, is_whole: bool) -> None:
        """The published link leads to another folder. What that lacks is deleted, unless it was
        missing already. One that may not be whole counts as another disk."""
        self._root = root
        self.source.on_release(root, is_same_source=is_whole)
        if self._state and is_whole:
            self._state.put_sources(self.source.identities)
            self._state.put_aliases(self.source.aliases)

    def on_item(self, name: bytes, item: Item | None) -> None:
        """Every change of a name passes here."""
        state, was_missing = self._state, self.missing.pop(name, None)
        if isinstance(item, Publication) and name in self.tombstones:
            self._put(name, None)
        if was_missing and state:
            state.put_missing(was_missing.publication.path, None)
        if isinstance(item, Missing):
            self.missing[name] = item
            if state:
                state.put_missing(item.publication.path, item.source)

    def on_vanished(self, name: bytes, path: bytes, item: Item | None) -> None:
        """A file that was published is not at its path. `judge` will say what that means."""
        if not isinstance(item, Missing) or item.source == self._identity_at(item):
            self._vanished[name] = _Vanished(path, item)

    def judge(self, items: Mapping[bytes, Item], *, must_look: bool) -> bool:
        """After each step of a scan. Says whether the source has changed.

        The source is checked before and after a second look at the files, so that a disk which was
        away for a moment deletes nothing.
        """
        vanished, self._vanished = self._vanished, {}
        if not (vanished or must_look):
            return False
        before = self.source.changes()
        is_back = {name for name, (path, _) in vanished.items() if _is_file(path)}
        if vanished and not before:
            before = self.source.changes()
        for name, (path, item) in vanished.items():
            now = self.source.identities
            if name in is_back or (before and _has_moved(path, before, now)):
                if isinstance(item, Publication):
                    self._set(name, item)  # for the pass below, or the next scan
            elif isinstance(item, Missing):  # its disk is back without it
                self._forget(name, item.publication, None)
            else:
                self._forget(name, item, self._stamp())
        if before:
            self._on_new_source(before, items)
        return bool(before or is_back)

    def purge(self, prefix: bytes) -> None:
        """An operator says that the missing files there are gone."""
        for name in [name for name in self.missing if name.startswith(prefix)]:
            self._forget(name, self.missing[name].publication, self._stamp())

    def expire(self) -> None:
        oldest, excess = self._stamp() - TOMBSTONE_SECONDS * 10**6, len(self.tombstones)
        excess -= _MOST_TOMBSTONES
        each: Iterable[tuple[int, tuple[bytes, int]]] = enumerate(self.tombstones.items())
        for _, (name, _) in list(takewhile(lambda e: e[0] < excess or e[1][1] < oldest, each)):
            self._put(name, None)

    def _on_new_source(self, before: Mapping[bytes, str], items: Mapping[bytes, Item]) -> None:
        now = self.source.identities
        wiped = {known for place, known in now.items() if is_empty(place)}
        for name, item in list(items.items()):
            if isinstance(item, Publication):
                place = place_of(item.path, before)
                is_of_last_release = not place and name not in self._indexed
                if is_of_last_release or _has_moved(item.path, before, now):
                    self._blame(place)
                    self._set(name, Missing(item, before.get(place, "")))
            elif isinstance(item, Missing) and item.source in wiped:
                self._set(name, Missing(item.publication, ""))
        if self._state:
            self._state.put_sources(now)

    def _forget(self, name: bytes, item: Item | None, stamp: int | None) -> None:
        if self._state and isinstance(item, Publication):
            self._state.remove(item.path)
        if name in self.missing:
            self._set(name, None)
        if stamp:
            self._put(name, stamp)

    def _put(self, name: bytes, stamp: int | None) -> None:
        self.tombstones.pop(name, None)
        self.tombstones |= {name: stamp} if stamp else {}
        self.news[name] = stamp
        if self._state:
            self._state.put_tombstone(name, stamp)

    def _identity_at(self, missing: Missing) -> str | None:
        identities = self.source.identities
        return identities.get(place_of(missing.publication.path, identities))

    def _blame(self, place: bytes) -> None:
        self._cause = f"{os.fsdecode(place or self._root)[-800:]} is empty, or is another disk"

    def _stamp(self) -> int:
        return round(self._clock() * 1e6)


def _has_moved(path: bytes, before: Mapping[bytes, str], now: Mapping[bytes, str]) -> bool:
    return before.get(place_of(path, before)) != now.get(place_of(path, now))


def _is_file(path: bytes) -> bool:
    """Not by way of any link."""
    return os.path.isfile(path) and os.path.realpath(path) == path
