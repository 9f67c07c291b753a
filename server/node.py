"""A whole server as a state machine: it registers, announces and answers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from random import Random
from typing import TYPE_CHECKING

from ndnweave.faces.face import Face
from ndnweave.server.announcer import Announcer
from ndnweave.server.origin import Origin
from ndnweave.server.registration import PrefixRegistrar
from ndnweave.server.responder import Responder
from ndnweave.server.tree import News
from ndnweave.server.waiting import Waiting, refuse
from ndnweave.wire import names, packets
from ndnweave.wire.packets import Data, Interest, Packet

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample

_LOGGED, _LOG_SECONDS = 10, 5.0
"""So many changes are logged by name in so long, so that a large folder does not flood the log."""
log = logging.getLogger(__name__)


class Server:
    """An origin server with no I/O: a responder, a prefix registrar and an announcer."""

    def __init__(
        self,
        identifier: str,
        prefixes: Sequence[bytes],
        rng: Random,
        *,
        has_broker: bool = True,
        sign: Callable[[bytes], bytes] | None = None,
    ) -> None:
        """Every name that it publishes is under one of `prefixes`."""
        self.responder = Responder(identifier, sign)
        publications, origin = self.responder.publications, names.SERVER_ORIGIN if has_broker else 0
        self.announcer = Announcer(identifier, prefixes, self.responder)
        self.responder.vouches = not has_broker
        self._registrar = PrefixRegistrar(identifier, prefixes, origin, publications, rng)
        self._changes, self._next_summary = 0, 0.0
        self._origin: Origin | None = None
        self._waiting = Waiting(self._on_interest)

    def serve(self, origin: Origin) -> None:
        """Pass on to it what readers and the controller want."""
        self._origin = origin if origin.is_on_demand else None
        announcer, responder = self.announcer, self.responder
        announcer.on_plan, announcer.on_purge = origin.plan, origin.purge
        announcer.on_followed, announcer.is_on_demand = origin.follow, origin.is_on_demand
        responder.on_unreadable, responder.tree.is_unlistable = origin.doubt, origin.is_unlistable

    def update(self, news: News, now: float) -> None:
        before, health = self.announcer.health, news.health
        if health.outage and not before.outage:
            log.error("an outage: %s. Nothing is deleted, and caches serve on", health.outage)
        elif before.outage and not health.outage:
            log.info("the outage is over")
        self.announcer.health, publications = health, self.responder.publications
        changed = self.responder.update(news)
        self._registrar.on_changes(changed)
        self.announcer.on_changes(changed, now)
        for name in changed[: max(0, _LOGGED - self._changes)]:
            if found := publications.get(name):
                size, chunks = found.layout.size, found.layout.chunks
                log.info("publishing %s: %d bytes in %d chunks", names.uri(name), size, chunks)
            elif name in news.items:
                log.info("withdrawing %s", names.uri(name))
        self._changes += len(changed)

    def samples(self) -> Iterator["Sample"]:
        connected = self._registrar.face is not None
        yield "published", "Contents that it publishes.", {}, len(self.responder.publications)
        health = self.announcer.health
        yield "refused", "Files past its limit.", {}, health.refused
        yield "source_outage", "Whether its source has an outage.", {}, bool(health.outage)
        yield "missing", "Files that went with their source.", {}, health.missing
        if self._origin:
            yield "origin_read_bytes_total", "Read from its origin.", {}, self._origin.bytes_read
            yield "origin_waiting", "Interests that wait for its origin.", {}, len(self._waiting)
        yield "router_connected", "Whether it has a face to its router.", {}, connected
        yield "broker_connected", "Whether the broker answers.", {}, self.announcer.connected

    def tick(self, now: float) -> None:
        self._registrar.tick(now)
        self.announcer.router = self._registrar.router
        self.announcer.tick(now)
        self._waiting.tick(now)
        if now >= self._next_summary:
            if (more := self._changes - _LOGGED) > 0:
                total = len(self.responder.publications)
                log.info("%d more changes; %d contents in all", more, total)
            self._changes, self._next_summary = 0, now + _LOG_SECONDS

    def on_face_up(self, face: Face, now: float) -> None:
        log.info("connected to the router at %s", face.uri)
        self._registrar.use(face, now)

    def on_face_down(self, face: Face, now: float) -> None:
        self._registrar.use(None, now)

    def on_packets(self, face: Face, received: Sequence[Packet], now: float) -> None:
        for packet in received:
            if type(packet) is Interest:
                self._on_interest(face, packet, now)
            elif isinstance(packet, Data):
                self._registrar.on_data(packet, now)

    def _on_interest(self, face: Face, interest: Interest, since: float) -> None:
        if self._origin and (work := self._origin.prepare(interest, since)):
            self._waiting.add(face, interest, since, work)
        elif wire := self.responder.answer(interest):
            face.send(packets.on_link(wire, interest.token) if interest.token else wire)
        else:
            refuse(face, interest, self.responder.refusal(interest))
