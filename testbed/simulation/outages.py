"""The scenario's outages. A router that is down has no links, and loses its cache."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.baselines import OnPathCaches
from ndnweave.testbed.simulation.cooperative import CooperativeCaches
from ndnweave.testbed.simulation.deliveries import FAILED, DeliveryTable, Legs
from ndnweave.testbed.simulation.learning import Learning
from ndnweave.testbed.simulation.plans import StaticPlan

Network = OnPathCaches | CooperativeCaches | StaticPlan | Learning


class Outages:
    """Serves requests from a network, which it tells when links and routers fail or return.
    Routes and plans follow at once."""

    def __init__(self, case: Case, network: Network, deliveries: DeliveryTable) -> None:
        self._scenario, self._catalogue = case.scenario, case.catalogue
        self._network, self._deliveries = network, deliveries
        times = {time for o in case.scenario.outages for time in (o.at, o.until)}
        self._changes = deque(sorted(time for time in times if time is not None))
        self._start: float | None = None
        self._failing: set[frozenset[str]] = set()

    def parts(self, measured: RequestBatch) -> Iterator[RequestBatch]:
        """Cut where something changes, which it does once the part before has been served."""
        self._start = measured.times[0] if self._start is None else self._start
        while self._changes and self._start + self._changes[0] <= measured.times[-1]:
            if stop := int(measured.times.searchsorted(self._start + self._changes[0])):
                yield measured.part(slice(stop))
            measured = measured.part(slice(stop, None))
            self._change(self._changes.popleft())
        yield measured

    def serve(self, requests: RequestBatch) -> Legs:
        network, table = self._network, self._deliveries
        if not self._failing:
            return network.serve(requests)
        is_up = np.array([frozenset([name]) not in self._failing for name in table.routers])
        is_usual, numbers = is_up[requests.routers], np.full(len(requests.times), FAILED)
        if isinstance(network, StaticPlan | Learning):
            is_orphan = is_usual & (table.uncached(requests) == FAILED)
            is_usual &= ~is_orphan
            for at in np.flatnonzero(is_orphan).tolist():
                content, router = requests.contents.item(at), table.routers[requests.routers[at]]
                numbers[at] = self._from_caches(router, content, network.rows(content))
        usual, others = np.flatnonzero(is_usual), np.flatnonzero(~is_usual)
        served = network.serve(requests.part(usual))
        owners = usual if served.owners is None else usual[served.owners]
        return Legs(np.append(served.numbers, numbers[others]), np.append(owners, others))

    def _change(self, now: float) -> None:
        outages, before = self._scenario.outages, self._failing
        self._failing = {frozenset(o.ends) for o in outages if o.at <= now < (o.until or np.inf)}
        down = {router for ends in self._failing if len(ends) == 1 for router in ends}
        links = (link for link in self._scenario.links if frozenset(link.ends) not in self._failing)
        if self._failing != before:
            self._deliveries.follow(tuple(link for link in links if down.isdisjoint(link.ends)))
            self._network.follow(down)

    def _from_caches(self, router: str, content: int, rows: dict[str, int]) -> int:
        """With no server, the nearest m rows. `rows` has a bit for each that a cache holds."""
        table, chunks, taken = self._deliveries, int(self._catalogue.chunks[content]), 0
        draws: dict[tuple[str, ...], int] = {}
        for cache in sorted(rows, key=lambda cache: table.distance(router, (cache,))):
            count = min((rows[cache] & ~taken).bit_count(), chunks - sum(draws.values()))
            if count and (path := table.route(router, (cache,))):
                draws[path], taken = count, taken | rows[cache]
        if sum(draws.values()) < chunks:
            return FAILED
        return table.of_pieces(router, chunks, tuple((p, True, n) for p, n in draws.items()))
