"""Eviction scores: a content's recent fetches times the distance that a copy saves.

Time is counted in bytes that were wanted again, so neither silence nor a scan of cold files ages
anything. How fast fetches should fade depends on the workload, so contents are ranked under
several half-lives, and the one that would have saved most lately decides.
"""

from bisect import bisect_left, insort
from math import inf, log2

HALF_LIVES = 0.5, 2.0, 8.0, 200.0
"""A fetch counts half once so many times the capacity has been wanted again."""
_LEAD = 1.015
"""What each longer half-life must save more. The shortest is much like LRU."""
_SCAN = 8, 0.1
"""More first fetches in a row than so many, and than this share of the capacity, are a scan."""
_NEWCOMERS = 16, 200
"""The least and the most first fetches that the share which comes back is averaged over."""
_TRIAL = 500, 20
"""The half-lives are judged on so many fetches, or times the capacity if that is more."""
_NEGLIGIBLE, _TIGHT = 5, 0.003
"""A distance that is so many halvings below the usual one counts as less only in a tight cache: one
that misses this share of its savings for lack of room. In others, dead contents would stay."""


class Record:
    """One content's fetches, and its score under each half-life."""

    __slots__ = ("distance", "fetches", "is_new", "scores", "size")

    def __init__(self) -> None:
        self.fetches = [-inf] * len(HALF_LIVES)
        """The logarithm of their sum. A later one weighs more, so that none needs to be aged."""
        self.scores = [inf] * len(HALF_LIVES)
        """Lowest for the best. Infinite until it has been fetched."""
        self.size = 0
        """The bytes of its latest fetch."""
        self.distance = 0.0
        self.is_new = True


class Ranking:
    """All contents in order of score, under each half-life, and which half-life decides."""

    def __init__(self) -> None:
        self.chosen = 0
        self._scores: list[list[float]] = [[] for _ in HALF_LIVES]
        self._saved = [0.0] * len(HALF_LIVES)
        self._bytes = self._run = 0
        self._clock = self.usual_distance = 0.0
        self._newcomers = self._returns = 1.0
        self._missed = self._possible = 1e-9
        self.unlisted = 0
        """The bytes of further contents, which are taken to be ranked like those it has."""

    @property
    def state(self) -> list[float]:
        """What scores from an earlier run need in order to be comparable."""
        averages = self.usual_distance, self._newcomers, self._returns
        return [self.chosen, self._clock, *averages, *self._saved]

    @state.setter
    def state(self, state: list[float]) -> None:
        chosen, self._clock, self.usual_distance, self._newcomers, self._returns = state[:5]
        self.chosen, self._saved = int(chosen), state[5:]

    def count(self, record: Record) -> float:
        """Its fetches, hardly faded."""
        return float(2 ** (record.fetches[-1] - self._clock / HALF_LIVES[-1]))

    def add(self, record: Record) -> None:
        self._bytes += record.size
        for scores, score in zip(self._scores, record.scores, strict=True):
            insort(scores, score) if score < inf else None

    def remove(self, record: Record) -> None:
        self._bytes -= record.size
        for scores, score in zip(self._scores, record.scores, strict=True):
            if score < inf:
                del scores[bisect_left(scores, score)]

    def grow(self, record: Record, size: int) -> None:
        record.size += size
        self._bytes += size

    def on_prefetch(self, record: Record) -> None:
        """It counts as a whole fetch, and is no part of a scan."""
        self.remove(record)
        self._bytes += record.size
        self._score(record, 1.0, record.distance)

    def on_first_fetch(self, record: Record, size: int, capacity: int) -> None:
        """It counts in full if half of the others were followed by a second, and as no farther
        away than those."""
        memory = min(max(capacity / (size or 1) / 4, _NEWCOMERS[0]), _NEWCOMERS[1])
        self._newcomers += 1 - self._newcomers / memory
        self._returns -= self._returns / memory
        distance = min(record.distance, self.usual_distance or inf)
        self._run += 1
        is_scan = self._run > max(_SCAN[0], _SCAN[1] * capacity / (size or 1))
        weight = 0 if is_scan else min(1, 2 * self._returns / self._newcomers)
        self._score(record, weight + 1e-300, distance)

    def on_another_fetch(self, record: Record, capacity: int, room: float) -> float:
        """Returns the bytes of the contents that were better. `room` is what they compete for."""
        size, each = record.size or 1, (self._bytes + self.unlisted) / len(self._scores[0])
        share = min(1, size / (capacity or 1))
        kept, saving = 1 - min(1 / _TRIAL[0], share / _TRIAL[1]), record.distance
        ahead = 0.0
        for at, scores in enumerate(self._scores):
            del scores[place := bisect_left(scores, record.scores[at])]
            fitting = room - place * each
            self._saved[at] *= kept
            if fitting > 0:
                self._saved[at] += saving * (size if size < fitting else fitting)
            if at == self.chosen:
                ahead = place * each
                self._missed = self._missed * kept + saving * size * (fitting <= 0)
                self._possible = self._possible * kept + saving * size
        self._clock, self._run = self._clock + share, 0
        self._returns += record.is_new
        weight = 0.05 if self.usual_distance else 1
        self.usual_distance += (record.distance - self.usual_distance) * weight
        record.is_new = False
        self.grow(record, -record.size)
        self._score(record, 1.0, record.distance)
        return ahead

    def choose(self) -> bool:
        """Says whether another half-life decides from now on."""
        before, saved = self.chosen, self._saved
        self.chosen = max(range(len(saved)), key=lambda at: saved[at] / _LEAD**at)
        return self.chosen != before

    def keep_only(self, records: list[Record]) -> None:
        ranked = [record for record in records if record.scores[0] < inf]
        self._scores = [sorted(r.scores[at] for r in ranked) for at in range(len(HALF_LIVES))]
        self._bytes = sum(record.size for record in records)

    def _score(self, record: Record, weight: float, distance: float) -> None:
        fetches, far = record.fetches, log2(distance + 1e-9)
        if far < (floor := log2(self.usual_distance + 1e-9) - _NEGLIGIBLE):
            far = floor + (far - floor) * min(1, self._missed / (_TIGHT * self._possible + 1e-300))
        for at, half_life in enumerate(HALF_LIVES):
            now = self._clock / half_life
            fetches[at] = now + log2(2 ** (fetches[at] - now) + weight)
            record.scores[at] = score = -fetches[at] - far
            insort(self._scores[at], score)
