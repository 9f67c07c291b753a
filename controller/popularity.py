"""Learns demand from the routers' reports (the paper's step 1)."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from heapq import nlargest
from math import sqrt

DECAY = 0.7
"""What a period leaves of the counts before it: they halve in two periods."""
MOST_POPULAR = 10_000
"""Contents, so that a plan stays quick to make and to send."""
_YOUNG_PERIODS = 8
_MOST_SMOOTHED = 200_000
_FORGOTTEN = 1e-3


@dataclass(frozen=True)
class Rate:
    """Requests in a period, with the range that chance leaves open."""

    mean: float
    low: float
    high: float


Wanted = dict[str, dict[str, float]]
"""For each content, its requesters and their rates."""


class Popularity:
    def __init__(self, threshold: float, *, smooth: bool = False) -> None:
        """A content is popular at a router above `threshold`, as a share of all requests.

        With `smooth`, routers borrow from each other's counts as far as their tastes are alike.
        """
        self._smooth = smooth
        self._threshold = threshold
        self._counts: dict[str, dict[str, float]] = {}
        self._periods: dict[str, float] = {}
        self._age: dict[str, int] = {}
        self._popular: set[tuple[str, str]] = set()
        self.requests = 0
        """All that were ever reported."""

    def on_report(self, router: str, requests: Mapping[str, int]) -> None:
        counts = {
            content: max(count * DECAY, 1e-9)
            for content, count in self._counts.get(router, {}).items()
            if count > _FORGOTTEN or (router, content) in self._popular
        }
        for content, count in requests.items():
            if count:
                counts[content] = counts.get(content, 0) + count
        self._counts[router] = counts
        self._periods[router] = self._periods.get(router, 0) * DECAY + 1
        self.requests += sum(requests.values())
        self._age[router] = self._age.get(router, 0) + bool(self.requests)

    @property
    def is_young(self) -> bool:
        """Whether the estimate is still firming up after the first requests."""
        return max(self._age.values(), default=0) <= _YOUNG_PERIODS

    def assume(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Start from what was popular before a restart, until reports say otherwise."""
        for router, content in pairs:
            self._counts.setdefault(router, {}).setdefault(content, 1.0)
            self._periods.setdefault(router, 1.0)
            self._popular.add((router, content))
            self._age[router] = _YOUNG_PERIODS + 1

    def popular(self, routers: Collection[str], contents: Collection[str]) -> Wanted:
        """The paper's sets Q. A content leaves one only at half the threshold."""
        counts = {
            (router, content): count
            for router in routers
            for content, count in sorted(self._counts.get(router, {}).items())
            if content in contents
        }
        if self._smooth:
            counts = _smoothed(counts)
        rates = {pair: count / self._periods[pair[0]] for pair, count in counts.items()}
        least = self._threshold * sum(rates.values())
        chosen = [p for p, rate in rates.items() if rate > least / (1 + (p in self._popular))]
        if len(chosen) > MOST_POPULAR:
            totals: dict[str, float] = defaultdict(float)
            for pair in chosen:
                totals[pair[1]] += rates[pair]
            top = set(nlargest(MOST_POPULAR, totals, totals.__getitem__))
            chosen = [pair for pair in chosen if pair[1] in top]
        self._popular = set(chosen)
        wanted: Wanted = {}
        for router, content in sorted(chosen, key=lambda pair: pair[1]):
            wanted.setdefault(content, {})[router] = rates[router, content]
        return wanted

    def rates(self, wanted: Wanted) -> dict[str, Rate]:
        """How often a content's requesters each fetch it, within two standard deviations."""
        rates = {}
        for content, requesters in wanted.items():
            mean = sum(requesters.values()) / len(requesters)
            count = sum(rate * self._periods[router] for router, rate in requesters.items())
            # A decayed count says as much as 1 + DECAY times that many plain ones, and the
            # square root of a Poisson count has a standard deviation of one half.
            root = sqrt(count * (1 + DECAY))
            each = mean / root**2
            rates[content] = Rate(mean, each * max(root - 1, 0) ** 2, each * (root + 1) ** 2)
        return rates


def _smoothed(counts: dict[tuple[str, str], float]) -> dict[tuple[str, str], float]:
    """Shrink counts towards those of routers with one taste, by the share of their spread
    that Poisson noise explains (the James-Stein estimator)."""
    by_router: dict[str, float] = defaultdict(float)
    by_content: dict[str, float] = defaultdict(float)
    for (router, content), count in counts.items():
        by_router[router] += count
        by_content[content] += count
    if len(by_router) * len(by_content) > _MOST_SMOOTHED:
        return counts
    total = sum(counts.values())
    alike = {(r, c): a * b / total for r, a in by_router.items() for c, b in by_content.items()}
    spread = sum((counts.get(pair, 0) - count) ** 2 for pair, count in alike.items())
    noise = min(1, total / (1 + DECAY) / spread) if spread else 0
    return {
        pair: noise * count + (1 - noise) * counts.get(pair, 0) for pair, count in alike.items()
    }
