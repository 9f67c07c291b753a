"""A server's side of the control plane: it tells the controller what it publishes."""

from collections.abc import Callable, Collection, Sequence
from itertools import chain

from ndnweave.control.domains import DomainPresence
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import Changes, ControllerPresence, Copy, Purge
from ndnweave.control.sync import Primary
from ndnweave.server.legacy import Offers, has_heard
from ndnweave.server.responder import Responder
from ndnweave.server.tree import Health
from ndnweave.wire import names

PAGE, _PAGES_A_TICK = 1_000, 4
"""A page is about 100 kB. So many of them leave most of a tick for answering Interests."""


class Announcer(MqttEndpoint):
    """The primary of the table of a server's files."""

    def __init__(self, server: str, prefixes: Sequence[bytes], responder: Responder) -> None:
        super().__init__([ControllerPresence.TOPIC, DomainPresence.TOPIC, Purge.TOPIC])
        self._server, self._responder, publications = server, responder, responder.publications
        self._prefixes = list(map(names.uri, prefixes))
        self._table = Primary(lambda: chain(publications, responder.tombstones), PAGE)
        self._offers = Offers(server, publications)
        self._requests: dict[str, int] = {}
        """The last request for a snapshot, from each domain."""
        self._heard_by: set[str] = set()
        """The domains whose routers know which of its names may be orphans."""
        self._said: tuple[str | None, Health] = None, Health()
        self.router: str | None = None
        self.health = Health()
        self.on_purge: Callable[[bytes], None] = lambda prefix: None
        self.on_plan: Callable[[dict[bytes, int]], None] = lambda chunks: None
        """Is told the numbers of chunks that the scenario fixes."""
        self.is_on_demand, self._followed = False, dict[str, list[str]]()
        self.on_followed: Callable[[list[bytes]], None] = lambda prefixes: None
        """Is told what the controllers of all domains want looked at."""

    def will(self, session: int) -> Message:
        return self._offers.will(session)

    def on_connect(self, now: float) -> None:
        self._table.start_snapshot()
        self.tick(now)

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Purge):
            self.on_purge(names.parse_any(message.name))
        elif isinstance(message, ControllerPresence) and message.alive:
            if has_heard(message, self._server, self.session):
                self._heard_by.add(getattr(message, "domain", ""))
                self._responder.vouches |= self._heard_by >= set(getattr(message, "domains", ()))
            self.on_plan({names.parse(name): m for name, m in message.chunks.items()})
            if message.followed != self._followed.get(message.topic, []):
                self._followed[message.topic] = message.followed
                self.on_followed(list(map(names.parse_any, chain(*self._followed.values()))))
            before = self._requests.get(message.topic, -1)
            if (request := message.resend.get(self._server, before)) != before:
                self._requests[message.topic] = request
                self._table.start_snapshot()
            self._offers.on_controller(message, now)

    def on_changes(self, changed: Collection[bytes], now: float) -> None:
        if self.connected:
            self._table.on_changes(changed)
            self._offers.pacer.on_changes(len(changed), now)

    def tick(self, now: float) -> None:
        if not self.connected:
            return
        is_news = bool(self._table.backlog) or self._said != (self.router, self.health)
        self._said = self.router, self.health
        for keys, header in self._table.pages(now, _PAGES_A_TICK, is_urgent=is_news):
            uris, deleted = {name: names.uri(name) for name in keys}, self._responder.tombstones
            self.publish(
                Changes.model_construct(  # checking a page would cost more than making it
                    server=self._server,
                    session=self.session,
                    router=self.router,
                    prefixes=self._prefixes,
                    refused=self.health.refused,
                    missing=self.health.missing,
                    outage=self.health.outage and ascii(self.health.outage)[1:-1][-1000:],
                    on_demand=self.is_on_demand,
                    contents={uri: self._copy(name) for name, uri in uris.items()},
                    tombstones={
                        uri: deleted[name] for name, uri in uris.items() if name in deleted
                    },
                    **header,
                )
            )
        if offer := self._offers.due(self.session, self._table.number, self.router, self.rate, now):
            self.publish(offer)

    def _copy(self, name: bytes) -> Copy | None:
        if (found := self._responder.publications.get(name)) is None:
            return None
        return found.modified, found.manifest.version, found.layout.size, found.layout.chunks
