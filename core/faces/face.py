"""What a state machine knows of a face, whether a socket or a test is behind it."""

import logging
import secrets
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import ClassVar, Protocol, cast

from ndnweave.faces.repair import LinkRepair, Timers
from ndnweave.wire.decoding import decode
from ndnweave.wire.fragments import Fragmenter
from ndnweave.wire.packets import MAX_PACKET, Packet
from ndnweave.wire.tlv import Malformed

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Counters:
    """Packets and wire bytes on a face."""

    in_interests: int = 0
    in_data: int = 0
    in_nacks: int = 0
    in_bytes: int = 0
    out_interests: int = 0
    out_data: int = 0
    out_nacks: int = 0
    out_bytes: int = 0
    out_coded_bytes: int = 0
    out_plain_bytes: int = 0
    """Of `out_bytes`, the whole Data packets that were forwarded."""
    malformed: int = 0
    dropped: int = 0
    resent_bytes: int = 0
    """Of `out_bytes`, what link repair sent again."""
    out_payload: Counter[str] = field(default_factory=Counter)
    """Symbol payload sent, without GEVs or headers, by what it was sent for."""

    def add(self, other: "Counters") -> None:
        for name in (counter.name for counter in fields(self)):
            setattr(self, name, getattr(self, name) + getattr(other, name))


class Persistency(IntEnum):
    """What ends a face, with NFD's numbers."""

    PERSISTENT = 0
    """Made here. It ends when its connection fails."""
    ON_DEMAND = 1
    """Made by the other end."""
    PERMANENT = 2
    """Made here, and dialled again when its connection fails."""


class Face(ABC):
    LOSES: ClassVar[bool] = True
    """Whether packets can be lost while it is up."""
    REPAIRS_DATAGRAMS: ClassVar[bool] = False
    """Whether repair sees what arrives before it is reassembled, and so before `deliver`."""

    def __init__(self, uri: str, *, local: bool) -> None:
        self.uri = uri
        self.local_uri = ""
        self.mtu = MAX_PACKET
        self.id = 0
        self.pending = 0
        """Its share of the PIT."""
        self.persistency = Persistency.ON_DEMAND
        self.local = local
        """Whether the other end is an application on this host."""
        self.neighbour: str | None = None
        """The router at the other end; None for an application."""
        self.server: str | None = None
        """The content server at the other end, if it has said that it is one."""
        self.counters = Counters()
        self.up = True
        self.congested = False
        """Whether more is queued than the other end is taking."""
        self.may_pause = True
        """Whether to stop reading while congested. Two ends that both do so would deadlock."""
        self.repair: LinkRepair | None = None
        self.seconds_per_byte = self.busy_until = 0.0
        """Where the link's bandwidth is known: when it will have carried the Data sent so far."""
        self.starts = self.started = 0.0
        """And how many fetches have begun over it lately, and when the last did."""
        self.is_stalled = False
        """Whether the other end has stopped answering, perhaps only for a moment."""

    @property
    def is_reliable(self) -> bool:
        return self.repair.is_on if self.repair else not self.LOSES

    def use_wire(self, transmit: Callable[[bytes], bool], timers: Timers | None) -> None:
        """Send through an emulated wire. With `timers`, it loses packets and is repaired."""
        vars(self)["transmit"] = transmit
        if timers and not self.repair:
            vars(self)["send"] = self.start_repair(timers).send
        elif not self.repair:
            vars(self)["send"] = transmit

    def start_repair(self, timers: Timers) -> LinkRepair:
        def count(size: int) -> None:
            self.counters.resent_bytes += size

        fragmenter = Fragmenter(self.mtu, secrets.randbits(63))
        self.repair = LinkRepair(fragmenter, lambda wire: self.transmit(wire), timers)
        self.repair.on_resent = count
        return self.repair

    def transmit(self, wire: bytes) -> bool:
        """Put bytes on the wire, below any repair."""
        return type(self).send(self, wire)

    @property
    def backlog(self) -> int:
        """Bytes that wait to be sent."""
        return 0

    def on_malformed(self, error: Malformed) -> None:
        if not self.counters.malformed:
            log.warning("dropping malformed packets from %s: %s", self.uri, error)
        self.counters.malformed += 1

    @abstractmethod
    def send(self, wire: bytes) -> bool:
        """Queue a packet. False if it was dropped because the face is down or full."""

    @abstractmethod
    def close(self) -> None:
        """Drop the connection. The endpoint hears of it through `on_face_down`."""


class Endpoint(Protocol):
    """A state machine that faces feed."""

    def on_face_up(self, face: Face, now: float) -> None: ...

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        """All the packets of one read."""

    def on_face_down(self, face: Face, now: float) -> None: ...


def deliver(endpoint: Endpoint, face: Face, scanned: Sequence[Packet | bytes], now: float) -> None:
    """Hand packets to an endpoint, decoding those that are still bytes."""
    if bytes not in map(type, scanned):
        return endpoint.on_packets(face, cast(Sequence[Packet], scanned), now)
    packets, repair = [], None if face.REPAIRS_DATAGRAMS else face.repair
    for item in scanned:
        try:
            if repair and isinstance(item, bytes) and not repair.receive(item):
                continue
            if packet := decode(item) if isinstance(item, bytes) else item:
                packets.append(packet)
        except Malformed as error:
            face.on_malformed(error)
    return endpoint.on_packets(face, packets, now)
