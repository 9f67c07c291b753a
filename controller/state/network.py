"""The observed state: who is alive, which links work, and who has which contents."""

import logging
from collections.abc import Collection, Iterable

from cachetools import FIFOCache

from ndnweave.control.fields import Heartbeat, Message, versioned_name
from ndnweave.control.legacy import Inventory, Offer
from ndnweave.control.lost import KEEP_SECONDS
from ndnweave.control.messages import CacheEntry, Changes, Presence, Report, RowChanges
from ndnweave.control.orders import Pins
from ndnweave.controller import legacy
from ndnweave.controller.domains.owners import Owners
from ndnweave.controller.state.catalogue import CatalogueEntry, Contents, log_stale
from ndnweave.controller.state.facts import judge, purge
from ndnweave.controller.state.inventories import Inventories
from ndnweave.controller.state.orphans import Orphans
from ndnweave.controller.state.protection import Protection, ProtectionPolicy
from ndnweave.controller.state.tombstones import Tombstones, Unwanted
from ndnweave.controller.state.topology import Topology
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

_MOST_EARLY = 2_000
"""Routers that the scenario does not have yet: twice the largest network that it plans."""
_SILENT_SECONDS = 3.5 * Heartbeat.REPEAT_SECONDS
"""After three missed heartbeats, a daemon is gone though the broker has sent no will."""
_ORPHANS_A_SECOND = 20_000
"""That a sweep may look at, so that sweeps take a small share of the time."""
UNNUMBERED = {field: 0 for field in Presence.model_fields if field.endswith("revision")}
"""Takes out of a presence what changes with no news of the network."""

log = logging.getLogger(__name__)


