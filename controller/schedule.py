"""Decides when to plan, and for what."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from ndnweave.coding import mds
from ndnweave.control.messages import Placement, Report
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.controller.membership import Membership
from ndnweave.controller.options import Settings
from ndnweave.controller.popularity import Popularity, Wanted
from ndnweave.controller.protection import Rows
from ndnweave.controller.replan import Compiled, Job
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
_CONTENTS_PER_REQUEST = 4
"""A solve takes time for each content, so it waits for news in proportion."""

log = logging.getLogger(__name__)


class Schedule:
    def __init__(
        self, scenario: Scenario, settings: Settings, start: Callable[[Job], None]
    ) -> None:
        """`start` runs a job somewhere, and its result comes back through `on_result`."""
        self._scenario, self._settings, self._start = scenario, settings, start
        self._capacity = sum(router.cache for router in scenario.routers)
        self.told: Wanted = {}
        if not settings.cold:
            order = {content.name: place for place, content in enumerate(scenario.contents)}
            for demand in sorted(scenario.demands, key=lambda demand: order[demand.content]):
                requesters = self.told.setdefault(names.canonical(demand.content), {})
                requesters[demand.router] = demand.rate
        threshold = settings.threshold
        if threshold is None:  # `independent` weighs every request by itself, and needs none
            threshold = 0.05 / len(scenario.routers) if settings.objective == "shared" else 0
        self.popularity = Popularity(threshold, smooth=settings.objective != "shared")
        self.compiled: Compiled | None = None
        self._inherited: Compiled | None = None
        self._network: object = None
        self._planned_state: object = None
        self.distrusted: frozenset[str] = frozenset()
        self._changed = 0.0
        self._unplanned_since: float | None = None
        self._running: Job | None = None
        self._last: Job | None = None
        self._requests_seen = 0
        self._unplanned: dict[str, dict[str, list[int]]] = {}

    @property
    def is_idle(self) -> bool:
        return self._running is None and self._unplanned_since is None

    def inherit(self, placement: Placement) -> None:
        """Take over from an earlier controller, so that a restart moves no chunk."""
        if self._last is None and self._inherited is None:
            self._inherited = Compiled(placement)
            contents = placement.contents
            self.popularity.assume(
                (k, name) for name in contents for k in contents[name].requesters
            )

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
        if self._running:
            return
        if self._unplanned_since is not None:
            settle = 0 if members.is_complete() else SETTLE if self._last else FIRST_SETTLE
            if now - self._changed >= settle or now - self._unplanned_since >= LONGEST_WAIT:
                self._plan(members, network_changed=True)
        elif not self.told:
            news = self.popularity.requests - self._requests_seen
            if news * _CONTENTS_PER_REQUEST > (len(self._last.wanted) if self._last else 0):
                self._plan(members, network_changed=False)

    def on_result(self, compiled: Compiled | None) -> None:
        """`compiled` is None when the job failed. The plan in force then stays."""
        self._running = None
        if compiled:
            if self.compiled is None or compiled.placement.plan != self.compiled.placement.plan:
                log.info(
                    "new plan %s, of cost %.6g", compiled.placement.plan, compiled.placement.cost
                )
            self.compiled = compiled
        elif self._inherited:
            self._inherited = self._last = None
            self.replan(self._changed)

    def _note_changes(self, members: Membership, now: float) -> None:
        planned = self.told or (self._last.wanted if self._last else {})
        cached = self.compiled.wirings if self.compiled else {}
        followed = *planned, *cached, *members.protection.levels
        network = members.topology, _entries(members, followed), self._state(members)
        if self._network == network:
            return
        self._network, self._changed = network, now
        last = self._last
        if (
            last
            and (last.topology, self._planned_state) == (members.topology, network[2])
            and all(last.catalogue.get(n) == members.catalogue.get(n) for n in followed)
        ):
            self._unplanned_since = None  # as it was when last planned for
        else:
            self.replan(now)

    def _state(self, members: Membership) -> object:
        """What else a plan depends on: the caches that are trusted, and for each protected orphan
        whether they have enough rows to make more."""
        catalogue = members.catalogue
        return self.distrusted, {
            name: sum(map(len, rows.values())) >= catalogue[name].chunks
            for name, rows in members.protection.rows.items()
            if not catalogue[name].servers
        }

    def _plan(self, members: Membership, *, network_changed: bool) -> None:
        self._unplanned_since = None
        self._requests_seen = self.popularity.requests
        routers, rates = members.topology.routers, None
        if self.told:
            wanted = {
                name: {router: rate for router, rate in requesters.items() if router in routers}
                for name, requesters in self.told.items()
                if name in members.catalogue
            }
        else:
            wanted, rates = self.popularity.popular(routers, members.catalogue)
            self.popularity.lead = self._turnover(members, wanted)
        current = self.compiled or self._inherited
        has_use = self.told or self._settings.objective == "shared" or self._capacity
        protection, self._planned_state = members.protection, self._state(members)
        if not ((wanted and has_use) or protection.levels or current):
            return
        unplanned: dict[str, Rows] = {}
        for router, contents in self._unplanned.items():
            for name in contents.keys() & wanted.keys():
                unplanned.setdefault(name, {})[router] = contents[name]
        trusted = (
            replace(r, cache=0) if r.name in self.distrusted else r for r in self._scenario.routers
        )
        self._running = self._last = Job(
            replace(self._scenario, routers=tuple(trusted)),
            self._settings,
            members.topology,
            _entries(
                members,
                (*wanted, *protection.levels, *(current.placement.contents if current else ())),
            ),
            wanted,
            rates,
            current,
            {router: presence.spare for router, presence in members.presences.items()},
            network_changed and self.compiled is not None,
            unplanned,
            self.popularity.savings(),
            protection.levels,
            protection.rows,
        )
        self._start(self._running)

    def _turnover(self, members: Membership, wanted: Wanted) -> float:
        """The requests for which caches remember a content by themselves. Demand that lasts less
        long is best left to them."""
        if self._settings.plan_only or self._settings.objective == "shared" or not wanted:
            return 0.0
        size = sum(members.catalogue[name].size for name in wanted) / len(wanted)
        return _TURNOVERS * self._capacity / (size or 1)


def _entries(members: Membership, contents: Iterable[str]) -> dict[str, CatalogueEntry]:
    return {name: members.catalogue[name] for name in contents if name in members.catalogue}
