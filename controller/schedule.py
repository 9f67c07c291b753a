"""Decides when to plan, and for what."""

import logging
from collections.abc import Callable, Iterable

from ndnweave.control.messages import Placement
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.controller.membership import Membership, Topology
from ndnweave.controller.options import Settings
from ndnweave.controller.popularity import Popularity, Rate, Wanted
from ndnweave.controller.replan import Compiled, Job
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

SETTLE = 0.5
"""How long a changed network must stay as it is before it is planned for."""
FIRST_SETTLE = 3.0
"""The same for a first plan, while daemons of the scenario are still missing."""
LONGEST_WAIT = 10.0
"""A network that keeps changing is planned for anyway after this long."""
DRIFT = 1.2
"""The factor by which a learnt rate must change to be worth a new solve."""

log = logging.getLogger(__name__)


class Schedule:
    def __init__(
        self, scenario: Scenario, settings: Settings, start: Callable[[Job], None]
    ) -> None:
        """`start` runs a job somewhere, and its result comes back through `on_result`."""
        self._scenario, self._settings, self._start = scenario, settings, start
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
        self._network: tuple[Topology, dict[str, CatalogueEntry]] | None = None
        self._changed = 0.0
        self._unplanned_since: float | None = None
        self._running: Job | None = None
        self._last: Job | None = None
        self._next_look = 0.0
        self._requests_seen = 0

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

    def replan(self, now: float) -> None:
        """Plan again, as soon as the network has settled."""
        if self._unplanned_since is None:
            self._unplanned_since = now

    def step(self, members: Membership, now: float) -> None:
        if self._settings.routes_only:
            return
        self._note_changes(members, now)
        if self._running:
            return
        if self._unplanned_since is not None:
            settle = 0 if members.is_complete() else SETTLE if self._last else FIRST_SETTLE
            if now - self._changed >= settle or now - self._unplanned_since >= LONGEST_WAIT:
                self._plan(members, network_changed=True)
        elif not self.told and now >= self._next_look:
            self._next_look = now + self._settings.period / 2
            if self.popularity.requests != self._requests_seen:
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
        listings = _entries(members, (*planned, *cached))
        if self._network == (members.topology, listings):
            return
        self._network, self._changed = (members.topology, listings), now
        last = self._last
        if (
            last
            and last.topology == members.topology
            and all(last.catalogue.get(n) == members.catalogue.get(n) for n in (*planned, *cached))
        ):
            self._unplanned_since = None  # as it was when last planned for
        else:
            self.replan(now)

    def _plan(self, members: Membership, *, network_changed: bool) -> None:
        self._unplanned_since = None
        self._requests_seen = self.popularity.requests
        routers, rates, young = members.topology.routers, None, False
        if self.told:
            wanted = {
                name: {router: rate for router, rate in requesters.items() if router in routers}
                for name, requesters in self.told.items()
                if name in members.catalogue
            }
        else:
            wanted = self.popularity.popular(routers, members.catalogue)
            rates = self.popularity.rates(wanted)
            young = self.popularity.is_young
            if not (network_changed or young or self._demand_moved(wanted, rates)):
                return
        current = self.compiled or self._inherited
        if not wanted and current is None:
            return
        self._running = self._last = Job(
            self._scenario,
            self._settings,
            members.topology,
            _entries(members, (*wanted, *(current.placement.contents if current else ()))),
            wanted,
            rates,
            current,
            {router: presence.spare for router, presence in members.presences.items()},
            (network_changed or young) and self.compiled is not None,
        )
        self._start(self._running)

    def _demand_moved(self, wanted: Wanted, rates: dict[str, Rate]) -> bool:
        last = self._last
        if last is None or last.rates is None or _pairs(last.wanted) != _pairs(wanted):
            return True
        return any(
            not before / DRIFT <= after <= before * DRIFT
            for name, rate in rates.items()
            for before, after in (
                (last.rates[name].low, rate.low),
                (last.rates[name].high, rate.high),
            )
        )


def _entries(members: Membership, contents: Iterable[str]) -> dict[str, CatalogueEntry]:
    return {name: members.catalogue[name] for name in contents if name in members.catalogue}


def _pairs(wanted: Wanted) -> set[tuple[str, str]]:
    return {(name, router) for name, requesters in wanted.items() for router in requesters}
