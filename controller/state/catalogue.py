"""What the servers publish: a replica of each one's table, merged by name."""

import logging
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from cachetools import FIFOCache

from ndnweave.coding.layout import Layout
from ndnweave.control.fields import Heartbeat, split_version, versioned_name
from ndnweave.control.lost import LostServers
from ndnweave.control.messages import Changes, Conflict, Copy, StepBack
from ndnweave.control.sync import Replica
from ndnweave.controller.state.cover import Cover, NameTree
from ndnweave.controller.state.inventories import CacheRecord
from ndnweave.controller.state.orphans import SETTLE_SECONDS, Orphans

SHOWN, _LOGGED_AT_ONCE = 20, 3
"""Conflicts and steps back: a screenful for `status`, and a few lines for the log."""
_MOST_GONE = 100_000
"""Ten times as many versions as can be protected at once."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class CatalogueEntry:
    """A content's latest version, and the routers whose servers have it. An orphan has none."""

    version: int
    size: int
    chunks: int
    servers: tuple[str, ...]

    @property
    def chunk_bytes(self) -> int:
        return Layout(self.size, self.chunks).chunk_bytes


@dataclass
class ServerRecord:
    """What is known of one server."""

    session: int
    heard: float
    files: Replica[Copy] = field(default_factory=Replica)
    router: str | None = None
    prefixes: list[str] = field(default_factory=list)
    """If it names none, routers ask for a route to each of its contents."""
    refused: int = 0
    home: str | None = None
    """Its router, while that is alive. Only then do its files count."""
    changed: float = 0.0
    """When it came, or last had news."""
    request: int = 0
    """The number of the last request for its snapshot."""
    sends_pages: bool = True
    """Or else its whole list each time. A request then stands, so that it knows it is not heard."""


class ServerPlace(NamedTuple):
    """Where a server is or was, as routers are told."""

    router: str | None
    prefixes: list[str]
    is_lost: bool = False
    is_empty: bool = False
    """Whether a lost one is back, but with no files."""


