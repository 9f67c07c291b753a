"""One strategy under one workload, on a network of its own."""

import asyncio
import statistics
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

import psutil

from ndnweave.coding.layout import Layout
from ndnweave.control.messages import BaselineCaching, Placement, Status
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.routing.paths import Paths
from ndnweave.controller.state.topology import Topology
from ndnweave.errors import Failure
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.progress import Update
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.results import PERCENTILES, WINDOWS, Run, Window, describe_run
from ndnweave.testbed.comparison.strategies import Strategy, hops_of
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.experiments.driver import LEAD_SECONDS, TimedRequest, drive
from ndnweave.testbed.experiments.traffic import Link, Traffic
from ndnweave.testbed.processes import outages
from ndnweave.testbed.processes.network import ProcessNetwork, Trial, running
from ndnweave.wire import names

_LEAST_WINDOW = 1.0
"""Seconds. A reading at the end of a window may wait this long for the routers."""

Readings = list[tuple[float, dict[Any, Status]]]
"""Each with its time in the measured phase."""


async def trial(
    case: Case, strategy: Strategy, seed: int, out: Path, broker: BrokerUrl | None, update: Update
) -> Run:
    def say(*news: str) -> None:
        update(description=f"{strategy.name}, seed {seed}: {', '.join(news)}")

    scenario, settings = strategy.set_up(case.scenario, case.settings)
    stops = case.workload.warm_up, case.workload.total
    warm_up, steady = (_listed(case, batch) for batch in case.workload.batches(seed, stops))
    # The share buffer would serve unrelated requests from memory that no other strategy has.
    conditions = Trial(caching_of(strategy, scenario), strategy.class_files, seed, share=False)
    say("starting")
    async with running(scenario, out, settings, broker, conditions) as network, network.guarded():
        early = await drive(network, warm_up, "warm-up", partial(say, "warm-up"))
        readings = [(0.0, await network.reading())]
        psutil.cpu_percent()
        async with outages.scheduled(network, say, LEAD_SECONDS), asyncio.TaskGroup() as tasks:
            sampling = tasks.create_task(_sample(network, steady[-1].at, readings))
            outcomes = await drive(network, steady, "steady", partial(say, "measuring"))
            sampling.cancel()
        load = psutil.cpu_percent() / 100
        readings.append((steady[-1].at, end := await network.reading()))
        placement = network.observer.placement

    served = list(compress(steady, (not outcome.error for outcome in outcomes)))
    errors = [outcome.error for outcome in outcomes if outcome.error]
    if not served:
        raise Failure(f"every request failed; the first with: {errors[0]}")
    before, during = Traffic({}, readings[0][1]), Traffic(readings[0][1], end)
    expected = None if settings.cold else _expected(placement, served)
    return {
        "seed": seed,
        "warnings": placement.warnings if placement else [],
        "requests": len(steady),
        "failed": len(errors),
        "failed_ratio": len(errors) / len(steady),
        "first_error": errors[0] if errors else None,
        "machine_load": load,
        "shortest_path_cost_per_request": uncached_cost(scenario, served) / len(served),
        **_percentiles([outcome.seconds for outcome in outcomes if not outcome.error]),
        **describe_run(scenario, before, during, _windows(scenario, readings, served), expected),
        "warm_up": {
            "requests": len(warm_up),
            "failed": sum(bool(outcome.error) for outcome in early),
            "accounts": before.accounts(scenario.link_costs()),
        },
        "cached_bytes": {status.router: status.cached_bytes for status in end.values()},
        "cached_chunks": {status.router: status.cached_chunks for status in end.values()},
    }


def caching_of(strategy: Strategy, scenario: Scenario) -> dict[str, BaselineCaching]:
    """Each router's baseline. One with no cache has a part too: it may hold the content."""
    kinds: dict[str, Any] = {"strategy": strategy.caching.name, "eviction": strategy.eviction.name}
    kinds["strategy_parameters"] = dict(strategy.caching.parameters)
    kinds["eviction_parameters"] = dict(strategy.eviction.parameters)
    return {
        hop.name: BaselineCaching(capacity=hop.cache, centrality=hop.centrality, **kinds)
        for hop in (() if strategy.is_planned else hops_of(scenario))
    }


def _listed(case: Case, batch: RequestBatch) -> list[TimedRequest]:
    routers, times = case.scenario.routers, (batch.times - batch.times[:1].sum()).tolist()
    return [
        TimedRequest(at, routers[router].name, case.catalogue.content(content).name)
        for at, router, content in zip(times, batch.routers, batch.contents.tolist(), strict=True)
    ]


async def _sample(network: ProcessNetwork, seconds: float, readings: Readings) -> None:
    start, count = time.monotonic() + LEAD_SECONDS, int(min(WINDOWS, seconds / _LEAST_WINDOW))
    for at in (seconds * window / count for window in range(1, count)):
        await asyncio.sleep(start + at - time.monotonic())
        readings.append((at, await network.reading(patient=False)))


def _windows(
    scenario: Scenario, readings: Readings, served: Sequence[TimedRequest]
) -> list[Window]:
    """A request counts in the window in which it was due."""
    layouts, costs = {c.name: c.layout for c in scenario.contents}, scenario.link_costs()
    windows = []
    for (_, first), (end, last) in pairwise(readings):
        traffic = Traffic(first, last)
        cost = traffic.cost(costs)
        hits, origin = traffic.hits.total(), traffic.origin_bytes
        windows.append(Window(end, cost=cost, hits=hits, origin=origin))
    for request in served:
        window = next((window for window in windows if request.at < window.end), windows[-1])
        window.requests += 1
        window.delivered += layouts[request.content].chunks * layouts[request.content].chunk_bytes
    return windows


def _expected(
    placement: Placement | None, requests: Sequence[TimedRequest]
) -> Counter[Link] | None:
    """The payload that a plan foresees on each link, if it says what single requests cost."""
    if placement is None or placement.objective == "shared":
        return None
    loads: Counter[Link] = Counter()
    for request in requests:
        if content := placement.contents.get(names.canonical(request.content)):
            chunk = Layout(content.size, content.chunks).chunk_bytes
            for load in content.flows.get(request.router, ()):
                loads[load.sender, load.receiver] += load.chunks * chunk
    return loads


def uncached_cost(scenario: Scenario, requests: Sequence[TimedRequest]) -> float:
    """What the requests would cost if each went alone to its nearest server."""
    paths = Paths(Topology(tuple(router.name for router in scenario.routers), scenario.links))
    contents = {content.name: content for content in scenario.contents}
    asked = ((request.router, contents[request.content]) for request in requests)
    return sum(float(paths.distance(router, c.servers) or 0) * c.size / 1e6 for router, c in asked)


def _percentiles(seconds: list[float]) -> dict[str, float]:
    cuts = statistics.quantiles(seconds * 2, n=100, method="inclusive")
    return {f"seconds_p{p}": cuts[p - 1] for p in PERCENTILES}
