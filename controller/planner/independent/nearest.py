"""Delivery from the nearest holders. A cache is used only if it is nearer than every server."""

from collections.abc import Iterator

import numpy as np

from ndnweave.controller.planner.arrays import (
    Floats,
    Integers,
    alike,
    batches,
    mixed,
    offsets,
    spans,
)
from ndnweave.controller.planner.independent import reach
from ndnweave.controller.planner.problem import MANY_ROUTERS, Problem
from ndnweave.controller.planner.result import Loads

_REMEMBERED = 100_000
"""Results that are shared. Past so many, all are forgotten, which bounds memory."""
_MANY_HOLDERS = 16
"""For each content. With more, walking outwards from a requester beats sorting them."""
_MANY_REQUESTERS = 100
"""From here on, arrays are quicker than a loop over them."""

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
        self._examples, self._layouts, self._contents = examples, layout, examples[layout]
        self._servers = problem.nearest_server[problem.served_by[self._contents], self._askers]

    def _draws(self) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Requests, holders and chunks, with an entry for each draw."""
        problem, last = self._problem, len(self._problem.routers) - 1
        far = problem.distance[self._askers, self._servers]
        left = problem.chunks[self._contents]
        owners, caches = np.nonzero(self._placement[self._examples])
        counts = np.bincount(owners, minlength=len(self._examples))
        starts, classes = offsets(counts), np.frexp(counts)[1][self._layouts]
        for size in np.unique(classes[classes > 0]).tolist():  # with about as many holders
            requests = np.flatnonzero(classes == size)
            nth = np.arange(counts[self._layouts[requests]].max())
            for batch in batches(np.arange(len(left) + 1), requests, len(nth)):
                askers, layouts = self._askers[batch, None], self._layouts[batch, None]
                listed = caches.take(starts[layouts] + nth, mode="clip")
                ranks = problem.rank[askers, np.where(nth < counts[layouts], listed, last + 1)]
                ranks = np.sort(ranks, axis=1, kind="stable")[:, : left[batch].max()]
                holders = problem.by_rank[askers, np.minimum(ranks, last)]
                supply = self._placement[self._contents[batch, None], holders]
                supply *= (ranks <= last) & (problem.distance[askers, holders] < far[batch, None])
                reached = np.minimum(supply.cumsum(axis=1), left[batch, None])
                taken = np.diff(reached, axis=1, prepend=0)
                left[batch] -= reached[:, -1]
                rows, columns = np.nonzero(taken)
                yield batch[rows], holders[rows, columns], taken[rows, columns]
        yield np.arange(len(left)), self._servers, left

    def each_draw(self) -> tuple[Integers, Integers, Integers]:
        """Demands, holders and chunks."""
        requests, holders, chunks = map(np.concatenate, zip(*self._draws(), strict=True))
        order = np.flatnonzero(chunks)
        order = order[np.argsort(requests[order], kind="stable")]
        starts = offsets(np.bincount(requests[order], minlength=len(self._askers)))
        entries, starts = spans(starts, self._request_of.astype(np.int64))
        demands = np.repeat(np.arange(len(self._request_of)), np.diff(starts))
        return demands, holders[order[entries]], chunks[order[entries]]

    def costs(self) -> Floats:
        """For each content, the sum of rate times the cost of a request."""
        problem, each = self._problem, np.zeros(len(self._askers))
        is_spread = np.count_nonzero(self._placement) > _MANY_HOLDERS * len(self._placement)
        if is_spread and len(problem.routers) > MANY_ROUTERS and reach.IS_COMPILED:
            return reach.costs(problem, self._placement)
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
        volumes = between[pairs := np.nonzero(between)]
        for which, links in problem.steps(*pairs):
            carried += np.bincount(links, volumes[which], len(carried))
        return carried


class Deliveries:
    """One content at a time, by name of router and link. Equal results are shared."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._known: dict[tuple[int, int, bytes, bytes], Delivery] = {}
        self._requests: dict[tuple[int, ...], tuple[Loads, Chunks, dict[int, int]]] = {}

    def of(self, number: int, placement: Integers) -> Delivery:
        """Chunks that nobody draws are not placed."""
        problem = self._problem
        askers = problem.askers[problem.starts[number] : problem.starts[number + 1]]
        servers, chunks = problem.served_by.item(number), problem.chunks.item(number)
        key = servers, chunks, placement.tobytes(), askers.tobytes()
        if (known := self._known.get(key)) is None:
            if len(self._known) + len(self._requests) > _REMEMBERED:
                self._known, self._requests = {}, {}
            known = self._known[key] = self._deliver(askers, *self.draws(number, placement))
        return known

    def draws(self, number: int, placement: Integers) -> tuple[Integers, Integers]:
        """For each requester, holders and the chunks taken from them. Its server comes last."""
        problem, caches = self._problem, np.flatnonzero(placement)
        askers = problem.askers[problem.starts[number] : problem.starts[number + 1], None]
        servers, chunks = problem.nearest_server[problem.served_by[number]], problem.chunks[number]
        ranks = np.sort(problem.rank[askers, caches], axis=1, kind="stable")[:, :chunks]
        holders = np.hstack([problem.by_rank[askers, ranks], servers[askers]])
        away = problem.distance[askers, holders]
        supply = placement[holders] * (away < away[:, -1:])
        supply[:, -1] = chunks
        taken = np.minimum(supply.cumsum(axis=1), chunks)
        taken[:, 1:] -= taken[:, :-1].copy()
        return holders, taken

    def outline(self, number: int, placement: Integers) -> tuple[Chunks, Loads]:
        """The placement and the links of `of`. With many requesters it is much quicker."""
        problem, demands = self._problem, slice(*self._problem.starts[number : number + 2])
        if demands.stop - demands.start < _MANY_REQUESTERS:
            return self.of(number, placement)[:2]
        holders, taken = self.draws(number, placement)
        draws, carried = np.nonzero(taken), np.zeros(len(problem.links), np.int64)
        for which, links in problem.steps(holders[draws], problem.askers[demands][draws[0]]):
            np.add.at(carried, links, taken[draws][which])
        used = np.flatnonzero(carried).tolist()
        named = map(problem.links.__getitem__, used)
        return self._drawn(holders, taken), dict(zip(named, carried[used].tolist(), strict=True))

    def _drawn(self, holders: Integers, taken: Integers) -> Chunks:
        most = np.zeros(len(routers := self._problem.routers), np.int64)
        np.maximum.at(most, holders[:, :-1].ravel(), taken[:, :-1].ravel())
        return {routers[at]: most.item(at) for at in np.flatnonzero(most).tolist()}

    def _deliver(self, askers: Integers, holders: Integers, taken: Integers) -> Delivery:
        problem, routers = self._problem, self._problem.routers
        requests = [[asker] for asker in askers.tolist()]
        used = np.nonzero(taken)
        for row, *pair in zip(
            *(a.tolist() for a in (used[0], holders[used], taken[used])), strict=True
        ):
            requests[row] += pair
        links: dict[int, int] = {}
        flows, draws = {}, {}
        for key in map(tuple, requests):
            flow, draw, carried = self._requests.get(key) or self._route(key)
            flows[routers[key[0]]], draws[routers[key[0]]] = flow, draw
            for link, count in carried.items():
                links[link] = links.get(link, 0) + count
        named = {problem.links[at]: links[at] for at in sorted(links)}
        return self._drawn(holders, taken), named, flows, draws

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
