"""One strategy under one workload, on a network of its own."""

import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ndnweave.coding.layout import Layout
from ndnweave.control.messages import Placement
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.membership import Topology
from ndnweave.controller.routing import Paths
from ndnweave.errors import Failure
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.driver import LEAD_SECONDS, drive
from ndnweave.testbed.experiments.strategies import Setup
from ndnweave.testbed.experiments.traffic import Link, Traffic, cost_of
from ndnweave.testbed.experiments.workload import Request, Workload
from ndnweave.testbed.processes import outages
from ndnweave.testbed.processes.network import Trial, running
from ndnweave.wire import names


async def trial(
    setup: Setup,
    workload: Workload,
    seed: int,
    out: Path,
    broker: BrokerUrl | None,
    on_progress: Callable[[str], None],
) -> dict[str, Any]:
    def progress(phase: str, requests: Sequence[Request]) -> Callable[[float], None]:
        return lambda at: on_progress(f"{phase}, {at:.0f} of {requests[-1].at:.0f} s")

    scenario, warm_up, steady = setup.scenario, workload.warm_up, workload.steady
    # The share buffer would serve unrelated requests from memory that no other strategy has.
    conditions = Trial(setup.keep, seed, share=False)
    on_progress("starting")
    async with (
        running(scenario, out, setup.settings, broker, conditions) as network,
        network.guarded(),
    ):
        early = await drive(network, warm_up, "warm-up", progress("warm-up", warm_up))
        warmed = await network.reading()
        async with outages.scheduled(network, on_progress, LEAD_SECONDS):
            outcomes = await drive(network, steady, "steady", progress("measuring", steady))
        end = await network.reading()
        placement = network.observer.placement

    costs = scenario.link_costs()
    before, during = Traffic({}, warmed), Traffic(warmed, end)
    sizes = {content.name: content.size for content in scenario.contents}
    served = [
        request for request, outcome in zip(steady, outcomes, strict=True) if not outcome.error
    ]
    delivered = sum(sizes[request.content] for request in served)
    errors = [outcome.error for outcome in outcomes if outcome.error]
    if not served:
        raise Failure(f"every request failed; the first with: {errors[0]}")
    return {
        "seed": seed,
        "requests": len(steady),
        "failed": len(errors),
        "first_error": errors[0] if errors else None,
        "cost_per_request": cost_of(during.payload, costs) / len(served),
        "shortest_path_cost_per_request": uncached_cost(scenario, served) / len(served),
        "fill_cost": sum(cost_of(traffic.by_kind["fill"], costs) for traffic in (before, during)),
        "origin_bytes": during.origin_bytes,
        "hit_ratio": max(0, 1 - during.origin_bytes / delivered) if delivered else 0.0,
        **_percentiles([outcome.seconds for outcome in outcomes if not outcome.error]),
        "accounts": during.accounts(costs),
        "warm_up": {
            "requests": len(warm_up),
            "failed": sum(bool(outcome.error) for outcome in early),
            "accounts": before.accounts(costs),
        },
        "cached_bytes": {status.router: status.cached_bytes for status in end.values()},
        "cached_chunks": {status.router: sum(status.cached.values()) for status in end.values()},
        "links": during.links(costs, None if setup.settings.cold else _expected(placement, served)),
    }


def _expected(placement: Placement | None, requests: Sequence[Request]) -> Counter[Link] | None:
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


def uncached_cost(scenario: Scenario, requests: Sequence[Request]) -> float:
    """What the requests would cost if each went alone to its nearest server."""
    paths = Paths(Topology(tuple(router.name for router in scenario.routers), scenario.links))
    contents = {content.name: content for content in scenario.contents}
    return sum(
        float(paths.distance(r.router, contents[r.content].servers) or 0)
        * contents[r.content].size
        / 1e6
        for r in requests
    )


def _percentiles(seconds: list[float]) -> dict[str, float]:
    cuts = statistics.quantiles(seconds * 2, n=100, method="inclusive")
    return {f"seconds_p{p}": cuts[p - 1] for p in (50, 90, 99)}
