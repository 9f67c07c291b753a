"""Learns demand from the routers' reports (the paper's step 1).

Time is counted in requests, so the pace of the fetches and the length of a period do not matter.
A content's rate is its mean over the longest window that no shorter one contradicts, times the
share of such forecasts that has come true.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ndnweave.caching.on_path import SLICES
from ndnweave.controller.planner.arrays import Floats, Integers

WINDOWS = 8.0 * 4 ** np.arange(10)
"""In requests to the whole network. Older ones fade by a factor of e in each."""
MOST_POPULAR = 10_000
"""Contents, so that a plan stays quick to make and to send."""
_MOST_PAIRS = _MOST_SMOOTHED = 200_000
"""Pairs of router and content, so that the end of a period takes well under a second."""
_CONTRADICTION, _AT_ONE_ROUTER = 3.5, 4.5
"""In standard deviations."""
_COUNT_STEPS = np.array([1.5, 2.5, 4.5, 10, 30, 100])
_KINDS = 3 * (len(_COUNT_STEPS) + 1)
"""Of forecast: steady, risen or fallen, by the requests that it rests on."""
_LEAST_EXPECTED = 3
"""Requests, below which a content is left to on-path caching."""
_ASSUMED = 4
"""The requests that a requester in an earlier controller's plan is taken to have made."""
_TRUST_MEMORY = 200
"""In requests that were forecast."""
_SAVINGS_MEMORY = 100
"""In requests for each router."""


@dataclass(frozen=True)
class Rate:
    """Requests in a period at each of a content's requesters, on average."""

    mean: float
    doubt: float
    """Its standard deviation, as a share of it."""
    lasted: float
    """The periods for which it has held."""


Wanted = dict[str, dict[str, float]]
"""For each content, its requesters and their rates."""


@dataclass(frozen=True)
class _Forecast:
    """For each content."""

    made: int
    """After so many requests."""
    windows: Integers
    shares: Floats
    kinds: Integers


