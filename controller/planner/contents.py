"""The plan of each content under a placement, built when it is looked up."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ndnweave.controller.planner.independent.nearest import Chunks, Deliveries, Requests
from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.protection import pruned
from ndnweave.controller.planner.result import ContentPlan, Loads
from ndnweave.controller.planner.solvers.flows import route_all
from ndnweave.controller.planner.traffic.routes import Routes


class ContentPlans(Mapping[str, ContentPlan]):
    """The `ContentPlan` of each wanted content, by name, and their cost."""

    def __init__(
        self,
        problem: Problem,
        placement: Integers,
        loads: Sequence[Floats | None] | None = None,
        deadline: float = np.inf,
        routes: Routes | None = None,
        costs: Floats | None = None,
    ) -> None:
        """`placement` is content by router. Multicast contents are routed now, by the deadline,
        and within their `loads` where those are known. Others come from their nearest holders,
        unless there are `routes`. Their `costs` may be known already."""
        self._problem, self.placement, self._routes = problem, placement, routes
        self._deliveries = Deliveries(problem)
        self._multicast = route_all(problem, placement, loads, deadline)
        self.costs = (routes or Requests(problem, placement)).costs() if costs is None else costs
        """Of each content, in the order of the mapping."""
        self.costs[list(self._multicast)] = [plan.cost for plan in self._multicast.values()]
        self.cost = float((self.costs * problem.weights).sum())

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self._problem.names)}

    def __getitem__(self, name: str) -> ContentPlan:
        number = self._numbers[name]
        problem, rows = self._problem, self.placement[number]
        plan = self._multicast.get(number) or ContentPlan(
            self.costs.item(number),
            *(self._routes.of(number) if self._routes else self._deliveries.of(number, rows)),
        )
        is_protected = problem.protect[number] >= 0
        return replace(plan, placement=self._kept(number, plan.placement)) if is_protected else plan

    def _kept(self, number: int, placement: Chunks) -> Chunks:
        """The rows that are drawn, and those that protect."""
        if (problem := self._problem).protect[number] < 0:
            return placement
        drawn, rows = problem.vector(placement), self.placement[number]
        drawn[problem.server_sets[problem.served_by[number]]] = 0
        kept = pruned(rows, drawn, problem.chunks[number], problem.protect[number]).tolist()
        return {router: n for router, n in zip(problem.routers, kept, strict=True) if n}

    def __contains__(self, name: object) -> bool:
        return name in self._numbers

    def __iter__(self) -> Iterator[str]:
        return iter(self._problem.names)

    def __len__(self) -> int:
        return len(self._problem.names)

    def __repr__(self) -> str:
        return f"<plans of {len(self)} contents>"

    def cached(self) -> Iterator[tuple[str, ContentPlan]]:
        """The contents that have a chunk in some cache."""
        for number in np.flatnonzero(self.placement.any(axis=1)).tolist():
            name = self._problem.names[number]
            if (plan := self[name]).placement:
                yield name, plan

    def nearest_first(self, router: str, others: Iterable[str]) -> list[str]:
        ranks, places = self._problem.rank[self._places[router]], self._places
        return sorted(others, key=lambda other: ranks.item(places[other]))

    @cached_property
    def _places(self) -> dict[str, int]:
        return {router: at for at, router in enumerate(self._problem.routers)}

    def cost_of(self, name: str) -> float:
        return self.costs.item(self._numbers[name])

    def outline(self, name: str) -> tuple[Chunks, Loads]:
        """A content's placement and links. In a large network, far quicker than all of it."""
        number = self._numbers[name]
        if self._routes or number in self._multicast:
            return (plan := self[name]).placement, plan.links
        placement, links = self._deliveries.outline(number, self.placement[number])
        return self._kept(number, placement), links

    def placements(self) -> Iterator[tuple[str, Chunks]]:
        """As `cached`, with their placements alone."""
        for number in np.flatnonzero(self.placement.any(axis=1)).tolist():
            if placement := self.outline(name := self._problem.names[number])[0]:
                yield name, placement

    def cache_bytes(self) -> dict[str, int]:
        """What each router caches."""
        problem, held = self._problem, dict.fromkeys(self._problem.routers, 0)
        for name, placement in self.placements():
            for router, rows in placement.items():
                held[router] += rows * problem.chunk_bytes.item(self._numbers[name])
        return held

    def link_bytes(self) -> dict[tuple[str, str], float]:
        """What each directed link carries: at the demand's rates under `independent`, and when
        each requester fetches once under `shared`. Times the links' costs, it is the cost."""
        problem = self._problem
        if problem.objective == "independent":
            routes = self._routes
            carried = (
                routes.link_bytes if routes else Requests(problem, self.placement).link_bytes()
            )
            return dict(zip(problem.links, carried.tolist(), strict=True))
        return self._in_rounds(problem.chunk_bytes.tolist())

    def _link_rates(self) -> dict[tuple[str, str], float]:
        """In bytes a second. Under `shared`, rounds come at a content's highest rate."""
        problem = self._problem
        if problem.objective == "independent":
            return self.link_bytes()
        return self._in_rounds((problem.chunk_bytes * problem.highest_rates).tolist())

    def utilisation(self) -> dict[tuple[str, str], float]:
        """Of each directed link that has a bandwidth: its payload in a second, over that."""
        widths = zip(self._problem.links, self._problem.bandwidths.tolist(), strict=True)
        limited = {link: width for link, width in widths if width < np.inf}
        rates = self._link_rates() if limited else {}
        return {link: rates[link] / width for link, width in limited.items()}

    def _in_rounds(self, sizes: list[float]) -> dict[tuple[str, str], float]:
        loads = dict.fromkeys(self._problem.links, 0.0)
        for name, size in zip(self, sizes, strict=True):
            for link, chunks in self.outline(name)[1].items():
                loads[link] += chunks * size
        return loads
