"""What the servers publish: a replica of each one's table, merged by name."""

import logging
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import islice

from ndnweave.coding.layout import Layout
from ndnweave.control.fields import TOMBSTONE, Heartbeat
from ndnweave.control.lost import LostServers
from ndnweave.control.messages import Changes, Conflict, Copy, StepBack
from ndnweave.controller.state.cover import Cover, Holders, NameTree
from ndnweave.controller.state.inventories import CacheRecord
from ndnweave.controller.state.orphans import SETTLE_SECONDS, Orphans, is_under
from ndnweave.controller.state.servers import ServerPlace, ServerRecord
from ndnweave.controller.state.tombstones import Tombstones

SHOWN, _LOGGED_AT_ONCE = 20, 3
"""Conflicts and steps back: a screenful for `status`, and a few lines for the log."""
_MOST_CHANGED = 2_000
"""Names that routers are told of at once. Past that, each is cheaper to ask about again."""
_NOBODY: Holders = ("",)
"""The holders of a content that must come from caches, though a server has an older copy."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class CatalogueEntry:
    """A content's latest version, and the routers whose servers have it. An orphan has none."""

    version: int
    size: int
    chunks: int
    servers: tuple[str, ...]
    stamp: int = 0
    """Of a protected one, once it has been judged."""

    @property
    def chunk_bytes(self) -> int:
        return Layout(self.size, self.chunks).chunk_bytes


