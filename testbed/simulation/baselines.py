"""Baselines: networks whose caches decide for themselves."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from functools import partial

import numpy as np

from ndnweave.caching.eviction import Cache, EvictionPolicy, Lru, policy_at
from ndnweave.caching.strategies import CachingStrategy, Coins, chances_of, is_static
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.strategies import Strategy, hops_of
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import FAILED, DeliveryTable, Legs, Path

Hook = Callable[[Hashable], None]
Inserts = list[tuple[Callable[[Hashable, int], None], float]]
"""For each cache that may keep a copy, how to make it do so, and the chance of that."""
Outcome = tuple[int, Path, Inserts, list[Hook]]
"""A delivery, its path, the caches that may keep a copy, and those to tell of the miss."""


def on_miss_of(cache: Cache) -> Hook | None:
    """None for a policy that does not count misses, which saves a call."""
    return None if type(cache.policy).on_miss is EvictionPolicy.on_miss else cache.policy.on_miss


class _LruCache(Cache):
    """Under LRU, what is held is its own queue. That halves the time of most baselines."""

    held: OrderedDict[Hashable, int]

    def __init__(self, capacity: int, policy: EvictionPolicy) -> None:
        super().__init__(capacity, policy)
        self.held = OrderedDict()
        self.on_hit = self.held.move_to_end

    def insert(self, key: Hashable, size: int) -> None:
        if size <= self.capacity:
            held, room = self.held, self.room - size
            held[key] = size
            while room < 0:
                room += held.popitem(False)[1]
            self.room = room


class Caches:
    """The base of the baselines: a cache of whole contents at each router that has room."""

    def __init__(
        self, case: Case, strategy: Strategy, seed: int, deliveries: DeliveryTable
    ) -> None:
        self._catalogue, self._deliveries = case.catalogue, deliveries
        self._coins, self._hops = Coins(seed), {hop.name: hop for hop in hops_of(case.scenario)}
        self._placement: CachingStrategy = strategy.caching.make()
        self._is_static, self._eviction = is_static(self._placement), strategy.eviction
        self._caches = {name: self._empty(name) for name, hop in self._hops.items() if hop.cache}
        self.fills: list[tuple[int, int]] = []

    def follow(self, down: Collection[str]) -> None:
        """The links have changed, and these routers have lost their caches."""
        self._caches |= {name: self._empty(name) for name in down if name in self._caches}

    def cached(self) -> dict[str, tuple[int, int]]:
        """Each router's bytes and chunks."""
        chunks = self._catalogue.chunks
        return {
            name: (c.capacity - c.room, int(chunks[np.array([*c.held], np.int64)].sum()))
            for name, c in self._caches.items()
        }

    def _empty(self, router: str) -> Cache:
        kind, given = self._eviction.load(), dict(self._eviction.parameters)
        policy = policy_at(self._hops[router], partial(self._miss_cost, router), kind, given)
        return (_LruCache if kind is Lru else Cache)(self._hops[router].cache, policy)

    def _miss_cost(self, router: str, key: Hashable) -> float:
        assert isinstance(key, int)
        return self._deliveries.distance(router, self._catalogue.servers(key))

    def _chances(self, path: Path) -> dict[str, float]:
        """Of the caches that may keep what comes from the last router of a path."""
        chances = chances_of(self._placement, [self._hops[name] for name in path])
        return {name: chance for name, chance in zip(path, chances, strict=False) if chance > 0}


class _Search:
    """The caches that a request looks in, in order, and the route that it takes if none has the
    content. Outcomes are worked out when first needed, and the last is the server's."""

    __slots__ = ("caches", "outcomes", "route", "stops")

    def __init__(self, route: Path, caches: dict[str, Cache]) -> None:
        self.route, self.caches = route, list(caches)
        self.stops = [(c.held, c.on_hit, at) for at, c in enumerate(caches.values())]
        self.outcomes: list[Outcome | None] = [None] * (len(caches) + 1)


class OnPathCaches(Caches):
    """The caches of a baseline whose requests take a shortest path to a server, such as lce."""

    def __init__(
        self, case: Case, strategy: Strategy, seed: int, deliveries: DeliveryTable
    ) -> None:
        super().__init__(case, strategy, seed, deliveries)
        self._searches: dict[int, _Search] = {}

    def follow(self, down: Collection[str]) -> None:
        super().follow(down)
        self._searches.clear()

    def serve(self, requests: RequestBatch) -> Legs:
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
        return Legs(np.array(numbers, np.int64))

    def _search(self, router: str, servers: tuple[str, ...]) -> _Search:
        """With no route to a server, it looks in the user's router alone."""
        route = self._deliveries.route(router, servers)
        looked_in = (n for n in route or (router,) if n in self._caches and n not in servers)
        return _Search(route, {name: self._caches[name] for name in looked_in})

    def _outcome(self, search: _Search, at: int) -> Outcome:
        path, missed = search.route, search.caches
        if at >= 0:
            holder, missed = missed[at], missed[:at]
            path = path[: path.index(holder) + 1] if path else (holder,)
        chances = self._chances(path).items() if path else ()
        outcome: Outcome = (
            self._deliveries.along(path, "cache" if at >= 0 else "server") if path else FAILED,
            path,
            [(self._caches[name].insert, chance) for name, chance in chances],
            list(filter(None, (on_miss_of(self._caches[name]) for name in missed))),
        )
        search.outcomes[at] = outcome if self._is_static else None
        return outcome
