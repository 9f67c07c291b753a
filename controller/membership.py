"""Who is alive, which links work, and which contents are on offer."""

import logging
from dataclasses import dataclass
from typing import TypeVar

from ndnweave.coding.layout import Layout
from ndnweave.control.messages import Heartbeat, Offer, Presence, Published
from ndnweave.scenario.model import Link, Scenario
from ndnweave.wire import names

S = TypeVar("S", bound=Heartbeat)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CatalogueEntry:
    """The latest version of a content, and the routers whose servers have it."""

    version: int
    size: int
    chunks: int
    servers: tuple[str, ...]

    @property
    def chunk_bytes(self) -> int:
        return Layout(self.size, self.chunks).chunk_bytes


@dataclass(frozen=True)
class Topology:
    routers: tuple[str, ...] = ()
    links: tuple[Link, ...] = ()


class Membership:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._names = {router.name for router in scenario.routers}
        self._offers: dict[str, Offer] = {}
        self._offers_changed = False
        self._heard: dict[str, float] = {}
        self._strangers: set[str] = set()
        self.presences: dict[str, Presence] = {}
        """Of the routers that are alive."""
        self.topology = Topology()
        self.catalogue: dict[str, CatalogueEntry] = {}

    def on_presence(self, presence: Presence, now: float) -> None:
        if self._belongs(presence.router):
            self._record(self.presences, presence.router, presence, now)

    def on_offer(self, offer: Offer, now: float) -> None:
        before = self._offers.get(offer.server)
        if offer.router is None or self._belongs(offer.router):
            self._record(self._offers, offer.server, offer, now)
        after = self._offers.get(offer.server)
        self._offers_changed |= (before and (before.router, before.contents)) != (
            after and (after.router, after.contents)
        )

    def forget_all(self) -> None:
        """For a new connection to the broker: anyone may have died unannounced meanwhile."""
        self.presences.clear()
        self._offers.clear()
        self._offers_changed = True

    def expire(self, now: float) -> bool:
        """Drop those whose heartbeats have stopped, and say whether there were any."""
        oldest, before = (
            now - 3.5 * Heartbeat.REPEAT_SECONDS,
            len(self.presences) + len(self._offers),
        )
        self.presences = {n: s for n, s in self.presences.items() if self._heard[s.topic] > oldest}
        self._offers = {n: s for n, s in self._offers.items() if self._heard[s.topic] > oldest}
        expired = len(self.presences) + len(self._offers) < before
        self._offers_changed |= expired
        return expired

    def refresh(self) -> None:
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
        if self._offers_changed or topology.routers != self.topology.routers:
            self.catalogue, self._offers_changed = self._list_contents(), False
        self.topology = topology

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

    def _belongs(self, router: str) -> bool:
        if router not in self._names and router not in self._strangers:
            log.warning("ignoring the router %r: the scenario does not have it", router)
            self._strangers.add(router)
        return router in self._names

    def _list_contents(self) -> dict[str, CatalogueEntry]:
        copies: dict[str, list[tuple[Published, str]]] = {}
        for offer in self._offers.values():
            if offer.router is not None and offer.router in self.presences:
                for name, published in offer.contents.items():
                    copies.setdefault(name, []).append((published, offer.router))
        catalogue = {}
        for name, found in sorted(copies.items()):
            latest = max((copy for copy, _ in found), key=lambda c: (c.modified, c.version))
            servers = sorted({router for copy, router in found if copy.version == latest.version})
            catalogue[name] = CatalogueEntry(
                latest.version, latest.size, latest.chunks, tuple(servers)
            )
        return catalogue

    def _record(self, alive: dict[str, S], name: str, heartbeat: S, now: float) -> None:
        known = alive.get(name)
        if known and not heartbeat.alive and heartbeat.session >= known.session:
            log.info("%s is gone", heartbeat.topic.rpartition("/")[0])
            del alive[name]
        elif known and (heartbeat.session, heartbeat.revision) < (known.session, known.revision):
            twin = heartbeat.alive and heartbeat.session != known.session
            hint = "; are two daemons using this name?" if twin else ""
            log.warning("ignored a stale message on %r%s", heartbeat.topic, hint)
        elif heartbeat.alive:
            alive[name], self._heard[heartbeat.topic] = heartbeat, now
