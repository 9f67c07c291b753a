"""What a state machine knows of a face, whether a socket or a test is behind it."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Protocol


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
    malformed: int = 0
    dropped: int = 0
    out_payload: Counter[str] = field(default_factory=Counter)
    """Symbol payload sent, without GEVs or headers, by what it was sent for."""

    def add(self, other: "Counters") -> None:
        for name in (counter.name for counter in fields(self)):
            setattr(self, name, getattr(self, name) + getattr(other, name))


class Face(ABC):
    def __init__(self, uri: str, *, local: bool) -> None:
        self.uri = uri
        self.local = local
        """Whether the other end is on this host."""
        self.neighbour: str | None = None
        """The router at the other end; None for an application."""
        self.counters = Counters()
        self.up = True
        self.congested = False
        """Whether more is queued than the other end is taking."""
        self.may_pause = True
        """Whether to stop reading while congested. Two ends that both do so would deadlock."""

    @abstractmethod
    def send(self, wire: bytes) -> bool:
        """Queue a packet. False if it was dropped because the face is down or full."""

    @abstractmethod
    def close(self) -> None:
        """Drop the connection. The endpoint hears of it through `on_face_down`."""


class Endpoint(Protocol):
    """A state machine that faces feed."""

    def on_face_up(self, face: Face, now: float) -> None: ...

    def on_packet(self, face: Face, wire: bytes, now: float) -> None: ...

    def on_face_down(self, face: Face, now: float) -> None: ...
