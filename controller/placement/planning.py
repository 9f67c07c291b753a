"""Reconciles the plan with the network and its demand: decides when to plan, and for what."""

import logging
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from dataclasses import replace
from math import inf
from typing import NamedTuple

from ndnweave.control.messages import Placement, Report
from ndnweave.controller.domains.absence import around
from ndnweave.controller.options import Settings
from ndnweave.controller.placement.job import Compiled, Job
from ndnweave.controller.placement.popularity import Popularity, Rate, Wanted
from ndnweave.controller.placement.stakes import Stakes
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.state.topology import Topology
from ndnweave.controller.state.view import NetworkView
from ndnweave.controller.work import Submit
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

SETTLE = 0.5
"""How long a changed network must stay as it is before it is planned for."""
FIRST_SETTLE = 3.0
"""The same for a first plan, while daemons of the scenario are still missing."""
LONGEST_WAIT = 10.0
"""A network that keeps changing is planned for anyway after this long."""
_REQUESTS_PER_SOLVE = 20_000
"""Steady demand is solved for afresh when its requests have doubled, or after so many."""
_REQUESTS_PER_LEASE = 20_000
"""Under learned demand, the caches are shared out again after half as many more, or so many."""
_CONTENTS_PER_REQUEST = 4
"""A solve takes time for each content, so it waits for news in proportion."""
_TRIES_FROM_INHERITED = 2
"""After so many failures, the plan that it started from may be their cause."""

log = logging.getLogger(__name__)


class Terms(NamedTuple):
    """On which a domain may plan."""

    leases: Mapping[str, int] | None = None
    """Its bytes at each router; None for all of them."""
    absent: frozenset[str] = frozenset()
    """The routers whose controller is gone, so that nothing can be changed at them."""


class _Basis(NamedTuple):
    """What a plan depends on, but for demand."""

    topology: Topology = Topology()
    state: object = None
    listings: Mapping[str, CatalogueEntry | None] = {}

    def covers(self, other: "_Basis") -> bool:
        listings = other.listings.items()
        return self[:2] == other[:2] and all(self.listings.get(n) == e for n, e in listings)


