"""Learns demand from the routers' reports (the paper's step 1).

Time is counted in requests, so the pace of the fetches and the length of a period do not matter.
A content's rate is its mean over the longest window that no shorter one contradicts, times the
share of such forecasts that has come true, both in number and in place.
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
_GAINING, _LOSING = 0.8, 0.7
"""The trust at which a kind of forecast begins to be planned for, and ceases to be. With less, rows
sit unused for more than a plan gains; with more, the tail of steady demand goes unplanned."""
_TURNOVERS = 5
"""A cache remembers a content for about so many times the requests that would fill it. Demand that
lasts less long is left to it."""
_RECENT = 2
"""The window that says where a content was asked for last."""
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
    places: Floats
    """For each pair: the router's share of the content's requests."""


class _Record:
    """For each kind of forecast, what was expected lately and how much of it came."""

    def __init__(self) -> None:
        self._expected, self._came = np.zeros((2, _KINDS))

    def add(self, kinds: Integers, expected: Floats, came: Floats) -> None:
        total = np.bincount(kinds, expected, _KINDS)
        kept = np.exp(-total / _TRUST_MEMORY)
        self._expected = self._expected * kept + total
        self._came = self._came * kept + np.bincount(kinds, came, _KINDS)

    def trust(self) -> Floats:
        """A kind that has hardly been tried counts as all do together."""
        overall = (self._came.sum() + 10) / (self._expected.sum() + 10)
        came = self._came + 10 * overall
        trust: Floats = np.minimum(1, (came + np.sqrt(came)) / (self._expected + 10))
        return trust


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
        self.room = 0.0
        """The contents that on-path caching has room for. It needs no forecast, so where there is
        any, forecasts count only once they have lately come true."""
        self.stakes = 1.0
        """What a miss costs over a hit in another cache. A planned row gains at most the latter and
        risks the former, so its demand must last so many times longer."""
        self._is_proven = np.zeros(_KINDS, bool)
        self._how_often, self._where = _Record(), _Record()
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
            self._is_proven[:] = True
            self._forecasts.append(self._foresee())

    def shares(self) -> Iterable[tuple[str, float]]:
        """Each content's share of the requests, trusted or not."""
        found = self._forecasts[-1].shares.tolist() if self._forecasts else ()
        return zip(self._contents, found, strict=False)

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
        if self.room:
            shares *= self._is_proven[forecast.kinds]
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
        places = by_pair[np.arange(len(contents)), windows[contents]] / (chosen[contents] + 1e-300)
        return _Forecast(self.requests, windows, chosen, trend + 3 * size, places)

    def _judge(self, fresh: Floats, total: float) -> None:
        """A plan is at least a period old when it is used, so the latest is never judged."""
        forecasts = self._forecasts
        lead = min(_TURNOVERS * self.room * self.stakes, self.requests / 2)
        while len(forecasts) > 2 and forecasts[1].made <= self.requests - lead:
            del forecasts[0]
        if len(forecasts) > 3 and forecasts[-2].made - forecasts[-3].made < lead / 8:
            del forecasts[-2]
        if len(forecasts) < 2:
            return
        forecast, contents = forecasts[0], self._ends[:, 1]
        counts = np.bincount(contents, fresh)[: len(forecast.kinds)].astype(float)
        expected = forecast.shares * total
        # A content that has taken off must not make up for others of its kind that have died.
        came = np.minimum(counts, expected + 1.5 * np.sqrt(expected) + 1)
        self._how_often.add(forecast.kinds, expected, came)
        # On-path caching bets on the routers that asked last. A plan must bet as well as that.
        recent = self._counts[:, _RECENT] * np.exp(-total / WINDOWS[_RECENT]) + fresh
        others = np.bincount(contents, recent)[contents] - 1
        pairs = np.flatnonzero((fresh > 0) & (others > 1e-6) & (contents < len(forecast.kinds)))
        places = np.pad(forecast.places, (0, len(fresh) - len(forecast.places)))[pairs]
        lately = (recent[pairs] - 1) / others[pairs]
        kinds = forecast.kinds[contents[pairs]]
        self._where.add(kinds, fresh[pairs] * lately, fresh[pairs] * places)
        self._is_proven = self._trust() >= np.where(self._is_proven, _LOSING, _GAINING)

    def _trust(self) -> Floats:
        """For each kind."""
        trust: Floats = self._how_often.trust() * self._where.trust()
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
            _Forecast(f.made, f.windows[had], f.shares[had], f.kinds[had], f.places[pairs])
            for f in self._forecasts
            for had, pairs in [(left[left < len(f.kinds)], kept[kept < len(f.places)])]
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
