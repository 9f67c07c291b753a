"""Link repair: what a link loses is sent again on that link.

Each datagram has an NDNLPv2 Sequence. The receiver asks for those that it misses, so nothing is
acknowledged, and nothing is sent twice on a clean link. Packets are handed on as they come.
"""

import secrets
from collections import OrderedDict
from collections.abc import Callable
from math import inf
from typing import Protocol

from ndnweave.faces.face import LinkService, Persistency, Transport
from ndnweave.wire.decoding import decode
from ndnweave.wire.fragments import Fragmenter, Reassembler, sequence_of
from ndnweave.wire.packets import LP_PACKET, MISSING, Packet
from ndnweave.wire.tlv import element, fields

_KEPT_SECONDS, _KEPT_BYTES = 3.0, 32 << 20
"""What can be sent again: all the tries over a long link, and a full window of symbols."""
_TRIES, _MOST_MISSING = 12, 8192
"""Enough for a link that loses a third, and a bound on what a false number can cost."""
_GREETINGS, _GREETINGS_APART = 10, 0.1
"""A peer that has ignored so many is taken not to repair."""
_REORDERING = 0.001
"""For which a gap may be reordering, and no loss."""
_PROBES = {False: (0.02,), True: (0.003, 0.005, 0.02, 0.1)}
"""The pauses after the last packet at which an empty one shows that it was the last: on a clean
link, and on one that has lost something in the last minute."""
_PARTIAL = {False: 32, True: 1024}
"""Packets that may wait for repaired fragments: from a stranger, and from a chosen peer."""
_ASK, _HELLO, _WELCOME = b"\0", b"\1", b"\2"


