"""A router's side of the control plane: it applies what it is sent and reports what it sees."""

import logging
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, get_args

from ndnweave.coding import mds
from ndnweave.control import messages
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message, split_version
from ndnweave.control.messages import Emulation, Presence, RouterPlan, Routing, Status, Withdrawn
from ndnweave.control.orders import Order, Pins, Question
from ndnweave.faces.repair import Timers
from ndnweave.router import legacy
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.inventory import Listed
from ndnweave.router.deferred import Deferred, Work
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.links.emulation import emulate
from ndnweave.router.management.corruption import CorruptionReports
from ndnweave.router.management.inventory import InventoryReporter
from ndnweave.router.management.policy import PolicyKeeper
from ndnweave.router.management.status import status_of
from ndnweave.router.orders.desk import Desk
from ndnweave.router.orders.standalone import Standalone
from ndnweave.router.replicator import Replicator
from ndnweave.router.tables.routes import MAX_WANTED
from ndnweave.trust.policy import Policy
from ndnweave.wire import names

MAX_REPORTED = 1_000
"""Contents in a report. Those that are wanted less have too few requests to plan by."""
_BURST = 8
"""Changes of presence published at once between two ticks. The rest wait for the next."""

Revised = Routing | RouterPlan | Emulation

log = logging.getLogger(__name__)


