"""The controller as a state machine: control messages and ticks in, configuration out."""

import logging
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from ndnweave.control import domains
from ndnweave.control.domains import DomainPlacement, DomainPresence, Lead, Market, Phase, Relay
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import (
    Catalogue,
    Changes,
    Complaint,
    ControllerPresence,
    Drop,
    Inventory,
    Offer,
    Placement,
    Presence,
    Report,
    Routing,
    Withdrawn,
)
from ndnweave.control.wholes import MOST_NAMES, Pacer
from ndnweave.controller import report
from ndnweave.controller.configuration import Configuration
from ndnweave.controller.domains.federation import Federation
from ndnweave.controller.domains.owners import Owners
from ndnweave.controller.domains.peers import Peers
from ndnweave.controller.healing import Healing, suspects_of
from ndnweave.controller.leadership import Leadership
from ndnweave.controller.membership import Membership
from ndnweave.controller.options import Settings
from ndnweave.controller.reliable import ReliableSender
from ndnweave.controller.replan import Compiled
from ndnweave.controller.rollout import Part, Rollout
from ndnweave.controller.schedule import Schedule
from ndnweave.controller.work import Start, Work
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample

WARM_UP = 1.0
"""After connecting, how long to listen before acting on a network that is not complete."""
LISTS_WAIT = 60.0
"""And how much longer, while servers are still sending their whole lists."""
_LOOK_AGAIN = 0.1
_PAGE = 1_000

log = logging.getLogger(__name__)


