"""One strategy under one workload, for some seeds."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ndnweave.plugins import blaming
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Floats, Integers
from ndnweave.testbed.comparison.results import PERCENTILES, WINDOWS, Run, Window, describe_run
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.baselines import BaselineCaches
from ndnweave.testbed.simulation.deliveries import COST, ORIGIN, PER_BYTE, ROUND_TRIP, DeliveryTable
from ndnweave.testbed.simulation.hashing import HashRouted
from ndnweave.testbed.simulation.learning import Learning
from ndnweave.testbed.simulation.plans import Parts, PlannedCaches, static_plan

_BATCH = 1 << 16
"""Requests served at once: enough for array operations to pay, in bounded memory."""
_SHORTEST, _BINS_PER_DOUBLING, _BINS = 1e-9, 512, 32_768
"""Latencies are counted in bins, each 0.14% wider than the last."""

Advance = Callable[[int], None]
"""Takes how many more requests have been served."""


def simulate(
    case: Case, strategy: Strategy, seeds: Iterable[int], advance: Advance = lambda _: None
) -> list[Run]:
    is_static = strategy.has_static_demand(case.settings)
    parts, warnings = static_plan(case, strategy) if is_static else (None, [])
    if strategy.name == "whole":
        whole = replace(case.catalogue, chunks=np.ones_like(case.catalogue.chunks))
        case = replace(case, catalogue=whole)
    with blaming(*strategy.files):
        return [{"warnings": warnings} | _run(case, strategy, parts, s, advance) for s in seeds]


def _run(case: Case, strategy: Strategy, parts: Parts | None, seed: int, advance: Advance) -> Run:
    scenario, warm_up, steady = case.scenario, case.workload.warm_up, case.workload.steady
    deliveries = DeliveryTable(scenario, case.catalogue)
    network: BaselineCaches | HashRouted | PlannedCaches | Learning
    if parts is not None:
        network = PlannedCaches(case, deliveries)
        network.switch(parts)
    elif strategy.is_planned:
        network = Learning(case, strategy, deliveries)
    elif strategy.caching.name == "hash":
        network = HashRouted(case, strategy, deliveries)
    else:
        network = BaselineCaches(case, strategy, seed, deliveries)
    ends = [warm_up + steady * window // WINDOWS for window in range(WINDOWS + 1)]
    stops = sorted({*range(0, ends[-1], _BATCH), *ends})
    early, meter = _Meter(deliveries), _Meter(deliveries)
    batches = case.workload.batches(seed, stops[1:])
    for (start, stop), batch in zip(pairwise(stops), batches, strict=True):
        legs, payloads = network.serve(batch), case.catalogue.payloads(batch.contents)
        if start in ends:
            meter.windows.append(Window())
        (meter if start >= warm_up else early).add(batch, legs, payloads, network.fills)
        network.fills.clear()
        advance(stop - start)
    before, cached = deliveries.traffic(early.totals), network.cached()
    return {
        "seed": seed,
        **({"warnings": network.warnings} if isinstance(network, Learning) else {}),
        "requests": steady,
        "failed": 0,
        "first_error": None,
        "shortest_path_cost_per_request": meter.uncached_cost / steady,
        **{f"seconds_p{percent}": meter.percentile(percent) for percent in PERCENTILES},
        **describe_run(scenario, before, deliveries.traffic(meter.totals), meter.windows),
        "warm_up": {
            "requests": warm_up,
            "failed": 0,
            "accounts": before.accounts(scenario.link_costs()),
        },
        "cached_bytes": {name: cached.get(name, (0, 0))[0] for name in deliveries.routers},
        "cached_chunks": {name: cached.get(name, (0, 0))[1] for name in deliveries.routers},
    }


class _Meter:
    """The sums of one phase."""

    def __init__(self, deliveries: DeliveryTable) -> None:
        self._deliveries = deliveries
        self._latencies = np.zeros(_BINS, np.int64)
        self._started: float | None = None
        self.totals: Floats = np.zeros(0)
        """Bytes for each delivery."""
        self.windows: list[Window] = []
        self.uncached_cost = 0.0

    def add(
        self,
        batch: RequestBatch,
        legs: list[Integers],
        payloads: Integers,
        fills: list[tuple[int, int]],
    ) -> None:
        uncached, figures = self._deliveries.uncached(batch), self._deliveries.figures
        carried = np.sum([np.bincount(leg, payloads, len(figures)) for leg in legs], axis=0)
        for number, size in fills:
            carried[number] += size
        self.totals = np.pad(self.totals, (0, len(carried) - len(self.totals))) + carried
        if not self.windows:
            return
        self.uncached_cost += float(figures[uncached, COST] @ payloads)
        self._started = batch.times[0] if self._started is None else self._started
        window = self.windows[-1]
        cost, hits, origin = (carried @ figures[:, : ORIGIN + 1]).tolist()
        window.end = float(batch.times[-1] - self._started)
        window.requests += len(payloads)
        window.delivered += int(payloads.sum())
        window.cost += cost
        window.hits += hits
        window.origin += origin
        seconds = figures[legs, ROUND_TRIP].sum(axis=0)
        seconds += figures[legs, PER_BYTE].max(axis=0) * payloads
        bins = np.log2(np.maximum(seconds, _SHORTEST) / _SHORTEST) * _BINS_PER_DOUBLING
        bins = np.minimum(bins.round(), _BINS - 1).astype(int)
        self._latencies += np.bincount(bins, minlength=_BINS)

    def percentile(self, percent: int) -> float:
        counts = self._latencies.cumsum()
        found = int(counts.searchsorted(counts[-1] * percent / 100))
        return float(_SHORTEST * 2 ** (found / _BINS_PER_DOUBLING)) if found else 0.0
