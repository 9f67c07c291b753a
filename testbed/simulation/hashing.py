"""Symmetric hash routing: a content's requests and data go through its one cache."""

import numpy as np
from numpy.typing import NDArray

from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.baselines import Caches
from ndnweave.testbed.simulation.deliveries import DeliveryTable


class HashRouted(Caches):
    """The caches of the hash-routing baseline.

    A request has two legs: to the cache, and after a miss from there to the server.
    """

    def __init__(self, case: Case, strategy: Strategy, deliveries: DeliveryTable) -> None:
        super().__init__(case, strategy, deliveries)
        routers, paths = deliveries.routers, deliveries.paths
        self._places = np.array([routers.index(name) for name in self._caches], np.int64)
        self._reaches = np.array(
            [[paths.distance(r, (c,)) is not None for c in self._caches] for r in routers]
        )
        self._serves = np.array(
            [[c in servers for c in self._caches] for servers in case.catalogue.server_sets]
        )
        self._to_cache = np.full(len(routers) ** 2 * 2, -1)
        self._nothing = deliveries.add({}, {}, 0.0, 0.0)

    def serve(self, requests: RequestBatch) -> list[Integers]:
        deliveries, caches = self._deliveries, list(self._caches.values())
        if not caches:
            return [deliveries.uncached(requests)]
        buckets = requests.contents % len(caches)
        is_reached = self._reaches[requests.routers, buckets]
        looks = is_reached & ~self._serves[self._catalogue.homes[requests.contents], buckets]
        keys, found = requests.contents[looks], []
        sizes = self._catalogue.sizes[keys].tolist()
        chosen = map(caches.__getitem__, buckets[looks].tolist())
        for key, size, cache in zip(keys.tolist(), sizes, chosen, strict=True):
            found.append(is_held := cache.look_up(key))
            if not is_held:
                cache.insert(key, size)
        is_hit = np.zeros(len(looks), bool)
        is_hit[looks] = found
        turns = np.where(is_reached, self._places[buckets], requests.routers)
        onward = deliveries.uncached(requests._replace(routers=turns))
        first = self._first_legs(requests.routers, turns, is_hit)
        return [first, np.where(is_hit, self._nothing, onward)]

    def _first_legs(
        self, routers: Integers, turns: Integers, is_hit: NDArray[np.bool_]
    ) -> Integers:
        deliveries, names = self._deliveries, self._deliveries.routers
        kinds = (routers * len(names) + turns) * 2 + is_hit
        for kind in np.unique(kinds[self._to_cache[kinds] < 0]).tolist():
            router, cache = divmod(kind // 2, len(names))
            path = deliveries.route(names[router], (names[cache],))
            self._to_cache[kind] = deliveries.along(path, "cache" if kind % 2 else "onward")
        numbers: Integers = self._to_cache[kinds]
        return numbers