class Controller(MqttEndpoint):
    def __init__(
        self, scenario: Scenario, settings: Settings, start: Start, domain: str | None = None
    ) -> None:
        self._settings = settings = settings.for_scenario(scenario)
        self._domain, self._run = domain, start
        self._configuration = Configuration(scenario, settings, domain)
        super().__init__(domains.controller_topics(domain, self._configuration.own)[0])
        self._scenario, self._owners = scenario, Owners(scenario, domain)
        self._members = Membership(scenario, settings.keep, self._owners)
        self._leadership = Leadership()
        self._sender = ReliableSender(self.publish)
        self._healing = Healing(self._send_drop)
        self._peers = Peers(self._owners, self.publish)
        self._stand_by()
        self._pacer = Pacer()
        self._revision = 0
        self._connected = self._ticked = self._warm_at = 0.0
        self._next_look = self._next_repeat = self._next_sweep = 0.0
        self._news, self._is_left_out = True, False
        self.view: str | None = None
        self.scenario_error: str | None = None
        self.on_news: Callable[[], object] = lambda: None
        """Is called when an early tick would have something to do."""

    def _stand_by(self) -> None:
        """With no plan of its own. It starts from the one that it hears of."""
        self.schedule = Schedule(self._scenario, self._settings, self._start, self._owners)
        self._rollout = Rollout(self._sender, self._settings.fill_rate * 1e6)
        self._federation = (
            Federation(self._domain, self._peers, self._start) if self._domain else None
        )
        self._peers.judge_again()
        self._rolled_out: Compiled | None = None
        self._phase: Phase | None = None
        """Of its own plan, until that is in force."""
        self._in_force: Placement | None = None
        self._announced: dict[str, Any] | None = None
        self._protected: dict[str, Any] | None = None
        self._is_in_charge = self._has_led = False

    def _start(self, work: Work) -> None:
        def done(result: Any) -> None:
            work.done(result)
            self._look_soon()

        self._run(Work(work.run, done))

    def _look_soon(self) -> None:
        if self._next_look:
            self._next_look = 0.0
            self.on_news()

    def follow(self, scenario: Scenario) -> None:
        """The scenario has changed. While it has no place for this controller, that rests."""
        self._is_left_out = not scenario.has_domain(self._domain)
        if self._is_left_out:
            log.warning("the scenario has no routers for this controller now, so it rests")
            if self._is_in_charge:
                self.publish(self.will(self.session))
            self._stand_by()
            return
        self._scenario, self._owners = scenario, Owners(scenario, self._domain)
        self._peers.owners = self._owners
        self._configuration.follow(scenario)
        self._members.follow(scenario, self._owners)
        self.schedule.follow(scenario, self._owners)
        self.subscribe(domains.controller_topics(self._domain, self._configuration.own)[0])
        self._rollout.keep_only({*scenario.domains, self._domain or ""})
        self._rollout.again()
        self._peers.judge_again()
        self._phase = self._phase or ("active" if self._rolled_out else None)  # routers may move
        self._news = True

    def will(self, session: int) -> ControllerPresence:
        return self._presence(session=session, alive=False)

    def on_connect(self, now: float) -> None:
        self._members.forget_all(self.session)
        self._leadership.on_connect(self.session, now)
        self._connected, self._is_in_charge = now, False
        self._warm_at, self._news = now + WARM_UP, True

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Report):
            return self._on_report(message) if message.router in self._configuration.own else None
        if isinstance(message, Relay):
            return self._on_relay(message, now)
        if isinstance(message, Presence):
            self._members.on_presence(message, now)
        elif isinstance(message, Offer | Changes):
            self._members.on_server(message, now)
        elif isinstance(message, Complaint):
            self._on_complaint(message, now)
        elif isinstance(message, Inventory):
            self._members.on_inventory(message)
        elif getattr(message, "domain", self._domain) in (self._domain, Lead.NO_DOMAIN):
            return self._on_own_domain(message, now)
        elif isinstance(message, Lead | DomainPresence | domains.Members | Market | domains.Flows):
            self._peers.on_message(message, now)
            if isinstance(message, Market):
                self._look_soon()
            if not isinstance(message, domains.Members):  # routes stay as they are
                return None
        if not self._news:
            self._news = True
            self.on_news()
        return None

    def _on_own_domain(self, message: Message, now: float) -> None:
        """From this controller, from the one before it, or from the one that it stands by."""
        if isinstance(message, Lead):
            self._leadership.on_lead(message, now)
        elif isinstance(message, ControllerPresence):
            self._leadership.on_presence(message, now)
            if not message.alive:  # the will of another has taken the place of our presence
                self._announced = None
        elif isinstance(message, Placement) and not self._has_led:
            self.schedule.inherit(message)
        elif isinstance(message, Market) and self._federation and not self._has_led:
            self._federation.negotiation.inherit(message)

    def _on_report(self, told: Report) -> None:
        if self._domain and self._is_in_charge:
            self._peers.relay(told)
        self.schedule.on_report(self._peers.share_of(told, self._domain) if self._domain else told)

    def _on_relay(self, relay: Relay, now: float) -> None:
        domain_of = self._owners.of_router
        for told in relay.reports:
            if domain_of.get(told.router) == relay.domain:
                self.schedule.on_report(told)
        for complaint in relay.complaints:
            if self._owners.is_own(complaint.content):
                self._on_complaint(complaint, now)
        for drop in relay.drops:
            if drop.router in self._configuration.own and self._is_in_charge:
                self.publish(drop)

    def _on_complaint(self, complaint: Complaint, now: float) -> None:
        listed, known = self._members.catalogue.get(complaint.content), self._configuration
        is_current = listed and listed.version == complaint.version
        if not (
            listed and is_current and complaint.router in known.capacity and self._is_in_charge
        ):
            return
        if not self._owners.is_own(complaint.content):
            self._peers.relay(complaint)
            return
        wiring = self._rolled_out.wirings.get(complaint.content) if self._rolled_out else None
        caches = {router for router, capacity in known.capacity.items() if capacity}
        suspects = suspects_of(complaint, listed, wiring, known.paths, known.caches_plans)
        self._healing.on_complaint(complaint, [s & caches for s in suspects], len(caches), now)

    def _send_drop(self, drop: Drop) -> None:
        if drop.router in self._configuration.own:
            self.publish(drop)
        elif drop.router in self._configuration.capacity:
            self._peers.relay(drop)

    def tick(self, now: float) -> None:
        is_leading = self.connected and not self._is_left_out and self._leads(now)
        if not (is_leading and (self._news or now >= self._next_look)):
            return
        self._next_look = now + _LOOK_AGAIN
        members, federation = self._members, self._federation
        self._refresh(now)
        is_listing = now < self._warm_at + LISTS_WAIT and not members.contents.is_whole
        if self._warm_at and (is_listing or (now < self._warm_at and not members.is_complete())):
            self._announce(ready=False)
            return
        self._warm_at = 0.0
        if self._news:
            distrusted, tokens = self._healing.distrusted, self._peers.tokens()
            for fields in self._configuration.routings(members, distrusted, tokens):
                self._sender.send(Routing, now, **fields)
        self._news = False
        self._send_catalogue(now)
        if federation:
            federation.negotiate(members, self.schedule, self._configuration.own, now)
        self.schedule.step(members, now)
        self._roll_out(now)
        if federation:
            federation.exchange(members, self._configuration, self._rollout)
        self._healing.tick(now)
        self._peers.flush(now)
        own = [p for router, p in members.presences.items() if router in self._configuration.own]
        self._sender.resend(own, now)
        self._announce(
            ready=self.schedule.is_idle
            and self._phase is None
            and self._rollout.is_idle
            and (federation is None or (federation.is_settled and not self._peers.unjudged))
            and all(map(self._sender.has_all, own))
            and members.is_complete()
        )

    def samples(self) -> Iterator["Sample"]:
        yield "broker_connected", "Whether the broker answers.", {}, self.connected
        yield "in_charge", "Whether it is in charge, and no standby.", {}, self._is_in_charge
        requests = self.schedule.popularity.requests
        yield "requests_total", "Fetches that routers reported.", {}, requests
        yield from report.samples(self._members, self._in_force, self._protection())

    def _leads(self, now: float) -> bool:
        leadership, gap, self._ticked = self._leadership, now - self._ticked, now
        if gap > 1:
            self._peers.excuse(gap)
        if leadership.tick(now):
            domain = self._domain or Lead.NO_DOMAIN
            self.publish(Lead(domain=domain, session=self.session, term=leadership.term))
        if leadership.is_standby:
            if self._has_led:
                log.warning("another controller has taken over")
                self._stand_by()
            self._members.contents.withdrawn.clear()
        if leadership.is_leading and not self._is_in_charge:
            # Routers ignore lower revisions, and so whatever the controller before may still send.
            revision = self.session + round((now - self._connected) * 1e6)
            self._sender.start(revision)
            self._peers.start(revision)
            self._rollout.again()
            self._pacer = Pacer()
            self._pacer.on_changes(1, -math.inf)
            self._is_in_charge = self._has_led = self._news = True
            self._announced, self._phase = None, "active" if self._rolled_out else None
            self._warm_at = self._warm_at or now
            if self._federation:
                self._federation.negotiation.has_news = True
        return leadership.is_leading

    def _refresh(self, now: float) -> None:
        members = self._members
        if now >= self._next_repeat:
            self._next_repeat, self._announced = now + ControllerPresence.REPEAT_SECONDS, None
            self._news |= members.expire(now) | self._healing.expire(now)
        if now >= self._next_sweep:
            self._next_sweep = now + 1 + len(members.contents.orphans.since) / 20_000
            self._news |= members.contents.sweep(now)
        if self._news:
            if self._federation:
                self._federation.share(members)
            members.refresh(now)
            self.schedule.distrusted, self._protected = frozenset(self._healing.distrusted), None

    def _send_catalogue(self, now: float) -> None:
        contents, routers = self._members.contents, self._members.presences.values()
        withdrawn, contents.withdrawn = contents.withdrawn, []
        for start in range(0, len(withdrawn) * any(self._configuration.own.values()), _PAGE):
            self.publish(Withdrawn(contents=withdrawn[start : start + _PAGE]))
        self._pacer.on_changes(contents.renamed, now)
        contents.renamed, count = 0, len(contents.entries)
        is_first = self._domain is None or self._domain == self._owners.domains[0]
        if is_first and self._pacer.is_due(
            count, now, is_needed=not all(r.by_prefix for r in routers)
        ):
            self._pacer.on_sent(count, now)
            listed = sorted(islice(contents.entries, MOST_NAMES))
            self._sender.send(Catalogue, now, contents=listed, partial=count > MOST_NAMES)

    def _roll_out(self, now: float) -> None:
        """Install everywhere, wait for the acknowledgements, then switch. Routers drain."""
        compiled, before, own = self.schedule.compiled, self._rolled_out, self._domain or ""
        if compiled is None and not self.schedule.is_idle:  # its own flows may be in force already
            return
        self._rolled_out = compiled
        if compiled and (before is None or before.placement.plan != compiled.placement.plan):
            self._phase = "install"
        elif compiled and before and before.placement.cost != compiled.placement.cost:
            self._phase = self._phase or "active"  # the same flows, over links of other costs
        while True:
            if compiled and self._phase:
                self._rollout.offer(
                    own, Part(compiled.placement.plan, compiled.by_router), self._phase
                )
                self._peers.tell_plan(compiled, self._phase)
            self._rollout.may_switch = self._in_force is not None or self._phase != "install"
            leases = self._federation.negotiation.leases if self._federation else {}
            self._rollout.step(self._configuration.own, leases, self._members.presences, now)
            if not (compiled and self._phase and self._is_acknowledged(compiled, self._phase, now)):
                return
            self._phase = "active" if self._phase == "install" else None
            if self._phase is None:
                if not self._in_force or self._in_force.plan != compiled.placement.plan:
                    log.info("plan %s is in force", compiled.placement.plan)
                self._in_force, self._protected = compiled.placement, None
                fields = dict(compiled.placement)
                self.publish(DomainPlacement(domain=own, **fields) if own else compiled.placement)

    def _is_acknowledged(self, compiled: Compiled, phase: Phase, now: float) -> bool:
        plan, here = compiled.placement.plan, self._rollout.acknowledged.get(self._domain or "")
        return here in ((plan, phase), (plan, "active")) and self._peers.have(plan, phase, now)

    def _protection(self) -> dict[str, Any]:
        if self._protected is None:
            self._protected = report.protection_of(
                self._members, self._in_force, self._healing.distrusted
            )
        return self._protected

    def _presence(self, **fields: Any) -> ControllerPresence:
        fields["routers"] = list(self._configuration.own)
        if self._domain:
            return DomainPresence(domain=self._domain, domains=self._owners.domains, **fields)
        return ControllerPresence(**fields)

    def _announce(self, *, ready: bool) -> None:
        state = self._protection() | report.servers_of(self._members.contents)
        plan = self._in_force.plan if self._in_force else None
        state |= {"plan": plan, "ready": ready, "scenario_error": self.scenario_error}
        if state != self._announced:
            self._announced = state
            self._revision += 1
            chunks = {
                names.canonical(c.name): c.chunks for c in self._scenario.contents if c.chunks
            }
            more = {"term": self._leadership.term, "chunks": chunks, "view": self.view}
            self.publish(
                self._presence(session=self.session, revision=self._revision, **more, **state)
            )
