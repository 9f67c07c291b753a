"""The notification stream /localhost/nfd/faces/events."""

from collections import deque
from dataclasses import dataclass, field
from enum import IntEnum

from ndnweave.faces.face import Face
from ndnweave.router.management.protocol import CONGESTION_MARKING, FLAGS, answer, properties
from ndnweave.wire import names
from ndnweave.wire.packets import Interest, make_data
from ndnweave.wire.tlv import element, number

STREAM = names.MANAGEMENT + names.generic(b"faces") + names.generic(b"events")
FRESHNESS = 1.0
"""As in NFD."""
_KEPT = 2048
"""For subscribers that are behind. Enough for every face to come and go."""
_MOST_PENDING = 16
"""Interests of one subscriber, which needs only one."""
_NOTIFICATION, _KIND = 192, 193


class Event(IntEnum):
    """What has happened to a face, with NFD's numbers."""

    CREATED = 1
    DESTROYED = 2
    UP = 3
    DOWN = 4


@dataclass
class _Subscriber:
    """A face that waits for events."""

    seen: int
    """The last event that it was given, or that of its own creation."""
    pending: dict[bytes, Interest] = field(default_factory=dict)


class FaceEvents:
    """An Interest waits here until there is an event for it."""

    def __init__(self) -> None:
        self._kept: deque[tuple[bytes, float]] = deque(maxlen=_KEPT)
        self._next = 0
        self._created: dict[Face, int] = {}
        self._subscribers: dict[Face, _Subscriber] = {}

    def post(self, event: Event, face: Face, now: float) -> None:
        if event is Event.CREATED:
            self._created[face] = self._next
        elif event is Event.DESTROYED:
            del self._created[face]
            self._subscribers.pop(face, None)
        described = number(_KIND, event) + properties(face) + number(FLAGS, CONGESTION_MARKING)
        self._kept.append((element(_NOTIFICATION, described), now))
        self._next += 1
        for subscriber in self._subscribers:
            self._serve(subscriber, now)

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        if face in self._created:
            pending = self._subscribers.setdefault(face, _Subscriber(self._created[face])).pending
            interest.expiry = now + interest.lifetime
            pending[interest.name] = interest
            if len(pending) > _MOST_PENDING:
                del pending[next(iter(pending))]
            self._serve(face, now)

    def _serve(self, face: Face, now: float) -> None:
        subscriber, oldest = self._subscribers[face], self._next - len(self._kept)
        for name, interest in list(subscriber.pending.items()):
            sequence = self._wanted(interest, subscriber.seen, now)
            if interest.expiry <= now:
                del subscriber.pending[name]
            elif oldest <= sequence < self._next:
                del subscriber.pending[name]
                subscriber.seen = max(subscriber.seen, sequence)
                event = self._kept[sequence - oldest][0]
                answer(face, interest, make_data(_name(sequence), event, FRESHNESS))

    def _wanted(self, interest: Interest, seen: int, now: float) -> int:
        """A first Interest gets the oldest event that is fresh and new to its face. -1 is none."""
        if interest.name != STREAM:
            sequence = int.from_bytes(interest.name[len(STREAM) + 2 :][:8])
            return sequence if interest.name == _name(sequence) else -1
        sequence = self._next
        for _, time in reversed(self._kept):
            if time + FRESHNESS <= now or sequence == seen + 1:
                break
            sequence -= 1
        return sequence if interest.can_be_prefix else -1


def _name(sequence: int) -> bytes:
    return STREAM + number(names.SEQUENCE, sequence)
