"""Delay, loss and bandwidth on a router's links, for experiments. It needs no root."""

import asyncio
from collections import deque
from random import Random

from ndnweave.control.messages import Conditions, Emulation
from ndnweave.faces.face import Face, Transport
from ndnweave.faces.repair import ReliableLinkService, Timers
from ndnweave.router.state import State

_QUEUE_SECONDS = {True: 0.4, False: 8.0}
"""Past which a packet is dropped: on a link with loss, and on one that stands for a stream."""


class Shaper(Transport):
    """An emulated wire before a transport. A lost packet counts as sent: the link carried it."""

    def __init__(
        self, real: Transport, conditions: Conditions, rng: Random, timers: Timers
    ) -> None:
        self.real: Transport = real.real if isinstance(real, Shaper) else real
        self.face, self.local_uri, self.mtu = real.face, real.local_uri, real.mtu
        self._conditions, self._rng, self._timers = conditions, rng, timers
        self._in_flight: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0

    @property
    def is_lossy(self) -> bool:
        return self.real.is_lossy

    def close(self) -> None:
        self.real.close()

    def send(self, wire: bytes) -> bool:
        conditions, now = self._conditions, self._timers.time()
        if not self.face.up or self._free_at - now > _QUEUE_SECONDS[bool(conditions.loss)]:
            self.face.counters.dropped += 1
            return False
        sending = 8 * len(wire) / conditions.bandwidth if conditions.bandwidth else 0
        self._free_at = max(now, self._free_at) + sending
        if self._rng.random() < conditions.loss:
            self.face.counters.out_bytes += len(wire)
            return True
        self._in_flight.append((self._free_at + conditions.delay, wire))
        if len(self._in_flight) == 1:
            self._timers.call_at(self._in_flight[0][0], self._arrive)
        return True

    def _arrive(self) -> None:
        due = max(self._timers.time(), self._in_flight[0][0])
        while self._in_flight and self._in_flight[0][0] <= due:
            self.real.send(self._in_flight.popleft()[1])
        if self._in_flight:
            self._timers.call_at(self._in_flight[0][0], self._arrive)


def emulate(tables: State, message: Emulation, timers: Timers | None = None) -> None:
    links, rng = tables.links, Random(f"{message.seed} {tables.router}")

    def shape(face: Face) -> None:
        if link := message.links.get(face.neighbour or ""):
            loop = timers or asyncio.get_running_loop()
            face.link.use(Shaper(face.transport, link, rng, loop))
            if link.loss and not isinstance(face.link, ReliableLinkService):
                face.link = ReliableLinkService(face.transport, loop)

    tables.shared.enabled = message.share
    links.on_adopted, links.cut = shape, set(message.cut)
    for neighbour, face in list(links.faces.items()):
        if neighbour in links.cut:
            face.close()
        else:
            shape(face)
