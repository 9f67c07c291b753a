"""One strategy under one workload, for some seeds."""

import random
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from ndnweave.plugins import blaming
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.results import PERCENTILES, WINDOWS, Run, Window, describe_run
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.simulation.baselines import OnPathCaches
from ndnweave.testbed.simulation.cooperative import CooperativeCaches
from ndnweave.testbed.simulation.deliveries import DeliveryTable
from ndnweave.testbed.simulation.learning import Learning
from ndnweave.testbed.simulation.meter import Meter
from ndnweave.testbed.simulation.outages import Network, Outages
from ndnweave.testbed.simulation.plans import Planner, StaticPlan, static_plan

_BATCH = 1 << 16
"""Requests served at once: enough for array operations to pay, in bounded memory."""

Advance = Callable[[int], None]
"""Takes how many more requests have been served."""


def simulate(
    case: Case, strategy: Strategy, seeds: Iterable[int], advance: Advance = lambda _: None
) -> list[Run]:
    """A plan for static demand is made once for all seeds."""
    planner = cache(partial(static_plan, case, strategy))
    if strategy.plan == "whole":
        whole = replace(case.catalogue, chunks=np.ones_like(case.catalogue.chunks))
        case = replace(case, catalogue=whole)
    with blaming(*strategy.files):
        return [_run(case, strategy, planner, seed, advance) for seed in seeds]


def _network(
    case: Case, strategy: Strategy, planner: Planner, seed: int, deliveries: DeliveryTable
) -> Network:
    if strategy.has_static_demand(case.settings):
        return StaticPlan(case, planner, deliveries)
    if strategy.is_planned:
        return Learning(case, strategy, deliveries)
    kind = CooperativeCaches if strategy.routing else OnPathCaches
    return kind(case, strategy, seed, deliveries)


def _run(case: Case, strategy: Strategy, planner: Planner, seed: int, advance: Advance) -> Run:
    scenario, warm_up, steady = case.scenario, case.workload.warm_up, case.workload.steady
    random.seed(seed)  # for users' code
    np.random.seed(seed % 2**32)
    deliveries = DeliveryTable(scenario, case.catalogue)
    network = _network(case, strategy, planner, seed, deliveries)
    outages = Outages(case, network, deliveries)
    ends = [warm_up + steady * window // WINDOWS for window in range(WINDOWS + 1)]
    stops = sorted({*range(0, ends[-1], _BATCH), *ends})
    early, meter = Meter(deliveries), Meter(deliveries)
    batches = case.workload.batches(seed, stops[1:])
    for (start, stop), batch in zip(pairwise(stops), batches, strict=True):
        if start in ends:
            meter.windows.append(Window())
        for part in outages.parts(batch) if start >= warm_up else [batch]:
            legs, payloads = outages.serve(part), case.catalogue.payloads(part.contents)
            (meter if start >= warm_up else early).add(part, legs, payloads, network.fills)
            network.fills.clear()
        advance(stop - start)
    before, cached = deliveries.traffic(early.totals), network.cached()
    return {
        "warnings": network.warnings if isinstance(network, StaticPlan | Learning) else [],
        "seed": seed,
        "requests": steady,
        "failed": meter.failed,
        "failed_ratio": meter.failed / steady,
        "first_error": "an outage left it no way to its content" if meter.failed else None,
        "shortest_path_cost_per_request": meter.uncached_cost / (steady - meter.failed or 1),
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
