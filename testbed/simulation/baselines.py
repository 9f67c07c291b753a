"""Baselines: networks whose caches decide for themselves."""

from collections.abc import Callable, Hashable

import numpy as np

from ndnweave.caching.eviction import Cache, EvictionPolicy
from ndnweave.caching.strategies import Coins, chances_of
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.strategies import Strategy, hops_of
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import DeliveryTable

Hook = Callable[[Hashable], None]
Insert = Callable[[Hashable, int], None]
Outcome = tuple[int, tuple[str, ...], list[tuple[Insert, float]], list[Hook]]
"""A delivery, its path, the caches that may keep a copy, and those to tell of the miss."""


class _Search:
    """The caches that a request looks in, in order, and the route that it takes if none has the
    content. Outcomes are worked out when first needed, and the last is the server's."""

    __slots__ = ("caches", "outcomes", "route", "stops")

    def __init__(self, route: tuple[str, ...], caches: dict[str, Cache]) -> None:
        self.route, self.caches = route, list(caches)
        self.stops = [(c.held, c.policy.on_hit, at) for at, c in enumerate(caches.values())]
        self.outcomes: list[Outcome | None] = [None] * (len(caches) + 1)


class Caches:
    """The base of the baselines: a cache of whole contents at each router that has room."""

    def __init__(self, case: Case, strategy: Strategy, deliveries: DeliveryTable) -> None:
        self._catalogue, self._deliveries = case.catalogue, deliveries
        self._policy = strategy.eviction.load()
        routers = case.scenario.routers
        self._caches = {r.name: Cache(r.cache, self._policy) for r in routers if r.cache}
        self.fills: list[tuple[int, int]] = []

    def cached(self) -> dict[str, tuple[int, int]]:
        """Each router's bytes and chunks."""
        chunks = self._catalogue.chunks
        return {
            name: (c.capacity - c.room, int(chunks[np.array([*c.held], np.int64)].sum()))
            for name, c in self._caches.items()
        }


class BaselineCaches(Caches):
    """The caches of a baseline that leaves copies on the return path, such as lce, lcd or nrr."""

    def __init__(
        self, case: Case, strategy: Strategy, seed: int, deliveries: DeliveryTable
    ) -> None:
        super().__init__(case, strategy, deliveries)
        self._coins, self._hops = Coins(seed), {hop.name: hop for hop in hops_of(case.scenario)}
        self._strategy = strategy.caching.load()()
        self._is_off_path = strategy.caching.name == "nrr"
        self._counts_misses = self._policy.on_miss is not EvictionPolicy.on_miss
        self._searches: dict[int, _Search] = {}
        self._distances: dict[str, dict[str, float]] = {}

    def serve(self, requests: RequestBatch) -> list[Integers]:
        """The delivery of each request, in one leg."""
        kinds = self._deliveries.pairs(requests)
        known, toss, numbers = self._searches, self._coins.toss, []
        for kind in set(np.unique(kinds).tolist()).difference(known):
            known[kind] = self._search(*self._deliveries.unpair(kind))
        keys, sizes = requests.contents.tolist(), self._catalogue.sizes[requests.contents].tolist()
        searches = map(known.__getitem__, kinds.tolist())
        for key, size, search in zip(keys, sizes, searches, strict=True):
            for held, on_hit, at in search.stops:  # noqa: B007
                if key in held:
                    on_hit(key)
                    break
            else:
                at = -1
            number, path, inserts, missed = search.outcomes[at] or self._outcome(search, at)
            for on_miss in missed:
                on_miss(key)
            for insert, chance in inserts:
                if chance >= 1 or toss(path) < chance:
                    insert(key, size)
            numbers.append(number)
        return [np.array(numbers, np.int64)]

    def _search(self, router: str, servers: tuple[str, ...]) -> _Search:
        route, distance = self._deliveries.route(router, servers), self._deliveries.paths.distance
        looked_in = [name for name in route if name in self._caches]
        if self._is_off_path:
            if router not in self._distances:
                found = ((name, distance(router, (name,))) for name in self._caches)
                self._distances[router] = {n: float(far) for n, far in found if far is not None}
            far, farthest = self._distances[router], float(distance(router, servers) or 0)
            nearer = (name for name in far if far[name] < farthest and name not in route)
            looked_in = sorted([*looked_in, *nearer], key=far.__getitem__)
        return _Search(route, {n: self._caches[n] for n in looked_in if n not in servers})

    def _outcome(self, search: _Search, at: int) -> Outcome:
        path, missed = search.route, search.caches
        if at >= 0:
            holder, missed = missed[at], missed[:at]
            if holder in path:
                path = path[: path.index(holder) + 1]
            else:
                path = self._deliveries.route(path[0], (holder,))
        hops = [self._hops[name] for name in path]
        chances = dict(zip(path, chances_of(self._strategy, hops), strict=False))
        passed = {name: self._caches[name] for name in chances if name in missed}
        outcome = search.outcomes[at] = (
            self._deliveries.along(path, "cache" if at >= 0 else "server"),
            path,
            [(cache.insert, chances[name]) for name, cache in passed.items() if chances[name] > 0],
            [cache.policy.on_miss for cache in passed.values() if self._counts_misses],
        )
        return outcome
