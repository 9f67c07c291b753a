"""The paper's problem P, or its `independent` counterpart, with routers and links as indices."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ndnweave.coding.layout import default_chunks
from ndnweave.controller.planner.arrays import Floats as Floats
from ndnweave.controller.planner.arrays import Integers as Integers
from ndnweave.controller.planner.arrays import offsets, spans
from ndnweave.controller.planner.protection import UNPROTECTED, Stock
from ndnweave.scenario.model import Scenario

_T = TypeVar("_T", bound=np.generic)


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
    protect: int = UNPROTECTED  # f

    @property
    def unit(self) -> float:
        """What one chunk adds to the objective on a link of cost 1."""
        return self.chunk_bytes / 1e6 * self.weight


class Problem:
    """Wanted contents are numbered. Their facts are in arrays, and one by one in `items`."""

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

        demands, contents = scenario.indexed_demands(), scenario.contents
        sizes = np.array([content.size for content in contents], np.int64)
        if not sizes.all():
            demands = demands.where(sizes[demands.contents] > 0)
        protect = np.array([UNPROTECTED if c.protect is None else c.protect for c in contents])
        counts = np.bincount(demands.contents, minlength=len(contents))
        if (unasked := np.flatnonzero((protect >= 0) & (sizes > 0) & (counts == 0))).size:
            # A protected content takes part as if its own server's router wanted it.
            homes = [index[contents[number].servers[0]] for number in unasked]
            demands = demands.plus(np.array(homes), unasked)
            counts[unasked] = 1
        self.protect: Integers = protect[counts > 0].astype(np.int64)
        wanted = [contents[number] for number in np.flatnonzero(counts).tolist()]
        self.names = [content.name for content in wanted]
        self.chunks = np.array([c.chunks or default_chunks(c.size) for c in wanted], np.int64)
        self.chunk_bytes = -(-sizes[counts > 0] // self.chunks)
        sets: dict[tuple[str, ...], int] = {}
        self.served_by = np.array([sets.setdefault(c.servers, len(sets)) for c in wanted], np.int64)
        """For each content, an index into `server_sets`."""
        self.server_sets = [[index[name] for name in servers] for servers in sets]

        shared, order = objective == "shared", np.argsort(demands.contents, kind="stable")
        self.starts = offsets(counts[counts > 0])
        """Content n has the demands from starts[n] up to starts[n + 1]."""
        self.askers = demands.routers[order]
        self.rates = np.ones(len(order)) if shared else demands.rates[order]
        self.weights = np.ones(len(wanted))
        if weights and shared:
            self.weights[:] = [weights.get(name, 1.0) for name in self.names]

        # Space that no mix of chunks can fill is left out, which tightens every bound.
        grain = int(np.gcd.reduce(self.chunk_bytes)) or 1
        self.capacity = np.array([r.cache // grain * grain for r in scenario.routers], np.int64)

    @cached_property
    def items(self) -> list[Item]:
        return [self.item(number) for number in range(len(self.names))]

    def item(self, number: int) -> Item:
        servers = self.server_sets[self.served_by[number]]
        demands = slice(self.starts[number], self.starts[number + 1])
        rates = dict(zip(self.askers[demands].tolist(), self.rates[demands].tolist(), strict=True))
        away = {router: rate for router, rate in rates.items() if router not in servers}
        return Item(
            self.names[number],
            int(self.chunks[number]),
            int(self.chunk_bytes[number]),
            servers,
            list(away),
            list(away.values()),
            [router for router in rates if router in servers],
            self.objective == "shared" and len(away) > 1,
            float(self.weights[number]),
            int(self.protect[number]),
        )

    @property
    def stock(self) -> Stock:
        return Stock(self.chunks, self.chunk_bytes, self.protect, self.capacity)

    def each_demand(self, values: NDArray[_T]) -> NDArray[_T]:
        """From a value for each content to one for each of its demands."""
        return np.repeat(values, np.diff(self.starts), axis=0)

    @cached_property
    def size(self) -> int:
        """About how many variables its LP has."""
        serves = np.zeros((len(self.server_sets), len(self.routers)), bool)
        for row, servers in zip(serves, self.server_sets, strict=True):
            row[servers] = True
        away = ~serves[self.each_demand(self.served_by), self.askers]
        requesters = np.add.reduceat(away, self.starts[:-1], dtype=np.int64)
        sharing = requesters[requesters > 1].sum() if self.objective == "shared" else 0
        return int(requesters.sum() * len(self.routers) + sharing * len(self.links))

    @cached_property
    def nearest_server(self) -> Integers:
        """For each set of servers and each router. Of equally near ones, the first router."""
        nearest = np.zeros((len(self.server_sets), len(self.routers)), np.int64)
        for row, servers in zip(nearest, map(np.sort, self.server_sets), strict=True):
            row[:] = servers[self.distance[:, servers].argmin(axis=1)]
            row[servers] = servers
        return nearest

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

    def part(self, numbers: Sequence[int] | Integers, capacity: Integers) -> "Problem":
        """Some of the contents, in the room that the others leave."""
        part, chosen = copy(self), np.asarray(numbers, np.int64)
        part._forget()
        part.names = [self.names[number] for number in chosen.tolist()]
        part.chunks, part.chunk_bytes = self.chunks[chosen], self.chunk_bytes[chosen]
        part.served_by, part.weights = self.served_by[chosen], self.weights[chosen]
        part.protect = self.protect[chosen]
        demands, part.starts = spans(self.starts, chosen)
        part.askers, part.rates, part.capacity = self.askers[demands], self.rates[demands], capacity
        return part

    def unshared(self) -> "Problem":
        """The same demands under `independent`, all at a rate of 1."""
        other = copy(self)
        other.objective = "independent"
        other._forget()
        return other

    def _forget(self) -> None:
        for derived in ("items", "size"):
            vars(self).pop(derived, None)

    def vector(self, placement: Mapping[str, int]) -> Integers:
        """Chunks by router's index, from chunks by router's name."""
        return np.array([placement.get(router, 0) for router in self.routers], np.int64)

    def most_cached(self, item: Item) -> Integers:
        """The most chunks of a content that each router can cache (8). Servers need none,
        unless the content is to outlive them."""
        most: Integers = np.minimum(item.chunks, self.capacity // item.chunk_bytes)
        most[item.servers] *= item.protect >= 0
        return most

    def supply(self, item: Item, placement: Integers) -> Integers:
        """The chunks that each router can send: what it caches, or all m at a server (9)."""
        supply = placement.copy()
        supply[item.servers] = item.chunks
        return supply
