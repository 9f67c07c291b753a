"""A server's side of the control plane: it tells the controller what it publishes."""

import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import islice

from ndnweave.control.domains import DomainPresence
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import Changes, ControllerPresence, Copy, Offer, Published
from ndnweave.control.wholes import FEW_NAMES, MOST_NAMES, Pacer
from ndnweave.server.publication import Publication
from ndnweave.wire import names

PAGE = 1_000
_PAGES_A_TICK = 4
_LONG_REPEAT_SECONDS = 3600.0
_UNHEARD_SECONDS = 4.0

log = logging.getLogger(__name__)


class Announcer(MqttEndpoint):
    def __init__(
        self, server: str, prefixes: Sequence[bytes], publications: Mapping[bytes, Publication]
    ) -> None:
        super().__init__([ControllerPresence.TOPIC, DomainPresence.TOPIC])
        self._server, self._publications = server, publications
        self._prefixes = list(map(names.uri, prefixes))
        self._backlog: deque[bytes] = deque()
        self._list_left = 0
        """How much of the backlog belongs to the whole list."""
        self._is_first = False
        self._number = 0
        self._requests: dict[str, int] = {}
        """The last request for the list, from each domain."""
        self._asked = math.inf
        """Since when the controller has been waiting for the list to start."""
        self._is_heard = True
        self._next_heartbeat = 0.0
        self._pacer = Pacer()
        self._said: tuple[str | None, int] = None, 0
        self.router: str | None = None
        self.refused = 0
        self.on_plan: Callable[[dict[bytes, int]], None] = lambda chunks: None
        """Is told the numbers of chunks that the scenario fixes."""

    def will(self, session: int) -> Offer:
        return Offer(server=self._server, session=session, alive=False, numbered=True)

    def on_connect(self, now: float) -> None:
        self._start_list()
        self._send_page(now)
        self._send_offer(now)

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, ControllerPresence) and message.alive:
            self.on_plan({names.parse(name): m for name, m in message.chunks.items()})
            before = self._requests.get(message.topic, -1)
            if (request := message.resend.get(self._server, before)) != before:
                self._requests[message.topic] = request
                self._start_list()
            self._asked = min(self._asked, now) if self._server in message.resend else math.inf
            was_heard, self._is_heard = self._is_heard, now - self._asked < _UNHEARD_SECONDS
            if was_heard and not self._is_heard:
                log.error(
                    "the controller gets nothing on %r, so only %d files can be published; "
                    "allow that topic in the broker's ACL, as `ndnweave deploy` now does",
                    *(Changes.topic_for(self._server), MOST_NAMES),
                )
                self._send_offer(now)

    def on_changes(self, changed: Collection[bytes], now: float) -> None:
        if self.connected:
            self._backlog += changed
            self._pacer.on_changes(len(changed), now)

    def tick(self, now: float) -> None:
        if not self.connected:
            return
        has_moved = self._said[0] != self.router
        for _ in range(_PAGES_A_TICK):
            is_news = self._backlog or self._is_first or self._said != (self.router, self.refused)
            if is_news or now >= self._next_heartbeat:
                self._send_page(now)
        count = len(self._publications)
        is_rare = count > FEW_NAMES and self._is_heard
        repeat = _LONG_REPEAT_SECONDS if is_rare else Offer.REPEAT_SECONDS
        if has_moved or self._pacer.is_due(count, now) or now >= self._pacer.sent + repeat:
            self._send_offer(now)

    def _start_list(self) -> None:
        self._backlog, self._is_first = deque(self._publications), True
        self._list_left = len(self._backlog)

    def _send_page(self, now: float) -> None:
        page = [self._backlog.popleft() for _ in range(min(PAGE, len(self._backlog)))]
        self._number, self._list_left = self._number + 1, self._list_left - len(page)
        self.publish(
            Changes.model_construct(  # checking a page would cost more than making it
                server=self._server,
                session=self.session,
                revision=self._number,
                router=self.router,
                prefixes=self._prefixes,
                first=self._is_first,
                complete=self._list_left <= 0,
                refused=self.refused,
                contents={names.uri(name): self._copy(name) for name in page},
            )
        )
        self._is_first, self._said = False, (self.router, self.refused)
        self._next_heartbeat = now + Changes.REPEAT_SECONDS

    def _copy(self, name: bytes) -> Copy | None:
        if (found := self._publications.get(name)) is None:
            return None
        return found.modified, found.manifest.version, found.layout.size, found.layout.chunks

    def _send_offer(self, now: float) -> None:
        self._pacer.on_sent(len(self._publications), now)
        contents = {
            names.uri(name): Published(
                version=p.manifest.version,
                size=p.layout.size,
                chunks=p.layout.chunks,
                modified=p.modified,
            )
            for name, p in islice(self._publications.items(), MOST_NAMES if self.router else 0)
        }
        self.publish(
            Offer(
                server=self._server,
                session=self.session,
                revision=self._number,
                router=self.router,
                contents=contents,
                partial=len(self._publications) > MOST_NAMES,
                numbered=self._is_heard,
            )
        )
