"""The plan of each content under a placement, built when it is looked up."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ndnweave.controller.planner.independent.nearest import Deliveries, Requests
from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.protection import pruned
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.planner.solvers.flows import route


class ContentPlans(Mapping[str, ContentPlan]):
    """The `ContentPlan` of each wanted content, by name, and their cost."""

    def __init__(
        self,
        problem: Problem,
        placement: Integers,
        loads: Sequence[Floats | None] | None = None,
        deadline: float = np.inf,
    ) -> None:
        """`placement` is content by router. Multicast contents are routed now, by the deadline,
        and within their `loads` where those are known."""
        self._problem, self.placement = problem, placement
        self._deliveries = Deliveries(problem)
        self._multicast = {
            at: route(problem, item, placement[at], loads[at] if loads else None, deadline)
            for at, item in enumerate(problem.items if problem.objective == "shared" else ())
            if item.multicast
        }
        self.costs = Requests(problem, placement).costs()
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
            self.costs.item(number), *self._deliveries.of(number, rows)
        )
        if problem.protect[number] < 0:
            return plan
        drawn = problem.vector(plan.placement)
        drawn[problem.server_sets[problem.served_by[number]]] = 0
        kept = pruned(rows, drawn, problem.chunks[number], problem.protect[number]).tolist()
        placement = {router: n for router, n in zip(problem.routers, kept, strict=True) if n}
        return replace(plan, placement=placement)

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

    def link_bytes(self) -> dict[tuple[str, str], float]:
        """What each directed link carries: at the demand's rates under `independent`, and when
        each requester fetches once under `shared`. Times the links' costs, it is the cost."""
        problem = self._problem
        if problem.objective == "independent":
            carried = Requests(problem, self.placement).link_bytes()
            return dict(zip(problem.links, carried.tolist(), strict=True))
        loads: Counter[tuple[str, str]] = Counter()
        for plan, size in zip(self.values(), problem.chunk_bytes.tolist(), strict=True):
            loads.update({link: chunks * size for link, chunks in plan.links.items()})
        return {link: float(loads[link]) for link in problem.links}
