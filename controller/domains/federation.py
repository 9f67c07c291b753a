"""A controller's dealings with the other domains."""

import logging

from ndnweave.control.domains import Market
from ndnweave.controller.configuration import Configuration
from ndnweave.controller.domains.market import Negotiation
from ndnweave.controller.domains.peers import Peers
from ndnweave.controller.membership import Membership
from ndnweave.controller.rollout import Part, Rollout
from ndnweave.controller.schedule import Schedule, Terms
from ndnweave.controller.work import Start

log = logging.getLogger(__name__)


class Federation:
    def __init__(self, domain: str, peers: Peers, start: Start) -> None:
        self._domain, self.peers = domain, peers
        self.negotiation = Negotiation(domain, start)
        self.is_settled = False
        self._gone: set[str] = set()

    def share(self, members: Membership) -> None:
        """Let the other domains' routers count as members."""
        members.set_foreign(self.peers.presences())
        for domain, told in self.peers.members.items():
            for inventory in told.inventories:
                if self.peers.owners.of_router.get(inventory.router) == domain:
                    members.on_inventory(inventory)

    def negotiate(
        self, members: Membership, schedule: Schedule, own: dict[str, int], now: float
    ) -> None:
        """And give the schedule the terms on which it may plan."""
        peers, negotiation, alive = self.peers, self.negotiation, self.peers.alive(now)
        markets = {d: market for d, market in peers.markets.items() if d in peers.others}
        others = {domain: market for domain, market in markets.items() if domain in alive}
        silent = {domain: market for domain, market in markets.items() if domain not in alive}
        negotiation.keep_only(peers.owners.domains)
        if schedule.wants_leases(members, now):
            negotiation.open(markets)
        if len(others) == len(alive):
            negotiation.step(others, silent, own, lambda: schedule.job_for_bids(members))
        if negotiation.has_news:
            negotiation.has_news = False
            peers.tell(Market, **negotiation.fields())
        self.is_settled = bool(negotiation.epoch) and negotiation.is_settled(others)
        if self.is_settled:
            offers = *(market.leases for market in markets.values()), negotiation.leases
            owners = *markets, self._domain
            leases = {
                router: size
                for domain, offer in zip(owners, offers, strict=True)
                for router, size in offer.get(self._domain, {}).items()
                if peers.owners.of_router.get(router) == domain
            }
            gone = set(peers.others) - alive
            for domain in sorted(gone - self._gone):
                log.warning(
                    "the domain %r has no controller, so its routers keep their plan", domain
                )
            self._gone = gone
            absent = frozenset(r for r, domain in peers.owners.of_router.items() if domain in gone)
            schedule.terms = Terms(leases, absent)
        else:
            schedule.terms = None

    def exchange(self, members: Membership, configuration: Configuration, rollout: Rollout) -> None:
        """Take the others' flow entries, and tell them of this domain's routers."""
        for told in self.peers.accepted(self.negotiation.leases, may_grow=not self.is_settled):
            rollout.offer(told.domain, Part(told.plan, told.flows), told.phase)
        rollout.silent = self._gone
        own = {r: presence for r, presence in members.presences.items() if r in configuration.own}
        self.peers.tell_members(
            iter(own.values()),
            inventories=[each for each in members.protection.inventories(own) if each.servers],
            tokens=configuration.border_tokens(),
            acknowledged=dict(rollout.acknowledged),
        )
