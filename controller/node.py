"""The controller as a state machine: messages change the observed state, and ticks reconcile it."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from ndnweave.control import domains, messages
from ndnweave.control.domains import DomainPresence, Flows, Lead, Market, Members, Relay
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import ControllerPresence, Placement, Report, RowChanges
from ndnweave.controller.domains.peers import Peers
from ndnweave.controller.leadership import Leadership
from ndnweave.controller.manager import Manager
from ndnweave.controller.options import Settings
from ndnweave.controller.presence import Announcer
from ndnweave.controller.state.network import Network
from ndnweave.controller.work import Submit
from ndnweave.scenario.model import Scenario

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample

_LOOK_AGAIN = 0.1
"""With no news, the reconcilers run so often, for their timers."""

log = logging.getLogger(__name__)


class Controller(MqttEndpoint):
    """The controller's endpoint at the broker. While it is in charge, its manager runs."""

    def __init__(
        self, scenario: Scenario, settings: Settings, submit: Submit, domain: str | None = None
    ) -> None:
        self._settings, self._submit, self._domain = settings.for_scenario(scenario), submit, domain
        self._network = Network(scenario, settings.keep, domain)
        super().__init__(domains.controller_topics(domain, self._network.owners.own)[0])
        self._leadership, self._peers = Leadership(), Peers(self._network, self.publish)
        self._announcer = Announcer(self._network, self.publish)
        self._stand_by()
        self._connected = self._ticked = self._next_look = 0.0
        self._has_routers = True
        self.view: str | None = None
        self.scenario_error: str | None = None
        self.on_news: Callable[[], object] = lambda: None
        """Is called when an early tick would have something to do."""

    @property
    def is_in_charge(self) -> bool:
        return self._tenure == (self.session, self._leadership.term)

    def follow(self, scenario: Scenario) -> None:
        """The scenario has changed. While it has no place for this controller, that rests."""
        self._has_routers = scenario.has_domain(self._domain)
        if not self._has_routers:
            log.warning("the scenario has no routers for this controller now, so it rests")
            if self.is_in_charge:
                self.publish(self.will(self.session))
            self._stand_by()
            return
        self._network.follow(scenario)
        self._share_members()
        self.subscribe(domains.controller_topics(self._domain, self._network.owners.own)[0])
        self.manager.retries.hurry()

    def will(self, session: int) -> ControllerPresence:
        return self._announcer.presence(session=session, alive=False)

    def on_connect(self, now: float) -> None:
        self._network.forget_all(self.session, now)
        self._share_members()
        self._leadership.on_connect(self.session, now)
        self._connected = now

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Report | RowChanges):
            self._on_router(message, now)
        elif isinstance(message, messages.CorruptionReport):
            if self.is_in_charge:
                self.manager.on_corruption(message, now)
        elif isinstance(message, messages.Purge):
            if self.is_in_charge:
                self.manager.on_purge(message, now)
        elif isinstance(message, Relay):
            self._on_relay(message, now)
        elif not isinstance(message, domains.OfDomain | ControllerPresence | Placement):
            self._network.on_message(message, now)
        elif getattr(message, "domain", self._domain) in (self._domain, Lead.NO_DOMAIN):
            self._on_own_domain(message, now)
        elif isinstance(message, Lead | DomainPresence | Members | Market | Flows):
            self._peers.on_message(message, now)
            if isinstance(message, Lead) and self.is_in_charge:
                self._peers.repeat_missed(message, now)
            if isinstance(message, Members):
                self._share_members(now)
        if not isinstance(message, Report | Lead | ControllerPresence):
            self._wake()

    def tick(self, now: float) -> None:
        if self.connected and self._has_routers and self._leads(now) and now >= self._next_look:
            self._next_look, manager = now + _LOOK_AGAIN, self.manager
            self._announcer.announce(
                ready=manager.reconcile(now),
                plan=manager.rollout.in_force,
                quarantined=manager.quarantine.caches,
                now=now,
                errors=dict(manager.retries.errors),
                scenario_error=self.scenario_error,
                session=self.session,
                term=self._leadership.term,
                view=self.view,
                purged=list(manager.purged),
            )
            self.renew_bases(now)

    def samples(self) -> Iterator["Sample"]:
        manager = self.manager
        yield "broker_connected", "Whether the broker answers.", {}, self.connected
        yield "in_charge", "Whether it is in charge, and no standby.", {}, self.is_in_charge
        yield "failing", "Reconcilers that are being retried.", {}, len(manager.retries.errors)
        requests = manager.planning.popularity.requests
        yield "requests_total", "Fetches that routers reported.", {}, requests
        yield from self._announcer.samples(manager.rollout.in_force, manager.quarantine.caches)

    def _stand_by(self) -> None:
        """With no plan of its own. It starts from the one that it hears of."""
        network, peers = self._network, self._peers
        self.manager = Manager(network, peers, self._settings, self.publish, self._start)
        self._tenure: tuple[int, int] | None = None
        """The session and the term in which the manager last took charge."""

    def _start(self, work: Callable[[], Any]) -> Future[Any]:
        (future := self._submit(work)).add_done_callback(lambda _: self._wake())
        return future

    def _wake(self) -> None:
        if self._next_look:
            self._next_look = 0.0
            self.on_news()

    def _leads(self, now: float) -> bool:
        leadership, gap, self._ticked = self._leadership, now - self._ticked, now
        if gap > 1:
            self._peers.excuse(gap)
        if leadership.tick(now):
            domain = self._domain or Lead.NO_DOMAIN
            term, heard = leadership.term, self._peers.heard()
            self.publish(Lead(domain=domain, session=self.session, term=term, heard=heard))
        if leadership.is_standby:
            if self._tenure:
                log.warning("another controller has taken over")
                self._stand_by()
            self._network.tombstones.outdated.clear()  # the one in charge has said them
        if leadership.is_leading and not self.is_in_charge:
            epoch = self.session + round((now - self._connected) * 1e6)
            self.manager.take_charge(self._connected, epoch, now)
            self._tenure = self.session, leadership.term
        return leadership.is_leading

    def _on_own_domain(self, message: Message, now: float) -> None:
        """From this controller, from the one before it, or from the one that it stands by."""
        if isinstance(message, Lead):
            self._leadership.on_lead(message, now)
        elif isinstance(message, ControllerPresence):
            self._leadership.on_presence(message, now)
            if not message.alive:
                self._announcer.on_replaced()
        elif isinstance(message, Placement) and not self._tenure:
            self.manager.planning.inherit(message)
        elif isinstance(message, Market) and self.manager.federation and not self._tenure:
            self.manager.federation.negotiation.inherit(message)

    def _on_router(self, message: Report | RowChanges, now: float) -> None:
        """The other domains get what concerns their contents."""
        if message.router in self._network.owners.own:
            if self._domain and self.is_in_charge:
                self._peers.relay(message)
            own = self._peers.share_of(message, self._domain) if self._domain else message
            self._take(own, now)

    def _on_relay(self, relay: Relay, now: float) -> None:
        owners = self._network.owners
        relayed: list[RowChanges | Report] = [*relay.changes, *relay.reports]
        for message in relayed:
            if owners.of_router.get(message.router) == relay.domain:
                self._take(message, now)
        for report in relay.complaints if self.is_in_charge else ():
            if owners.is_own(report.content):
                self.manager.on_corruption(report, now)
        orders: list[messages.Drop | messages.Resend] = [*relay.drops, *relay.resends]
        for order in orders if self.is_in_charge else ():
            if order.router in owners.own:
                self.publish(order)

    def _take(self, message: Message, now: float) -> None:
        self._network.on_message(message, now)
        if isinstance(message, Report):
            self.manager.planning.on_report(message)

    def _share_members(self, now: float = 0.0) -> None:
        """Let the other domains' routers count as members. Each speaks only for its own."""
        self._network.set_foreign(self._peers.presences(), self._peers.orphaned())
        for domain, members in self._peers.members.items():
            for inventory in members.inventories:
                if self._network.owners.of_router.get(inventory.router) == domain:
                    self._network.on_message(inventory, now)
