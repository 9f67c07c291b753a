"""Eviction policies, and the cache of whole contents that they govern."""

import heapq
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from itertools import count
from typing import Any

from ndnweave.caching.strategies import Hop

_LEAST_HISTORY = 100_000
"""Counts that LFU keeps at least: a few megabytes, and exact for most catalogues."""


class EvictionPolicy(ABC):
    """Chooses what a full cache drops. A key stands for a content, and says nothing about it."""

    _site: tuple[Hop, Callable[[Hashable], float]]

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity

    @cached_property
    def router(self) -> Hop:
        """Whose cache this is."""
        return self._site[0]

    def miss_cost(self, key: Hashable) -> float:
        """The link cost of a megabyte, from the content's nearest server to this router."""
        return self._site[1](key)

    def on_hit(self, key: Hashable) -> None:  # noqa: B027
        """A request found the content here."""

    def on_miss(self, key: Hashable) -> None:  # noqa: B027
        """A request did not. Whether a copy follows is up to the strategy."""

    @abstractmethod
    def on_insert(self, key: Hashable, size: int) -> None:
        """The cache has taken a content of so many bytes, and may now be too full."""

    @abstractmethod
    def evict(self) -> Hashable:
        """Choose a content that is held, and forget it. It may be the newest."""


class Fifo(EvictionPolicy):
    """FIFO evicts the content that came first."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._queue: deque[Hashable] = deque()

    def on_insert(self, key: Hashable, size: int) -> None:
        self._queue.append(key)

    def evict(self) -> Hashable:
        return self._queue.popleft()


class Lru(EvictionPolicy):
    """LRU evicts the content that was used longest ago."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._queue: OrderedDict[Hashable, None] = OrderedDict()

    def on_hit(self, key: Hashable) -> None:
        self._queue.move_to_end(key)

    def on_insert(self, key: Hashable, size: int) -> None:
        self._queue[key] = None

    def evict(self) -> Hashable:
        return self._queue.popitem(False)[0]


class Lfu(EvictionPolicy):
    """LFU evicts the content that was asked for least, counting misses too (perfect LFU).

    Past 100,000 counts, or four for each content held, it forgets the lower half of those of
    contents that it does not hold.
    """

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._counts: dict[Hashable, int] = {}
        self._heap: list[tuple[int, int, Hashable]] = []
        """What is held, with counts that may since have grown."""
        self._order = count()

    def on_hit(self, key: Hashable) -> None:
        self._counts[key] += 1

    def on_miss(self, key: Hashable) -> None:
        counts = self._counts
        counts[key] = counts.get(key, 0) + 1
        if len(counts) > _LEAST_HISTORY and len(counts) > 4 * len(self._heap):
            kept = sorted(counts, key=counts.__getitem__)[len(counts) // 2 :]
            self._counts = {k: counts[k] for k in (*kept, *(held for _, _, held in self._heap))}

    def on_insert(self, key: Hashable, size: int) -> None:
        heapq.heappush(self._heap, (self._counts.setdefault(key, 1), next(self._order), key))

    def evict(self) -> Hashable:
        while True:
            then, order, key = self._heap[0]
            if then == (now := self._counts[key]):
                return heapq.heappop(self._heap)[2]
            heapq.heapreplace(self._heap, (now, order, key))


class S3Fifo(EvictionPolicy):
    """S3-FIFO tries new contents in a small queue, and keeps those that were hit twice there.

    By Yang, Zhang, Qiu, Yue and Vinayak. The small queue has the share `small` of the room.
    """

    def __init__(self, capacity: int, small: float = 0.1) -> None:
        if not 0 < small < 1:
            raise ValueError(f"small must be between 0 and 1, not {small}")
        super().__init__(capacity)
        self._small_room = round(small * capacity, 6)
        self._small: deque[tuple[Hashable, int]] = deque()
        self._main: deque[Hashable] = deque()
        self._ghosts: OrderedDict[Hashable, None] = OrderedDict()
        self._hits: dict[Hashable, int] = {}
        self._small_bytes = 0
        self._newest: tuple[Hashable, int, bool] | None = None
        """It joins a queue only after room has been made for it."""

    def on_hit(self, key: Hashable) -> None:
        if self._hits[key] < 3:
            self._hits[key] += 1

    def on_insert(self, key: Hashable, size: int) -> None:
        if self._newest:
            last, last_size, has_returned = self._newest
            if has_returned:
                self._main.append(last)
            else:
                self._small.append((last, last_size))
                self._small_bytes += last_size
        self._newest, self._hits[key] = (key, size, key in self._ghosts), 0
        self._ghosts.pop(key, None)

    def evict(self) -> Hashable:
        hits, main = self._hits, self._main
        while self._small and (self._small_bytes >= self._small_room or not main):
            key, size = self._small.popleft()
            self._small_bytes -= size
            if hits.pop(key) < 2:
                self._ghosts[key] = None
                while len(self._ghosts) > max(1, 0.9 * len(hits)):
                    self._ghosts.popitem(False)
                return key
            main.append(key)
            hits[key] = 0
        while left := hits.pop(key := main.popleft()):
            main.append(key)
            hits[key] = left - 1
        return key


POLICIES: dict[str, type[EvictionPolicy]] = {"lru": Lru, "lfu": Lfu, "fifo": Fifo, "s3fifo": S3Fifo}


def policy_at(
    router: Hop,
    miss_cost: Callable[[Hashable], float],
    kind: type[EvictionPolicy],
    parameters: Mapping[str, Any],
) -> EvictionPolicy:
    """It knows its site before its `__init__` runs, which takes the capacity alone."""
    policy = kind.__new__(kind)
    policy._site = router, miss_cost
    kind.__init__(policy, router.cache, **parameters)
    return policy


class Cache:
    """Which whole contents a cache holds, under an eviction policy. It stores no bytes."""

    def __init__(self, capacity: int, policy: EvictionPolicy) -> None:
        self.capacity = self.room = capacity
        self.policy, self.on_hit = policy, policy.on_hit
        self.held: dict[Hashable, int] = {}
        """Each content's size."""
        self.on_evicted: Callable[[Hashable], object] | None = None

    def look_up(self, key: Hashable) -> bool:
        if key in self.held:
            self.policy.on_hit(key)
            return True
        self.policy.on_miss(key)
        return False

    def insert(self, key: Hashable, size: int) -> None:
        """For a content that is not held. One that is larger than the cache is left out."""
        if size > self.capacity:
            return
        held, policy, room = self.held, self.policy, self.room - size
        held[key] = size
        policy.on_insert(key, size)
        while room < 0:
            gone = policy.evict()
            try:
                room += held.pop(gone)
            except KeyError:
                kind = type(policy).__name__
                raise ValueError(f"{kind} evicted {gone!r}, which is not held") from None
            if self.on_evicted:
                self.on_evicted(gone)
        self.room = room
