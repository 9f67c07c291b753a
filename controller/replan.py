"""One round of planning: solve, decide whether to move chunks, and compile.

It touches nothing of the controller's, so that it can run outside the event loop.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256

import numpy as np

from ndnweave.coding import mds
from ndnweave.control.flow import Flow
from ndnweave.control.messages import Placement, PlannedContent
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.controller.membership import Topology
from ndnweave.controller.moves import Move
from ndnweave.controller.options import Settings
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.independent.split import Room, Split
from ndnweave.controller.planner.plan import Plan
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.planner.solve import check_size, solve
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.popularity import Rate, Wanted
from ndnweave.controller.routing import Paths
from ndnweave.controller.wiring.flows import Wiring, wire
from ndnweave.scenario.demands import Demands
from ndnweave.scenario.model import Content, Scenario

_UNUSED = ContentPlan(0.0, {}, {}, {})


@dataclass(frozen=True)
class Compiled:
    placement: Placement
    wirings: dict[str, Wiring] = field(default_factory=dict)
    """Empty for a plan that an earlier controller made."""

    def flows(self, router: str) -> list[Flow]:
        return [wiring.flows[router] for wiring in self.wirings.values() if router in wiring.flows]


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    settings: Settings
    topology: Topology
    catalogue: dict[str, CatalogueEntry]
    wanted: Wanted
    rates: dict[str, Rate] | None
    """None when the demand is told, not learnt."""
    current: Compiled | None
    spare: dict[str, dict[str, list[str]]]
    """For each router, the rows that it has on disk from earlier plans."""
    afresh: bool
    """The placement in force was chosen for another network."""
    unplanned: Mapping[str, Mapping[str, list[int]]] = field(default_factory=dict)
    """For each router, the numbers of the rows that it has cached on first use."""
    savings: Mapping[str, Floats] = field(default_factory=dict)

    def run(self) -> Compiled:
        plans, bound = self.choose()
        held = self._held()
        wirings = {name: self._wire(name, plan, held.get(name)) for name, plan in plans.items()}
        return self._compile(wirings, bound)

    def choose(self) -> tuple[Mapping[str, ContentPlan], float]:
        """The plans to put in force, and a lower bound on the cost of any."""
        problem, held = self._problem(Paths(self.topology)), self._held()
        check_size(problem, self.settings.solver)
        placement = _rows(problem, {name: planned.placement for name, planned in held.items()})
        if self.rates is not None and self.settings.objective == "independent":
            # What nobody caches is left to routes, so that rare requests change no plan.
            return dict(self._share_out(problem, placement, self.rates).cached()), 0.0
        solved = self._solve(problem)
        if not (held or self.rates):
            return solved.contents, solved.lower_bound
        staying, moving = ContentPlans(problem, placement), solved.contents
        displaces = not held.keys() <= set(problem.names) or (moving.placement < placement).any()
        move = Move(problem, staying, moving, placement, bool(displaces))
        if (
            move.pays(self.rates, self._room(problem, {}), is_afresh=self.afresh)
            if self.rates
            else move.saves()
        ):
            return moving, solved.lower_bound
        plans = dict(staying)
        for name, planned in held.items():  # also chunks that nobody draws now
            plans[name] = replace(staying.get(name, _UNUSED), placement=planned.placement)
        return plans, solved.lower_bound

    def _share_out(
        self, problem: Problem, placement: Integers, rates: dict[str, Rate]
    ) -> ContentPlans:
        """Split each cache by what its unplanned room saves, and solve for the plan's part."""
        if not problem.names:
            return ContentPlans(problem, placement)
        room = self._room(problem, self.savings)
        doubts = np.array([rates[name].deviation / rates[name].mean for name in problem.names])
        split = Split(problem, room, doubts)
        unplanned: dict[str, dict[str, int]] = {}
        for router, contents in self.unplanned.items():
            for name, rows in contents.items():
                unplanned.setdefault(name, {})[router] = len(rows)
        held = np.minimum(placement + _rows(problem, unplanned), problem.chunks[:, None])
        staying = ContentPlans(problem, split.adjusted(placement))
        taken = np.maximum(problem.chunk_bytes @ staying.placement, room.worthless())
        if not staying.placement.any():
            return staying
        part = problem.part(np.arange(len(problem.names)), np.minimum(taken, problem.capacity))
        moving = ContentPlans(problem, split.adjusted(self._solve(part).contents.placement))
        displaces = (moving.placement < np.minimum(placement, staying.placement)).any()
        move = Move(problem, staying, moving, held, bool(displaces))
        return moving if move.pays(rates, room, is_afresh=self.afresh) else staying

    def _solve(self, problem: Problem) -> Plan:
        return solve(problem, self.settings.solver, Search(problem, self.settings.time_limit))

    def _room(self, problem: Problem, savings: Mapping[str, Floats]) -> Room:
        capacity = {router.name: router.cache for router in self.scenario.routers}
        return Room(problem, problem.vector(capacity), savings)

    @cached_property
    def _link_costs(self) -> dict[tuple[str, str], float]:
        """Of the links that work."""
        return replace(self.scenario, links=self.topology.links).link_costs()

    def _problem(self, paths: Paths) -> Problem:
        listed = {name: self.catalogue[name] for name in self.wanted}
        routers = tuple(r for r in self.scenario.routers if r.name in self.topology.routers)
        index = {router.name: at for at, router in enumerate(routers)}
        reach = {
            servers: {router for router in index if paths.distance(router, servers) is not None}
            for servers in {entry.servers for entry in listed.values()}
        }
        askers: list[int] = []
        rates: list[float] = []
        counts = []
        for name, requesters in self.wanted.items():
            if not requesters.keys() <= (near := reach[listed[name].servers]):
                requesters = {router: rate for router, rate in requesters.items() if router in near}
            askers += map(index.__getitem__, requesters)
            rates += requesters.values()
            counts.append(len(requesters))
        scenario = replace(
            self.scenario,
            routers=routers,
            links=self.topology.links,
            contents=tuple(Content(n, c.servers, c.size, c.chunks) for n, c in listed.items()),
            demands=Demands(
                tuple(index),
                tuple(listed),
                np.array(askers, np.int32),
                np.arange(len(listed), dtype=np.int32).repeat(counts),
                np.array(rates, np.float64),
            ),
        )
        return Problem(
            scenario,
            str(self.settings.objective),
            {name: rate.mean for name, rate in (self.rates or {}).items()},
        )

    def _held(self) -> dict[str, PlannedContent]:
        """What the plan in force has in the caches that are alive, of versions still current."""
        if self.current is None or self.current.placement.coding != self.settings.coding:
            return {}
        room = {r.name: r.cache for r in self.scenario.routers if r.name in self.topology.routers}
        held = {}
        for name, planned in self.current.placement.contents.items():
            listed = self.catalogue.get(name)
            if listed is None or listed.version != planned.version:
                continue
            placement = {}
            for router, rows in planned.placement.items():
                size = rows * listed.chunk_bytes
                if size <= room.get(router, -1) and router not in listed.servers:
                    placement[router] = rows
                    room[router] -= size
            if placement:
                held[name] = planned.model_copy(update={"placement": placement})
        return held

    def _wire(self, name: str, plan: ContentPlan, held: PlannedContent | None) -> Wiring:
        listed = self.catalogue[name]
        old = self.current.wirings.get(name) if self.current else None
        shared = self.settings.objective == "shared"
        if old and old.listed == listed and self._as_good(old.plan, plan):
            return replace(old, plan=replace(old.plan, cost=plan.cost))
        digits, gevs = 2 * listed.chunks, dict(held.gevs) if held else {}
        for router, spare in self.spare.items():
            if fitting := [gev for gev in spare.get(name, ()) if len(gev) == digits]:
                gevs[router] = gevs.get(router, []) + fitting
        for router in plan.placement:
            if numbers := self.unplanned.get(router, {}).get(name):
                rows = mds.gevs(listed.chunks)
                gevs[router] = gevs.get(router, []) + [rows[number].hex() for number in numbers]
        first_use = not (shared or self.rates is None or self.settings.plan_only)
        return wire(name, listed, plan, self.settings.coding, gevs, shared, first_use=first_use)

    def _as_good(self, old: ContentPlan, new: ContentPlan) -> bool:
        """Whether a content can be left alone, though the solver broke a tie another way."""
        costs = self._link_costs
        if not old.links.keys() <= costs.keys():  # one of its links is down
            return False
        before, after = (sum(costs[link] * n for link, n in p.links.items()) for p in (old, new))
        same = (old.placement, old.flows.keys()) == (new.placement, new.flows.keys())
        return same and before <= after * (1 + 1e-9)

    def _compile(self, wirings: dict[str, Wiring], bound: float) -> Compiled:
        if self.settings.objective == "shared":
            costs = self._link_costs
            cost = sum(
                costs[load.sender, load.receiver] * load.chunks * wiring.listed.chunk_bytes / 1e6
                for wiring in wirings.values()
                for load in wiring.summary.links
            )
        else:
            cost = sum(wiring.plan.cost for wiring in wirings.values())
        ids = sorted((name, f.id) for name, w in wirings.items() for f in w.flows.values())
        placement = Placement(
            plan=sha256(repr(ids).encode()).hexdigest()[:12],
            solver=self.settings.solver,
            objective=str(self.settings.objective),
            coding=self.settings.coding,
            cost=round(float(cost), 9),
            lower_bound=bound if self.rates is None else None,
            contents={name: wiring.summary for name, wiring in wirings.items()},
        )
        return Compiled(placement, wirings)


def _rows(problem: Problem, placements: Mapping[str, Mapping[str, int]]) -> Integers:
    """Content by router."""
    rows = np.zeros((len(problem.names), len(problem.routers)), np.int64)
    for number, name in enumerate(problem.names):
        if name in placements:
            rows[number] = problem.vector(placements[name])
    return rows
