"""A router's side of the control plane: it applies what it is sent and reports what it sees."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, get_args

from ndnweave.coding import mds
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import (
    Drop,
    Emulation,
    Poll,
    Presence,
    Report,
    RouterPlan,
    Routing,
    Status,
    Withdrawn,
)
from ndnweave.faces.repair import Timers
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.links.emulation import emulate
from ndnweave.router.management.complaints import Complaints
from ndnweave.router.management.inventory import Stocktaker
from ndnweave.router.management.status import status_of
from ndnweave.router.survival.keeper import Keeper
from ndnweave.wire import names

MAX_REPORTED = 1_000
_BURST = 8
"""Changes of presence published at once between two ticks. The rest wait for the next."""

Configuration = Routing | RouterPlan | Emulation
log = logging.getLogger(__name__)


class Agent(MqttEndpoint):
    def __init__(self, forwarder: Forwarder) -> None:
        tables = forwarder.tables
        name = tables.router
        super().__init__(
            [
                Routing.topic_for(name),
                RouterPlan.topic_for(name),
                Drop.topic_for(name),
                Withdrawn.TOPIC,
                Poll.TOPIC,
            ]
        )
        self._forwarder, self._tables = forwarder, tables
        self._complaints = Complaints(name, forwarder.dispatch.rescue.source_of)
        tables.on_corrupt = self._complaints.add
        self._keeper = Keeper(tables, forwarder.errands, forwarder.holders)
        self.stocktaker = Stocktaker(tables)
        self.revisions: dict[type[Message], int] = dict.fromkeys(get_args(Configuration), 0)
        self.boot = tables.rng.getrandbits(48)
        self._routing: Routing | None = None
        self.plan: str | None = None
        self._lacking: set[str] = set()
        self._caching: Mapping[str, Any] = {}
        self._timers: Timers | None = None
        self._announced = 0
        self._burst = _BURST
        self._next_presence = self._next_expiry = 0.0
        self._last_report = 0.0
        self.uri: str | None = None
        """Where neighbours dial this router."""
        self.on_neighbours: Callable[[], None] = lambda: None

    def accept_emulation(self, caching: Mapping[str, Any], timers: Timers | None = None) -> None:
        """`caching` has the user's own strategies and eviction policies."""
        self._caching, self._timers = caching, timers
        self.subscriptions += (Emulation.topic_for(self._tables.router),)

    def status(self, token: str = "") -> Status:
        return status_of(
            self._forwarder,
            token=token,
            boot=self.boot,
            plan=self.plan,
            emulation_revision=self.revisions[Emulation],
            mqtt_bytes=self.bytes,
        )

    def will(self, session: int) -> Presence:
        return Presence(router=self._tables.router, session=session, alive=False)

    def on_connect(self, now: float) -> None:
        self.publish(self.stocktaker.inventory(self.session, now))
        self._announce()

    def on_change(self) -> None:
        if self._burst:
            self._burst -= 1
            self._announce()
        else:
            self._next_presence = 0.0

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Poll):
            self.publish(self.status(message.token))
        elif isinstance(message, Drop):
            base = names.versioned(names.parse(message.content), message.version)
            self._keeper.on_doubt(base, message.generations)
        elif isinstance(message, Withdrawn):
            for name, version in message.contents:
                self._tables.cache.withdraw(names.versioned(names.parse(name), version))
        elif isinstance(message, Configuration):
            current = self.revisions[type(message)]
            if message.revision < current:
                log.warning("ignored a stale message on %r", message.topic)
            elif message.revision > current:
                self.revisions[type(message)] = message.revision
                self._apply(message, now)
                self.on_change()

    def tick(self, now: float) -> None:
        self._burst = _BURST
        tables, routing = self._tables, self._routing
        for complaint in self._complaints.take(now):
            self.publish(complaint)
        self._keeper.tick(now)
        if self.stocktaker.is_due(now):
            self.publish(self.stocktaker.inventory(self.session, now))
        changed = tables.flows.expire(now)
        if routing:
            if now >= self._next_expiry:
                self._next_expiry = now + min(1, routing.period / 2)
                changed |= tables.routes.expire(now - routing.idle)
            if now - self._last_report >= routing.period:
                self._report(now, routing.period)
        if changed or now >= self._next_presence:
            self._next_presence = now + Presence.REPEAT_SECONDS
            self._announce()

    def _apply(self, message: Configuration, now: float) -> None:
        tables = self._tables
        if isinstance(message, RouterPlan):
            tables.flows.install(message.flows, now)
            if message.phase == "active":
                tables.flows.switch(now)
                tables.cache.place(message.capacity, tables.flows.active)
                self._keeper.on_plan(message.fill_rate)
                self.plan = message.plan
            log.info("plan %r, %s: %d flows", message.plan, message.phase, len(message.flows))
            return
        if isinstance(message, Emulation):
            emulate(tables, message, self._timers)
            if message.caching and tables.on_path is None:
                from ndnweave.router.management.baselines import start_caching  # seldom needed

                start_caching(self._forwarder, message.caching, message.seed, self._caching)
        else:
            self._routing = message
            tables.routes.replace(message)
            self.stocktaker.on_routing(message)
            tables.cache.keeps_passing = bool(first_use := message.first_use)
            if first_use:
                tables.passing.costs, tables.passing.takes_fills = first_use.costs, first_use.fills
                tables.cache.resize(first_use.capacity)
            tables.fib.set_remote(
                {
                    names.parse_any(prefix): [hop, *message.alternates.get(prefix, ())]
                    for prefix, hop in message.prefixes.items()
                }
            )
            tables.choices.set_remote(self._known_strategies(message))
            tables.links.configure(message.neighbours, message.tokens, message.bandwidths)
            self.on_neighbours()
        self._forwarder.on_routes(now)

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
        requests = {
            names.uri(c): n for c, n in counts.most_common(MAX_REPORTED) if names.is_content(c)
        }
        counts.clear()
        cache = self._tables.cache
        held = {
            names.uri(names.content_of(base)): mds.to_hex(
                row.number for row in cache.whole_rows(base)
            )
            for base in (cache.policy.worthiest(MAX_REPORTED))
        }
        savings = cache.policy.take_savings() or None
        self.publish(
            Report(router=self._tables.router, requests=requests, savings=savings, held=held)
        )

    def _announce(self) -> None:
        if not self.connected:
            return
        tables = self._tables
        wants = {flow.spec.content for flow in tables.flows if tables.routes.must_ask(flow.content)}
        self._announced += 1
        self.publish(
            Presence(
                router=tables.router,
                session=self.session,
                revision=self._announced,
                uri=self.uri,
                links=sorted(tables.links.faces),
                stalled=sorted(
                    peer for peer, face in tables.links.faces.items() if face.is_stalled
                ),
                wants=sorted(wants.union(map(names.uri, tables.routes.wanted))),
                prefixes=list(map(names.exact_uri, tables.fib.advertised)),
                strategies={names.exact_uri(p): n for p, n in tables.choices.advertised.items()},
                spare=tables.cache.spare_gevs(),
                routing_revision=self.revisions[Routing],
                plan_revision=self.revisions[RouterPlan],
                by_prefix=True,
            )
        )