class Contents:
    """The catalogue: each content's latest version, and the servers that have it."""

    def __init__(self, session: int, orphans: Orphans) -> None:
        """Requests are numbered from `session`, so that servers see them as new."""
        self.entries: dict[str, CatalogueEntry] = {}
        self.servers: dict[str, ServerRecord] = {}
        self.orphans, self._lost = orphans, LostServers[str](orphans.keep)
        self.revision = self.renamed = 0
        """They rise when `entries` may have changed, and with each name that comes or goes."""
        self.steps_back: deque[StepBack] = deque(maxlen=SHOWN)
        self.gone = FIFOCache[str, None](_MOST_GONE)
        """The protected versions that live servers have given up. No cache brings those back."""
        self._withdrawn: list[tuple[str, int]] = []
        self._ever: set[str] = set()
        """The servers that it has heard of."""
        self._tree = NameTree()
        self._modified: dict[str, int] = {}
        self._conflicts: dict[str, None] = {}
        self._routers: Collection[str] = ()
        self._tuples: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._requests = session
        self._cover: tuple[object, dict[str, Cover]] | None = None

    @property
    def is_whole(self) -> bool:
        """Whether every server that is known has sent all that it has."""
        return all(s.files.is_whole or not s.sends_pages for s in self.servers.values())

    def on_heartbeat(self, name: str, heartbeat: Heartbeat, now: float) -> None:
        """A server is there, though no page may have come, or it has gone."""
        if heartbeat.alive:
            self.servers.setdefault(name, ServerRecord(heartbeat.session, now))
        elif name in self.servers and heartbeat.session >= self.servers[name].session:
            log.info("%s is gone", heartbeat.topic.rpartition("/")[0])
            self._drop(name, now)

    def on_page(self, page: Changes, now: float, *, is_whole_list: bool = False) -> None:
        server = self.servers.setdefault(page.server, ServerRecord(page.session, now))
        if page.session < server.session or server.files.is_stale(page):
            return log_stale(page, server.session)
        server.session, server.heard = page.session, now
        server.router, server.refused = page.router, page.refused
        server.sends_pages = not is_whole_list
        self._ever.add(page.server)
        self._settle(page.server, now)
        is_new = not server.files.entries
        if page.prefixes and server.prefixes != page.prefixes:
            server.prefixes, self._cover, is_new = page.prefixes, None, True
        files, listed = server.files, page.contents
        changed = files.replace(listed) if is_whole_list else files.apply(page, listed)
        if changed and server.home:
            server.changed = now
            self._refresh(changed, server, now)
        return self._on_found(page.server) if is_new else None

    def request_snapshots(self, now: float) -> None:
        for server in self.servers.values():
            if server.sends_pages and server.files.should_ask(now):
                server.request = self._requests = self._requests + 1

    def take_withdrawn(self) -> list[tuple[str, int]]:
        """The versions that were given up since the last call, and have not come back."""
        taken, self._withdrawn, entries = self._withdrawn, [], self.entries
        return [(n, v) for n, v in taken if n not in entries or entries[n].version != v]

    def places(self) -> dict[str, ServerPlace]:
        live = {name: server for name, server in self.servers.items() if server.home}
        lost = {
            name: ServerPlace(self._lost.router_of(name), prefixes, True, name in live)
            for name, prefixes in self._lost.prefixes().items()
        }
        return {n: ServerPlace(s.home, s.prefixes) for n, s in live.items() if s.prefixes} | lost

    def set_routers(self, alive: Collection[str], now: float) -> None:
        self._routers = alive
        for server in self.servers:
            self._settle(server, now)

    def expire(self, oldest: float, now: float) -> bool:
        silent = [server for server, record in self.servers.items() if record.heard <= oldest]
        for server in silent:
            self._drop(server, now)
        if forgotten := self._lost.expire(now, self.orphans.protects):
            self._cover = None
        return bool(silent or forgotten)

    def on_caches(self, caches: Iterable[CacheRecord], now: float) -> None:
        """After a restart, routers are the only ones to know of orphans and their servers."""
        for cache in caches:
            for server in [server for server in cache.servers if server not in self._ever]:
                self._ever.add(server)
                known = cache.servers[server]
                self._lost.on_lost(server, known.router, known.prefixes, now)
                for other in self.servers.keys() - cache.servers.keys():
                    self._on_found(other)
                self._cover = None
            lost = self._lost_prefixes()
            for key, held in cache.protected.items():
                name, version = split_version(key)
                is_unknown = name not in self.entries and key not in self.gone
                is_wanted = is_unknown and self.orphans.is_protected(name)
                if is_wanted and self.orphans.add(name, lost, now):
                    self.entries[name] = CatalogueEntry(version, held.size, held.chunks, ())
                    self._modified[name], self._cover = 0, None
                    self.renamed, self.revision = self.renamed + 1, self.revision + 1
            while cache.fresh:  # it may have been replaced while that cache was away
                name, version = split_version(cache.fresh.pop())
                listed = self.entries.get(name)
                if listed and listed.servers and listed.version != version:
                    self._withdraw(name, version)

    def sweep(self, now: float) -> bool:
        """Withdraw the orphans whose time is up, or whose server is back without them."""
        settled = {
            prefix
            for record in (self.servers.values() if self.orphans.since and self.is_whole else ())
            if record.home and now - record.changed >= SETTLE_SECONDS
            for prefix in record.prefixes
        }
        doomed = {*self.orphans.expired(now), *self.orphans.deleted(self._lost_prefixes(), settled)}
        for name in sorted(doomed):
            self._withdraw(name, self.entries.pop(name).version)
            del self.orphans.since[name], self._modified[name]
        self.renamed, self.revision = self.renamed + len(doomed), self.revision + bool(doomed)
        if is_changed := self.orphans.prune():
            self._cover = None
        return bool(doomed) or is_changed

    def orphaned(self) -> list[str]:
        """The prefixes under which routers are to look in caches for what no server has."""
        return sorted({*self.orphans.roots, *self._lost_prefixes()})

    def _lost_prefixes(self) -> list[str]:
        return [prefix for prefixes in self._lost.prefixes().values() for prefix in prefixes]

    def _withdraw(self, name: str, version: int) -> None:
        self._withdrawn.append((name, version))
        if self.orphans.is_protected(name):
            self.gone[versioned_name(name, version)] = None

    def holders(self, name: str) -> tuple[str, ...]:
        return self._tree.holders.get(name, ())

    def cover(self, claimed: Collection[str], routers: int) -> dict[str, Cover]:
        if self._cover is None or self._cover[0] != (claimed, routers):
            roots: dict[str, tuple[str, ...]] = {p.rstrip("/"): () for p in self.orphaned()}
            for server, record in sorted(self.servers.items()):
                for prefix in record.prefixes if record.home else ():
                    roots[prefix.rstrip("/")] = (*roots.get(prefix.rstrip("/"), ()), server)
            table = self._tree.cover(roots, {prefix.rstrip("/") for prefix in claimed}, routers)
            for prefix, cover in table.items():  # a server with no prefix is found only by version
                if not all(self.servers[server].prefixes for server in cover.holders):
                    table[prefix] = Cover(cover.holders, ask=True)
            self._cover = (claimed, routers), table
        return self._cover[1]

    @property
    def conflict_count(self) -> int:
        return len(self._conflicts)

    def conflicts(self) -> list[Conflict]:
        return [self._conflict(name) for name in islice(self._conflicts, SHOWN)]

    def _conflict(self, name: str) -> Conflict:
        latest = list(self.holders(name))
        older = [server for server, _ in self._copies(name) if server not in latest]
        return Conflict(content=name, latest=latest, older=older)

    def _on_found(self, server: str) -> None:
        """An empty server does not take the place of one whose protected contents are orphans."""
        record = self.servers[server]
        is_placed = record.home and record.prefixes
        if is_placed and (record.files.entries or not self.orphans.protects(record.prefixes)):
            self._lost.on_found(server, record.home, record.prefixes)
            self._cover = None

    def _drop(self, server: str, now: float) -> None:
        self.servers[server].router = None
        self._settle(server, now)
        del self.servers[server]

    def _settle(self, server: str, now: float) -> None:
        record = self.servers[server]
        home = record.router if record.router in self._routers else None
        if home != record.home:
            if home is None and record.prefixes:
                self._lost.on_lost(server, record.home, record.prefixes, now)
            record.home, record.changed, self._cover = home, now, None
            self._on_found(server)
            self._refresh(record.files.entries, record, now)

    def _copies(self, name: str) -> list[tuple[str, Copy]]:
        found = ((n, s.files.entries.get(name)) for n, s in self.servers.items() if s.home)
        return [(server, copy) for server, copy in found if copy]

    def _refresh(self, changed: Collection[str], record: ServerRecord, now: float) -> None:
        """After news from a server, or after it has come or gone."""
        self.revision += bool(changed)
        disputed, older = [], []
        for name in changed:
            copies, before = self._copies(name), self.entries.get(name)
            holders: tuple[str, ...] = ()
            if copies:
                modified, version, size, chunks = max(copy for _, copy in copies)
                holders = self._shared(s for s, copy in copies if copy[1] == version)
                routers = self._shared({str(self.servers[server].home) for server in holders})
                if before and before.version != version and modified < self._modified[name]:
                    older.append(StepBack(content=name, version=version, replaces=before.version))
                self.entries[name] = CatalogueEntry(version, size, chunks, routers)
                self._modified[name] = modified
                self.orphans.since.pop(name, None)
                self.gone.pop(versioned_name(name, version), None)
                if before and before.version != version and record.home:
                    self._withdraw(name, before.version)
            elif before and not record.home and self.orphans.add(name, record.prefixes, now):
                self.entries[name] = replace(before, servers=())
            elif before:
                del self.entries[name], self._modified[name]
                if record.home or record.prefixes:
                    self._withdraw(name, before.version)
            self.renamed += (name in self.entries) != bool(before)
            if self._tree.set(name, holders):
                self._cover = None
            if len(holders) == len(copies):
                self._conflicts.pop(name, None)
            elif name not in self._conflicts:
                self._conflicts[name] = None
                disputed.append(name)
        self.steps_back += older[-SHOWN:]
        for conflict in map(self._conflict, disputed[:_LOGGED_AT_ONCE]):
            log.warning(
                "servers disagree about %s: it comes from %s, and is older at %s",
                *(conflict.content, conflict.latest, conflict.older),
            )
        for step in older[:_LOGGED_AT_ONCE]:
            log.warning("%s has gone back to an older version, %d", step.content, step.version)
        for found, what in ((disputed, "are in dispute"), (older, "have gone back")):
            if len(found) > _LOGGED_AT_ONCE:
                log.warning("%d more contents %s", len(found) - _LOGGED_AT_ONCE, what)

    def _shared(self, members: Iterable[str]) -> tuple[str, ...]:
        """One tuple serves all the contents that have it."""
        found = tuple(sorted(members))
        return self._tuples.setdefault(found, found)


def log_stale(heartbeat: Heartbeat, session: int) -> None:
    twin = heartbeat.alive and heartbeat.session != session
    hint = "; are two daemons using this name?" if twin else ""
    log.warning("ignored a stale message on %r%s", heartbeat.topic, hint)
