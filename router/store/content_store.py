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
        self.entries: OrderedDict[bytes, tuple[bytes, float, int]] = OrderedDict()
        """Each packet, the time when it goes stale, and its size. Few are ever asked for again,
        and a decoded packet is many more objects for the processor's caches to hold."""
        self.hits = self.misses = 0
        self._bytes = 0
        # Names in order, for CanBePrefix. Most traffic never needs them, so they are sorted late.
        self._sorted: list[bytes] | None = None
        self._added: list[bytes] = []

    def insert(self, data: Data, now: float) -> None:
        entries, name, wire = self.entries, data.name, data.wire
        if name in entries:
            self._bytes -= entries.pop(name)[2]
        elif self._sorted is not None:
            self._added.append(name)
            if len(self._added) > _UNSORTED:
                self._sorted = None
        size = len(wire) + len(name) + ENTRY_BYTES
        entries[name] = wire, now + data.freshness, size
        held = self._bytes + size
        while held > self.capacity:
            held -= entries.popitem(False)[1][2]
        self._bytes = held

    def lookup(self, face: Face, interest: Interest, now: float) -> Data | None:
        name = self._select(interest, now) if interest.selectors else interest.name
        if name is None or name not in self.entries:
            self.misses += 1
            return None
        self.hits += 1
        self.entries.move_to_end(name)
        return decode_data(self.entries[name][0])

    def erase(self, prefix: bytes, most: int | None = None) -> int:
        """Drop the entries under a prefix, and say how many went."""
        doomed = [name for name in self.entries if name.startswith(prefix)][:most]
        for name in doomed:
            self._bytes -= self.entries.pop(name)[2]
        return len(doomed)

    def _select(self, interest: Interest, now: float) -> bytes | None:
        """The name of the packet that suits an Interest with selectors."""
        has_digest = interest.selectors & Selector.DIGEST
        name = interest.prefix if has_digest else interest.name
        wire = self._usable(name, interest, now)
        if wire and (not has_digest or sha256(wire).digest() == interest.name[len(name) + 2 :]):
            return name
        return self._under(interest, now) if interest.can_be_prefix else None

    def _usable(self, name: bytes, interest: Interest, now: float) -> bytes | None:
        found = self.entries.get(name)
        return found[0] if found and not (interest.must_be_fresh and found[1] <= now) else None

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
