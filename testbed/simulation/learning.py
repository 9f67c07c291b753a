"""Networks with learned demand, which run the controller's own code on simulated time."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ndnweave.control.messages import CacheEntry, Report
from ndnweave.controller.placement.planning import LONGEST_WAIT, Planning, Terms
from ndnweave.controller.planner.plan import CUT_SHORT
from ndnweave.controller.state.network import Network
from ndnweave.controller.work import at_once
from ndnweave.router.management.agent import MAX_REPORTED
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.adaptive import AdaptiveCaches
from ndnweave.testbed.simulation.deliveries import DeliveryTable, Legs
from ndnweave.testbed.simulation.plans import PlannedCaches, entry_of


class _Observed(Network):
    """What the controller knows, with the simulator's caches in place of its replicas."""

    caches_with: Callable[[str], dict[str, CacheEntry]]

    def held(self, contents: Collection[str]) -> dict[str, dict[str, CacheEntry]]:
        return {name: self.caches_with(name) for name in contents}


class Learning:
    """A network with learned demand. All routers report at once, and a solve takes no time."""

    def __init__(self, case: Case, strategy: Strategy, deliveries: DeliveryTable) -> None:
        routers = tuple(replace(router, domain=None) for router in case.scenario.routers)
        bare = replace(case.scenario, routers=routers, contents=(), demands=(), protect=None)
        scenario, self._settings = strategy.set_up(bare, case.settings)
        self._catalogue, self._routers = case.catalogue, deliveries.routers
        caches = PlannedCaches if self._settings.plan_only else AdaptiveCaches
        self._network = caches(case, deliveries)
        self.fills, self.cached = self._network.fills, self._network.cached
        self.rows, self._deliveries = self._network.rows, deliveries
        self._observed = _Observed(scenario)
        self._observed.topology, self._observed.caches_with = deliveries.paths.topology, self._held
        self._planning = Planning(self._observed, self._settings, at_once)
        self._names: dict[int, str] = {}
        self._indices: dict[str, int] = {}
        self._counts: Counter[int] = Counter()
        self._next_report = self._settings.period
        self._was_cut_short = False

    @property
    def warnings(self) -> list[str]:
        """Of the last plan; and whether any was cut short."""
        last = self._planning.compiled.placement.warnings if self._planning.compiled else []
        return list(dict.fromkeys([CUT_SHORT] * self._was_cut_short + last))

    def follow(self, down: Collection[str]) -> None:
        """The links have changed, and these routers have lost their caches."""
        self._network.follow(down)
        self._observed.topology = self._deliveries.paths.topology
        for now in (self._next_report - LONGEST_WAIT, self._next_report):  # it waits for no calm
            self._planning.reconcile(now, Terms())
        self._switch()

    def serve(self, requests: RequestBatch) -> Legs:
        served, count = list[Integers](), len(self._routers)
        while True:
            stop = int(requests.times.searchsorted(self._next_report))
            part, requests = requests.part(slice(stop)), requests.part(slice(stop, None))
            served.append(self._network.serve(part).numbers)
            self._counts.update((part.contents * count + part.routers).tolist())
            if not len(requests.times):
                return Legs(np.concatenate(served))
            self._end_period()

    def _end_period(self) -> None:
        planning, network, before = self._planning, self._network, self._planning.compiled
        reports: list[dict[str, int]] = [{} for _ in self._routers]
        for pair, count in self._counts.most_common():
            content, router = divmod(pair, len(reports))
            if len(reports[router]) < MAX_REPORTED:
                reports[router][self._listed(content)] = count
        for name, requests in zip(self._routers, reports, strict=True):
            savings = network.savings(name) if isinstance(network, AdaptiveCaches) else None
            report = Report.model_construct(router=name, requests=requests, savings=savings)
            planning.on_report(report)
        planning.reconcile(self._next_report, Terms())
        self._counts.clear()
        self._next_report += self._settings.period
        if planning.compiled is not before:
            self._switch()

    def _switch(self) -> None:
        network = self._network
        if compiled := self._planning.compiled:
            self._was_cut_short |= compiled.placement.cut_short
            wirings = {self._indices[name]: wiring for name, wiring in compiled.wirings.items()}
            if isinstance(network, AdaptiveCaches) or self._settings.objective == "shared":
                network.switch(wirings)
            else:
                network.switch({content: wiring.plan for content, wiring in wirings.items()})

    def _held(self, name: str) -> dict[str, CacheEntry]:
        network = self._network
        return network.held(self._indices[name]) if isinstance(network, AdaptiveCaches) else {}

    def _listed(self, index: int) -> str:
        """A content enters the controller's catalogue only when it is first reported."""
        if index not in self._names:
            content = self._catalogue.content(index)
            self._names[index], self._indices[content.name] = content.name, index
            chunks = int(self._catalogue.chunks[index])
            self._observed.catalogue[content.name] = entry_of(content, chunks)
        return self._names[index]