class Contents:
    """The catalogue: each content's latest version, and the servers that have it."""

    def __init__(self, session: int, now: float, orphans: Orphans, tombstones: Tombstones) -> None:
        """`session` is the time in microseconds since the epoch. Requests are numbered from it, so
        that servers see them as new."""
        self.tombstones, self._clock_offset = tombstones, session - round(now * 1e6)
        self.entries: dict[str, CatalogueEntry] = {}
        self.servers: dict[str, ServerRecord] = {}
        self.orphans, self._lost = orphans, LostServers[str](orphans.keep)
        self.revision = self.renamed = 0
        """They rise when `entries` may have changed, and with each name that comes or goes."""
        self.steps_back: deque[StepBack] = deque(maxlen=SHOWN)
        self.unjudged: set[str] = set()
        """The protected names that have changed since they were held against the caches' facts."""
        self.chunks: Mapping[str, int] = {}
        """The numbers of chunks that the scenario fixes."""
        self._changed: dict[str, None] | None = None
        self._last_holders: dict[str, Holders] = {}
        """Of protected orphans."""
        self._ever: set[str] = set()
        """The servers that it has heard of."""
        self._foreign: set[str] = set()
        """The prefixes of other domains' orphans."""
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

    def take_changed(self) -> Collection[str] | None:
        """The names that any server has had news of since the last call; None for a great many."""
        changed, self._changed = self._changed, {}
        return changed

    def wall(self, now: float) -> int:
        """The time, as a stamp."""
        return round(now * 1e6) + self._clock_offset

    def on_heartbeat(self, name: str, heartbeat: Heartbeat, now: float) -> None:
        """A server is there, though no page may have come, or it has gone."""
        if heartbeat.alive:
            self.servers.setdefault(name, ServerRecord(name, heartbeat.session, now))
        elif name in self.servers and heartbeat.session >= self.servers[name].session:
            log.info("%s is gone", heartbeat.topic.rpartition("/")[0])
            self._drop(name, now)

    def on_page(
        self, page: Changes, deleted: Mapping[str, int], now: float, *, is_whole_list: bool = False
    ) -> None:
        server = self.servers.setdefault(page.server, ServerRecord(page.server, page.session, now))
        if page.session < server.session or server.files.is_stale(page):
            return log_stale(page, server.session)
        server.session, server.heard = page.session, now
        server.router, server.refused = page.router, page.refused
        server.missing, server.outage = page.missing, page.outage
        server.on_demand = page.on_demand
        server.sends_pages = not is_whole_list
        self._ever.add(page.server)
        self._settle(page.server, now)
        is_new = page.server in self._lost.prefixes() or not server.count
        if page.prefixes and server.prefixes != page.prefixes:
            server.prefixes, self._cover, is_new = page.prefixes, None, True
        changed = server.apply(page, deleted, is_whole_list=is_whole_list)
        self._note_changed(() if is_whole_list else page.contents)  # also those that changed back
        if changed and server.home:
            server.changed = now
            self._refresh(changed, server, now)
        return self._on_found(page.server) if is_new else None

    def request_snapshots(self, now: float) -> None:
        for server in self.servers.values():
            if server.sends_pages and server.files.should_ask(now):
                server.request = self._requests = self._requests + 1

    def places(self) -> dict[str, ServerPlace]:
        live = {name: server for name, server in self.servers.items() if server.home}
        lost = {
            name: ServerPlace(self._lost.router_of(name), prefixes, True, name in live)
            for name, prefixes in self._lost.prefixes().items()
        }
        roots = *self.orphans.roots, *self._foreign
        for name, server in live.items():
            has_orphans = any(is_under(root, p) for root in roots for p in server.prefixes)
            if has_orphans and not (server.count or server.missing or server.tombstones):
                lost[name] = ServerPlace(server.home, server.prefixes, True, True)
        return {n: ServerPlace(s.home, s.prefixes) for n, s in live.items() if s.prefixes} | lost

    def set_foreign(self, orphaned: set[str]) -> None:
        if orphaned != self._foreign:
            self._foreign, self._cover = orphaned, None

    def set_chunks(self, chunks: Mapping[str, int], now: float) -> None:
        before, self.chunks = self.chunks, chunks
        for name in sorted(name for name, _ in before.items() - chunks.items()):
            self._refresh_copies(name, now)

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
        """After a restart, routers are the only ones to know of the servers that are down."""
        for cache in caches:
            for server in [server for server in cache.servers if server not in self._ever]:
                self._ever.add(server)
                known = cache.servers[server]
                self._lost.on_lost(server, known.router, known.prefixes, now)
                for other in self.servers.keys() - cache.servers.keys():
                    self._on_found(other)
                self._cover = None

    def deleted(self, name: str) -> int:
        """The stamp of a name's latest tombstone at any server, or 0."""
        return max((server.tombstones.get(name, 0) for server in self.servers.values()), default=0)

    def put(self, name: str, entry: CatalogueEntry, now: float) -> None:
        """A protected content has a new stamp, or is an orphan that only caches knew of."""
        if name not in self.entries:
            known = (prefix for server in self.servers.values() for prefix in server.prefixes)
            self.orphans.add(name, [*self._lost_prefixes(), *known], now)
            self._modified[name], self._cover, self.renamed = 0, None, self.renamed + 1
        self.entries[name], self.revision = entry, self.revision + 1

    def end(self, name: str, stamp: int = 0) -> None:
        """Take a content out. With a stamp, there is a tombstone for it."""
        entry = self.entries.pop(name)
        self.orphans.since.pop(name, None)
        self._last_holders.pop(name, None)
        if self._tree.set(name, ()):
            self._cover = None
        del self._modified[name]
        self.tombstones.end(name, entry.version, stamp and max(stamp, entry.stamp))
        self.renamed, self.revision = self.renamed + 1, self.revision + 1
        self._refresh_copies(name, 0.0)  # an older copy comes into its own

    def forget_servers(self, prefix: str) -> None:
        """The lost ones that had nothing outside a prefix."""
        for server, prefixes in self._lost.prefixes().items():
            if all(is_under(each, prefix) for each in prefixes):
                self._lost.on_found(server, None, ())
                self._cover = None

    def sweep(self, now: float) -> bool:
        """End the unprotected orphans whose time is up, or whose server is back without them."""
        settled = {
            prefix
            for record in (self.servers.values() if self.orphans.since and self.is_whole else ())
            if record.home and now - record.changed >= SETTLE_SECONDS
            for prefix in record.prefixes
        }
        doubted = self._lost_prefixes()
        doubted += (p for record in self.servers.values() if record.outage for p in record.prefixes)
        doomed = {*self.orphans.expired(now), *self.orphans.deleted(doubted, settled)}
        for name in sorted(doomed):
            self.end(name)
        if is_changed := self.orphans.prune():
            self._cover = None
        return bool(doomed) or is_changed

    def orphaned(self) -> list[str]:
        """The prefixes under which routers are to look in caches for what no server has."""
        return sorted({*self.orphans.roots, *self._foreign, *self._lost_prefixes()})

    def _note_changed(self, changed: Collection[str]) -> None:
        if self._changed is not None and len(self._changed) + len(changed) <= _MOST_CHANGED:
            self._changed |= dict.fromkeys(changed)
        elif changed:
            self._changed = None

    def _lost_prefixes(self) -> list[str]:
        return [prefix for prefixes in self._lost.prefixes().values() for prefix in prefixes]

    def holders(self, name: str) -> tuple[str, ...]:
        return () if (holders := self._tree.holders.get(name, ())) == _NOBODY else holders

    def cover(self, claimed: Collection[str], routers: int) -> dict[str, Cover]:
        if self._cover is None or self._cover[0] != (claimed, routers):
            roots: dict[str, tuple[str, ...]] = {p.rstrip("/"): () for p in self.orphaned()}
            for server, record in sorted(self.servers.items()):
                for prefix in record.prefixes if record.home else ():
                    roots[prefix.rstrip("/")] = (*roots.get(prefix.rstrip("/"), ()), server)
            table = self._tree.cover(roots, {prefix.rstrip("/") for prefix in claimed}, routers)
            for prefix, cover in table.items():  # a server with no prefix is found only by version
                holders = tuple(filter(None, cover.holders))
                must_ask = not all(self.servers[server].prefixes for server in holders)
                table[prefix] = Cover(holders, cover.ask or must_ask)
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
        """An empty server does not take the place of one whose contents are orphans."""
        record = self.servers[server]
        is_placed = record.home and record.prefixes
        if is_placed and (
            record.count or record.missing or not self.orphans.has_any(record.prefixes)
        ):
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
        """A copy in other chunks than the scenario's says nothing: it is another version of
        what may be the same bytes, from a server that has yet to hear the scenario."""
        found = ((n, s.files.entries.get(name)) for n, s in self.servers.items() if s.home)
        return [
            (server, copy)
            for server, copy in found
            if copy and copy[1] != TOMBSTONE and copy[3] == self.chunks.get(name, copy[3])
        ]

    def _refresh_copies(self, name: str, now: float) -> None:
        for server, _ in self._copies(name)[:1]:
            self._refresh([name], self.servers[server], now)

    def _refresh(self, changed: Collection[str], record: ServerRecord, now: float) -> None:
        """After news from a server, or after it has come or gone."""
        self.revision += bool(changed)
        self._note_changed(changed)
        disputed, older = [], []
        for name in changed:
            copies, before, modified = (
                self._copies(name),
                self.entries.get(name),
                self._modified.get(name),
            )
            holders = self._choose(name, copies, record, now)
            after = self.entries.get(name)
            if (
                before
                and after
                and before.version != after.version
                and self._modified[name] < (modified or 0)
            ):
                older.append(StepBack(content=name, version=after.version, replaces=before.version))
            if self.orphans.is_protected(name):
                self.unjudged.add(name)
            if self._tree.set(name, holders):
                self._cover = None
            if len(holders) == len(copies) or holders == _NOBODY:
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

    def _choose(
        self, name: str, copies: list[tuple[str, Copy]], record: ServerRecord, now: float
    ) -> Holders:
        """Bring a content's entry up to date, and return the servers that it comes from."""
        before, latest = self.entries.get(name), max((copy for _, copy in copies), default=None)
        has_deleted = name in record.tombstones and record.name in self._tree.holders.get(name, ())
        if before and latest and not has_deleted and self._is_step_back(name, latest):
            latest = None
        if (
            before
            and latest
            and before.version != latest[1]
            and (record.home or not before.servers)
        ):
            self.tombstones.end(
                name, before.version, before.stamp and max(before.stamp, self.wall(now))
            )
        if latest:
            modified, version, size, chunks = latest
            holders = self._shared(server for server, copy in copies if copy[1] == version)
            routers = self._shared({str(self.servers[server].home) for server in holders})
            stamp = before.stamp if before and before.version == version else 0
            self.entries[name] = CatalogueEntry(version, size, chunks, routers, stamp)
            self._modified[name], self.renamed = modified, self.renamed + (not before)
            self.orphans.since.pop(name, None)
            self._last_holders.pop(name, None)
            self.tombstones.on_published(name, version)
            return holders
        deleted = record.tombstones.get(name, 0)
        if before and (
            has_deleted or (deleted and record.home and not self.orphans.is_protected(name))
        ):
            self.end(name, deleted)
        elif before and self.orphans.add(name, record.prefixes, now):
            self.entries[name] = replace(before, servers=())
            if before.servers and self.orphans.is_protected(name):
                self._last_holders[name] = self.holders(name)
            return _NOBODY if copies else ()
        elif before:
            self.end(name)
        return ()

    def _is_step_back(self, name: str, copy: Copy) -> bool:
        """A protected version does not give way to an older copy because its server is gone."""
        entry, holders = self.entries[name], self._last_holders.get(name) or self.holders(name)
        if not self.orphans.is_protected(name) or (copy[0], copy[1]) >= (
            self._modified[name],
            entry.version,
        ):
            return False
        records = (self.servers.get(server) for server in holders)
        has_news = any(r and r.home and name in r.files.entries for r in records)
        return bool(holders) and copy[1] != entry.version and not has_news

    def _shared(self, members: Iterable[str]) -> tuple[str, ...]:
        """One tuple serves all the contents that have it."""
        found = tuple(sorted(members))
        return self._tuples.setdefault(found, found)


def log_stale(heartbeat: Heartbeat, session: int) -> None:
    twin = heartbeat.alive and heartbeat.session != session
    hint = "; are two daemons using this name?" if twin else ""
    log.warning("ignored a stale message on %r%s", heartbeat.topic, hint)
