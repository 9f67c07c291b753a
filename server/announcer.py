"""A server's side of the control plane: it tells the controller what it publishes."""

from collections.abc import Callable, Collection, Mapping, Sequence

from ndnweave.control.domains import DomainPresence
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import Changes, ControllerPresence, Copy
from ndnweave.control.sync import Primary
from ndnweave.server.legacy import Offers
from ndnweave.server.publication import Publication
from ndnweave.wire import names

PAGE, _PAGES_A_TICK = 1_000, 4
"""A page is about 100 kB. So many of them leave most of a tick for answering Interests."""


class Announcer(MqttEndpoint):
    """The primary of the table of a server's files."""

    def __init__(
        self, server: str, prefixes: Sequence[bytes], publications: Mapping[bytes, Publication]
    ) -> None:
        super().__init__([ControllerPresence.TOPIC, DomainPresence.TOPIC])
        self._server, self._publications = server, publications
        self._prefixes = list(map(names.uri, prefixes))
        self._table = Primary(publications.keys, PAGE)
        self._offers = Offers(server, publications)
        self._requests: dict[str, int] = {}
        """The last request for a snapshot, from each domain."""
        self._said: tuple[str | None, int] = None, 0
        self.router: str | None = None
        self.refused = 0
        self.on_plan: Callable[[dict[bytes, int]], None] = lambda chunks: None
        """Is told the numbers of chunks that the scenario fixes."""

    def will(self, session: int) -> Message:
        return self._offers.will(session)

    def on_connect(self, now: float) -> None:
        self._table.start_snapshot()
        self.tick(now)

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, ControllerPresence) and message.alive:
            self.on_plan({names.parse(name): m for name, m in message.chunks.items()})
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
        is_news = bool(self._table.backlog) or self._said != (self.router, self.refused)
        self._said = self.router, self.refused
        for keys, header in self._table.pages(now, _PAGES_A_TICK, is_urgent=is_news):
            self.publish(
                Changes.model_construct(  # checking a page would cost more than making it
                    server=self._server,
                    session=self.session,
                    router=self.router,
                    prefixes=self._prefixes,
                    refused=self.refused,
                    contents={names.uri(name): self._copy(name) for name in keys},
                    **header,
                )
            )
        if offer := self._offers.due(self.session, self._table.number, self.router, now):
            self.publish(offer)

    def _copy(self, name: bytes) -> Copy | None:
        if (found := self._publications.get(name)) is None:
            return None
        return found.modified, found.manifest.version, found.layout.size, found.layout.chunks
