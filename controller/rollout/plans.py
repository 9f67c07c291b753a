"""Reconciles the plans that routers have with the latest, of this domain and of the others."""

import logging
from collections.abc import Callable

from ndnweave.control.domains import DomainPlacement, Phase
from ndnweave.control.fields import Message
from ndnweave.control.messages import Placement
from ndnweave.controller.domains.federation import Federation
from ndnweave.controller.placement.job import Compiled
from ndnweave.controller.placement.planning import Planning
from ndnweave.controller.rollout.outbox import Outbox
from ndnweave.controller.rollout.phases import DomainPlan, Phases
from ndnweave.controller.state.view import NetworkView

log = logging.getLogger(__name__)


class Rollout:
    """Has each plan installed, then switched to, and publishes it once it is in force."""

    def __init__(
        self,
        network: NetworkView,
        planning: Planning,
        federation: Federation | None,
        outbox: Outbox,
        publish: Callable[[Message], None],
        fill_rate: float,
    ) -> None:
        self._network, self._planning, self._federation = network, planning, federation
        self._outbox, self._publish, self.phases = outbox, publish, Phases(outbox, fill_rate)
        self._domain = network.owners.domain or ""
        self.in_force: Placement | None = None
        self._installed = ""
        """The last plan of its own that all routers have installed."""
        self._taken: dict[str, int] = {}
        """The revision of each other domain's flows that has been offered."""
        self._routers_for: object = None
        self._offered: object = None
        self._published: object = None

    def reconcile(self, now: float) -> bool:
        network, phases, compiled = self._network, self.phases, self._planning.compiled
        if (basis := (self._outbox.epoch, network.owners)) != self._routers_for:
            self._routers_for, self._taken = basis, {}
            phases.keep_only({*network.owners.domains, self._domain})
            phases.again()
        if self._planning.is_awaited:  # its routers may have an earlier controller's flows
            return False
        has_others = self._federation.offer_to(phases, self._taken) if self._federation else True
        if compiled is None:
            self._step(may_switch=True, now=now)
        elif self._installed == compiled.placement.plan or self._reach(compiled, "install", now):
            self._installed = compiled.placement.plan
            return self._put_in_force(compiled, now) and phases.is_idle and has_others
        return compiled is None and phases.is_idle and has_others

    def _put_in_force(self, compiled: Compiled, now: float) -> bool:
        placement, is_reached = compiled.placement, self._reach(compiled, "active", now)
        if is_reached and self._published != self._offered:
            if not self.in_force or self.in_force.plan != placement.plan:
                log.info("plan %s is in force", placement.plan)
            self.in_force, self._published = placement, self._offered
            own = self._domain
            self._publish(DomainPlacement(domain=own, **dict(placement)) if own else placement)
        return self._published == self._offered

    def _reach(self, compiled: Compiled, phase: Phase, now: float) -> bool:
        """Says whether every router has acknowledged that phase."""
        plan, federation = compiled.placement.plan, self._federation
        if (offer := (self._routers_for, plan, compiled.placement.cost, phase)) != self._offered:
            self._offered = offer
            self.phases.offer(self._domain, DomainPlan(plan, compiled.by_router), phase)
            if federation:
                federation.peers.tell_plan(compiled, phase)
        self._step(may_switch=self.in_force is not None or phase == "active", now=now)
        is_here = self.phases.acknowledged.get(self._domain) in ((plan, phase), (plan, "active"))
        return is_here and (federation is None or federation.peers.have(plan, phase, now))

    def _step(self, *, may_switch: bool, now: float) -> None:
        leases = self._federation.negotiation.leases if self._federation else {}
        self.phases.may_switch = may_switch
        self.phases.step(self._network.owners.own, leases, self._network.presences, now)
