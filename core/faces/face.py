"""A face is a link service on a transport, as in NFD.

A transport moves bytes: over a stream, over UDP, or in memory. A link service turns packets into
those bytes and back. A face is what a state machine knows of both.
"""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, IntEnum, auto
from typing import Protocol

from ndnweave.trust.clearance import Clearance
from ndnweave.trust.sites import Peer
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import MAX_PACKET, Packet
from ndnweave.wire.tlv import Malformed

Received = Sequence[Packet | bytes]
"""What a transport has read: packets that the scanner decoded, and the bytes of the others."""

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
    out_lookup_bytes: int = 0
    """And the questions of what a cache holds, and their answers."""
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


class Admits(Enum):
    """Whom a face may lead to, by where it was accepted."""

    ANYONE = auto()
    LINKS = auto()
    """Only a neighbour. Until it has shown itself to be one, it gets nothing."""
    TRUSTED = auto()
    """A program of the router's own user, such as a server. Nothing is private from it."""


class Transport(ABC):
    """One connection. It tells its face of what arrives, and of its end."""

    face: "Face"
    uri = local_uri = ""
    local = True
    """Whether the other end is on this host."""
    mtu = MAX_PACKET
    peer: Peer | None = None
    """Who the other end is, by TLS."""
    error: Exception | None = None
    """What has ended TLS."""
    carries_frames = takes_frames = False
    """Whether it can carry the large frames of `wire/local.py`, and whether it may be sent any."""

    @property
    def is_lossy(self) -> bool:
        """Whether packets can be lost while it is up."""
        return False

    @property
    def is_full(self) -> bool:
        """Whether a link service should drop a packet, and not cut it into datagrams."""
        return False

    @property
    def backlog(self) -> int:
        """Bytes that wait to be sent."""
        return 0

    @abstractmethod
    def send(self, wire: bytes) -> bool:
        """Queue some bytes. False if they were dropped because the connection is down or full."""

    def send_frame(self, parts: Sequence[bytes | memoryview]) -> bool:
        """As `send`."""
        return False

    @abstractmethod
    def close(self) -> None: ...


class LinkService:
    """Passes packets to a transport as they are. `repair.py` has the one for lossy links."""

    def __init__(self, transport: Transport) -> None:
        self.use(transport)

    def use(self, transport: Transport) -> None:
        self.transport = transport
        self.send: Callable[[bytes], bool] = transport.send
        """Bound, and no method, which spares each packet a call."""

    @property
    def is_reliable(self) -> bool:
        return not self.transport.is_lossy

    def receive(self, received: Received, now: float) -> Sequence[Packet]:
        """Decode what is still bytes. A malformed packet is counted, and dropped."""
        if bytes not in map(type, received):
            return received  # type: ignore[return-value]  # a cast would cost each batch a call
        packets = []
        for item in received:
            try:
                if packet := self._unwrap(item, now) if isinstance(item, bytes) else item:
                    packets.append(packet)
            except Malformed as error:
                self.transport.face.on_malformed(error)
        return packets

    def _unwrap(self, wire: bytes, now: float) -> Packet | None:
        return decode(wire)


class Face:
    """The way to one application or neighbour, and what a router notes about it."""

    link: LinkService

    def __init__(
        self,
        endpoint: "Endpoint",
        persistency: Persistency = Persistency.ON_DEMAND,
        admits: Admits = Admits.ANYONE,
    ) -> None:
        self.endpoint, self.persistency, self.admits = endpoint, persistency, admits
        self.clearance: Clearance | None = None
        """None if it may see every name."""
        self.id = 0
        self.uri = ""
        self.up = False
        self.local = False
        """Whether the other end is an application on this host."""
        self.is_internal = False
        """Whether the other end is this router itself."""
        self.neighbour: str | None = None
        """The router at the other end; None for an application."""
        self.server: str | None = None
        """The content server at the other end, if it has said that it is one."""
        self.counters = Counters()
        self.pending = 0
        """Its share of the PIT."""
        self.congested = False
        """Whether more is queued than the other end is taking."""
        self.may_pause = True
        """Whether to stop reading while congested. Two ends that both do so would deadlock."""
        self.seconds_per_byte = self.busy_until = 0.0
        """Where the link's bandwidth is known: when it will have carried the Data sent so far."""
        self.starts = self.started = 0.0
        """And how many fetches have begun over it lately, and when the last did."""
        self.is_stalled = False
        """Whether the other end has stopped answering, perhaps only for a moment."""

    @property
    def transport(self) -> Transport:
        return self.link.transport

    def attach(self, link: LinkService) -> None:
        """Carry packets over a new connection."""
        self.link, link.transport.face = link, self
        self.uri, self.local = link.transport.uri, link.transport.local
        self.up, self.congested = True, False

    def send(self, wire: bytes) -> bool:
        """Queue a packet. False if it was dropped because the face is down or full."""
        return self.link.send(wire)

    def may_see(self, name: bytes) -> bool:
        return not self.clearance or self.clearance.allows(name)

    def close(self) -> None:
        """Drop the connection. The endpoint hears of it through `on_face_down`."""
        self.transport.close()

    def on_up(self, now: float) -> None:
        self.endpoint.on_face_up(self, now)

    def on_received(self, received: Received, now: float) -> None:
        if packets := self.link.receive(received, now):
            self.endpoint.on_packets(self, packets, now)

    def on_down(self, now: float) -> None:
        self.endpoint.on_face_down(self, now)

    def on_malformed(self, error: Malformed) -> None:
        if not self.counters.malformed:
            log.warning("dropping malformed packets from %s: %s", self.uri, error)
        self.counters.malformed += 1


class Endpoint(Protocol):
    """A state machine that faces feed."""

    def on_face_up(self, face: Face, now: float) -> None: ...

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        """All the packets of one read."""

    def on_face_down(self, face: Face, now: float) -> None: ...
