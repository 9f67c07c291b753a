"""Networks that learn their demand, with the controller's own code on simulated time."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ndnweave.control.messages import Report
from ndnweave.controller.membership import Membership
from ndnweave.controller.schedule import Schedule
from ndnweave.controller.work import Work
from ndnweave.router.management.agent import MAX_REPORTED
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import Requests
from ndnweave.testbed.simulation.adaptive import Adaptive
from ndnweave.testbed.simulation.deliveries import Deliveries
from ndnweave.testbed.simulation.plans import Planned, entry_of


class Learning:
    """All routers report at once, and a solve takes no time."""

    def __init__(self, case: Case, strategy: Strategy, deliveries: Deliveries) -> None:
        bare = replace(
            case.scenario,
            routers=tuple(replace(r, domain=None) for r in case.scenario.routers),
            contents=(),
            demands=(),
            protect=None,
        )
        scenario, self._settings = strategy.set_up(bare, case.settings)
        self._catalogue, self._routers = case.catalogue, deliveries.routers
        self._network = (
            Planned(case, {}, deliveries)
            if self._settings.plan_only
            else Adaptive(case, deliveries)
        )
        self.fills, self.cached = self._network.fills, self._network.cached
        self._members, self._jobs = Membership(scenario), list[Work]()
        self._members.topology = deliveries.paths.topology
        self._schedule = Schedule(scenario, self._settings, self._jobs.append)
        self._names: dict[int, str] = {}
        self._indices: dict[str, int] = {}
        self._counts: Counter[int] = Counter()
        self._next_report = self._settings.period

    def serve(self, requests: Requests) -> list[Integers]:
        served, count = list[Integers](), len(self._routers)
        while True:
            stop = int(requests.times.searchsorted(self._next_report))
            part, requests = requests.part(slice(stop)), requests.part(slice(stop, None))
            served += self._network.serve(part)
            self._counts.update((part.contents * count + part.routers).tolist())
            if not len(requests.times):
                return [np.concatenate(served)]
            self._end_period()

    def _end_period(self) -> None:
        schedule, network = self._schedule, self._network
        reports: list[dict[str, int]] = [{} for _ in self._routers]
        for pair, count in self._counts.most_common():
            content, router = divmod(pair, len(reports))
            if len(reports[router]) < MAX_REPORTED:
                reports[router][self._listed(content)] = count
        for name, requests in zip(self._routers, reports, strict=True):
            savings, held = network.report(name) if isinstance(network, Adaptive) else (None, {})
            named = {self._listed(content): rows for content, rows in held.items()}
            schedule.on_report(
                Report.model_construct(router=name, requests=requests, savings=savings, held=named)
            )
        schedule.step(self._members, self._next_report)
        self._counts.clear()
        self._next_report += self._settings.period
        if self._jobs:
            schedule.on_result(compiled := self._jobs.pop().run())
            wirings = {self._indices[name]: wiring for name, wiring in compiled.wirings.items()}
            if isinstance(network, Adaptive) or self._settings.objective == "shared":
                network.switch(wirings)
            else:
                network.switch({content: wiring.plan for content, wiring in wirings.items()})

    def _listed(self, index: int) -> str:
        """The controller is told of a content only when it is first reported."""
        if index not in self._names:
            content = self._catalogue.content(index)
            self._names[index], self._indices[content.name] = content.name, index
            chunks = int(self._catalogue.chunks[index])
            self._members.catalogue[content.name] = entry_of(content, chunks)
        return self._names[index]
