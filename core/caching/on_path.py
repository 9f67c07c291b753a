"""On-path caching: what a router keeps in the room that the plan leaves."""

from bisect import bisect_left, insort
from collections.abc import Callable, Hashable
from itertools import count, islice
from math import inf
from typing import Generic, TypeVar

from ndnweave.caching.scores import Ranking, Record

SLICES = 16
"""The parts of a cache for which savings are measured."""
_LEAST_HISTORY, _HISTORY_PER_HELD = 10_000, 3
"""Contents that are remembered, so that one which was evicted can earn its place back."""
_FETCHES_PER_CHOICE = 16
"""Between two choices of a half-life, since a change ranks everything again."""
_CLEARLY_MORE = 1.5
"""Fetches. A reader who goes through a content leaves its parts at most one fetch apart."""

Key = TypeVar("Key", bound=Hashable)


class _Known(Record):
    """A content's record, with what the cache holds of it."""

    __slots__ = ("ahead", "held", "rank", "rows")

    def __init__(self, serial: int) -> None:
        super().__init__()
        self.rows = self.held = 0
        """A bit for each row of the latest fetch, and the bytes that are held."""
        self.ahead = inf
        """The bytes of better contents when the latest fetch began."""
        self.rank = inf, serial


class OnPathPolicy(Generic[Key]):
    """Admission and eviction for unplanned rows: the contents with the best scores stay."""

    MOST_SHED = 1 << 62
    """In one call. With a limit, `fit` must be called until all fits."""

    def __init__(self, shed: Callable[[Key, int], None]) -> None:
        """`shed` drops unplanned rows of a content, and tells `on_held`. It is told how many bytes
        are lacking, and may free fewer."""
        self._shed = shed
        self.capacity = self.planned = self.unplanned = 0
        """The last two are the bytes that are held."""
        self.ranking = Ranking()
        self._known: dict[Key, _Known] = {}
        """The one that was fetched longest ago comes first."""
        self._held: list[tuple[float, int]] = []
        """Ranks, the best first."""
        self._keys: dict[int, Key] = {}
        self._serials = count()
        self._until_choice = _FETCHES_PER_CHOICE
        self._savings = [0.0] * SLICES
        self._was_short = False

    @property
    def used(self) -> int:
        """Of the capacity."""
        return self.planned + self.unplanned

    def on_fetch(self, key: Key, rows: int, row_bytes: int, distance: float | None) -> None:
        """Some unplanned rows have come from so far, or with None from this cache.

        `rows` has a bit for each. A row that comes again starts the next fetch.
        """
        known, size = self._known.get(key) or self._add(key), rows.bit_count() * row_bytes
        if distance is not None:
            known.distance = distance
        if not known.rows:
            self.ranking.on_first_fetch(known, size, self.capacity)
            self._rank(key, known)
        elif known.rows & rows:
            room = max(self.capacity - self.planned, self.capacity / 4)
            known.ahead, known.rows = self.ranking.on_another_fetch(known, self.capacity, room), 0
            self._rank(key, known)
            self._reconsider()
        self._credit(known.ahead + known.size, size, known.distance)
        self.ranking.grow(known, size)
        known.rows |= rows

    def on_prefetch(self, key: Key, distance: float) -> None:
        known = self._known.get(key) or self._add(key)
        known.distance, known.rows = known.distance or distance, -1
        self.ranking.on_prefetch(known)
        self._rank(key, known)

    def admit(self, key: Key, size: int) -> bool:
        """Make room for more bytes of a content at the cost of lower-ranked ones, if any."""
        return self._clear(size, key)

    def fit(self, size: int = 0) -> bool:
        """Make room for planned bytes, which come first. Says whether there is."""
        return self._clear(size, None)

    def on_held(self, key: Key, change: int) -> None:
        """The unplanned bytes of a content have changed."""
        known = self._known.get(key) or self._add(key)
        before, known.held = known.held, known.held + change
        self.unplanned += change
        if known.held and not before:
            insort(self._held, known.rank)
            self._keys[known.rank[1]] = key
        elif before and not known.held:
            del self._held[bisect_left(self._held, known.rank)], self._keys[known.rank[1]]

    def record(self, key: Key) -> Record | None:
        return self._known.get(key)

    def forget(self, key: Key) -> None:
        """A content leaves the ranking. Its bytes still count."""
        if known := self._known.pop(key, None):
            self.ranking.remove(known)
            self.ranking.unlisted += known.held
            if known.held:
                del self._held[bisect_left(self._held, known.rank)], self._keys[known.rank[1]]

    def restore(self, key: Key, record: Record, held: int) -> None:
        """It comes back, and wins ties as the older one."""
        self.forget(key)
        known = self._add(key)
        for field in Record.__slots__:
            setattr(known, field, getattr(record, field))
        known.rank = known.scores[self.ranking.chosen], -1 - known.rank[1]
        known.rows = -(known.scores[0] < inf)
        self.ranking.add(known)
        self.ranking.unlisted -= held
        self.unplanned -= held
        self.on_held(key, held)

    def take_savings(self) -> list[float]:
        """What each slice of the cache would have saved since the last call, had nothing been
        planned in it: link cost times megabytes. Empty for a cache that all has fitted in."""
        savings, self._savings = self._savings, [0.0] * SLICES
        return savings if self._was_short else []

    def _add(self, key: Key) -> _Known:
        if len(self._known) >= max(_LEAST_HISTORY, _HISTORY_PER_HELD * len(self._held)):
            idle = (other for other, known in self._known.items() if not known.held)
            for other in list(islice(idle, len(self._known) // 4)):
                del self._known[other]
            self.ranking.keep_only(list(self._known.values()))
        known = self._known[key] = _Known(next(self._serials))
        return known

    def _rank(self, key: Key, known: _Known) -> None:
        before, known.rank = known.rank, (known.scores[self.ranking.chosen], known.rank[1])
        if known.held:
            del self._held[bisect_left(self._held, before)]
            insort(self._held, known.rank)
        self._known[key] = self._known.pop(key)

    def _reconsider(self) -> None:
        """Seldom enough that ranking everything again takes little time for each fetch."""
        self._until_choice -= 1
        if self._until_choice <= 0:
            self._until_choice = _FETCHES_PER_CHOICE
            if self.ranking.choose():
                self._until_choice += len(self._known) // 16
                for known in self._known.values():
                    known.rank = known.scores[self.ranking.chosen], known.rank[1]
                self._held = sorted(self._known[key].rank for key in self._keys.values())

    def _credit(self, start: float, size: int, distance: float) -> None:
        if start < self.capacity:
            width, end = self.capacity / SLICES, start + size
            for at in range(int(start / width), min(SLICES, int(end / width) + 1)):
                part = min(end, (at + 1) * width) - max(start, at * width)
                self._savings[at] += part * distance / 1e6

    def _clear(self, size: int, key: Key | None) -> bool:
        for _ in range(self.MOST_SHED):
            if (lacking := self.used + size - self.capacity) <= 0:
                return True
            self._was_short = True
            if self._find_room():
                continue
            if not self._held:
                return False
            victim = self._keys[self._held[-1][1]]
            if key is not None and not self._displaces(key, victim):
                return False
            self._shed(victim, lacking)
        return False

    def _displaces(self, key: Key, victim: Key) -> bool:
        """Parts of one content need a clear lead, or each pass would evict what the next needs."""
        known, other = self._known.get(key) or self._add(key), self._known[victim]
        if not (known.rank < other.rank and self._are_kin(key, victim)):
            return known.rank < other.rank
        return self.ranking.count(known) - self.ranking.count(other) > _CLEARLY_MORE

    def _find_room(self) -> bool:
        """Before each eviction. Says whether it has freed some room by other means."""
        return False

    def _are_kin(self, key: Key, other: Key) -> bool:
        """Whether they are parts of one content."""
        return False
