"""Sequences of requests: drawn from a scenario's demand, or replayed from a trace.

They come in batches. A seed gives the same requests however the batches are cut.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.resolve import islands, known_router
from ndnweave.testbed.comparison.catalogue import ContentArrays, Floats, Integers
from ndnweave.testbed.comparison.flags import Flags
from ndnweave.testbed.traces.spool import Trace

_MOST_PER_SECOND = 150.0
"""Requests that two cores serve without queueing, however small the contents."""
_BYTES_PER_SECOND = 16e6
"""What two cores serve without queueing."""
_CHECKED_AT_ONCE = 1 << 20
"""Requests in a batch, so that a long trace is checked in bounded memory."""


class RequestBatch(NamedTuple):
    """Consecutive requests, as arrays of times and of indices of routers and contents."""

    times: Floats
    """Seconds from the start of the warm-up."""
    routers: Integers
    contents: Integers

    def part(self, chosen: slice | Integers) -> "RequestBatch":
        return RequestBatch(self.times[chosen], self.routers[chosen], self.contents[chosen])


class Workload(ABC):
    """A seeded sequence of requests: `warm_up` of them, and then `steady` that are measured."""

    description: str
    seeds_vary: str
    """What in the requests differs between seeds, or nothing."""
    requesters: list[str]

    def __init__(
        self, scenario: Scenario, catalogue: ContentArrays, warm_up: int, steady: int
    ) -> None:
        self.warm_up, self.steady, self.total = int(warm_up), int(steady), int(warm_up + steady)
        self._homes = catalogue.homes
        self._routers, island = [router.name for router in scenario.routers], islands(scenario)
        self._reaches = np.array(
            [[not island[r].isdisjoint(s) for s in catalogue.server_sets] for r in self._routers]
        )

    @abstractmethod
    def batches(self, seed: int, stops: Iterable[int]) -> Iterator[RequestBatch]:
        """The requests from the first on, cut before each of these indices."""

    @abstractmethod
    def seconds(self, count: int) -> float:
        """About how long the first `count` requests take to come."""


def _gentle_rate(scenario: Scenario, catalogue: ContentArrays) -> float:
    """Requests for each second that two cores can serve without queueing."""
    demands = scenario.indexed_demands()
    sizes = catalogue.sizes[demands.contents] if len(demands) else catalogue.sizes
    mean = np.average(sizes, weights=demands.rates if len(demands) else None) if len(sizes) else 1
    return min(_MOST_PER_SECOND, _BYTES_PER_SECOND / max(float(mean), 1))


class Drawn(Workload):
    """A workload drawn from the demand: Poisson arrivals, `--rate` a second in all.

    Under `shift`, the contents swap their popularity at random halfway through the steady phase.
    Under `flash`, its middle fifth comes at twice the rate, and half of that is for the content
    that was wanted least.
    """

    seeds_vary = "the requests"

    def __init__(
        self, scenario: Scenario, catalogue: ContentArrays, flags: Flags, steady: int
    ) -> None:
        if not scenario.demands:
            raise BadInput(
                f"{scenario.name}: there is no demand to draw requests from; give --trace"
            )
        warm_up = steady if flags.warm_up is None else flags.warm_up
        super().__init__(scenario, catalogue, warm_up, steady)
        self._demands = demands = scenario.indexed_demands()
        self._kind = flags.kind or "poisson"
        self._rate = flags.rate or _gentle_rate(scenario, catalogue)
        self.description = f"{self._kind}, {self._rate:.3g} requests a second"
        self.requesters = [self._routers[at] for at in np.flatnonzero(np.bincount(demands.routers))]

    def seconds(self, count: int) -> float:
        return count / self._rate

    def batches(self, seed: int, stops: Iterable[int]) -> Iterator[RequestBatch]:
        demands, count, now = self._demands, len(self._homes), 0.0
        picks, gaps, coins, shuffles = _streams(seed, 4)
        cumulative = demands.rates.cumsum()
        swapped = shuffles.permutation(count)
        sudden = np.bincount(demands.contents, demands.rates, count).argmin()
        for start, stop in pairwise((0, *stops)):
            draws = picks.random(stop - start) * cumulative[-1]
            chosen = np.minimum(cumulative.searchsorted(draws, "right"), len(cumulative) - 1)
            routers, usual = demands.routers[chosen], demands.contents[chosen]
            share = (np.arange(start, stop) - self.warm_up) / self.steady
            crowded = (self._kind == "flash") & (share >= 0.4) & (share < 0.6)
            other = np.where((self._kind == "shift") & (share >= 0.5), swapped[usual], usual)
            other = np.where(crowded & (coins.random(stop - start) < 0.5), sudden, other)
            contents = np.where(self._reaches[routers, self._homes[other]], other, usual)
            waits = -np.log1p(-gaps.random(stop - start)) / (self._rate * (1 + crowded))
            times = np.concatenate([[now], waits]).cumsum()
            now = times[-1]
            yield RequestBatch(times[1:], routers.astype(np.int64), contents.astype(np.int64))


class Replayed(Workload):
    """A workload that replays a trace.

    With no router column, requests go to the routers that have demand, or else to all that do not
    serve every content: each client to one at random, or else each request.
    """

    def __init__(
        self,
        scenario: Scenario,
        catalogue: ContentArrays,
        flags: Flags,
        trace: Trace,
        index: Integers,
    ) -> None:
        """`index` has the catalogue's index for each of the trace's."""
        label, speed = str(flags.trace), flags.speed
        warm_up = trace.count // 3 if flags.warm_up is None else flags.warm_up
        if (rest := trace.count - warm_up) <= 0:
            raise BadInput(f"{label}: its {trace.count} requests leave none after the warm-up")
        super().__init__(scenario, catalogue, warm_up, min(flags.requests or rest, rest))
        rate = flags.rate or (None if trace.has_times else _gentle_rate(scenario, catalogue))
        self._trace, self._index, self._speed, self._rate = trace, index, speed, rate
        self.description = f"the trace {label}"
        self.description += f", at {rate:.3g} requests a second" if rate else ""
        self.description += f", {speed:g} times as fast" * (speed != 1)
        self.requesters = [
            known_router(name, self._routers, f"{label}: line {line}")
            for name, line in trace.places.items()
        ] or self._askers(scenario, catalogue)
        self._places = np.array([self._routers.index(name) for name in self.requesters], np.int64)
        each, count = "client" if trace.has_clients else "request", len(self.requesters)
        self.seeds_vary = f"which router each {each} comes to" * (not trace.places and count > 1)
        if not trace.places:
            where = f"one of {count} routers, at random" if count > 1 else self.requesters[0]
            self.description += f"; each {each} comes to {where}"
        elif not self._reaches[self._places].all():
            self._check_reach(catalogue, label)

    def seconds(self, count: int) -> float:
        last = self._trace.records(max(0, count - 1), count)["time"].sum()
        return (count / self._rate if self._rate else float(last)) / self._speed

    def batches(self, seed: int, stops: Iterable[int]) -> Iterator[RequestBatch]:
        trace, (picks,) = self._trace, _streams(seed, 1)
        salt = np.uint64(2 * int(picks.integers(1 << 63)) + 1)
        for start, stop in pairwise((0, *stops)):
            records = trace.records(start, stop)
            places = records["place"]
            if trace.has_clients and not trace.places:  # multiply-shift hashing
                shares = (places + 1.0).astype(np.uint64) * salt // np.uint64(1 << 32) / (1 << 32)
                places = (shares * len(self._places)).astype(np.int64)
            elif not trace.places:
                places = (picks.random(stop - start) * len(self._places)).astype(np.int64)
            times = np.arange(start, stop) / self._rate if self._rate else records["time"]
            contents = self._index[records["content"]]
            yield RequestBatch(times / self._speed, self._places[places], contents)

    def _askers(self, scenario: Scenario, catalogue: ContentArrays) -> list[str]:
        able = [name for name, row in zip(self._routers, self._reaches, strict=True) if row.all()]
        if not able:
            raise BadInput(f"{scenario.name}: no router can reach all servers; see --servers")
        demanding = {self._routers[at] for at in np.unique(scenario.indexed_demands().routers)}
        remote = [name for name in able if not all(name in s for s in catalogue.server_sets)]
        return [name for name in able if name in demanding] or remote or able

    def _check_reach(self, catalogue: ContentArrays, label: str) -> None:
        stops = *range(_CHECKED_AT_ONCE, self.total, _CHECKED_AT_ONCE), self.total
        for batch in self.batches(0, stops):
            for at in np.flatnonzero(~self._reaches[batch.routers, self._homes[batch.contents]]):
                name = catalogue.content(batch.contents[at]).name
                router = self._routers[batch.routers[at]]
                raise BadInput(f"{label}: no server of {name} is reachable from {router!r}")


def _streams(seed: int, count: int) -> list[np.random.Generator]:
    return np.random.default_rng([abs(seed), seed < 0]).spawn(count)
