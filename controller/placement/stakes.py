"""How much dearer a miss is than a hit in another cache, which says how bold a plan may be."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean

from ndnweave.controller.routing.graph import by_cost
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.state.topology import Topology
from ndnweave.scenario.model import Scenario

_SAMPLE = 8
"""Caches from which distances are measured, so that a large network takes no longer."""


class Stakes:
    """Keeps the distances of one topology."""

    def __init__(self) -> None:
        self._topology, self._paths = Topology(), by_cost(Topology(), frozenset())

    def of(
        self, scenario: Scenario, topology: Topology, shares: Iterable[tuple[CatalogueEntry, float]]
    ) -> float:
        """The mean distance from a cache to a request's server, over that to another cache. It is
        at least 1."""
        if topology != self._topology:
            self._topology, self._paths = topology, by_cost(topology, frozenset())
        caches = [r.name for r in scenario.routers if r.cache and r.name in self._paths.graph]
        wanted = defaultdict[tuple[str, ...], float](float)
        for entry, share in shares:
            wanted[entry.servers] += share
        near, far = list[float](), 0.0
        for cache in (sample := caches[:: len(caches) // _SAMPLE + 1]):
            away = self._paths.tree(cache)[1]
            near += (float(away[other]) for other in caches if other != cache and other in away)
            for servers, share in wanted.items():
                far += share * float(min((away[s] for s in servers if s in away), default=0))
        return max(1.0, far / len(sample) / fmean(near)) if near else 1.0
