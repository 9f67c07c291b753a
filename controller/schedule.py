"""Decides when to plan, and for what."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ndnweave.coding import mds
from ndnweave.control.messages import Placement, Report
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.controller.domains.absence import around
from ndnweave.controller.domains.owners import Owners
from ndnweave.controller.membership import Membership, Topology
from ndnweave.controller.options import Settings
from ndnweave.controller.popularity import Popularity, Rate, Wanted
from ndnweave.controller.protection import Rows
from ndnweave.controller.replan import Compiled, Job
from ndnweave.controller.work import Start, Work
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

SETTLE = 0.5
"""How long a changed network must stay as it is before it is planned for."""
FIRST_SETTLE = 3.0
"""The same for a first plan, while daemons of the scenario are still missing."""
LONGEST_WAIT = 10.0
"""A network that keeps changing is planned for anyway after this long."""
_TURNOVERS = 5
"""A cache remembers a content for about so many times the requests that would fill it."""
_REQUESTS_PER_LEASE = 20_000
"""Under learnt demand, the caches are shared out again after half as many more, or so many."""
_CONTENTS_PER_REQUEST = 4
"""A solve takes time for each content, so it waits for news in proportion."""

log = logging.getLogger(__name__)


class Terms(NamedTuple):
    """On which a domain may plan."""

    leases: Mapping[str, int] | None = None
    """Its bytes at each router; None for all of them."""
    absent: frozenset[str] = frozenset()
    """The routers whose controller is gone, so that nothing can be changed at them."""


class Schedule:
    def __init__(
        self, scenario: Scenario, settings: Settings, start: Start, owners: Owners | None = None
    ) -> None:
        self._settings, self._start = settings, start
        self._edition = 0
        self.follow(scenario, owners or Owners(scenario, None))
        threshold = settings.threshold
        if threshold is None:  # `independent` weighs every request by itself, and needs none
            threshold = 0.05 / len(scenario.routers) if settings.objective == "shared" else 0
        self.popularity = Popularity(threshold, smooth=settings.objective != "shared")
        self.compiled: Compiled | None = None
        self.distrusted: frozenset[str] = frozenset()
        self.terms: Terms | None = None if self._owners.domain else Terms()
        """None while the domains negotiate."""
        self._inherited: Compiled | None = None
        self._seen = self._planned = self._leased = _Basis(Topology(), {}, None)
        self._changed = 0.0
        self._unplanned_since: float | None = None
        self._is_running = False
        self._last: Job | None = None
        self._last_terms = Terms()
        self._requests_seen = self._requests_leased = 0
        self._unplanned: dict[str, dict[str, list[int]]] = {}

    @property
    def is_idle(self) -> bool:
        return not self._is_running and self._unplanned_since is None

    def follow(self, scenario: Scenario, owners: Owners) -> None:
        self._scenario, self._owners, self._edition = scenario, owners, self._edition + 1
        self._capacity = sum(router.cache for router in scenario.routers)
        self._is_told = bool(scenario.demands) and not self._settings.cold
        self.told: Wanted = {}
        order = {content.name: place for place, content in enumerate(scenario.contents)}
        for demand in sorted(
            scenario.demands if self._is_told else (), key=lambda d: order[d.content]
        ):
            if owners.is_own(name := names.canonical(demand.content)):
                self.told.setdefault(name, {})[demand.router] = demand.rate

    def inherit(self, placement: Placement) -> None:
        """Take over from an earlier controller, so that no chunk moves."""
        self._inherited = Compiled(placement)

    def on_report(self, report: Report) -> None:
        self.popularity.on_report(report.router, report.requests, report.savings or ())
        self._unplanned[report.router] = {
            name: mds.from_hex(rows) for name, rows in report.held.items()
        }

    def replan(self, now: float) -> None:
        """Plan again, as soon as the network has settled."""
        if self._unplanned_since is None:
            self._unplanned_since = now

    def step(self, members: Membership, now: float) -> None:
        if self._settings.routes_only:
            return
        if self.popularity.has_heard(members.topology.routers):
            self.popularity.end_period()
        self._note_changes(members, now)
        if self._is_running or (terms := self.terms) is None:
            return
        if terms.leases != self._last_terms.leases or self._last_terms.absent - terms.absent:
            self.replan(now)
        if self._unplanned_since is not None:
            if self._has_settled(members, now):
                self._plan(members, terms, network_changed=True)
        elif not self._is_told:
            news = self.popularity.requests - self._requests_seen
            if news * _CONTENTS_PER_REQUEST > (len(self._last.wanted) if self._last else 0):
                self._plan(members, terms, network_changed=False)

    def wants_leases(self, members: Membership, now: float) -> bool:
        """Whether this domain's need may have changed since the caches were last shared out."""
        self._note_changes(members, now)
        requests, before = self.popularity.requests, self._requests_leased
        has_grown = not self._is_told and requests - before > min(before / 2, _REQUESTS_PER_LEASE)
        is_new = (self._seen.topology, self._seen.state) != (
            self._leased.topology,
            self._leased.state,
        )
        if not self._is_told:  # the contents that are followed change with each plan
            is_new |= members.protection.levels.keys() - self._leased.listings.keys() != set()
        else:
            is_new |= self._seen.listings != self._leased.listings
        return (has_grown or is_new) and self._has_settled(members, now)

    def job_for_bids(self, members: Membership) -> Job:
        self._leased, self._requests_leased = self._seen, self.popularity.requests
        return self._job(members, Terms(), is_afresh=False)

    def on_result(self, compiled: Compiled | None) -> None:
        """`compiled` is None when the job failed. The plan in force then stays."""
        self._is_running = False
        if compiled:
            if self.compiled is None or compiled.placement.plan != self.compiled.placement.plan:
                log.info(
                    "new plan %s, of cost %.6g", compiled.placement.plan, compiled.placement.cost
                )
            self.compiled = compiled
        elif self._inherited:
            self._inherited = self._last = None
            self.replan(self._changed)

    def _has_settled(self, members: Membership, now: float) -> bool:
        is_overdue = (
            self._unplanned_since is not None and now - self._unplanned_since >= LONGEST_WAIT
        )
        settle = SETTLE if self._last else FIRST_SETTLE
        return is_overdue or now - self._changed >= settle or members.is_complete()

    def _note_changes(self, members: Membership, now: float) -> None:
        basis = self._basis(members)
        if basis != self._seen:
            self._seen, self._changed = basis, now
            before = self._planned
            is_same = (before.topology, before.state) == (basis.topology, basis.state)
            if is_same and all(before.listings.get(n) == e for n, e in basis.listings.items()):
                self._unplanned_since = None  # as it was when last planned for
            else:
                self.replan(now)

    def _basis(self, members: Membership) -> "_Basis":
        planned = self.told or (self._last.wanted if self._last else {})
        cached, catalogue = self.compiled.wirings if self.compiled else {}, members.catalogue
        restorable = {
            name: sum(map(len, rows.values())) >= catalogue[name].chunks
            for name, rows in members.protection.rows.items()
            if name in catalogue and not catalogue[name].servers
        }
        listings = {
            name: catalogue.get(name) for name in (*planned, *cached, *members.protection.levels)
        }
        return _Basis(members.topology, listings, (self._edition, self.distrusted, restorable))

    def _plan(self, members: Membership, terms: Terms, *, network_changed: bool) -> None:
        self._unplanned_since, self._last_terms = None, terms
        self._requests_seen = self.popularity.requests
        job = self._job(members, terms, is_afresh=network_changed and self.compiled is not None)
        has_use = self._is_told or self._settings.objective == "shared" or self._capacity
        if (job.wanted and has_use) or job.protect or job.current:
            self._is_running, self._last = True, job
            self._planned = self._basis(members)
            self._start(Work(job.run, self.on_result))

    def _job(self, members: Membership, terms: Terms, *, is_afresh: bool) -> Job:
        current, protection = self.compiled or self._inherited, members.protection
        wanted, rates = self._demand(members)
        earlier = filter(self._owners.is_own, current.placement.contents if current else ())
        catalogue = {
            n: members.catalogue[n]
            for n in (*wanted, *protection.levels, *earlier)
            if n in members.catalogue
        }
        unplanned: dict[str, Rows] = {}
        for router, contents in self._unplanned.items():
            for name in contents.keys() & wanted.keys():
                unplanned.setdefault(name, {})[router] = contents[name]
        whole = {router.name: router.cache for router in self._scenario.routers}
        leases = whole if terms.leases is None else terms.leases
        room = {
            r: min(leases.get(r, 0), size) * (r not in self.distrusted) for r, size in whole.items()
        }
        savings = self.popularity.savings()
        # A domain has its share of the contents, and so of the time.
        seconds = self._settings.time_limit / (len(self._owners.domains) or 1)
        job = Job(
            replace(
                self._scenario,
                routers=tuple(replace(r, cache=room[r.name]) for r in self._scenario.routers),
            ),
            replace(self._settings, time_limit=seconds),
            members.topology,
            catalogue,
            wanted,
            rates,
            current,
            {router: presence.spare for router, presence in members.presences.items()},
            is_afresh,
            unplanned,
            {r: slices * room[r] / whole[r] for r, slices in savings.items() if whole.get(r)},
            protection.levels,
            protection.rows,
        )
        return around(job, terms.absent) if terms.absent else job

    def _demand(self, members: Membership) -> tuple[Wanted, dict[str, Rate] | None]:
        routers, catalogue = set(members.topology.routers), members.catalogue
        if self._is_told:
            told = ((name, rates) for name, rates in self.told.items() if name in catalogue)
            return {
                name: {r: n for r, n in rates.items() if r in routers} for name, rates in told
            }, None
        if self._inherited and self._last is None and not self.popularity.knows_any:
            contents = self._inherited.placement.contents
            self.popularity.assume(
                (k, name) for name in contents for k in contents[name].requesters
            )
        wanted, rates = self.popularity.popular(routers, catalogue)
        wanted = {name: asked for name, asked in wanted.items() if self._owners.is_own(name)}
        if wanted and self._settings.objective != "shared" and not self._settings.plan_only:
            # Demand that lasts less long than caches remember it by themselves is left to them.
            size = sum(catalogue[name].size for name in wanted) / len(wanted) or 1
            self.popularity.lead = (
                _TURNOVERS * self._capacity / size / (len(self._owners.domains) or 1)
            )
        return wanted, rates


class _Basis(NamedTuple):
    """What a plan depends on, but for demand."""

    topology: Topology
    listings: dict[str, CatalogueEntry | None]
    state: object
