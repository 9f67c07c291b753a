"""The pending Interest table."""

import math
from collections.abc import Iterator, Mapping
from hashlib import sha256
from types import MappingProxyType
from typing import Any, Generic, Protocol, TypeVar

from ndnweave.faces.face import Face
from ndnweave.router.tables.flows import Quota
from ndnweave.router.tables.prefixes import PrefixIndex
from ndnweave.wire.packets import Data, Interest, Selector
from ndnweave.wire.published import may_answer

MAX_LOAD = 65_536
"""An Interest counts as 1, and 1 more for each 256 bytes."""
MAX_LOAD_OF_APPLICATION, MAX_LOAD_OF_LINK = 8_192, 32_768
"""Twice a client's largest window; and half the table, since a link carries many clients'."""
RESERVED = 32
"""What an application may have once the table is half full, so that a few cannot fill it."""
MAX_LIFETIME = 60.0
"""Seconds, so that nobody holds a place in the table for long."""
NEVER = -math.inf

_NO_ALARM = math.inf
NO_NACKS: Mapping[Face, int] = MappingProxyType({})
_WITH_PREFIX = Selector.CAN_BE_PREFIX, Selector.CAN_BE_PREFIX | Selector.MUST_BE_FRESH

S = TypeVar("S")
Key = bytes | tuple[bytes, int]


class Listener(Protocol):
    """Something in this router that waits for an entry."""

    def on_data(self, data: Data, now: float) -> None: ...

    def on_nack(self, reason: int, now: float) -> None: ...


class PitEntry(Generic[S]):
    """The Interests that have one name and the same selectors, and where they were sent.

    A record is the latest Interest from or to a face, with its `time` and `expiry`.
    """

    __slots__ = (
        "alarm",
        "expiry",
        "in_records",
        "interest",
        "listeners",
        "nacks",
        "open",
        "out_records",
        "purpose",
        "quota",
        "sent",
        "state",
        "strategy",
    )

    def __init__(self, face: Face, interest: Interest, strategy: S) -> None:
        self.interest = interest
        """The first one."""
        self.in_records = {face: interest}
        self.out_records: dict[Face, Interest] = {}
        self.nacks = NO_NACKS
        """The reason, for each out-record that was refused."""
        self.listeners: tuple[Listener, ...] = ()
        self.expiry = interest.expiry
        self.sent = NEVER
        """When it was last forwarded."""
        self.open = True
        self.strategy = strategy
        self.state: Any = None
        """The strategy's own."""
        self.alarm = _NO_ALARM
        """When the strategy wants to be called."""
        self.purpose = "direct"
        self.quota: Quota | None = None
        """What a coded symbol that answers it is counted as, and against."""

    def downstreams(self, now: float) -> list[tuple[Face, Interest]]:
        """The in-records that have not expired, latest first."""
        alive = [record for record in self.in_records.items() if record[1].expiry > now]
        return sorted(alive, key=lambda record: -record[1].time)

    def upstreams(self, now: float) -> list[Face]:
        """The faces that may still answer."""
        records = self.out_records.items()
        return [face for face, sent in records if sent.expiry > now and face not in self.nacks]

    def has_looped(self, face: Face, nonce: bytes) -> bool:
        """Whether an Interest is one that this router has seen from elsewhere, or sent."""
        own = self.in_records.get(face)
        if own and own.nonce == nonce:
            return False
        records = *self.in_records.values(), *self.out_records.values()
        return any(nonce == record.nonce for record in records)


class Pit(Generic[S]):
    """The Interests that wait for Data, with each face's share of the room."""

    def __init__(self) -> None:
        self.entries: dict[Key, PitEntry[S]] = {}
        """By name, or by name and selectors if there are any."""
        self.selective = 0
        """How many have selectors. While none has, Data can match only the entry of its name."""
        self.load = 0
        self._digests = 0
        self._prefixes = PrefixIndex()

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[PitEntry[S]]:
        """Safe to use while entries come and go."""
        return (entry for entry in list(self.entries.values()) if entry.open)

    def find(self, interest: Interest) -> PitEntry[S] | None:
        name = interest.name
        return self.entries.get((name, interest.selectors) if interest.selectors else name)

    def admit(self, face: Face, interest: Interest, now: float) -> bool:
        """Make an Interest a record, and count it against the limits, if they allow it."""
        if self.load >= MAX_LOAD_OF_APPLICATION and face.pending >= self._share_of(face):
            return False
        interest.weight = weight = 1 + (len(interest.wire) >> 8)
        face.pending += weight
        self.load += weight
        lifetime = interest.lifetime
        interest.time = now
        interest.expiry = now + (lifetime if lifetime < MAX_LIFETIME else MAX_LIFETIME)
        return True

    def insert(self, face: Face, interest: Interest, strategy: S) -> PitEntry[S]:
        entry = PitEntry(face, interest, strategy)
        if interest.selectors:
            self.entries[interest.name, interest.selectors] = entry
            self._index(interest, 1)
        else:
            self.entries[interest.name] = entry
        return entry

    def join(self, entry: PitEntry[S], face: Face, interest: Interest) -> Interest | None:
        """Add an in-record, and return the one that it replaces."""
        earlier = self.leave(entry, face)
        entry.in_records[face] = interest
        entry.expiry = max(record.expiry for record in entry.in_records.values())
        return earlier

    def leave(self, entry: PitEntry[S], face: Face) -> Interest | None:
        if interest := entry.in_records.pop(face, None):
            face.pending -= interest.weight
            self.load -= interest.weight
        return interest

    def remove(self, entry: PitEntry[S]) -> None:
        entry.open, first = False, entry.interest
        if first.selectors:
            del self.entries[first.name, first.selectors]
            self._index(first, -1)
        else:
            del self.entries[first.name]
        for face, interest in entry.in_records.items():
            face.pending -= interest.weight
            self.load -= interest.weight

    def matching(self, data: Data) -> list[PitEntry[S]]:
        """The entries that Data would satisfy, longest name first."""
        name, entries = data.name, self.entries
        keys: list[Key] = [name, (name, Selector.MUST_BE_FRESH)]
        if self._digests:
            full_name = name + b"\x01\x20" + sha256(data.wire).digest()
            keys += [(full_name, Selector.DIGEST | others) for others in range(Selector.DIGEST)]
        found = list(filter(None, map(entries.get, keys)))
        for prefix in self._prefixes.along(name):
            taken = bool(found)
            for selectors in _WITH_PREFIX:
                entry = entries.get((prefix, selectors))
                if entry and (prefix == name or may_answer(data, entry.interest, is_taken=taken)):
                    found.append(entry)
        return found

    def due(self, now: float) -> list[PitEntry[S]]:
        """The entries that have expired, or whose alarm has come."""
        return [e for e in self.entries.values() if e.expiry <= now or e.alarm <= now]

    def _share_of(self, face: Face) -> int:
        if self.load >= MAX_LOAD:
            return 0
        if face.neighbour:
            return MAX_LOAD_OF_LINK
        return MAX_LOAD_OF_APPLICATION if self.load < MAX_LOAD // 2 else RESERVED

    def _index(self, interest: Interest, change: int) -> None:
        self.selective += change
        if interest.selectors & Selector.DIGEST:
            self._digests += change
        elif interest.can_be_prefix:
            (self._prefixes.add if change > 0 else self._prefixes.remove)(interest.name)