class Planning:
    """Starts a job whenever the latest plan was made for another network, or for older demand."""

    def __init__(
        self,
        network: NetworkView,
        settings: Settings,
        submit: Submit,
        quarantined: Collection[str] = (),
    ) -> None:
        self._network, self._settings, self._submit = network, settings, submit
        self._quarantined, threshold = quarantined, settings.threshold
        if threshold is None:  # `independent` weighs every request by itself, and needs none
            threshold = 0.05 / len(network.scenario.routers) * (settings.objective == "shared")
        self.popularity = Popularity(threshold, smooth=settings.objective != "shared")
        self.compiled: Compiled | None = None
        self._inherited: Compiled | None = None
        self._seen = self._planned = self._leased = _Basis()
        self._changed, self._stale_since = 0.0, inf
        self._solving: Future[Compiled] | None = None
        self._failures = 0
        self._last: Job | None = None
        self._last_terms, self._stakes = Terms(), Stakes()
        self._requests_planned = self._requests_leased = self._requests_solved = 0
        self._static: tuple[Scenario | None, Wanted] = None, {}

    @property
    def is_awaited(self) -> bool:
        """Whether a first plan is to come, and routers may hold one that it would follow on."""
        is_coming = self._solving is not None or self._stale_since < inf
        is_followed = self._inherited is not None if self._failures else is_coming
        return self.compiled is None and is_followed

    def inherit(self, placement: Placement) -> None:
        """Take over from an earlier controller, so that no chunk moves."""
        self._inherited = Compiled(placement)

    def on_report(self, report: Report) -> None:
        self.popularity.on_report(report.router, report.requests, report.savings or ())

    def reconcile(self, now: float, terms: Terms | None) -> bool:
        """`terms` is None while the domains negotiate. Raises what a job has raised."""
        if self._settings.routes_only:
            return True
        if self.popularity.has_heard(self._network.topology.routers):
            self.popularity.end_period()
        self._take_result()
        self._observe(now)
        before = self._last_terms
        has_moved = terms and (terms.leases != before.leases or before.absent - terms.absent)
        is_stale = bool(has_moved) or not self._planned.covers(self._seen)
        self._stale_since = min(self._stale_since, now) if is_stale else inf
        if terms and not self._solving:
            news = self.popularity.requests - self._requests_planned
            has_news = news * _CONTENTS_PER_REQUEST > (len(self._last.wanted) if self._last else 0)
            if self._has_settled(now) if is_stale else has_news and not self._is_static:
                self._plan(terms, is_afresh=is_stale and self.compiled is not None)
                self._take_result()
        return not self._solving and self._stale_since == inf

    def wants_leases(self, now: float) -> bool:
        """Whether this domain's need may have changed since the caches were last shared out."""
        self._observe(now)
        requests, before, leased = self.popularity.requests, self._requests_leased, self._leased
        if self._is_static:
            is_new = self._seen != leased
        else:  # the contents that are followed change with each plan
            is_new = self._seen[:2] != leased[:2]
            is_new |= not self._network.protection.levels.keys() <= leased.listings.keys()
            is_new |= requests - before > min(before / 2, _REQUESTS_PER_LEASE)
        return is_new and self._has_settled(now)

    def job_for_bids(self) -> Job:
        self._leased, self._requests_leased = self._seen, self.popularity.requests
        return self._job(Terms(), is_afresh=False)

    @property
    def _is_static(self) -> bool:
        return self._settings.has_static_demand(self._network.scenario)

    def _take_result(self) -> None:
        if not (solving := self._solving) or not solving.done():
            return
        self._solving = None
        if solving.exception():  # the plan in force stays
            self._planned, self._failures = _Basis(), self._failures + 1
        compiled, self._failures = solving.result(), 0
        if self.compiled is None or compiled.placement.plan != self.compiled.placement.plan:
            log.info("new plan %s, of cost %.6g", compiled.placement.plan, compiled.placement.cost)
            for warning in compiled.placement.warnings:
                log.warning("%s", warning)
        self.compiled = compiled

    def _has_settled(self, now: float) -> bool:
        is_still = now - self._changed >= (SETTLE if self._last else FIRST_SETTLE)
        is_ready = (is_still or self._network.is_complete()) and self._network.knows_caches(now)
        return is_ready or now - self._stale_since >= LONGEST_WAIT

    def _observe(self, now: float) -> None:
        if (basis := self._basis()) != self._seen:
            self._seen, self._changed = basis, now

    def _basis(self) -> _Basis:
        network, catalogue = self._network, self._network.catalogue
        planned = self._static_demand() or (self._last.wanted if self._last else {})
        cached = self.compiled.wirings if self.compiled else {}
        restorable = {
            name: sum(map(len, rows.values())) >= catalogue[name].chunks
            for name, rows in network.protection.rows.items()
            if name in catalogue and not catalogue[name].servers
        }
        listings = {n: catalogue.get(n) for n in (*planned, *cached, *network.protection.levels)}
        state = network.owners, self._usable(), restorable
        return _Basis(network.topology, state, listings)

    def _usable(self) -> dict[str, int]:
        """The room in each cache that may have less than the scenario says."""
        routers, alive = self._network.scenario.routers, self._network.presences
        told = ((r, alive[r.name].room) for r in routers if r.name in alive)
        failing = {
            router.name: min(router.cache, room) for router, room in told if room is not None
        }
        return failing | {r.name: 0 for r in routers if r.name in self._quarantined}

    def _plan(self, terms: Terms, *, is_afresh: bool) -> None:
        job, scenario = self._job(terms, is_afresh=is_afresh), self._network.scenario
        has_room = any(router.cache for router in scenario.routers)
        has_use = self._is_static or self._settings.objective != "independent" or has_room
        has_use |= bool(scenario.max_utilisation)
        if (job.wanted and has_use) or job.protect or job.current:
            news = (requests := self.popularity.requests) - self._requests_solved
            if is_afresh or news >= min(self._requests_solved, _REQUESTS_PER_SOLVE):
                job, self._requests_solved = replace(job, is_solve_due=True), requests
            self._last, self._solving = job, self._submit(job.run)
        self._planned = self._seen = self._basis()
        self._stale_since, self._last_terms = inf, terms
        self._requests_planned = self.popularity.requests

    def _job(self, terms: Terms, *, is_afresh: bool) -> Job:
        network = self._network
        scenario, protection = network.scenario, network.protection
        inherited = self._inherited if self._failures < _TRIES_FROM_INHERITED else None
        current = self.compiled or inherited
        wanted, rates = self._demand()
        earlier = filter(network.owners.is_own, current.placement.contents if current else ())
        listed = ((n, network.catalogue.get(n)) for n in (*wanted, *protection.levels, *earlier))
        catalogue = {name: entry for name, entry in listed if entry}
        whole = {router.name: router.cache for router in scenario.routers}
        leases = whole if terms.leases is None else terms.leases
        usable = whole | self._usable()
        room = {router: min(leases.get(router, 0), size) for router, size in usable.items()}
        measured = self.popularity.savings().items()
        savings = {r: slices * room[r] / whole[r] for r, slices in measured if whole.get(r)}
        # A domain has its share of the contents, and so of the time.
        seconds = self._settings.time_limit / (len(network.owners.domains) or 1)
        job = Job(
            scenario.with_caches(room),
            replace(self._settings, time_limit=seconds),
            network.topology,
            catalogue,
            wanted,
            rates,
            current,
            is_afresh,
            network.held(catalogue),
            savings if self.popularity.requests else None,
            protection.levels,
            protection.rows,
        )
        return around(job, terms.absent) if terms.absent else job

    def _static_demand(self) -> Wanted:
        """Of this domain's contents, in the scenario's order."""
        if self._static[0] is not (scenario := self._network.scenario):
            order = {content.name: place for place, content in enumerate(scenario.contents)}
            self._static = scenario, {}
            demands = scenario.demands if self._is_static else ()
            for demand in sorted(demands, key=lambda demand: order[demand.content]):
                if self._network.owners.is_own(name := names.canonical(demand.content)):
                    self._static[1].setdefault(name, {})[demand.router] = demand.rate
        return self._static[1]

    def _demand(self) -> tuple[Wanted, dict[str, Rate] | None]:
        network, catalogue = self._network, self._network.catalogue
        routers = set(network.topology.routers)
        if self._is_static:
            known = ((n, rates) for n, rates in self._static_demand().items() if n in catalogue)
            return {name: {r: n for r, n in at.items() if r in routers} for name, at in known}, None
        if self._inherited and self._last is None and not self.popularity.knows_any:
            contents = self._inherited.placement.contents
            self.popularity.assume((k, n) for n in contents for k in contents[n].requesters)
        if self._settings.caches_planned_traffic(network.scenario):
            shares = [
                (catalogue[n], part) for n, part in self.popularity.shares() if n in catalogue
            ]
            size = sum(share * entry.size for entry, share in shares)
            capacity = sum(router.cache for router in network.scenario.routers)
            self.popularity.room = capacity / (size or 1) / (len(network.owners.domains) or 1)
            self.popularity.stakes = self._stakes.of(network.scenario, network.topology, shares)
        wanted, rates = self.popularity.popular(routers, catalogue)
        return {name: asked for name, asked in wanted.items() if network.owners.is_own(name)}, rates
