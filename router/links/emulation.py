"""Delay, loss and bandwidth on a router's links, for experiments. It needs no root."""

import asyncio
from collections import deque
from random import Random

from ndnweave.control.messages import Conditions, Emulation
from ndnweave.faces.face import Face
from ndnweave.router.state import State
from ndnweave.wire.packets import LP_PACKET, on_link

MARK_SECONDS = 0.05
"""A packet that has to queue for longer gets a congestion mark, once in twice that time."""
DROP_SECONDS = 0.4


class Shaper:
    """Stands in for a face's `send`. A lost packet counts as sent: the link carried it."""

    def __init__(self, face: Face, conditions: Conditions, rng: Random) -> None:
        self._face, self._conditions, self._rng = face, conditions, rng
        self._loop = asyncio.get_running_loop()
        self._in_flight: deque[tuple[float, bytes]] = deque()
        self._free_at = self._next_mark = 0.0

    def send(self, wire: bytes) -> bool:
        conditions, now = self._conditions, self._loop.time()
        queueing = self._free_at - now
        if not self._face.up or queueing > DROP_SECONDS:
            self._face.counters.dropped += 1
            return False
        if queueing > MARK_SECONDS and now >= self._next_mark and wire[0] != LP_PACKET:
            wire, self._next_mark = on_link(wire, marked=True), now + 2 * MARK_SECONDS
        sending = 8 * len(wire) / conditions.bandwidth if conditions.bandwidth else 0
        self._free_at = max(now, self._free_at) + sending
        if self._rng.random() < conditions.loss:
            self._face.counters.out_bytes += len(wire)
            return True
        self._in_flight.append((self._free_at + conditions.delay, wire))
        if len(self._in_flight) == 1:
            self._loop.call_at(self._in_flight[0][0], self._arrive)
        return True

    def _arrive(self) -> None:
        due = max(self._loop.time(), self._in_flight[0][0])
        while self._in_flight and self._in_flight[0][0] <= due:
            type(self._face).send(self._face, self._in_flight.popleft()[1])
        if self._in_flight:
            self._loop.call_at(self._in_flight[0][0], self._arrive)


def emulate(tables: State, message: Emulation) -> None:
    links, rng = tables.links, Random(f"{message.seed} {tables.router}")

    def shape(face: Face) -> None:
        vars(face).pop("send", None)
        if conditions := message.links.get(face.neighbour or ""):
            vars(face)["send"] = Shaper(face, conditions, rng).send

    tables.shared.enabled = message.share
    links.on_adopted, links.cut = shape, set(message.cut)
    for neighbour, face in list(links.faces.items()):
        if neighbour in links.cut:
            face.close()
        else:
            shape(face)
