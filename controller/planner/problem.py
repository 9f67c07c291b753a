"""The paper's problem P, or its `independent` counterpart, with routers and links as indices."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ndnweave.coding.layout import default_chunks
from ndnweave.controller.planner.arrays import Flags, offsets, spans
from ndnweave.controller.planner.arrays import Floats as Floats
from ndnweave.controller.planner.arrays import Integers as Integers
from ndnweave.controller.planner.limits import Limits, bandwidths
from ndnweave.controller.planner.protection import UNPROTECTED, Stock
from ndnweave.scenario.model import Scenario

MANY_ROUTERS = 200
"""Past so many, work for each pair of a demand and a router takes minutes, and is avoided."""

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
        self.objective = "shared" if objective == "shared" else "independent"
        """How transfers add up. Under `congestion` they do as under `independent`."""
        self.scenario, self.limits = scenario, Limits.of(scenario, objective)
        self.bandwidths = bandwidths(scenario)
        self.budget: int | None = None
        """The bytes of all caches together, if their sizes are open."""
        self.routers = [router.name for router in scenario.routers]
        index = {name: number for number, name in enumerate(self.routers)}
        costs = scenario.link_costs()
        self.links = list(costs)
        self.ends = [(index[tail], index[head]) for tail, head in costs]
        self.tails, self.heads = np.array(self.ends, np.int64).reshape(-1, 2).T
        self.link_of = np.full((len(index),) * 2, -1)
        """By tail and head."""
        self.link_of[self.tails, self.heads] = np.arange(len(self.links))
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
        self.askers: NDArray[Any] = demands.routers[order]
        self.rates = np.ones(len(order)) if shared else demands.rates[order]
        self.highest_rates: Floats = np.maximum.reduceat(demands.rates[order], self.starts[:-1])
        """For each content."""
        self.weights = np.ones(len(wanted))
        if weights and shared:
            self.weights[:] = [weights.get(name, 1.0) for name in self.names]

        # Space that no mix of chunks can fill is left out, which tightens every bound.
        grain = int(np.gcd.reduce(self.chunk_bytes)) or 1
        self.capacity = np.array([r.cache // grain * grain for r in scenario.routers], np.int64)

    def room(self) -> dict[str, int]:
        """The bytes of each cache, with those that no chunk can fill."""
        grain = int(np.gcd.reduce(self.chunk_bytes)) or 1
        caches = zip(self.scenario.routers, self.capacity.tolist(), strict=True)
        return {router.name: size + router.cache % grain for router, size in caches}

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

    @property
    def pools(self) -> Integers:
        """The bytes of each cache, or of the one budget."""
        return self.capacity if self.budget is None else np.array([self.budget])

    @property
    def pool_of(self) -> Integers:
        """For each router, an index into `pools`."""
        return np.arange(len(self.routers)) * (self.budget is None)

    def each_demand(self, values: NDArray[_T]) -> NDArray[_T]:
        """From a value for each content to one for each of its demands."""
        return np.repeat(values, np.diff(self.starts), axis=0)

    @cached_property
    def serves(self) -> Flags:
        """Set of servers by router."""
        serves = np.zeros((len(self.server_sets), len(self.routers)), bool)
        for row, servers in zip(serves, self.server_sets, strict=True):
            row[servers] = True
        return serves

    @property
    def chunk_volumes(self) -> Floats:
        """For each demand, the bytes that one of its chunks takes at its rate."""
        return self.rates * self.each_demand(self.chunk_bytes)

    @cached_property
    def size(self) -> int:
        """About how many variables its LP has."""
        away = ~self.serves[self.each_demand(self.served_by), self.askers]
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

    @cached_property
    def by_rank(self) -> Integers:
        """For each router, all routers, the nearest first."""
        return np.argsort(self.distance, axis=1, kind="stable")

    @cached_property
    def rank(self) -> NDArray[np.int16]:
        """Each router's place in `by_rank`. One more column is for no router, which comes last."""
        ranks = np.argsort(self.by_rank, axis=1).astype(np.int16)
        return np.pad(ranks, ((0, 0), (0, 1)), constant_values=len(self.routers))

    def steps(self, starts: Integers, ends: Integers) -> Iterator[tuple[Integers, Integers]]:
        """Many shortest paths at once, from their ends back: which go on, and by which link."""
        which, previous = np.arange(len(starts)), self._shortest[1]
        while (goes_on := starts != ends).any():
            which, starts, ends = which[goes_on], starts[goes_on], ends[goes_on]
            before = previous[starts, ends]
            yield which, self.link_of[before, ends]
            ends = before

    def steps_to(self, holders: Integers, askers: Integers) -> Iterator[tuple[Integers, Integers]]:
        """As `steps`, for data under `with_lengths`, from the holders on."""
        return ((which, links ^ 1) for which, links in self.steps(askers, holders))

    @property
    def distance(self) -> Floats:
        """Between any two routers, for one megabyte."""
        return self._shortest[0]

    def path(self, start: int, end: int) -> list[int]:
        """The links of a shortest path, from its end back to its start."""
        previous, links = self._shortest[1][start], []
        while end != start:
            links.append(self.link_of.item(previous[end], end))
            end = self.ends[links[-1]][0]
        return links

    def part(self, numbers: Sequence[int] | Integers, capacity: Integers) -> "Problem":
        """Some of the contents, in the room that the others leave."""
        part, chosen = copy(self), np.asarray(numbers, np.int64)
        part._forget()
        part.names = [self.names[number] for number in chosen.tolist()]
        part.chunks, part.chunk_bytes = self.chunks[chosen], self.chunk_bytes[chosen]
        part.served_by, part.weights = self.served_by[chosen], self.weights[chosen]
        part.protect, part.highest_rates = self.protect[chosen], self.highest_rates[chosen]
        demands, part.starts = spans(self.starts, chosen)
        part.askers, part.rates, part.capacity = self.askers[demands], self.rates[demands], capacity
        return part

    def with_budget(self, budget: int) -> "Problem":
        other, grain = copy(self), int(np.gcd.reduce(self.chunk_bytes)) or 1
        other.budget = min(budget, int(self.chunks @ self.chunk_bytes) * len(self.routers))
        other.budget -= other.budget % grain
        other.capacity = np.full(len(self.routers), other.budget, np.int64)
        return other

    def with_lengths(self, lengths: Floats) -> "Problem":
        """These may differ by direction. Distances are read from the requester to the holder, and
        data comes the other way, so each link gets the length of its opposite, its neighbour."""
        other = copy(self)
        other.limits, other.costs = None, lengths[np.arange(len(lengths)) ^ 1]
        for derived in ("_shortest", "by_rank", "rank", "nearest_server"):
            vars(other).pop(derived, None)
        return other

    def unlimited(self) -> "Problem":
        other = copy(self)
        other.limits = None
        return other

    def unprotected(self) -> "Problem":
        other = copy(self)
        other.protect = np.full_like(self.protect, UNPROTECTED)
        other._forget()
        return other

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

    def most_rows(self) -> Integers:
        """Content by router, with none at its servers."""
        fitting = np.minimum(self.chunks[:, None], self.capacity // self.chunk_bytes[:, None])
        most: Integers = fitting * ~self.serves[self.served_by]
        return most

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
