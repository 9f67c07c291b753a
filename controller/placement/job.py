"""One round of planning: protect, solve, decide whether to move chunks, and compile.

It touches nothing of the controller's, so that it can run outside the event loop.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from itertools import chain
from typing import Any

import numpy as np

from ndnweave.coding import mds
from ndnweave.control.flow import Flow
from ndnweave.control.messages import CacheEntry, Placement
from ndnweave.controller.options import Settings, is_own
from ndnweave.controller.placement.choice import Choice
from ndnweave.controller.placement.popularity import Rate, Wanted
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.own import name_of, tolerant
from ndnweave.controller.planner.plan import Plan, cautions
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.protection import UNPROTECTED, Stock, pruned
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.planner.solve import check_size, placed, solve
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.routing.paths import Paths
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.state.protection import Rows
from ndnweave.controller.state.topology import Topology
from ndnweave.controller.wiring.flows import Wiring, wire
from ndnweave.scenario.demands import Demands
from ndnweave.scenario.model import Content, Router, Scenario

_UNUSED, _NOTHING = ContentPlan(0.0, {}, {}, {}), CacheEntry(0, 1, "")
log = logging.getLogger(__name__)

Placements = dict[str, dict[str, int]]
"""For each content, its rows at each cache."""


@dataclass(frozen=True)
class Compiled:
    """A plan, with the flow entries that carry it out."""

    placement: Placement
    wirings: dict[str, Wiring] = field(default_factory=dict)
    """Empty for a plan that an earlier controller made."""

    @cached_property
    def by_router(self) -> dict[str, list[Flow]]:
        flows: dict[str, list[Flow]] = {}
        for wiring in self.wirings.values():
            for router, flow in wiring.flows.items():
                flows.setdefault(router, []).append(flow)
        return flows


@dataclass(frozen=True)
class Job:
    """All that one round of planning goes by, as it was when the round began."""

    scenario: Scenario
    settings: Settings
    topology: Topology
    catalogue: dict[str, CatalogueEntry]
    wanted: Wanted
    rates: dict[str, Rate] | None
    """None when the demand is static."""
    current: Compiled | None
    afresh: bool
    """The placement in force was chosen for another network."""
    held: Mapping[str, Mapping[str, CacheEntry]] = field(default_factory=dict)
    """For each content, what each cache has of it, planned or not."""
    savings: Mapping[str, Floats] | None = None
    protect: Mapping[str, int] = field(default_factory=dict)
    protected: Mapping[str, Rows] = field(default_factory=dict)
    """The protected rows that routers have whole."""
    kept: Mapping[str, Wiring] = field(default_factory=dict)
    """Contents that stay as they are, and are in none of the above."""
    is_solve_due: bool = False
    """Whether to solve for learned demand even if the placement in force still suits it."""

    def run(self) -> Compiled:
        plans, bound, whole = self.choose()
        wirings = {name: self._wire(name, plan, whole) for name, plan in plans.items()}
        return self._compile(wirings | dict(self.kept), bound, whole)

    def choose(self) -> tuple[Mapping[str, ContentPlan], float, ContentPlans]:
        """The plans to put in force, a lower bound on the cost of any, and all the traffic."""
        held, levels = self._healed(self._in_force, self.protect)
        # Without a server, a row that moves may be lost. Users' routers find the rows themselves.
        orphans = {name: held.pop(name) for name in list(held) if not self.catalogue[name].servers}
        problem = self._problem(Paths(self.topology), levels, orphans)
        check_size(problem, self.settings.solver)
        capacity = problem.vector({router.name: router.cache for router in self._routers})
        in_force = self._array(problem.names, held)
        choice = Choice(
            problem.unlimited(), self._solve, in_force, self.rates, capacity, self.afresh
        )
        plans = {name: replace(_UNUSED, placement=rows) for name, rows in orphans.items()}
        if is_own(self.settings.solver):  # its placement is put in force as it is
            chosen = self._solve(problem).contents
            return plans | dict(chosen if self.rates is None else chosen.cached()), 0.0, chosen
        if self.rates is not None and self.settings.objective != "shared":
            counts = {
                name: {at: int(entry.rows or "0", 16).bit_count() for at, entry in caches.items()}
                for name, caches in self.held.items()
            }
            # What nobody caches is left to routes, so that rare requests change no plan.
            cached = self._array(problem.names, counts)
            split = choice.split(self.savings, cached, is_solve_due=self.is_solve_due)
            if not (problem.limits and problem.names):
                return plans | dict(split.cached()), 0.0, split
            routed = placed(problem, "split", split.placement, self._search(problem)).contents
            changed = {n: p for n, p in routed.items() if p.placement or p.flows != split[n].flows}
            return plans | changed, 0.0, routed
        solved = self._solve(problem)
        chosen = solved.contents
        if not problem.limits and (self._in_force or self.rates or any(self.protected.values())):
            chosen = choice.whole(solved, displaces=not held.keys() <= set(problem.names))
        plans |= chosen
        for name, rows in held.items() if chosen is not solved.contents else ():
            plans[name] = replace(plans.get(name, _UNUSED), placement=rows)  # drawn or not
        return plans, solved.lower_bound, chosen

    def less(self, taken: Mapping[str, int]) -> "Job":
        """With less room, though never too little for the vital rows."""
        room = {r.name: r.cache - taken.get(r.name, 0) for r in self.scenario.routers}
        room = {router: max(n, self.vital_bytes.get(router, 0)) for router, n in room.items()}
        return replace(self, scenario=self.scenario.with_caches(room))

    def problem_for_bids(self) -> tuple[Problem, Integers]:
        """And the bytes of each cache that orphans need to be protected."""
        orphans = {n: f for n, f in self.protect.items() if not self.catalogue[n].servers}
        needed = self._healed(self._vital, orphans)[0]
        return self._problem(Paths(self.topology), self.protect, needed), self._bytes_of(needed)

    @cached_property
    def vital_bytes(self) -> dict[str, int]:
        sizes = zip(self._routers, self._bytes_of(self._vital).tolist(), strict=True)
        return {router.name: size for router, size in sizes if size}

    @cached_property
    def _vital(self) -> Placements:
        """Of the rows that protected orphans have, the fewest that protect them, or else all."""
        orphans = [name for name in self.protect if not self.catalogue[name].servers]
        vital = {}
        for name, rows in zip(orphans, self._array(orphans, _counted(self.protected)), strict=True):
            chunks = self.catalogue[name].chunks
            rows = np.minimum(rows, chunks)
            vital[name] = self._named(pruned(rows, 0 * rows, chunks, self.protect[name]))
        return vital

    def _named(self, rows: Integers) -> dict[str, int]:
        return {router.name: n for router, n in zip(self._routers, rows.tolist(), strict=True) if n}

    def _bytes_of(self, placements: Placements) -> Integers:
        sizes = np.array([self.catalogue[name].chunk_bytes for name in placements], np.int64)
        taken: Integers = sizes @ self._array(list(placements), placements)
        return taken

    def _solve(self, problem: Problem) -> Plan:
        return solve(problem, tolerant(self.settings.solver), self._search(problem))

    def _search(self, problem: Problem) -> Search:
        self._searches.append(search := Search(problem, self.settings.time_limit))
        return search

    @cached_property
    def _searches(self) -> list[Search]:
        return []

    @cached_property
    def _follows_paths(self) -> bool:
        """Whether it matters which of the equally cheap paths a symbol takes."""
        return bool(self.scenario.max_utilisation) or self.settings.objective == "congestion"

    @cached_property
    def _routers(self) -> tuple[Router, ...]:
        alive = set(self.topology.routers)
        return tuple(router for router in self.scenario.routers if router.name in alive)

    @cached_property
    def _link_costs(self) -> dict[tuple[str, str], float]:
        """Of the links that work."""
        return replace(self.scenario, links=self.topology.links).link_costs()

    @cached_property
    def _spreads(self) -> bool:
        return not self._follows_paths and any(link.bandwidth for link in self.scenario.links)

    def _array(self, names: Sequence[str], placements: Placements) -> Integers:
        """Content by router."""
        rows = np.zeros((len(names), len(self._routers)), np.int64)
        for number, name in enumerate(names):
            if placement := placements.get(name):
                rows[number] = [placement.get(router.name, 0) for router in self._routers]
        return rows

    def _healed(
        self, in_force: Placements, protect: Mapping[str, int]
    ) -> tuple[Placements, dict[str, int]]:
        """What is placed, with the rows that protect it; and the protection that has room."""
        if not protect:
            return dict(in_force), {}
        names = list(dict.fromkeys((*protect, *in_force)))
        listed, held = [self.catalogue[name] for name in names], self._array(names, in_force)
        chunks = np.array([entry.chunks for entry in listed], np.int64)
        asked = np.array([protect.get(name, UNPROTECTED) for name in names], np.int64)
        protected = self._array(names, _counted(self.protected))
        is_orphan = np.array([not entry.servers for entry in listed])
        is_lost = is_orphan & (protected.sum(axis=1) < chunks)  # unless a cache comes back
        stock = Stock(
            chunks,
            np.array([entry.chunk_bytes for entry in listed], np.int64),
            np.where(is_lost, UNPROTECTED, asked),
            np.array([router.cache for router in self._routers], np.int64),
        )
        is_fixed = is_lost | (is_orphan & (protected < held).any(axis=1))
        if not stock.protects(healed := stock.healed(held, is_fixed)):
            afresh = stock.healed(held * is_orphan[:, None], is_fixed)  # only servers allow a move
            healed = afresh if stock.protects(afresh) else healed
        reached = np.minimum(stock.losses(healed), asked)
        if (short := reached < stock.protect).any():
            share = " in this domain's share of the caches" * bool(self.scenario.domains)
            log.error("%d contents lack protection%s: %s", short.sum(), share, stock.shortage())
        placements = {n: self._named(r) for n, r in zip(names, healed, strict=True) if r.any()}
        return placements, {n: f for n, f in zip(names, reached.tolist(), strict=True) if f >= 0}

    def _problem(self, paths: Paths, levels: Mapping[str, int], orphans: Placements) -> Problem:
        entries = ((name, self.catalogue[name]) for name in (*self.wanted, *levels))
        listed = {name: entry for name, entry in entries if entry.servers}
        index = {router.name: at for at, router in enumerate(self._routers)}
        reach = {
            servers: {router for router in index if paths.distance(router, servers) is not None}
            for servers in {entry.servers for entry in listed.values()}
        }
        askers: list[int] = []
        rates: list[float] = []
        counts = []
        for name, entry in listed.items():
            requesters, near = self.wanted.get(name, {}), reach[entry.servers]
            if not requesters.keys() <= near:
                requesters = {router: rate for router, rate in requesters.items() if router in near}
            askers += map(index.__getitem__, requesters)
            rates += requesters.values()
            counts.append(len(requesters))
        taken = zip(self._routers, self._bytes_of(orphans).tolist(), strict=True)
        numbers = np.arange(len(listed), dtype=np.int32).repeat(counts)
        columns = np.array(askers, np.int32), numbers, np.array(rates, np.float64)
        # Learned rates are for a period, and each domain has a like share of every link.
        share = (1 if self.rates is None else self.settings.period) / (
            len(self.scenario.domains) or 1
        )
        scenario = replace(
            self.scenario,
            routers=tuple(replace(router, cache=router.cache - size) for router, size in taken),
            links=tuple(replace(k, bandwidth=k.bandwidth * share) for k in self.topology.links),
            contents=tuple(
                Content(n, c.servers, c.size, c.chunks, protect=levels.get(n))
                for n, c in listed.items()
            ),
            demands=Demands(tuple(index), tuple(listed), *columns),
        )
        weights = {name: rate.mean for name, rate in (self.rates or {}).items()}
        return Problem(scenario, str(self.settings.objective), weights)

    @cached_property
    def _in_force(self) -> Placements:
        """What the plan in force has in the caches that are alive, of versions still current.
        Protected rows that a router has count too, if their content has no server or no plan."""
        planned: Placements = {}
        if self.current and self.current.placement.coding == self.settings.coding:
            for name, content in self.current.placement.contents.items():
                listed = self.catalogue.get(name)
                if listed and listed.version == content.version:
                    away = () if name in self.protect else listed.servers
                    if listed.servers or name in self.protect:
                        placed = content.placement.items()
                        planned[name] = {router: n for router, n in placed if router not in away}
        found = {
            name: {at: min(len(held), self.catalogue[name].chunks) for at, held in rows.items()}
            for name, rows in self.protected.items()
            if name not in planned or not self.catalogue[name].servers
        }
        room = {router.name: router.cache for router in self._routers}
        held: Placements = {}
        filled = {  # where a cache has less room than before, what it holds comes first
            name: {at: min(n, len(self.protected[name].get(at, ()))) for at, n in placement.items()}
            for name, placement in planned.items()
            if name in self.protected
        }
        for name, placement in chain(*(p.items() for p in (self._vital, found, filled, planned))):
            size = self.catalogue[name].chunk_bytes
            for router, rows in placement.items() if size else ():
                had = held.get(name, {}).get(router, 0)
                if (more := min(rows - had, room.get(router, 0) // size)) > 0:
                    held.setdefault(name, {})[router] = had + more
                    room[router] -= more * size
        return held

    def _wire(self, name: str, plan: ContentPlan, whole: ContentPlans) -> Wiring:
        listed, protect = self.catalogue[name], self.protect.get(name)
        old = self.current.wirings.get(name) if self.current else None
        shared = self.settings.objective == "shared"
        if old and (old.listed, old.protect) == (listed, protect) and self._as_good(old.plan, plan):
            return replace(old, plan=replace(old.plan, cost=plan.cost))
        on_path = self.settings.caches_planned_traffic(self.scenario)
        gevs, coding = self._gevs(name, plan), self.settings.coding
        options: dict[str, Any] = {"protect": protect, "spreads": self._spreads}
        options["nearest_first"] = None if shared else whole.nearest_first
        return wire(name, listed, plan, coding, gevs, shared, on_path=on_path, **options)

    def _gevs(self, name: str, plan: ContentPlan) -> dict[str, list[str]]:
        """The rows that each router has of a content, those to keep most first."""
        chunks, held = self.catalogue[name].chunks, self.held.get(name, {})
        contents = self.current.placement.contents if self.current else {}
        planned = contents[name].gevs if name in self._in_force and name in contents else {}
        gevs = {}
        for router in dict.fromkeys((*plan.placement, *planned, *held)):
            entry, before = held.get(router, _NOTHING), planned.get(router, [])
            numbers = sorted(mds.from_hex(entry.rows), key=lambda number: number < chunks)
            whole = [mds.gevs(chunks)[number].hex() for number in numbers]
            vital = [mds.gevs(chunks)[number].hex() for number in mds.from_hex(entry.protected)]
            found = *(gev for gev in before if gev in vital), *vital, *before, *entry.spare, *whole
            if rows := [gev for gev in found if len(gev) == 2 * chunks]:
                gevs[router] = list(dict.fromkeys(rows))
        return gevs

    def _as_good(self, old: ContentPlan, new: ContentPlan) -> bool:
        """Whether a content can be left alone, though the solver broke a tie another way."""
        costs = self._link_costs
        if self._follows_paths:
            return (old.placement, old.flows) == (new.placement, new.flows)
        if not old.links.keys() <= costs.keys():  # one of its links is down
            return False
        before, after = (sum(costs[link] * n for link, n in p.links.items()) for p in (old, new))
        same = (old.placement, old.flows.keys()) == (new.placement, new.flows.keys())
        return same and before <= after * (1 + 1e-9)

    def _compile(self, wirings: dict[str, Wiring], bound: float, whole: ContentPlans) -> Compiled:
        if self.settings.objective == "shared":
            costs = self.scenario.link_costs()
            cost = sum(
                costs[load.sender, load.receiver] * load.chunks * wiring.listed.chunk_bytes / 1e6
                for wiring in wirings.values()
                for load in wiring.summary.links
            )
        else:
            cost = sum(wiring.plan.cost for wiring in wirings.values())
        ids = sorted((name, f.id) for name, w in wirings.items() for f in w.flows.values())
        is_cut_short = any(search.is_cut_short for search in self._searches)
        placement = Placement(
            plan=sha256(repr(ids).encode()).hexdigest()[:12],
            solver=name_of(self.settings.solver),
            objective=str(self.settings.objective),
            coding=self.settings.coding,
            cost=round(float(cost), 9),
            lower_bound=bound if self.rates is None else None,
            contents={name: wiring.summary for name, wiring in wirings.items()},
            cut_short=is_cut_short,
            warnings=cautions(
                is_cut_short,
                whole.utilisation(),
                self.scenario.max_utilisation,
                str(self.settings.objective),
            ),
        )
        return Compiled(placement, wirings)


def _counted(contents: Mapping[str, Rows]) -> Placements:
    return {name: {at: len(held) for at, held in rows.items()} for name, rows in contents.items()}
