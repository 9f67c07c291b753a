"""Who is alive, which links work, and which contents are on offer."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from ndnweave.control.lost import KEEP_SECONDS
from ndnweave.control.messages import Changes, Heartbeat, Inventory, Offer, Presence
from ndnweave.controller.catalogue import CatalogueEntry, Contents, log_stale
from ndnweave.controller.domains.owners import Owners
from ndnweave.controller.orphans import Orphans
from ndnweave.controller.protection import Protection
from ndnweave.scenario.model import Link, Scenario
from ndnweave.wire import names

_MOST_EARLY = 2_000
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Topology:
    routers: tuple[str, ...] = ()
    links: tuple[Link, ...] = ()


class Membership:
    def __init__(
        self, scenario: Scenario, keep: float = KEEP_SECONDS, owners: Owners | None = None
    ) -> None:
        self._scenario, self._keep = scenario, keep
        self._owners = owners or Owners(scenario, None)
        self.protection = Protection(scenario, self._owners.is_own)
        self._early: dict[str, tuple[Presence, float]] = {}
        """Of the routers that the scenario does not have yet."""
        self._fresh: dict[str, Inventory] = {}
        self._refreshed: object = None
        self._names = {router.name for router in scenario.routers}
        self._heard: dict[str, float] = {}
        self._strangers: set[str] = set()
        self.presences: dict[str, Presence] = {}
        """Of the routers that are alive."""
        self.topology = Topology()
        self.contents = self._no_contents(0)

    @property
    def catalogue(self) -> dict[str, CatalogueEntry]:
        return self.contents.entries

    def follow(self, scenario: Scenario, owners: Owners) -> None:
        self._scenario, self._owners = scenario, owners
        self._names = {router.name for router in scenario.routers}
        self.protection.follow(scenario, owners.is_own)
        self._early |= {
            n: (p, self._heard[n]) for n, p in self.presences.items() if n in self._heard
        }
        self.presences, self._heard, self._refreshed = {}, {}, None
        early, self._early = self._early, {}
        for presence, heard in early.values():
            self.on_presence(presence, heard)

    def set_foreign(self, presences: Iterable[Presence]) -> None:
        """The routers of other domains, which stay as their controllers last said."""
        own = {name: p for name, p in self.presences.items() if self._is_own(name)}
        self.presences = own | {presence.router: presence for presence in presences}

    def on_presence(self, presence: Presence, now: float) -> None:
        if not (self._belongs(presence.router) and self._is_own(presence.router)):
            if len(self._early) < _MOST_EARLY or presence.router in self._early:
                self._early[presence.router] = presence, now
            return
        name, known = presence.router, self.presences.get(presence.router)
        if known and not presence.alive and presence.session >= known.session:
            log.info("%s is gone", presence.topic.rpartition("/")[0])
            del self.presences[name]
        elif known and (presence.session, presence.revision) < (known.session, known.revision):
            log_stale(presence, known.session)
        elif presence.alive:
            self.presences[name], self._heard[name] = presence, now

    def on_server(self, message: Offer | Changes, now: float) -> None:
        """One at a router that the scenario lacks is heard, and counts once the router does."""
        if isinstance(message, Offer):
            self.contents.on_offer(message, now)
        else:
            self.contents.on_changes(message, now)

    def on_inventory(self, inventory: Inventory) -> None:
        if self._belongs(inventory.router) and not self.protection.has(inventory):
            self.protection.on_inventory(inventory)
            self._fresh[inventory.router] = inventory

    def forget_all(self, session: int) -> None:
        """For a new connection to the broker: anyone may have died unannounced meanwhile."""
        self.presences.clear()
        self.protection = Protection(self._scenario, self._owners.is_own)
        self.contents, self._refreshed = self._no_contents(session), None

    def expire(self, now: float) -> bool:
        """Drop those whose heartbeats have stopped, and say whether there were any."""
        oldest, before = now - 3.5 * Heartbeat.REPEAT_SECONDS, len(self.presences)
        self.presences = {
            n: s for n, s in self.presences.items() if self._heard.get(n, now) > oldest
        }
        return self.contents.expire(oldest, now) | (len(self.presences) < before)

    def refresh(self, now: float) -> None:
        """Bring `topology` and `catalogue` up to date with the messages so far."""
        alive = self.presences
        topology = Topology(
            tuple(router.name for router in self._scenario.routers if router.name in alive),
            tuple(
                link
                for link in self._scenario.links
                if all(a in alive and b in alive[a].links for a, b in (link.ends, link.ends[::-1]))
            ),
        )
        self.contents.set_routers(frozenset(topology.routers), now)
        self.topology = topology
        inventories, has_news = self.protection.inventories(alive), False
        for inventory in inventories:
            if self._fresh.pop(inventory.router, None):
                self.contents.on_inventory(inventory, now)
                has_news = True
        state = self.contents.revision, [inventory.router for inventory in inventories]
        if has_news or state != self._refreshed:
            self._refreshed = state
            self.protection.refresh(self.catalogue, inventories)

    def is_complete(self) -> bool:
        """Whether every router, link and server of the scenario is there."""
        scenario = self._scenario
        if (len(self.topology.routers), self.topology.links) != (len(self._names), scenario.links):
            return False
        return all(
            (listed := self.catalogue.get(names.canonical(content.name)))
            and set(content.servers) <= set(listed.servers)
            and content.chunks in (None, listed.chunks)
            for content in scenario.contents
        )

    def _no_contents(self, session: int) -> Contents:
        return Contents(session, Orphans(self._keep, self.protection.is_protected))

    def _is_own(self, router: str) -> bool:
        return self._owners.domain in (None, self._owners.of_router.get(router))

    def _belongs(self, router: str) -> bool:
        if router not in self._names and router not in self._strangers:
            log.warning("ignoring the router %r: the scenario does not have it", router)
            self._strangers.add(router)
        return router in self._names