class Agent(MqttEndpoint):
    """The router's endpoint at the broker."""

    def __init__(self, forwarder: Forwarder) -> None:
        tables = forwarder.tables
        own = Routing, RouterPlan, messages.Drop, messages.Resend, Pins
        topics = [kind.topic_for(tables.router) for kind in own]
        super().__init__(
            [*topics, Withdrawn.TOPIC, messages.Poll.TOPIC, Order.TOPIC, Question.TOPIC]
        )
        self._forwarder, self._tables = forwarder, tables
        self.corruption = CorruptionReports(tables.router, tables.hedging)
        self._replicator, self._surplus = Replicator(tables), legacy.Surplus(tables)
        self.desk = Desk(tables, self.publish)
        self.inventory = InventoryReporter(tables, self._on_listed)
        self.policy = PolicyKeeper(tables, self.publish)
        self.policy.on_signers = self._on_signers
        self._standalone = Standalone(tables)
        self._room: int | None = None
        self.deferred = Deferred()
        self.revisions: dict[type[Message], int] = dict.fromkeys(get_args(Revised), 0)
        self.boot = tables.rng.getrandbits(48)
        self._routing: Routing | None = None
        self.plan: str | None = None
        self._plan_applied = 0
        """The revision that it acknowledges. A later one may be under way."""
        self._lacking: set[str] = set()
        self._caching: Mapping[str, Any] = {}
        self._timers: Timers | None = None
        self._announced = 0
        self._burst = _BURST
        self._next_presence = self._next_expiry = self._last_report = 0.0
        self.uri: str | None = None
        """Where neighbours dial this router."""
        self.on_neighbours: Callable[[], None] = lambda: None

    def accept_emulation(self, caching: Mapping[str, Any], timers: Timers | None = None) -> None:
        """`caching` has the user's own strategies and eviction policies."""
        self._caching, self._timers = caching, timers
        self.subscriptions += (Emulation.topic_for(self._tables.router),)

    def follow(self, policy: Policy, now: float) -> None:
        """From now on it takes later ones from the broker too."""
        self.subscribe([messages.SignedPolicy.TOPIC])
        self.policy.give(policy, now)

    def status(self, token: str = "", cached: dict[str, int] | None = None) -> Status:
        """`cached` is the cache's list of whole rows."""
        own = {"plan": self.plan, "emulation_revision": self.revisions[Emulation]}
        return status_of(
            self._forwarder,
            cached or {},
            token=token,
            boot=self.boot,
            mqtt_bytes=self.bytes,
            **own,
        )

    def will(self, session: int) -> Presence:
        return Presence(router=self._tables.router, session=session, alive=False)

    def on_connect(self, now: float) -> None:
        self.inventory.start_snapshot()
        self._send_inventory(now)
        self._announce()
        self.desk.announce()
        self.policy.on_connect(now)

    def detach(self) -> None:
        super().detach()
        self._tables.currency.on_gap()
        self._note_lag()
        self._surplus.on_away()

    def on_change(self) -> None:
        if self._burst:
            self._burst -= 1
            self._announce()
        else:
            self._next_presence = 0.0

    def on_message(self, message: Message, now: float) -> None:
        self._tables.cache.worker.now = now
        if isinstance(message, messages.Poll):
            listed = self._tables.cache.call(lambda c: c.inventory.whole_rows(), is_optional=True)
            listed.then(lambda cached, now: self.publish(self.status(message.token, cached)))
        elif isinstance(message, messages.Drop):
            versioned = names.versioned(names.parse(message.content), message.version)
            self._replicator.on_doubt(versioned, message.generations)
        elif isinstance(message, messages.Resend):
            self.inventory.start_snapshot()
            self._send_inventory(now)
        elif isinstance(message, messages.Versions):
            if self._routing and message.domain == self._routing.feed:
                self._tables.currency.on_page(message, now)
        elif isinstance(message, messages.SignedPolicy):
            self.policy.on_message(message, now)
        elif isinstance(message, Order):
            self.desk.on_order(message, now)
        elif isinstance(message, Pins):
            self.desk.on_pins(message)
        elif isinstance(message, Withdrawn):
            self.deferred.add(self._withdraw(message))
        elif isinstance(message, Revised):
            current = self.revisions[type(message)]
            if message.revision < current:
                log.warning("ignored a stale message on %r", message.topic)
            elif message.revision > current:
                self.revisions[type(message)] = message.revision
                if isinstance(message, RouterPlan):
                    self.deferred.add(self._apply_plan(message, now))
                else:
                    self._apply(message, now)

    def tick(self, now: float) -> None:
        self._burst = _BURST
        tables, routing, changed = self._tables, self._routing, False
        for report in self.corruption.take(now):
            self.publish(report)
        self.policy.tick(now)
        if not self.deferred.queue:
            self._replicator.tick(now)
            self.desk.tick(now)
            self.deferred.add(tables.flows.expire(now))
        if tables.fib.awaits_controller:
            self._standalone.tick(self.desk.pinning.pins, self.inventory.servers, now)
        is_reporting = routing is not None and now - self._last_report >= routing.period
        self._send_inventory(now, is_urgent=is_reporting)  # a plan adopts what the cache holds
        if routing and now >= self._next_expiry:
            self._next_expiry = now + min(1, routing.period / 2)
            changed = tables.routes.expire(now - routing.idle)
        if routing and is_reporting:
            self._report(now, routing.period)
        if changed or self._room != self.desk.pinning.room or now >= self._next_presence:
            self._next_presence = now + Presence.REPEAT_SECONDS
            self._announce()

    def _on_signers(self) -> None:
        """What is to outlive its server gets the new key's signatures."""
        self._replicator.check_all()
        self.desk.pinning.check_all()

    def _on_listed(self, listed: Listed) -> None:
        self._replicator.on_listed(listed)
        self.desk.pinning.on_listed(listed)

    def _send_inventory(self, now: float, *, is_urgent: bool = False) -> None:
        self.inventory.refresh(is_connected=self.connected)
        for message in self.inventory.messages(self.session, now, is_urgent=is_urgent):
            self.publish(message)

    def _withdraw(self, message: Withdrawn) -> Work:
        ended, released = message.tombstones, message.released.get(self._tables.router, {})

        def add(cache: Cache, name: str, stamp: int) -> None:
            cache.tombstones.add(names.parse(name), stamp)

        def withdraw(cache: Cache, name: str, version: int) -> None:
            cache.tombstones.withdraw(names.versioned(names.parse(name), version), ended.get(name))

        def release(cache: Cache, key: str, rows: str) -> None:
            name, version = split_version(key)
            versioned = names.versioned(names.parse(name), version)
            cache.tombstones.release(versioned, mds.from_hex(rows))

        yield from self._tables.cache.for_each(add, ended.items())
        yield from self._tables.cache.for_each(withdraw, message.contents)
        yield from self._tables.cache.for_each(release, released.items())

    def _apply_plan(self, plan: RouterPlan, now: float) -> Work:
        tables = self._tables
        yield from tables.flows.install(plan.flows, now)
        if plan.phase == "active":
            yield from tables.flows.switch(now)
            yield from tables.cache.place(plan.capacity, tables.flows.active)
            yield from self._surplus.release(self._routing)
            self._replicator.on_plan(plan.fill_rate)
            self.plan = plan.plan
        log.info("plan %r, %s: %d flows", plan.plan, plan.phase, len(plan.flows))
        self._plan_applied = plan.revision
        self.on_change()

    def _apply(self, message: Routing | Emulation, now: float) -> None:
        tables = self._tables
        if isinstance(message, Emulation):
            emulate(tables, message, self._timers)
            if message.caching and tables.baseline is None:
                from ndnweave.router.management.baselines import start_caching  # seldom needed

                start_caching(self._forwarder, message.caching, message.seed, self._caching)
        else:
            self._routing = message
            tables.routes.replace(legacy.with_folders(message))
            tables.hedging.after = message.hedge_after
            self._note_lag()
            self.inventory.on_routing(message)
            self.subscribe([messages.Versions.topic_for(message.feed)] if message.feed else ())
            tables.cache.call(lambda cache: cache.tombstones.on_horizon(message.horizon or 0))
            on_path = message.first_use
            tables.cache.configure(on_path.capacity if on_path else None, bool(on_path))
            if on_path:
                admission, asked = tables.admission, message.caches if on_path.fills else ()
                admission.costs, admission.takes_fills = on_path.costs, on_path.fills
                admission.onward = {p: cost for p, cost in on_path.costs.items() if p in asked}
            hops = {p: [hop, *message.alternates.get(p, ())] for p, hop in message.prefixes.items()}
            tables.fib.set_remote({names.parse_any(p): faces for p, faces in hops.items()})
            tables.choices.set_remote(self._known_strategies(message))
            tables.links.configure(
                message.neighbours, message.tokens, message.bandwidths, message.plain
            )
            self.on_neighbours()
        self._forwarder.on_routes(now)
        self.on_change()

    def _note_lag(self) -> None:
        made_for = self._routing.made_for if self._routing else 0
        self._tables.routes.may_lag = made_for not in (0, self.session if self.connected else 0)

    def _known_strategies(self, routing: Routing) -> dict[bytes, str]:
        known = self._forwarder.dispatch.named
        lacking = set(routing.strategies.values()) - known.keys()
        for name in lacking - self._lacking:
            log.warning("another router chose the strategy %r, which this one lacks", name)
        self._lacking = lacking
        return {names.parse_any(p): name for p, name in routing.strategies.items() if name in known}

    def _report(self, now: float, period: float) -> None:
        self._last_report = max(self._last_report + period, now - period / 2)
        counts = self._tables.requests
        most = counts.most_common(MAX_REPORTED)
        requests = {names.uri(content): n for content, n in most if names.is_content(content)}
        counts.clear()

        def send(savings: list[float] | None, now: float) -> None:
            router = self._tables.router
            self.publish(messages.Report(router=router, requests=requests, savings=savings or None))

        self._tables.cache.call(lambda c: c.rows.policy.take_savings(), is_optional=True).then(send)

    def _announce(self) -> None:
        tables = self._tables
        self._room = self.desk.pinning.room
        if not self.connected:
            return
        flows = tables.flows if tables.routes.ever_asks else ()
        planned = (flow.spec.content for flow in flows if tables.routes.must_ask(flow.content))
        wants = set(islice(planned, MAX_WANTED))
        self._announced += 1
        presence = Presence(
            router=tables.router,
            session=self.session,
            revision=self._announced,
            uri=self.uri,
            links=sorted(tables.links.faces),
            stalled=sorted(peer for peer, face in tables.links.faces.items() if face.is_stalled),
            wants=sorted(wants.union(map(names.uri, tables.routes.wanted))),
            prefixes=list(map(names.exact_uri, tables.fib.advertised)),
            strategies={names.exact_uri(p): n for p, n in tables.choices.advertised.items()},
            routing_revision=self.revisions[Routing],
            plan_revision=self._plan_applied,
            by_prefix=True,
            numbered=True,
            room=self._room,
        )
        self.publish(presence)