class Network:
    """Messages change it, and `refresh` works out what follows. Reconcilers get a `NetworkView`."""

    def __init__(
        self, scenario: Scenario, keep: float = KEEP_SECONDS, domain: str | None = None
    ) -> None:
        self._keep, self._domain = keep, domain
        self.presences: dict[str, Presence] = {}
        """Of the routers that are alive."""
        self._heard: dict[str, float] = {}
        self._early = FIFOCache[str, tuple[Presence, float]](_MOST_EARLY)
        self._reports: dict[str, Report] = {}
        self._policy = ProtectionPolicy()
        self.topology, self.protection = Topology(), Protection()
        self.revision, self._is_changed = 0, True
        self._protection_basis: object = None
        self._next_sweep = 0.0
        self.tombstones = Tombstones(self._policy.is_protected)
        self._pins: dict[str, list[str]] = {}
        self.pinned: set[str] = set()
        """By router, and of all. They count while a router or the broker is down."""
        self._chunks: dict[str, int] = {}
        self.forget_all(0, 0.0)
        self.follow(scenario)

    @property
    def catalogue(self) -> dict[str, CatalogueEntry]:
        return self.contents.entries

    def forget_all(self, session: int, now: float) -> None:
        """For a new connection to the broker: anyone may have died unannounced meanwhile."""
        self.presences.clear()
        self.inventories, self._is_changed = Inventories(self.presences), True
        orphans = Orphans(self._keep, self._policy.is_protected, self.pinned)
        self.contents = Contents(session, now, orphans, self.tombstones)
        self.contents.set_chunks(self._chunks, now)
        self.is_heard = False
        """Whether everyone has had time to say what they have. Until then nothing is judged."""

    def on_heard(self, now: float) -> None:
        self.is_heard = self._is_changed = True
        self.refresh(now)

    def follow(self, scenario: Scenario) -> None:
        self.scenario, self.owners = scenario, Owners(scenario, self._domain)
        self._policy.follow(scenario, self.owners.is_own)
        self._chunks = {names.canonical(c.name): c.chunks for c in scenario.contents if c.chunks}
        self.contents.set_chunks(self._chunks, max(self._heard.values(), default=0.0))
        self.contents.unjudged.update(filter(self._policy.is_protected, self.catalogue))
        for record in self.inventories.live().values():
            record.fresh.update(record.protected)
        known = [(p, self._heard[n]) for n, p in self.presences.items() if n in self._heard]
        self.presences.clear()
        self._heard, self._protection_basis, self._is_changed = {}, None, True
        for presence, heard in (*self._early.values(), *known):
            self._on_presence(presence, heard)

    def on_message(self, message: Message, now: float) -> None:
        """From a router or a server, perhaps by way of another domain's controller."""
        if isinstance(message, Presence):
            self._on_presence(message, now)
        elif isinstance(message, Offer | Changes):
            self._on_server(message, now)
        elif getattr(message, "router", None) not in self.owners.of_router:
            return
        elif isinstance(message, Pins):
            self._pins[message.router] = message.names
            self.pinned.clear()
            self.pinned.update(
                names.uri(names.parse_any(n)) for each in self._pins.values() for n in each
            )
        elif isinstance(message, RowChanges):
            self._on_rows(self.inventories.on_page(message, now))
        elif isinstance(message, Report):
            self._reports[message.router] = message
        elif isinstance(message, Inventory) and (
            (record := self.inventories.record(message.router, message.session))
            and record.whole != message
        ):
            record.whole, record.servers = message, record.servers or message.servers
            self.inventories.fall_back(record, legacy.protected_entries(message))
            self._on_rows(not record.table.number)

    def set_foreign(self, presences: Iterable[Presence], orphaned: set[str]) -> None:
        """The routers of other domains, which stay as their controllers last said."""
        self.contents.set_foreign(orphaned)
        for router in self.presences.keys() - self.owners.own.keys():
            del self.presences[router]
        self.presences.update((presence.router, presence) for presence in presences)
        self._is_changed = True

    def refresh(self, now: float) -> None:
        """Bring all that follows from the messages so far up to date."""
        if now >= self._next_sweep:
            self._next_sweep = now + 1 + len(self.contents.orphans.since) / _ORPHANS_A_SECOND
            oldest = now - _SILENT_SECONDS
            for router in [r for r in self.presences if self._heard.get(r, now) <= oldest]:
                del self.presences[router]
                self._is_changed = True
            self._is_changed |= self.contents.expire(oldest, now) | self.contents.sweep(now)
            self._expire_tombstones(now)
        caches = self.inventories.live()
        if self.is_heard:
            self._is_changed |= judge(self.contents, caches.values(), self.owners.is_own, now)
        if not self._is_changed:
            return
        self.revision, self._is_changed, alive = self.revision + 1, False, self.presences
        up = {(router, peer) for router, presence in alive.items() for peer in presence.links}
        self.topology = Topology(
            tuple(router.name for router in self.scenario.routers if router.name in alive),
            tuple(link for link in self.scenario.links if {link.ends, link.ends[::-1]} <= up),
        )
        self.contents.set_routers(frozenset(self.topology.routers), now)
        self.contents.on_caches(caches.values(), now)
        if self.is_heard:
            judge(self.contents, caches.values(), self.owners.is_own, now)
        if self._protection_basis != (self.contents, self.contents.revision, caches):
            self._protection_basis = self.contents, self.contents.revision, caches
            self.protection = self._policy.measured(self.catalogue, caches, self.tombstones.stamps)

    def held(self, contents: Collection[str]) -> dict[str, dict[str, CacheEntry]]:
        """What each cache has of the latest versions of some contents."""
        keys = {versioned_name(name, self.catalogue[name].version): name for name in contents}
        found: dict[str, dict[str, CacheEntry]] = {}
        for router, presence in self.presences.items():
            for name, entry in legacy.unprotected_entries(presence, self._reports.get(router)):
                found.setdefault(name, {})[router] = entry
        for router, record in self.inventories.live().items():
            for key in keys.keys() & record.table.entries.keys():
                found.setdefault(keys[key], {})[router] = record.table.entries[key]
        return found

    def unwanted(self, left_out: Collection[str]) -> Unwanted:
        """`left_out` are the caches whose rows do not count."""
        caches = {r: record for r, record in self.inventories.live().items() if record.table.number}
        keepers = {router.name for router in self.scenario.routers if router.cache}
        return Unwanted(
            self.tombstones.still_held(self.inventories.live().values()),
            self.tombstones.lacking(record for r, record in caches.items() if r in keepers),
            self.protection.releasable(self.catalogue, caches, self._policy.is_protected, left_out),
        )

    def purge(self, prefix: str, now: float) -> tuple[int, int]:
        """End what no server vouches for. Returns how many contents that was, and how many stay."""
        contents, caches, self._is_changed = self.contents, self.inventories.live().values(), True
        return purge(prefix, contents, caches, self.owners.is_own, now)

    def sends_pages(self, router: str) -> bool:
        return self.inventories.has_pages(router)

    def knows_caches(self, now: float) -> bool:
        return self.inventories.is_current(now)

    def is_complete(self) -> bool:
        """Whether every router, link and server of the scenario is there."""
        scenario, topology = self.scenario, self.topology
        if (len(topology.routers), topology.links) != (len(scenario.routers), scenario.links):
            return False
        return all(
            (listed := self.catalogue.get(names.canonical(content.name)))
            and set(content.servers) <= set(listed.servers)
            and content.chunks in (None, listed.chunks)
            for content in scenario.contents
        )

    def _expire_tombstones(self, now: float) -> None:
        """Only while every cache is there, since one that is away may hold what they ended."""
        caches, needed = self.inventories.live(), (r.name for r in self.scenario.routers if r.cache)
        if self.is_heard and all(r in caches and caches[r].table.is_whole for r in needed):
            self._is_changed |= self.tombstones.expire(self.contents.wall(now))

    def _on_presence(self, presence: Presence, now: float) -> None:
        name, known = presence.router, self.presences.get(presence.router)
        if name not in self.owners.own:
            if name not in self._early and name not in self.owners.of_router:
                log.warning("ignoring the router %r: the scenario does not have it", name)
            self._early[name] = presence, now
            return
        self._early.pop(name, None)
        if known and not presence.alive and presence.session >= known.session:
            log.info("%s is gone", presence.topic.rpartition("/")[0])
            del self.presences[name]
            self._is_changed = True
        elif known and (presence.session, presence.revision) < (known.session, known.revision):
            log_stale(presence, known.session)
        elif presence.alive:
            self.presences[name], self._heard[name] = presence, now
            before, after = (p and p.model_copy(update=UNNUMBERED) for p in (known, presence))
            self._is_changed |= before != after

    def _on_server(self, message: Offer | Changes, now: float) -> None:
        """One at a router that the scenario lacks is heard, and counts once the router does."""
        if isinstance(message, Changes):
            known = self.contents.servers.get(message.server)
            deleted = legacy.tombstones_of(
                message, known.count if known else 0, self.contents.wall(now)
            )
            self.contents.on_page(message, deleted, now)
        elif message.alive and (snapshot := legacy.as_snapshot(message)):
            self.contents.on_page(snapshot, {}, now, is_whole_list=True)
        else:
            self.contents.on_heartbeat(message.server, message, now)
        self._is_changed = True

    def _on_rows(self, is_news: bool) -> None:
        if is_news:
            self._protection_basis, self._is_changed = None, True
