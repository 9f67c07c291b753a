"""Delivery from the nearest holders. A cache is used only if it is nearer than every server."""

from collections.abc import Iterator

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers, alike, batches, mixed
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import Loads

_REMEMBERED = 100_000
"""Results that are shared. Past so many, all are forgotten, which bounds memory."""

Chunks = dict[str, int]
Delivery = tuple[Chunks, Loads, dict[str, Loads], dict[str, Chunks]]
"""The placement, links, flows and draws of a `ContentPlan`."""


class Requests:
    """All demands under a placement, in arrays. Those that draw alike are worked out once."""

    def __init__(self, problem: Problem, placement: Integers) -> None:
        self._problem, self._placement = problem, placement
        routers = len(problem.routers)
        held = placement.view(np.uint64) @ mixed(np.arange(routers))
        examples, layouts = alike(held, problem.served_by, problem.chunks)
        keys = problem.each_demand(layouts * routers) + problem.askers
        occurs = np.zeros(len(examples) * routers, bool)
        occurs[keys] = True
        self._request_of = (np.cumsum(occurs, dtype=np.int32) - 1)[keys]
        layout, self._askers = np.divmod(np.flatnonzero(occurs), routers)
        self._contents = examples[layout]
        self._servers = problem.nearest_server[problem.served_by[self._contents], self._askers]

    def _draws(self) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Requests, holders and chunks, with an entry for each draw."""
        problem = self._problem
        order = np.argsort(problem.distance, axis=1, kind="stable")
        ordered = np.take_along_axis(problem.distance, order, axis=1)
        far = problem.distance[self._askers, self._servers]
        left = problem.chunks[self._contents]
        cached = np.flatnonzero(self._placement.sum(axis=1)[self._contents])
        for batch in batches(np.arange(len(left) + 1), cached, len(order)):
            askers = self._askers[batch]
            holders = order[askers]
            supply = self._placement[self._contents[batch, None], holders]
            supply *= ordered[askers] < far[batch, None]
            reached = np.minimum(supply.cumsum(axis=1), left[batch, None])
            taken = np.diff(reached, axis=1, prepend=0)
            left[batch] -= reached[:, -1]
            rows, ranks = np.nonzero(taken)
            yield batch[rows], holders[rows, ranks], taken[rows, ranks]
        yield np.arange(len(left)), self._servers, left

    def costs(self) -> Floats:
        """For each content, the sum of rate times the cost of a request."""
        problem, each = self._problem, np.zeros(len(self._askers))
        for requests, holders, chunks in self._draws():
            np.add.at(each, requests, chunks * problem.distance[self._askers[requests], holders])
        paid: Floats = np.add.reduceat(each[self._request_of] * problem.rates, problem.starts[:-1])
        return paid * problem.chunk_bytes / 1e6

    def farthest(self) -> Floats:
        """For each demand, the distance from which its last chunk comes."""
        far = np.zeros(len(self._askers))
        for requests, holders, chunks in self._draws():
            distance = self._problem.distance[self._askers[requests], holders]
            np.maximum.at(far, requests, np.where(chunks > 0, distance, 0))
        of_demands: Floats = far[self._request_of]
        return of_demands

    def link_bytes(self) -> Floats:
        """On each link, at the demand's rates."""
        problem = self._problem
        volumes = problem.rates * problem.each_demand(problem.chunk_bytes)
        flow = np.bincount(self._request_of, volumes)
        between, carried = np.zeros_like(problem.distance), np.zeros(len(problem.links))
        for requests, holders, chunks in self._draws():
            np.add.at(between, (holders, self._askers[requests]), chunks * flow[requests])
        for holder, asker in np.argwhere(between).tolist():
            carried[problem.path(holder, asker)] += between[holder, asker]
        return carried


class Deliveries:
    """One content at a time, by name of router and link. Equal results are shared."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._known: dict[tuple[int, int, bytes, bytes], Delivery] = {}
        self._requests: dict[tuple[int, ...], tuple[Loads, Chunks, dict[int, int]]] = {}
        self._nearer: dict[tuple[int, int], tuple[dict[int, int], int]] = {}

    def of(self, number: int, placement: Integers) -> Delivery:
        """Chunks that nobody draws are not placed."""
        problem = self._problem
        askers = problem.askers[problem.starts[number] : problem.starts[number + 1]]
        servers, chunks = problem.served_by.item(number), problem.chunks.item(number)
        key = servers, chunks, placement.tobytes(), askers.tobytes()
        if (known := self._known.get(key)) is None:
            if len(self._known) + len(self._requests) > _REMEMBERED:
                self._known, self._requests = {}, {}
            held = {at: count for at, count in enumerate(placement.tolist()) if count}
            known = self._known[key] = self._deliver(servers, chunks, held, askers.tolist())
        return known

    def _deliver(
        self, servers: int, chunks: int, held: dict[int, int], askers: list[int]
    ) -> Delivery:
        problem, routers = self._problem, self._problem.routers
        drawn: dict[int, int] = {}
        links: dict[int, int] = {}
        flows, draws = {}, {}
        for asker in askers:
            ranks, server = self._nearer.get((servers, asker)) or self._rank(servers, asker)
            request, needed = [asker], chunks
            for holder in sorted(filter(ranks.__contains__, held), key=ranks.__getitem__):
                taken = min(needed, held[holder])
                drawn[holder] = max(drawn.get(holder, 0), taken)
                request += holder, taken
                if not (needed := needed - taken):
                    break
            else:
                request += server, needed
            key = tuple(request)
            flow, draw, carried = self._requests.get(key) or self._route(key)
            flows[routers[asker]], draws[routers[asker]] = flow, draw
            for link, count in carried.items():
                links[link] = links.get(link, 0) + count
        placement = {routers[at]: drawn[at] for at in sorted(drawn)}
        return placement, {problem.links[at]: links[at] for at in sorted(links)}, flows, draws

    def _rank(self, servers: int, asker: int) -> tuple[dict[int, int], int]:
        """The places of the routers that are nearer than the nearest server, and that server."""
        server = self._problem.nearest_server.item(servers, asker)
        distance = self._problem.distance[asker]
        order = np.argsort(distance, kind="stable")[: (distance < distance[server]).sum()]
        if len(self._nearer) * len(distance) > 10 * _REMEMBERED:
            self._nearer = {}
        self._nearer[servers, asker] = {r: at for at, r in enumerate(order.tolist())}, server
        return self._nearer[servers, asker]

    def _route(self, request: tuple[int, ...]) -> tuple[Loads, Chunks, dict[int, int]]:
        """A request is its router, then each holder and the chunks taken from it."""
        problem, draws = self._problem, dict(zip(request[1::2], request[2::2], strict=True))
        carried: dict[int, int] = {}
        for holder, taken in draws.items():
            for link in problem.path(holder, request[0]):
                carried[link] = carried.get(link, 0) + taken
        flow = {problem.links[link]: carried[link] for link in sorted(carried)}
        named = {problem.routers[holder]: taken for holder, taken in draws.items()}
        found = self._requests[request] = flow, named, carried
        return found
