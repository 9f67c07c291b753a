"""Networks whose caches follow a plan, which the real planner makes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from ndnweave.controller.planner import own
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.planner.solve import check_limits, check_size, solve
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.wiring.flows import Wiring, wire
from ndnweave.scenario.model import Content, Link, Scenario
from ndnweave.scenario.resolve import islands
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import DeliveryTable, Legs

ContentRouting = ContentPlan | Wiring
"""A content's part of a plan. Where symbols are mixed, its wiring says what a request costs."""
Parts = Mapping[int, ContentRouting]
"""By the contents' indices."""
Planner = Callable[[tuple[Link, ...]], tuple[Parts, list[str]]]
"""From the links that work to a plan, and its warnings."""


def static_plan(case: Case, strategy: Strategy, links: tuple[Link, ...]) -> tuple[Parts, list[str]]:
    """The plan for static demand. It leaves out what simply comes from the nearest server."""
    scenario, settings = strategy.set_up(case.scenario, case.settings)
    check_limits(scenario, objective := str(settings.objective), settings.solver)
    is_whole = links == scenario.links
    problem = Problem(scenario if is_whole else _cut(scenario, links), objective)
    check_size(problem, settings.solver)
    nothing = np.zeros((len(problem.names), len(problem.routers)), np.int64)
    if not (is_whole or problem.stock.protects(problem.stock.healed(nothing))):
        problem = problem.unprotected()
    solver = own.tolerant(settings.solver) if not is_whole else settings.solver
    solved = solve(problem, solver, Search(problem, settings.time_limit))
    parts: dict[int, ContentRouting] = {}
    for index, content in enumerate(scenario.contents):
        if (part := solved.contents.get(content.name)) and objective == "shared":
            entry = entry_of(content, content.layout.chunks)
            parts[index] = wire(content.name, entry, part, settings.coding, {})
        elif part and (part.placement or problem.limits):
            parts[index] = part
    return parts, solved.warnings


def _cut(scenario: Scenario, links: tuple[Link, ...]) -> Scenario:
    """With only these links, the routers that have one, and the demand that they can serve."""
    island = islands(scenario := replace(scenario, links=links))
    linked = {end for link in links for end in link.ends}
    routers = tuple(router for router in scenario.routers if router.name in linked)
    contents = {
        content.name: replace(content, servers=servers)
        for content in scenario.contents
        if (servers := tuple(server for server in content.servers if server in linked))
    }
    demands = tuple(
        demand
        for demand in scenario.demands
        if demand.content in contents
        and not island[demand.router].isdisjoint(contents[demand.content].servers)
    )
    return replace(scenario, routers=routers, contents=tuple(contents.values()), demands=demands)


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

    def serve(self, requests: RequestBatch) -> Legs:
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
        return Legs(numbers)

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
            key: n for key, rows in self._filled.items() if (n := self._kept(*key, rows))
        }

    def follow(self, down: Collection[str]) -> None:
        """The links have changed, and these routers have lost their caches."""
        self._filled = {key: rows for key, rows in self._filled.items() if key[1] not in down}
        self._alike.clear()

    def rows(self, content: int) -> dict[str, int]:
        """A bit for each that a cache holds. No two caches have the same."""
        held = ((r, self._filled.get((content, r), 0)) for r in self._deliveries.routers)
        width = int(self._catalogue.chunks[content])
        return {name: (1 << n) - 1 << at * width for at, (name, n) in enumerate(held) if n}

    def _kept(self, content: int, cache: str, rows: int) -> int:
        """A cache with no way to a server keeps what it has."""
        if not self._deliveries.route(cache, self._catalogue.servers(content)):
            return rows
        part = self._parts.get(content)
        return min(rows, _placement(part).get(cache, 0)) if part else 0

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


class StaticPlan(PlannedCaches):
    """The caches of the plan for static demand, which is made anew when the links change."""

    def __init__(self, case: Case, planner: Planner, deliveries: DeliveryTable) -> None:
        super().__init__(case, deliveries)
        self._planner, self.warnings = planner, list[str]()
        self.follow(())

    def follow(self, down: Collection[str]) -> None:
        super().follow(down)
        parts, warnings = self._planner(self._deliveries.paths.topology.links)
        self.warnings = list(dict.fromkeys(self.warnings + warnings))
        self.switch(parts)
        for content, part in parts.items():
            if self._catalogue.listed[content].protect is not None:
                self._protect(content, _placement(part))

    def _protect(self, content: int, placement: Mapping[str, int]) -> None:
        """Its rows are fetched at once, and for no request."""
        for cache, rows in placement.items():
            path = self._deliveries.route(cache, self._catalogue.servers(content))
            if path and (missing := rows - self._filled.get((content, cache), 0)) > 0:
                self._filled[content, cache] = rows
                size = missing * self._catalogue.chunk_bytes(content)
                self.fills.append((self._deliveries.along(path, "copy"), size))


def entry_of(content: Content, chunks: int) -> CatalogueEntry:
    return CatalogueEntry(0, content.size, chunks, tuple(sorted(content.servers)))


def _placement(part: ContentRouting) -> Mapping[str, int]:
    return (part.plan if isinstance(part, Wiring) else part).placement
