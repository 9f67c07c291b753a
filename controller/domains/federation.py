"""A controller's dealings with the other domains."""

import logging

from ndnweave.control.domains import Flows, Market
from ndnweave.controller.domains.market import Negotiation
from ndnweave.controller.domains.peers import Peers
from ndnweave.controller.placement.planning import Planning, Terms
from ndnweave.controller.rollout.phases import DomainPlan, Phases, cached_bytes
from ndnweave.controller.state.view import NetworkView
from ndnweave.controller.work import Submit

log = logging.getLogger(__name__)


class Federation:
    """Reconciles the leases with all domains' needs, and checks the others' flows against them."""

    def __init__(
        self, network: NetworkView, peers: Peers, planning: Planning, submit: Submit
    ) -> None:
        self._network, self.peers, self._planning = network, peers, planning
        self._domain = str(network.owners.domain)
        self.negotiation = Negotiation(self._domain, submit)
        self.terms: Terms | None = None
        """On which this domain may plan. None until the leases have settled everywhere."""
        self._gone: set[str] = set()
        self._refused: dict[str, int] = {}

    def reconcile(self, now: float) -> bool:
        peers, negotiation, owners = self.peers, self.negotiation, self._network.owners
        alive, self.terms = peers.alive(now), None
        markets = {d: market for d, market in peers.markets.items() if d in peers.others}
        others = {domain: market for domain, market in markets.items() if domain in alive}
        silent = {domain: market for domain, market in markets.items() if domain not in alive}
        negotiation.keep_only(owners.domains)
        if self._planning.wants_leases(now):
            negotiation.open(markets)
        if len(others) == len(alive):
            negotiation.step(others, silent, owners.own, self._planning.job_for_bids)
        peers.tell(Market, **negotiation.fields())
        if not (negotiation.epoch and negotiation.is_settled(others)):
            return False
        offers = {domain: market.leases for domain, market in markets.items()}
        offers[self._domain] = negotiation.leases
        leases = {
            router: size
            for domain, offer in offers.items()
            for router, size in offer.get(self._domain, {}).items()
            if owners.of_router.get(router) == domain
        }
        before, self._gone = self._gone, set(peers.others) - alive
        for domain in sorted(self._gone - before):
            log.warning("the domain %r has no controller, so its routers keep their plan", domain)
        absent = frozenset(r for r, domain in owners.of_router.items() if domain in self._gone)
        self.terms = Terms(leases, absent)
        return True

    def offer_to(self, phases: Phases, taken: dict[str, int]) -> bool:
        """The others' new flows, if they keep to their leases. The rest wait, in case those are
        late. Notes their revisions in `taken`, and says whether all were taken."""
        phases.silent = self._gone
        latest = [sent for domain, sent in self.peers.flows.items() if domain in self.peers.others]
        for sent in (sent for sent in latest if taken.get(sent.domain) != sent.revision):
            if not (cause := self._objection(sent)):
                taken[sent.domain] = sent.revision
                phases.offer(sent.domain, DomainPlan(sent.plan, sent.flows), sent.phase)
            elif self.terms and self._refused.get(sent.domain) != sent.revision:
                self._refused[sent.domain] = sent.revision
                log.warning("refused the flow entries of the domain %r: %s", sent.domain, cause)
        return all(taken.get(sent.domain) == sent.revision for sent in latest)

    def _objection(self, sent: Flows) -> str:
        leased = self.negotiation.leases.get(sent.domain, {})
        for router, flows in sent.flows.items():
            if cached_bytes(flows) > leased.get(router, 0):
                return f"they exceed its lease at {router!r}"
            for flow in flows:
                if self._network.owners.of(flow.content) != sent.domain:
                    return f"{flow.content} is not its own"
        return ""
