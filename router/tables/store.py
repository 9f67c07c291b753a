"""The content store: plain Data, least recently used out first."""

from bisect import bisect_left, insort
from collections import OrderedDict
from hashlib import sha256

from ndnweave.wire.packets import Data, Interest, Selector
from ndnweave.wire.published import form_of

DEFAULT_BYTES = 32_000_000
_ENTRY_BYTES = 450  # what Python spends on an entry, so that tiny packets are bounded too
_UNSORTED = 64
_CANDIDATES = 64


class ContentStore:
    def __init__(self, capacity: int = DEFAULT_BYTES) -> None:
        self.capacity = capacity
        self.entries: OrderedDict[bytes, tuple[Data, float]] = OrderedDict()
        """Each with the time when it goes stale."""
        self.hits = self.misses = 0
        self._bytes = 0
        # Names in order, for CanBePrefix. Most traffic never needs them, so they are sorted late.
        self._sorted: list[bytes] | None = None
        self._added: list[bytes] = []

    def insert(self, data: Data, now: float) -> None:
        entries, name = self.entries, data.name
        if name in entries:
            self._bytes -= _size(entries.pop(name)[0])
        elif self._sorted is not None:
            self._added.append(name)
            if len(self._added) > _UNSORTED:
                self._sorted = None
        entries[name] = data, now + data.freshness
        self._bytes += len(data.wire) + len(name) + _ENTRY_BYTES
        while self._bytes > self.capacity:
            self._bytes -= _size(entries.popitem(False)[1][0])

    def find(self, interest: Interest, now: float) -> Data | None:
        found = (
            self._select(interest, now) if interest.selectors else self.entries.get(interest.name)
        )
        if found is None:
            self.misses += 1
            return None
        self.hits += 1
        self.entries.move_to_end(found[0].name)
        return found[0]

    def erase(self, prefix: bytes, most: int | None = None) -> int:
        """Drop the entries under a prefix, and say how many went."""
        doomed = [name for name in self.entries if name.startswith(prefix)][:most]
        for name in doomed:
            self._bytes -= _size(self.entries.pop(name)[0])
        return len(doomed)

    def _select(self, interest: Interest, now: float) -> tuple[Data, float] | None:
        if interest.selectors & Selector.DIGEST:
            found = self.entries.get(interest.stem)
            if found and sha256(found[0].wire).digest() != interest.name[len(interest.stem) + 2 :]:
                found = None
        else:
            found = self.entries.get(interest.name)
        if found and interest.must_be_fresh and found[1] <= now:
            found = None
        return self._under(interest, now) if found is None and interest.can_be_prefix else found

    def _under(self, interest: Interest, now: float) -> tuple[Data, float] | None:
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
            found = self.entries.get(name)
            if found and not (interest.must_be_fresh and found[1] <= now) and not form_of(found[0]):
                return found
        return None


def _size(data: Data) -> int:
    return len(data.wire) + len(data.name) + _ENTRY_BYTES