class Timers(Protocol):
    """The part of an event loop that links need."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], object], /) -> object: ...


class ReliableLinkService(LinkService):
    """Fragments, reassembles and repairs, for a transport that loses packets."""

    def __init__(self, transport: Transport, timers: Timers) -> None:
        super().__init__(transport)
        self._fragmenter, self._timers = Fragmenter(transport.mtu, secrets.randbits(63)), timers
        self._reassembler = Reassembler()
        self.is_on = False
        """Whether the other end repairs too. Until it has said so, it gets ordinary packets."""
        self._greetings, self._greeted = 0, -inf
        self._kept: OrderedDict[int, tuple[bytes, float]] = OrderedDict()
        self._kept_bytes = 0
        self._resent: dict[int, tuple[int, float]] = {}
        self._last_sent, self._probes, self._lost = -inf, 0, -inf
        self._expected: int | None = None
        self._missing: dict[int, tuple[float, int]] = {}
        """When each was last asked for, and how often."""
        self._rtt, self._variation = 0.1, 0.0
        self._alarm = inf

    def use(self, transport: Transport) -> None:
        self.transport, self.send = transport, self._send_packet

    @property
    def is_reliable(self) -> bool:
        return self.is_on

    def _send_packet(self, wire: bytes) -> bool:
        now, face = self._timers.time(), self.transport.face
        if not face.up or self.transport.is_full:
            face.counters.dropped += face.up
            return False
        if not self.is_on:
            self._greet()
            return all(list(map(self.transport.send, self._fragmenter.datagrams(wire))))
        self._send_numbered(wire, now)
        self._last_sent, self._probes = now, 0
        self._wake(now + _PROBES[now < self._lost + 60][0])
        return True

    def _greet(self) -> None:
        now = self._timers.time()
        if self._greetings < _GREETINGS and now >= self._greeted + _GREETINGS_APART:
            self._greetings, self._greeted = self._greetings + 1, now
            self._send_control(_HELLO, [self._fragmenter.next])

    def _unwrap(self, wire: bytes, now: float) -> Packet | None:
        whole = self._reassembler.add(wire, now) if self._is_new(wire) else None
        return decode(whole) if whole else None

    def _is_new(self, datagram: bytes) -> bool:
        """Whether a datagram is to be handed on: it is neither a copy nor for the repair alone."""
        if datagram[:1] != b"\x64":
            return True
        if (sequence := sequence_of(datagram)) is None:
            control = fields(fields(datagram)[LP_PACKET]).get(MISSING)
            if control:
                numbers = [int.from_bytes(control[at : at + 8]) for at in range(1, len(control), 8)]
                self._on_control(control[:1], numbers)
            return not control
        if self._expected is None:
            return True
        if sequence == self._expected:
            self._expected += 1
            return True
        return self._on_unexpected(sequence, self._expected)

    def _on_unexpected(self, sequence: int, expected: int) -> bool:
        now = self._timers.time()
        if abs(sequence - expected) > 1 << 32:  # the other end has started again
            self._expected, self.is_on, self._greetings = None, False, 0
            return True
        if sequence > expected:
            self._await_fragments()
            room = _MOST_MISSING - len(self._missing)
            first = max(expected, sequence - room)
            self._missing |= dict.fromkeys(range(first, sequence), (now, 0))
            self._expected, self._lost = sequence + 1, now
            self._wake(now + _REORDERING)
            return True
        asked, tries = self._missing.pop(sequence, (0.0, -1))
        if tries == 1:
            self._variation += (abs(self._rtt - (now - asked)) - self._variation) / 4
            self._rtt += (now - asked - self._rtt) / 4
        elif tries < 0:  # it was asked for again too soon
            self._variation = min(0.25, 1.1 * self._variation + 0.001)
        return tries >= 0

    def _on_control(self, kind: bytes, sequences: list[int]) -> None:
        now = self._timers.time()
        if kind == _ASK:
            self._lost = now
            for sequence in sequences:
                tries, last = self._resent.get(sequence, (0, -inf))
                if sequence in self._kept and tries < _TRIES and now - last > _REORDERING * 2:
                    self._resent[sequence] = tries + 1, now
                    datagram = self._kept[sequence][0]
                    self.transport.face.counters.resent_bytes += len(datagram)
                    self.transport.send(datagram)
        elif sequences:
            if self._expected is None or abs(sequences[0] - self._expected) > 1 << 32:
                self._expected, self._missing = sequences[0], {}
            if kind == _HELLO:
                self._send_control(_WELCOME, [self._fragmenter.next])
                self._greet()
            elif not self.is_on:  # it knows where our numbers start
                self.is_on, self._rtt = True, min(1.0, now - self._greeted)

    def _await_fragments(self) -> None:
        """With repair, a packet waits longer for its fragments, so more packets wait."""
        face = self.transport.face
        most = _PARTIAL[bool(face.neighbour) or face.persistency is not Persistency.ON_DEMAND]
        if self._reassembler.most != most:
            self._reassembler.resize(most, _KEPT_SECONDS)

    def _send_numbered(self, wire: bytes, now: float) -> None:
        kept, sequence = self._kept, self._fragmenter.next
        for datagram in self._fragmenter.datagrams(wire, numbered=True):
            if sequence < self._fragmenter.next:
                kept[sequence], sequence = (datagram, now), sequence + 1
                self._kept_bytes += len(datagram)
            self.transport.send(datagram)
        self._forget(now)

    def _forget(self, now: float) -> None:
        kept = self._kept
        while kept and (
            self._kept_bytes > _KEPT_BYTES or next(iter(kept.values()))[1] <= now - _KEPT_SECONDS
        ):
            sequence, (datagram, _) = kept.popitem(last=False)
            self._kept_bytes -= len(datagram)
            self._resent.pop(sequence, None)

    def _send_control(self, kind: bytes, sequences: list[int]) -> None:
        control = kind + b"".join(sequence.to_bytes(8) for sequence in sequences)
        self.transport.send(element(LP_PACKET, element(MISSING, control)))

    def _wake(self, when: float) -> None:
        if when < self._alarm:
            self._alarm = when
            self._timers.call_at(when, lambda: self._on_alarm(when))

    def _on_alarm(self, when: float) -> None:
        if when != self._alarm:  # an earlier one took its place
            return
        self._alarm, now = inf, max(when, self._timers.time())
        self._ask(now)
        pauses = _PROBES[now < self._lost + 60]
        if self._probes < len(pauses) and now >= self._last_sent + pauses[self._probes]:
            if self._kept:
                self._send_numbered(b"", now)
            self._probes += 1
        self._forget(now)
        if self._probes < len(pauses):
            self._wake(max(now, self._last_sent + pauses[self._probes]))
        elif self._kept:
            self._wake(now + _KEPT_SECONDS)

    def _ask(self, now: float) -> None:
        patience = 1.125 * self._rtt + max(0.003, 3 * self._variation)
        due = [s for s, (at, tries) in self._missing.items() if not tries or now >= at + patience]
        for sequence in due:
            self._missing[sequence] = now, self._missing[sequence][1] + 1
            if self._missing[sequence][1] > _TRIES:
                del self._missing[sequence]
        each = (self._fragmenter.mtu - 16) // 8
        for first in range(0, len(due), each):
            for _ in range(2):  # the request may be lost too, and is small
                self._send_control(_ASK, due[first : first + each])
        if self._missing:
            oldest = min(at for at, _ in self._missing.values())
            self._wake(max(now + _REORDERING, oldest + patience))
