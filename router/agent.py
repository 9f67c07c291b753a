"""A router's side of the control plane: it applies what it is sent and reports what it sees."""

import logging
from collections.abc import Callable

from ndnweave.control.fields import Message
from ndnweave.control.messages import Catalogue, Poll, Presence, Report, RouterPlan, Routing
from ndnweave.control.party import Party
from ndnweave.router.faces import FaceTable
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.status import status_of
from ndnweave.wire import names

_BURST = 8
"""Changes of presence published at once between two ticks. The rest wait for the next."""

log = logging.getLogger(__name__)


class Agent(Party):
    def __init__(self, forwarder: Forwarder, faces: FaceTable) -> None:
        name = forwarder.router
        super().__init__(
            [Routing.topic_for(name), RouterPlan.topic_for(name), Catalogue.TOPIC, Poll.TOPIC]
        )
        self._forwarder = forwarder
        self._faces = faces
        self._revisions: dict[type[Message], int] = {Routing: 0, RouterPlan: 0, Catalogue: 0}
        self._routing: Routing | None = None
        self._plan: str | None = None
        self._announced = 0
        self._burst = _BURST
        self._next_presence = 0.0
        self._last_report = 0.0
        self.uri: str | None = None
        """Where neighbours dial this router."""
        self.on_neighbours: Callable[[], None] = lambda: None

    def will(self, session: int) -> Presence:
        return Presence(router=self._forwarder.router, session=session, alive=False)

    def on_connect(self, now: float) -> None:
        self._announce()

    def on_change(self) -> None:
        if self._burst:
            self._burst -= 1
            self._announce()
        else:
            self._next_presence = 0.0

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Poll):
            self.publish(status_of(self._forwarder, self._faces, self._plan, message.token))
        elif isinstance(message, Routing | RouterPlan | Catalogue):
            current = self._revisions[type(message)]
            if message.revision < current:
                log.warning("ignored a stale message on %r", message.topic)
            elif message.revision > current:
                self._revisions[type(message)] = message.revision
                self._apply(message, now)
                self.on_change()

    def tick(self, now: float) -> None:
        self._burst = _BURST
        forwarder, routing = self._forwarder, self._routing
        changed = forwarder.flows.expire(now)
        if routing:
            changed |= forwarder.routes.expire(now - routing.idle)
            if now - self._last_report >= routing.period:
                self._report(now, routing.period)
        if changed or now >= self._next_presence:
            self._next_presence = now + Presence.REPEAT_SECONDS
            self._announce()

    def _apply(self, message: Routing | RouterPlan | Catalogue, now: float) -> None:
        forwarder = self._forwarder
        if isinstance(message, RouterPlan):
            forwarder.flows.install(message.flows, now)
            if message.phase == "active":
                forwarder.flows.switch(now)
                forwarder.cache.place(message.capacity, forwarder.flows.active)
                self._plan = message.plan
            log.info("plan %r, %s: %d flows", message.plan, message.phase, len(message.flows))
            return
        if isinstance(message, Routing):
            self._routing = message
            forwarder.routes.replace(message.routes)
            forwarder.fib.set_remote({names.parse_any(p): n for p, n in message.prefixes.items()})
            forwarder.links.configure(message.neighbours)
            self.on_neighbours()
        else:
            forwarder.routes.catalogue = set(map(names.parse, message.contents))
        forwarder.on_routes(now)

    def _report(self, now: float, period: float) -> None:
        self._last_report = max(self._last_report + period, now - period / 2)
        counts = self._forwarder.requests
        requests = {names.uri(content): count for content, count in counts.items()}
        counts.clear()
        self.publish(Report(router=self._forwarder.router, requests=requests))

    def _announce(self) -> None:
        if not self.connected:
            return
        forwarder = self._forwarder
        wants = {flow.spec.content for flow in forwarder.flows}
        self._announced += 1
        self.publish(
            Presence(
                router=forwarder.router,
                session=self.session,
                revision=self._announced,
                uri=self.uri,
                links=sorted(forwarder.links.faces),
                wants=sorted(wants.union(map(names.uri, forwarder.routes.wanted))),
                prefixes=list(map(names.exact_uri, forwarder.fib.advertised)),
                routing_revision=self._revisions[Routing],
                plan_revision=self._revisions[RouterPlan],
                catalogue_revision=self._revisions[Catalogue],
            )
        )