class Popularity:
    """Each content's requests at each router, and the forecast that they give."""

    def __init__(self, threshold: float, *, smooth: bool = False) -> None:
        """A content is popular at a router above `threshold`, as a share of all requests.

        With `smooth`, routers borrow from each other's counts as far as their tastes are alike.
        """
        self._smooth, self._threshold = smooth, threshold
        self._routers: dict[str, int] = {}
        self._contents: dict[str, int] = {}
        self._pairs: dict[tuple[int, int], int] = {}
        self._ends: Integers = np.zeros((0, 2), np.int64)
        """The router and the content of each pair."""
        self._counts: Floats = np.zeros((0, len(WINDOWS)))
        """Pair by window."""
        self._requests, self._squares, self._periods = np.zeros((3, len(WINDOWS)))
        """For each window: the sums of its requests' weights, their squares, and its periods."""
        self._reports: dict[str, tuple[Mapping[str, int], Sequence[float]]] = {}
        self._forecasts: list[_Forecast] = []
        """The oldest is judged, and the latest counts."""
        self.lead = 0.0
        """In requests, how long after it was made a forecast must still hold."""
        self._forecast, self._came_true = np.zeros((2, _KINDS))
        self._savings: dict[str, Floats] = {}
        self._savings_requests = 0.0
        self._popular: set[tuple[str, str]] = set()
        self.requests = 0
        """All of the periods that have ended."""

    def on_report(
        self, router: str, requests: Mapping[str, int], savings: Sequence[float] = ()
    ) -> None:
        """A period ends with a router's second report in it, or with `end_period`."""
        if router in self._reports:
            self.end_period()
        self._reports[router] = requests, savings

    @property
    def knows_any(self) -> bool:
        return bool(self._forecasts)

    def has_heard(self, routers: Collection[str]) -> bool:
        return bool(self._reports) and self._reports.keys() >= set(routers)

    def end_period(self) -> None:
        reports, self._reports = self._reports, {}
        fresh = self._tally({router: requests for router, (requests, _) in reports.items()})
        total = float(fresh.sum())
        if total:
            self._judge(fresh, total)
            self.requests += int(total)
            self._add(fresh)
            self._forecasts.append(self._foresee())
        self._periods += bool(self.requests)
        kept = np.exp(-total / (_SAVINGS_MEMORY * len(self._routers) or 1))
        self._savings_requests = self._savings_requests * kept + total
        self._savings = {router: slices * kept for router, slices in self._savings.items()}
        for router, (_, savings) in reports.items():
            if savings:
                self._savings[router] = self._savings.get(router, np.zeros(SLICES)) + savings

    def assume(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Start from what was popular before a restart, until reports say otherwise."""
        requests: dict[str, dict[str, int]] = {}
        for router, content in pairs:
            requests.setdefault(router, {})[content] = _ASSUMED
            self._popular.add((router, content))
        if requests:
            self._add(self._tally(requests))
            self._periods += 1
            self._forecasts.append(self._foresee())

    def savings(self) -> dict[str, Floats]:
        """What each slice of a router's cache saves in a period, when it is not planned."""
        each = self._pace / (self._savings_requests or 1)
        return {router: slices * each for router, slices in self._savings.items()}

    def popular(
        self, routers: Collection[str], contents: Collection[str]
    ) -> tuple[Wanted, dict[str, Rate]]:
        """The paper's sets Q. A content leaves one only at half the threshold."""
        if not self._forecasts:
            return {}, {}
        forecast, router_names, names = self._forecasts[-1], [*self._routers], [*self._contents]
        shares = forecast.shares * self._trust()[forecast.kinds]
        shares *= np.fromiter((name in contents for name in names), bool, len(shares))
        if self.lead:
            shares *= shares * self._samples[forecast.windows] >= _LEAST_EXPECTED
        top = np.argsort(-shares, kind="stable")[: min(MOST_POPULAR, np.count_nonzero(shares))]
        counts = self._by_router(top, forecast.windows)
        counts[:, [name not in routers for name in router_names]] = 0
        samples = self._samples[forecast.windows[top]]
        seen = forecast.shares[top] * samples
        counts *= (samples / self._requests[forecast.windows[top]])[:, None]
        if self._smooth and counts.size <= _MOST_SMOOTHED:
            counts = _smoothed(counts)
        found = counts * (shares[top] / seen * self._pace)[:, None]
        least = max(self._threshold * found.sum(), 1e-12)
        wanted, rates, before, self._popular = Wanted(), {}, self._popular, set()
        for at in sorted(range(len(top)), key=lambda at: names[top[at]]):
            name = names[top[at]]
            requesters = {
                router: rate
                for router, rate in zip(router_names, found[at].tolist(), strict=True)
                if rate > least or (2 * rate > least and (router, name) in before)
            }
            if requesters:
                mean = sum(requesters.values()) / len(requesters)
                lasted = self._periods[forecast.windows[top[at]]]
                wanted[name] = requesters
                doubt = float(shares[top[at]] * samples[at]) ** -0.5
                rates[name] = Rate(mean, doubt, float(lasted))
                self._popular.update((router, name) for router in requesters if self._threshold)
        return wanted, rates

    @property
    def _pace(self) -> float:
        """Requests in a period."""
        return float(self._requests[3] / (self._periods[3] or 1))

    @property
    def _samples(self) -> Floats:
        """For each window, how many requests of equal weight would say as much."""
        samples: Floats = self._requests**2 / self._squares
        return samples

    def _tally(self, requests: Mapping[str, Mapping[str, int]]) -> Floats:
        """For each pair."""
        if len(self._pairs) > _MOST_PAIRS:
            self._forget()
        pairs, contents, known, found = self._pairs, self._contents, len(self._pairs), {}
        for name, counted in requests.items():
            router = self._routers.setdefault(name, len(self._routers))
            for content, count in counted.items():
                if count:
                    pair = router, contents.setdefault(content, len(contents))
                    found[pairs.setdefault(pair, len(pairs))] = count
        if len(pairs) > known:
            self._ends = np.vstack([self._ends, [*pairs][known:]])
            self._counts = np.pad(self._counts, ((0, len(pairs) - known), (0, 0)))
        fresh = np.zeros(len(pairs))
        fresh[list(found)] = list(found.values())
        return fresh

    def _add(self, fresh: Floats) -> None:
        kept = np.exp(-(total := fresh.sum()) / WINDOWS)
        self._counts = self._counts * kept + fresh[:, None]
        self._requests = self._requests * kept + total
        self._squares = self._squares * kept**2 + total
        self._periods = self._periods * kept

    def _foresee(self) -> _Forecast:
        contents, by_pair = self._ends[:, 1], self._counts / self._requests
        shares = np.stack([np.bincount(contents, column) for column in by_pair.T], 1, dtype=float)
        windows = _longest(shares, self._samples, _CONTRADICTION)
        np.minimum.at(windows, contents, _longest(by_pair, self._samples, _AT_ONE_ROUTER))
        chosen = shares[np.arange(len(shares)), windows]
        trend = (windows < len(WINDOWS) - 1) * (1 + (chosen < shares[:, -1]))
        size = _COUNT_STEPS.searchsorted(chosen * self._samples[windows])
        return _Forecast(self.requests, windows, chosen, trend + 3 * size)

    def _judge(self, fresh: Floats, total: float) -> None:
        """A plan is at least a period old when it is used, so the latest is never judged."""
        forecasts, lead = self._forecasts, min(self.lead, self.requests / 2)
        while len(forecasts) > 2 and forecasts[1].made <= self.requests - lead:
            del forecasts[0]
        if len(forecasts) > 3 and forecasts[-2].made - forecasts[-3].made < lead / 8:
            del forecasts[-2]
        if len(forecasts) < 2:
            return
        forecast, counts = forecasts[0], np.bincount(self._ends[:, 1], fresh).astype(float)
        expected = np.bincount(forecast.kinds, forecast.shares * total, _KINDS)
        kept = np.exp(-expected / _TRUST_MEMORY)
        came = np.bincount(forecast.kinds, counts[: len(forecast.kinds)], _KINDS)
        self._forecast = self._forecast * kept + expected
        self._came_true = self._came_true * kept + came

    def _trust(self) -> Floats:
        """For each kind. One that has hardly been tried counts as all do together."""
        overall = (self._came_true.sum() + 10) / (self._forecast.sum() + 10)
        came = self._came_true + 10 * overall
        trust: Floats = np.minimum(1, (came + np.sqrt(came)) / (self._forecast + 10))
        return trust

    def _by_router(self, chosen: Integers, windows: Integers) -> Floats:
        """Some contents by router: the counts in each one's window."""
        places = np.full(len(self._contents), -1)
        places[chosen] = np.arange(len(chosen))
        routers, contents = self._ends[pairs := np.flatnonzero(places[self._ends[:, 1]] >= 0)].T
        counts = np.zeros((len(chosen), len(self._routers)))
        counts[places[contents], routers] = self._counts[pairs, windows[contents]]
        return counts

    def _forget(self) -> None:
        """Keep the half of the pairs that have most requests over all windows."""
        kept = np.sort(np.argsort(-self._counts.sum(axis=1))[: _MOST_PAIRS // 2])
        self._ends, self._counts, names = self._ends[kept], self._counts[kept], [*self._contents]
        left, self._ends[:, 1] = np.unique(self._ends[:, 1], return_inverse=True)
        self._contents = {names[old]: new for new, old in enumerate(left.tolist())}
        self._pairs = {(r, c): at for at, (r, c) in enumerate(self._ends.tolist())}
        self._forecasts = [
            _Forecast(f.made, f.windows[had], f.shares[had], f.kinds[had])
            for f in self._forecasts
            for had in [left[left < len(f.kinds)]]
        ]


def _longest(shares: Floats, samples: Floats, deviations: float) -> Integers:
    """For each row, the longest window whose share lies in the intervals of all shorter ones."""
    # The square root of a Poisson count and 3/8 has a standard deviation of one half (Anscombe).
    roots = np.sqrt(shares * samples + 0.375)
    low = (np.maximum(roots - deviations / 2, 0) ** 2 - 0.375) / samples
    high = ((roots + deviations / 2) ** 2 - 0.375) / samples
    fits = (shares >= np.maximum.accumulate(low, 1)) & (shares <= np.minimum.accumulate(high, 1))
    longest: Integers = np.logical_and.accumulate(fits, 1).sum(axis=1) - 1
    return longest


def _smoothed(counts: Floats) -> Floats:
    """Shrink counts towards those of routers with one taste, by the share of their spread
    that Poisson noise explains (the James-Stein estimator)."""
    total = counts.sum()
    alike = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / (total or 1)
    spread = ((counts - alike) ** 2).sum()
    noise = min(1, total / spread) if spread else 0
    smoothed: Floats = noise * alike + (1 - noise) * counts
    return smoothed
