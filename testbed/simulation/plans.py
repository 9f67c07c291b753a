"""Networks whose caches follow a plan, which the real planner makes."""

from collections.abc import Mapping

import numpy as np

from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.planner.solve import check_limits, check_size, solve
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.wiring.flows import Wiring, wire
from ndnweave.scenario.model import Content
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import DeliveryTable

ContentRouting = ContentPlan | Wiring
"""A content's part of a plan. Where symbols are mixed, its wiring says what a request costs."""
Parts = Mapping[int, ContentRouting]
"""By the contents' indices."""


def static_plan(case: Case, strategy: Strategy) -> tuple[Parts, list[str]]:
    """The plan for static demand, and its warnings. It leaves out what simply comes from the
    nearest server."""
    scenario, settings = strategy.set_up(case.scenario, case.settings)
    solver, objective = settings.solver, str(settings.objective)
    check_limits(scenario, objective, solver)
    check_size(problem := Problem(scenario, objective), solver)
    solved = solve(problem, solver, Search(problem, settings.time_limit))
    parts: dict[int, ContentRouting] = {}
    for index, content in enumerate(scenario.contents):
        if (part := solved.contents.get(content.name)) and objective == "shared":
            entry = entry_of(content, content.layout.chunks)
            parts[index] = wire(content.name, entry, part, settings.coding, {})
        elif part and (part.placement or problem.limits):
            parts[index] = part
    return parts, solved.warnings


class PlannedCaches:
    """The caches of a plan. Each fetches a row when a request first needs it, as on packets."""

    def __init__(self, case: Case, deliveries: DeliveryTable) -> None:
        self._catalogue, self._deliveries = case.catalogue, deliveries
        self._parts: Parts = {}
        self._is_planned = np.zeros(len(case.catalogue.sizes), bool)
        self._numbers: dict[int, int] = {}
        """The delivery for each content and router that has been asked for under this plan."""
        self._alike: dict[object, int] = {}
        self._filled: dict[tuple[int, str], int] = {}
        self.fills: list[tuple[int, int]] = []
        """A delivery and its bytes, for each fill since this was last emptied."""

    def serve(self, requests: RequestBatch) -> list[Integers]:
        numbers, count = self._deliveries.uncached(requests), len(self._deliveries.routers)
        chosen = np.flatnonzero(self._is_planned[requests.contents])
        pairs = requests.contents[chosen] * count + requests.routers[chosen]
        distinct, inverse = np.unique(pairs, return_inverse=True)
        known = self._numbers
        for pair in distinct.tolist():
            if pair not in known:
                known[pair] = self._first(pair // count, self._deliveries.routers[pair % count])
        found = np.fromiter(map(known.__getitem__, distinct.tolist()), np.int64)[inverse]
        numbers[chosen] = np.where(found < 0, numbers[chosen], found)
        return [numbers]

    def cached(self) -> dict[str, tuple[int, int]]:
        held: dict[str, tuple[int, int]] = {}
        for (content, router), rows in self._filled.items():
            size, chunks = held.get(router, (0, 0))
            held[router] = size + rows * self._catalogue.chunk_bytes(content), chunks + rows
        return held

    def switch(self, parts: Parts) -> None:
        self._is_planned[list(self._parts)] = False
        self._is_planned[list(parts)] = True
        self._parts, self._numbers = parts, {}
        self._filled = {
            (content, router): kept
            for (content, router), rows in self._filled.items()
            if content in parts and (kept := min(rows, _placement(parts[content]).get(router, 0)))
        }

    def _first(self, content: int, router: str) -> int:
        """The delivery for a request, with the fills that it causes; -1 if it has no flow entry."""
        part, catalogue, deliveries = self._parts[content], self._catalogue, self._deliveries
        if isinstance(part, Wiring):
            loads, draws = part.one_request(router)
        else:
            loads, draws = part.flows.get(router, {}), part.draws.get(router, {})
        if not draws:
            return -1
        servers, chunks = catalogue.servers(content), int(catalogue.chunks[content])
        hits = {holder: rows for holder, rows in draws.items() if holder not in servers}
        for cache, drawn in hits.items():
            rows = min(drawn, _placement(part)[cache])
            if (missing := rows - self._filled.get((content, cache), 0)) > 0:
                self._filled[content, cache] = rows
                if (cache, servers) not in self._alike:
                    self._alike[cache, servers] = deliveries.fill(deliveries.route(cache, servers))
                size = missing * catalogue.chunk_bytes(content)
                self.fills.append((self._alike[cache, servers], size))
        origin = sum(draws.values()) - sum(hits.values())
        if (key := (router, chunks, origin, *loads.items(), *hits.items())) not in self._alike:
            self._alike[key] = deliveries.of_rows(router, loads, hits, origin, chunks)
        return self._alike[key]


def entry_of(content: Content, chunks: int) -> CatalogueEntry:
    return CatalogueEntry(0, content.size, chunks, tuple(sorted(content.servers)))


def _placement(part: ContentRouting) -> Mapping[str, int]:
    return (part.plan if isinstance(part, Wiring) else part).placement
