"""What the servers publish, kept current from their offers and their numbered changes."""

import logging
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

from ndnweave.coding.layout import Layout
from ndnweave.control.lost import LostServers
from ndnweave.control.messages import Changes, Conflict, Copy, Heartbeat, Inventory, Offer, StepBack
from ndnweave.controller.cover import Cover, NameTree
from ndnweave.controller.orphans import SETTLE_SECONDS, Orphans

SHOWN = 20
_ASK_AGAIN = 10.0
_MOST_GONE = 100_000
_LOGGED_AT_ONCE = 3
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
class Source:
    """One server."""

    session: int
    heard: float
    revision: int = 0
    router: str | None = None
    prefixes: list[str] = field(default_factory=list)
    """Empty for one of release 0.1."""
    copies: dict[str, Copy] = field(default_factory=dict)
    refused: int = 0
    home: str | None = None
    """Its router, while that is alive. Only then do its copies count."""
    unconfirmed: set[str] | None = None
    """While its whole list comes in, the names that may be gone."""
    changed: float = 0.0
    """When it came, or last had news."""
    asked: float | None = None
    """When it was asked for its whole list, if that has not begun."""


class Contents:
    def __init__(self, session: int, orphans: Orphans) -> None:
        """Requests are numbered from `session`, so that servers see them as new."""
        self.entries: dict[str, CatalogueEntry] = {}
        self.sources: dict[str, Source] = {}
        self.orphans, self.missed = orphans, LostServers[str](orphans.keep)
        self.revision = 0
        """Rises when `entries` may have changed."""
        self.resend: dict[str, int] = {}
        self.steps_back: deque[StepBack] = deque(maxlen=SHOWN)
        self.renamed = 0
        """How many names have come or gone since the controller last looked."""
        self.withdrawn: list[tuple[str, int]] = []
        """And the versions that live servers have given up."""
        self._gone: dict[tuple[str, int], None] = {}
        """The protected ones among all of those, so that an inventory cannot bring them back."""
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
        """Whether every server that is known has told all that it has."""
        return all(s.asked is None and s.unconfirmed is None for s in self.sources.values())

    def on_offer(self, offer: Offer, now: float) -> None:
        known = self.sources.get(offer.server)
        if not offer.alive:
            if known and offer.session >= known.session:
                log.info("%s is gone", offer.topic.rpartition("/")[0])
                self._drop(offer.server, now)
        elif offer.numbered:
            if known is None:
                self.sources[offer.server] = Source(offer.session, now)
                self._ask(offer.server, now)
        elif source := self._heard(offer, now):
            source.asked = None
            copies = {
                n: (p.modified, p.version, p.size, p.chunks) for n, p in offer.contents.items()
            }
            if copies != source.copies:
                self._apply(source, dict.fromkeys(source.copies) | copies, now)

    def on_changes(self, changes: Changes, now: float) -> None:
        known = self.sources.get(changes.server)
        follows = known and (known.session, known.revision + 1) == (
            changes.session,
            changes.revision,
        )
        if (source := self._heard(changes, now)) is None:
            return
        if source.prefixes != changes.prefixes:
            source.prefixes, self._cover = changes.prefixes, None
            self._on_found(changes.server)
        source.refused = changes.refused
        if changes.first:
            source.unconfirmed, source.asked = set(source.copies), None
            self.resend.pop(changes.server, None)
        elif (not follows) if source.asked is None else (now - source.asked >= _ASK_AGAIN):
            self._ask(changes.server, now)
        was_empty = not source.copies
        self._apply(source, changes.contents, now)
        if was_empty and source.copies:
            self._on_found(changes.server)
        if source.unconfirmed is not None:
            source.unconfirmed.difference_update(changes.contents)
            if changes.complete:
                self._apply(source, dict.fromkeys(source.unconfirmed), now)
                source.unconfirmed = None

    def set_routers(self, alive: Collection[str], now: float) -> None:
        self._routers = alive
        for server in self.sources:
            self._settle(server, now)

    def expire(self, oldest: float, now: float) -> bool:
        silent = [server for server, source in self.sources.items() if source.heard <= oldest]
        for server in silent:
            self._drop(server, now)
        if forgotten := self.missed.expire(now, self.orphans.protects):
            self._cover = None
        return bool(silent or forgotten)

    def on_inventory(self, inventory: Inventory, now: float) -> None:
        """After a restart, routers are the only ones to know of orphans and their servers."""
        for server, known in inventory.servers.items():
            if server not in self._ever:
                self._ever.add(server)
                self.missed.on_lost(server, known.router, known.prefixes, now)
                for other in self.sources.keys() - inventory.servers.keys():
                    self._on_found(other)
                self._cover = None
        lost = self._lost_prefixes()
        for name, stocked in inventory.contents.items():
            known_version = self.entries[name].version if name in self.entries else None
            if known_version is None and (name, stocked.version) not in self._gone:
                if self.orphans.is_protected(name) and self.orphans.add(name, lost, now):
                    self.entries[name] = CatalogueEntry(
                        stocked.version, stocked.size, stocked.chunks, ()
                    )
                    self._modified[name], self._cover = 0, None
                    self.renamed, self.revision = self.renamed + 1, self.revision + 1
            elif known_version != stocked.version and name not in self.orphans.since:
                self.withdrawn.append((name, stocked.version))

    def sweep(self, now: float) -> bool:
        """Withdraw the orphans whose time is up, or whose server is back without them."""
        settled = {
            prefix
            for source in (self.sources.values() if self.orphans.since and self.is_whole else ())
            if source.home and now - source.changed >= SETTLE_SECONDS
            for prefix in source.prefixes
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
        return [prefix for prefixes in self.missed.prefixes().values() for prefix in prefixes]

    def _withdraw(self, name: str, version: int) -> None:
        self.withdrawn.append((name, version))
        if self.orphans.is_protected(name):
            self._gone[name, version] = None
            if len(self._gone) > _MOST_GONE:
                del self._gone[next(iter(self._gone))]

    def holders(self, name: str) -> tuple[str, ...]:
        return self._tree.holders.get(name, ())

    def cover(self, claimed: Collection[str], routers: int) -> dict[str, Cover]:
        if self._cover is None or self._cover[0] != (claimed, routers):
            roots: dict[str, tuple[str, ...]] = {p.rstrip("/"): () for p in self.orphaned()}
            for server, source in sorted(self.sources.items()):
                for prefix in source.prefixes if source.home else ():
                    roots[prefix.rstrip("/")] = (*roots.get(prefix.rstrip("/"), ()), server)
            table = self._tree.cover(roots, {prefix.rstrip("/") for prefix in claimed}, routers)
            for prefix, cover in table.items():  # a router finds an old server only by the version
                if not all(self.sources[server].prefixes for server in cover.holders):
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

    def _heard(self, message: Offer | Changes, now: float) -> Source | None:
        source = self.sources.setdefault(message.server, Source(message.session, now))
        if (message.session, message.revision) < (source.session, source.revision):
            log_stale(message, source.session)
            return None
        source.session, source.revision, source.heard = message.session, message.revision, now
        source.router = message.router
        self._ever.add(message.server)
        self._settle(message.server, now)
        return source

    def _on_found(self, server: str) -> None:
        """An empty server does not take the place of one whose protected contents are orphans."""
        source = self.sources[server]
        if (
            source.home
            and source.prefixes
            and (source.copies or not self.orphans.protects(source.prefixes))
        ):
            self.missed.on_found(server, source.home, source.prefixes)
            self._cover = None

    def _ask(self, server: str, now: float) -> None:
        self._requests += 1
        self.resend[server] = self._requests
        self.sources[server].asked, self.sources[server].unconfirmed = now, None

    def _drop(self, server: str, now: float) -> None:
        self.sources[server].router = None
        self._settle(server, now)
        del self.sources[server]
        self.resend.pop(server, None)

    def _settle(self, server: str, now: float) -> None:
        source = self.sources[server]
        home = source.router if source.router in self._routers else None
        if home != source.home:
            if home is None and source.prefixes:
                self.missed.on_lost(server, source.home, source.prefixes, now)
            source.home, source.changed, self._cover = home, now, None
            self._on_found(server)
            self._refresh(source.copies, source, now)

    def _apply(self, source: Source, changes: Mapping[str, Copy | None], now: float) -> None:
        changed = [name for name, copy in changes.items() if source.copies.get(name) != copy]
        for name in changed:
            if copy := changes[name]:
                source.copies[name] = copy
            else:
                del source.copies[name]
        if source.home and changed:
            source.changed = now
            self._refresh(changed, source, now)

    def _copies(self, name: str) -> list[tuple[str, Copy]]:
        sources = self.sources.items()
        return [(server, s.copies[name]) for server, s in sources if s.home and name in s.copies]

    def _refresh(self, changed: Collection[str], source: Source, now: float) -> None:
        """After news from a server, or after it has come or gone."""
        self.revision += bool(changed)
        disputed, older = [], []
        for name in changed:
            copies, before = self._copies(name), self.entries.get(name)
            holders: tuple[str, ...] = ()
            if copies:
                modified, version, size, chunks = max(copy for _, copy in copies)
                holders = self._shared(s for s, copy in copies if copy[1] == version)
                routers = self._shared({str(self.sources[server].home) for server in holders})
                if before and before.version != version and modified < self._modified[name]:
                    older.append(StepBack(content=name, version=version, replaces=before.version))
                self.entries[name] = CatalogueEntry(version, size, chunks, routers)
                self._modified[name] = modified
                self.orphans.since.pop(name, None)
                self._gone.pop((name, version), None)
                if before and before.version != version and source.home:
                    self._withdraw(name, before.version)
            elif before and not source.home and self.orphans.add(name, source.prefixes, now):
                self.entries[name] = replace(before, servers=())
            elif before:
                del self.entries[name], self._modified[name]
                if source.home or source.prefixes:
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
