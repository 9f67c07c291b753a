"""The paper's problem P, or its `independent` counterpart, with routers and links as indices."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import gcd

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ndnweave.scenario.model import Scenario

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Item:
    """A content that someone wants."""

    name: str
    chunks: int  # m
    chunk_bytes: int
    servers: list[int]  # S
    requesters: list[int]  # the routers that have it in Q, less those with a server
    rates: list[float]
    """The weight of each requester's own cost. All are 1 under the `shared` objective."""
    at_servers: list[int]
    """Requesters that have a server, and so cost nothing."""
    multicast: bool
    """Whether several requesters share links. Otherwise distances alone give the cost."""
    weight: float
    """How often it is fetched, relative to other contents. 1 in problem P."""

    @property
    def unit(self) -> float:
        """What one chunk adds to the objective on a link of cost 1."""
        return self.chunk_bytes / 1e6 * self.weight


class Problem:
    def __init__(
        self,
        scenario: Scenario,
        objective: str = "shared",
        weights: Mapping[str, float] | None = None,
    ) -> None:
        self.objective = objective
        self.routers = [router.name for router in scenario.routers]
        index = {name: number for number, name in enumerate(self.routers)}
        costs = scenario.link_costs()
        self.links = list(costs)
        self.ends = [(index[tail], index[head]) for tail, head in costs]
        self.link_between = {ends: link for link, ends in enumerate(self.ends)}
        self.tails, self.heads = np.array(self.ends, np.int64).reshape(-1, 2).T
        self.costs = np.array(list(costs.values()), np.float64)  # C, for each megabyte

        shared = objective == "shared"
        rates: dict[str, dict[int, float]] = {}
        for demand in scenario.demands:
            rates.setdefault(demand.content, {})[index[demand.router]] = (
                1 if shared else demand.rate
            )
        self.items: list[Item] = []
        for content in scenario.contents:
            if content.name in rates and content.size:
                servers, layout = [index[name] for name in content.servers], content.layout
                away = {k: rate for k, rate in rates[content.name].items() if k not in servers}
                item = Item(
                    content.name,
                    layout.chunks,
                    layout.chunk_bytes,
                    servers,
                    list(away),
                    list(away.values()),
                    [router for router in rates[content.name] if router in servers],
                    shared and len(away) > 1,
                    weights[content.name] if weights and shared else 1.0,
                )
                self.items.append(item)
        self.chunk_bytes = np.array([item.chunk_bytes for item in self.items], np.int64)

        # Space that no mix of chunks can fill is left out, which tightens every bound.
        grain = gcd(*self.chunk_bytes.tolist()) or 1
        self.capacity = np.array([r.cache // grain * grain for r in scenario.routers], np.int64)

    @property
    def size(self) -> int:
        """About how many variables its LP has."""
        per_requester = {True: len(self.links) + len(self.routers), False: len(self.routers)}
        return sum(len(item.requesters) * per_requester[item.multicast] for item in self.items)

    @cached_property
    def _shortest(self) -> tuple[Floats, Integers]:
        shape = (len(self.routers),) * 2
        graph = sparse.csr_matrix((self.costs, (self.tails, self.heads)), shape=shape)
        distance, previous = csgraph.dijkstra(graph, return_predecessors=True)
        return distance, previous

    @property
    def distance(self) -> Floats:
        """Between any two routers, for one megabyte."""
        return self._shortest[0]

    def path(self, start: int, end: int) -> list[int]:
        """The links of a shortest path, from its end back to its start."""
        previous, links = self._shortest[1][start], []
        while end != start:
            links.append(self.link_between[int(previous[end]), end])
            end = self.ends[links[-1]][0]
        return links

    def part(self, numbers: Sequence[int], capacity: Integers) -> "Problem":
        """Some of the contents, in the room that the others leave."""
        part = copy(self)
        part.items = [self.items[number] for number in numbers]
        part.chunk_bytes, part.capacity = self.chunk_bytes[list(numbers)], capacity
        return part

    def vector(self, placement: Mapping[str, int]) -> Integers:
        """Chunks by router's index, from chunks by router's name."""
        return np.array([placement.get(router, 0) for router in self.routers], np.int64)

    def most_cached(self, item: Item) -> Integers:
        """The most chunks of a content that each router can cache (8). Servers need none."""
        most: Integers = np.minimum(item.chunks, self.capacity // item.chunk_bytes)
        most[item.servers] = 0
        return most

    def supply(self, item: Item, placement: Integers) -> Integers:
        """The chunks that each router can send: what it caches, or all m at a server (9)."""
        supply = placement.copy()
        supply[item.servers] = item.chunks
        return supply
