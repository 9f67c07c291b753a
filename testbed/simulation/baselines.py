"""Networks whose caches decide for themselves."""

from collections.abc import Callable, Hashable
from random import Random

import numpy as np

from ndnweave.caching.eviction import Cache, EvictionPolicy
from ndnweave.caching.strategies import chances_of
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.strategies import Strategy, hops_of
from ndnweave.testbed.comparison.workload import Requests
from ndnweave.testbed.simulation.deliveries import Deliveries

Hook = Callable[[Hashable], None]
Outcome = tuple[int, list[tuple[Callable[[Hashable, int], None], float]], list[Hook]]
"""A delivery, each cache that may keep a copy with its chance, and those to tell of the miss."""


class _Search:
    """The caches that a request looks in, in order, and the route that it takes if none has the
    content. Outcomes are worked out when first needed, and the last is the server's."""

    __slots__ = ("caches", "outcomes", "route", "stops")

    def __init__(self, route: tuple[str, ...], caches: dict[str, Cache]) -> None:
        self.route, self.caches = route, list(caches)
        self.stops = [(c.held, c.policy.on_hit, at) for at, c in enumerate(caches.values())]
        self.outcomes: list[Outcome | None] = [None] * (len(caches) + 1)


class Baseline:
    def __init__(self, case: Case, strategy: Strategy, seed: int, deliveries: Deliveries) -> None:
        self._catalogue, self._deliveries, self._rng = case.catalogue, deliveries, Random(seed)
        self._hops = {hop.name: hop for hop in hops_of(case.scenario)}
        self._strategy, self._routing = strategy.caching.load()(), strategy.caching.name
        policy = strategy.eviction.load()
        self._counts_misses = policy.on_miss is not EvictionPolicy.on_miss
        self._caches = {r.name: Cache(r.cache, policy) for r in case.scenario.routers if r.cache}
        self._buckets = len(self._caches) if self._routing == "hash" and self._caches else 1
        self._searches: dict[int, _Search] = {}
        self.fills: list[tuple[int, int]] = []

    def serve(self, requests: Requests) -> Integers:
        """The delivery of each request."""
        kinds = self._deliveries.pairs(requests) * self._buckets + requests.contents % self._buckets
        known, random, numbers = self._searches, self._rng.random, []
        for kind in set(np.unique(kinds).tolist()).difference(known):
            known[kind] = self._search(*divmod(kind, self._buckets))
        keys, sizes = requests.contents.tolist(), self._catalogue.sizes[requests.contents].tolist()
        searches = map(known.__getitem__, kinds.tolist())
        for key, size, search in zip(keys, sizes, searches, strict=True):
            for held, on_hit, at in search.stops:  # noqa: B007
                if key in held:
                    on_hit(key)
                    break
            else:
                at = -1
            number, keepers, missed = search.outcomes[at] or self._outcome(search, at)
            for on_miss in missed:
                on_miss(key)
            for insert, chance in keepers:
                if chance >= 1 or random() < chance:
                    insert(key, size)
            numbers.append(number)
        return np.array(numbers, np.int64)

    def cached(self) -> dict[str, tuple[int, int]]:
        """Each router's bytes and chunks."""
        chunks = self._catalogue.chunks
        return {
            name: (
                cache.capacity - cache.room,
                int(chunks[np.array([*cache.held], np.int64)].sum()),
            )
            for name, cache in self._caches.items()
        }

    def _search(self, pair: int, bucket: int) -> _Search:
        deliveries = self._deliveries
        router, servers = deliveries.unpair(pair)
        route, distance = deliveries.route(router, servers), deliveries.paths.distance
        looked_in = [name for name in route if name in self._caches]
        if self._routing == "nrr":
            farthest = distance(router, servers) or 0
            far = {n: d for n in self._caches if (d := distance(router, (n,))) is not None}
            nearer = (name for name in far if far[name] < farthest or name in route)
            looked_in = sorted(nearer, key=lambda name: (far[name], name not in route))
        elif self._routing == "hash":
            looked_in = [
                n for n in [*self._caches][bucket:][:1] if distance(router, (n,)) is not None
            ]
            for cache in looked_in:
                route = deliveries.route(router, (cache,)) + deliveries.route(cache, servers)[1:]
        return _Search(route, {n: self._caches[n] for n in looked_in if n not in servers})

    def _outcome(self, search: _Search, at: int) -> Outcome:
        path, missed = search.route, search.caches
        if at >= 0:
            holder, missed = missed[at], missed[:at]
            is_on_way = holder in path
            path = (
                path[: path.index(holder) + 1]
                if is_on_way
                else self._deliveries.route(path[0], (holder,))
            )
        chances = dict(
            zip(path, chances_of(self._strategy, [self._hops[n] for n in path]), strict=False)
        )
        passed = {name: self._caches[name] for name in chances if name in missed}
        outcome = search.outcomes[at] = (
            self._deliveries.along(path, is_hit=at >= 0),
            [(cache.insert, chances[name]) for name, cache in passed.items() if chances[name] > 0],
            [cache.policy.on_miss for cache in passed.values() if self._counts_misses],
        )
        return outcome
