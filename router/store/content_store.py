"""The content store: plain Data, least recently used out first."""

from bisect import bisect_left, insort
from collections import OrderedDict
from hashlib import sha256

from ndnweave.faces.face import Face
from ndnweave.router.store.base import ENTRY_BYTES, Store
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.packets import Data, Interest, Selector
from ndnweave.wire.published import form_of

DEFAULT_BYTES = 32_000_000
"""A second of a busy link, which serves retransmissions and consumers that run together."""
_UNSORTED = 64
"""New names that are inserted one by one. Past that, sorting all again is quicker."""
_CANDIDATES = 64
"""Names that one Interest with CanBePrefix may look at, so that none is slow."""


class ContentStore(Store):
    """Plain Data by name. Every plain packet passes here, so its LRU is a bare `OrderedDict`."""

    def __init__(self, capacity: int = DEFAULT_BYTES) -> None:
        self.capacity = capacity
        self.entries: OrderedDict[bytes, bytes] = OrderedDict()
        self._stale_at: dict[bytes, float] = {}
        """Few packets are ever asked for again. A decoded one, or even a tuple of these two, would
        be an object for the garbage collector to scan."""
        self.hits = self.misses = 0
        self._bytes = 0
        # Names in order, for CanBePrefix. Most traffic never needs them, so they are sorted late.
        self._sorted: list[bytes] | None = None
        self._added: list[bytes] = []

    def insert(self, data: Data, now: float) -> None:
        entries, name, wire = self.entries, data.name, data.wire
        if name in entries:
            self._remove(name)
        elif self._sorted is not None:
            self._added.append(name)
            if len(self._added) > _UNSORTED:
                self._sorted = None
        entries[name], self._stale_at[name] = wire, now + data.freshness
        held = self._bytes + len(name) + len(wire) + ENTRY_BYTES
        while held > self.capacity:
            name, wire = entries.popitem(False)
            del self._stale_at[name]
            held -= len(name) + len(wire) + ENTRY_BYTES
        self._bytes = held

    def lookup(self, face: Face, interest: Interest, now: float) -> Data | None:
        name = self._select(interest, now) if interest.selectors else interest.name
        if name is None or name not in self.entries:
            self.misses += 1
            return None
        self.hits += 1
        self.entries.move_to_end(name)
        return decode_data(self.entries[name])

    def erase(self, prefix: bytes, most: int | None = None) -> int:
        """Drop the entries under a prefix, and say how many went."""
        doomed = [name for name in self.entries if name.startswith(prefix)][:most]
        for name in doomed:
            self._remove(name)
        return len(doomed)

    def _remove(self, name: bytes) -> None:
        del self._stale_at[name]
        self._bytes -= len(name) + len(self.entries.pop(name)) + ENTRY_BYTES

    def _select(self, interest: Interest, now: float) -> bytes | None:
        """The name of the packet that suits an Interest with selectors."""
        has_digest = interest.selectors & Selector.DIGEST
        name = interest.prefix if has_digest else interest.name
        wire = self._usable(name, interest, now)
        if wire and (not has_digest or sha256(wire).digest() == interest.name[len(name) + 2 :]):
            return name
        return self._under(interest, now) if interest.can_be_prefix else None

    def _usable(self, name: bytes, interest: Interest, now: float) -> bytes | None:
        wire = self.entries.get(name)
        return None if wire and interest.must_be_fresh and self._stale_at[name] <= now else wire

    def _under(self, interest: Interest, now: float) -> bytes | None:
        """Our servers' packets are passed over: only a server knows the latest version."""
        if self._sorted is None or len(self._sorted) > 2 * len(self.entries) + _UNSORTED:
            self._sorted = sorted(self.entries)
        else:
            for name in self._added:
                insort(self._sorted, name)
        self._added = []
        first = bisect_left(self._sorted, interest.name)
        for name in self._sorted[first : first + _CANDIDATES]:
            if not name.startswith(interest.name):
                break
            if (wire := self._usable(name, interest, now)) and not form_of(decode_data(wire)):
                return name
        return None
