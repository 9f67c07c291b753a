"""One round of planning: solve, decide whether to move chunks, and compile.

It touches nothing of the controller's, so that it can run outside the event loop.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256

import numpy as np

from ndnweave.control.flow import Flow
from ndnweave.control.messages import Placement, PlannedContent
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.controller.membership import Topology
from ndnweave.controller.options import Settings
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.planner.solve import check_size, solve
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.popularity import Rate, Wanted
from ndnweave.controller.routing import Paths
from ndnweave.controller.wiring.flows import Wiring, wire
from ndnweave.scenario.demands import Demands
from ndnweave.scenario.model import Content, Scenario

HORIZON = 10
"""The periods in which a move must pay for refilling the caches."""
MARGIN = 0.05
"""The share of the cost that a move must save, unless the placement is chosen afresh."""

_UNUSED = ContentPlan(0.0, {}, {}, {})
log = logging.getLogger(__name__)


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
    """The placement in force was chosen for another network, or on the first few requests."""

    def run(self) -> Compiled:
        plans, bound = self.choose()
        held = self._held()
        wirings = {name: self._wire(name, plan, held.get(name)) for name, plan in plans.items()}
        return self._compile(wirings, bound)

    def choose(self) -> tuple[Mapping[str, ContentPlan], float]:
        """The plans to put in force, and a lower bound on the cost of any."""
        paths = Paths(self.topology)
        problem = self._problem(paths)
        check_size(problem, self.settings.solver)
        search = Search(problem, self.settings.time_limit)
        solved = solve(problem, self.settings.solver, search)
        held, moving = self._held(), solved.contents
        # What nobody caches is left to routes, so that rare requests change no plan.
        cached_only = self.rates and self.settings.objective != "shared"
        if held or self.rates:
            staying = self._staying(problem, held)
            if not self._worth_moving(staying, moving, held, paths):
                plans = {} if cached_only else dict(staying)
                for name, planned in held.items():  # also chunks that nobody draws now
                    plans[name] = replace(staying.get(name, _UNUSED), placement=planned.placement)
                return plans, solved.lower_bound
        return dict(moving.cached()) if cached_only else moving, solved.lower_bound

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
            self.settings.objective,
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

    def _staying(self, problem: Problem, held: dict[str, PlannedContent]) -> ContentPlans:
        """The best routes for today's demand with every cached chunk left where it is."""
        placement = np.zeros((len(problem.names), len(problem.routers)), np.int64)
        for number, name in enumerate(problem.names):
            if name in held:
                placement[number] = problem.vector(held[name].placement)
        return ContentPlans(problem, placement)

    def _worth_moving(
        self,
        staying: ContentPlans,
        moving: ContentPlans,
        held: dict[str, PlannedContent],
        paths: Paths,
    ) -> bool:
        costs = dict(zip(staying, staying.costs.tolist(), strict=True))
        gains = dict(zip(moving, (staying.costs - moving.costs).tolist(), strict=True))
        if not self.rates:
            return sum(gains.values()) > 1e-9 * sum(costs.values())
        # Gains count at the low end of a rate and losses at the high end, so noise moves nothing.
        rates = self.rates
        # Under `independent`, costs hold the mean rates already.
        per = {n: 1 if self.settings.objective == "shared" else rates[n].mean for n in moving}
        saving = sum(
            g * (rates[n].low if g > 0 or self.afresh else rates[n].high) / per[n]
            for n, g in gains.items()
        )
        cost = sum(costs[name] * rates[name].mean / per[name] for name in moving)
        refill = sum(
            max(0, rows - (held[name].placement.get(router, 0) if name in held else 0))
            * self.catalogue[name].chunk_bytes
            / 1e6
            * float(paths.distance(router, self.catalogue[name].servers) or 0)
            for name, plan in moving.cached()
            for router, rows in plan.placement.items()
        )
        log.info("moving would save %.4g of %.4g a period, and refill %.4g", saving, cost, refill)
        return saving * HORIZON > refill and (self.afresh or saving > MARGIN * cost)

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
        return wire(name, listed, plan, self.settings.coding, gevs, shared)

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
            objective=self.settings.objective,
            coding=self.settings.coding,
            cost=round(float(cost), 9),
            lower_bound=None if self.rates else bound,
            contents={name: wiring.summary for name, wiring in wirings.items()},
        )
        return Compiled(placement, wirings)
