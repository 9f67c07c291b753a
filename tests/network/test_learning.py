"""The controller learns demand from the routers' reports."""

from dataclasses import replace
from random import Random

import pytest

from ndnweave.control.messages import Report, RouterPlan
from ndnweave.scenario.model import Content, Router

from rig.memory import MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario, shrunk

PERIOD = 2.0
EDGES = "v1", "v4", "v6"
CACHES = "v2", "v3", "v5"


def three_caches(contents=2, chunk=8000, cached=1):
    scenario = shrunk("three-caches", chunk)
    return replace(
        scenario,
        routers=tuple(Router(r.name, r.cache * cached) for r in scenario.routers),
        contents=tuple(Content(f"/f{n}", ("s1", "s2"), 2 * chunk, 2) for n in range(contents)),
        demands=(),
    )


def requests(network, rates, periods, rng=None):
    """Requests at `rates` for each period: evenly spaced, or as Poisson arrivals with `rng`."""
    clients, length = [], periods * PERIOD
    for (router, name), rate in rates.items():
        at = 0.0
        while (at := at + PERIOD * (rng.expovariate(rate) if rng else 1 / rate)) <= length:
            network.clock.after(at, lambda r=router, n=name: clients.append(network.begin(r, n)))
    network.clock.run(length)
    network.finish(clients)


def placed(network):
    return {name: c.placement for name, c in network.placement.contents.items() if c.placement}


def rows(network):
    return {name: c.gevs for name, c in network.placement.contents.items() if c.gevs}


def everywhere(name, rate):
    return {(router, name): rate for router in EDGES}


@pytest.mark.parametrize("rate", rounds([4, 1, 30], 1))
def test_a_cold_network_reaches_the_best_plan_and_follows_demand(rate):
    network = MemoryNetwork(three_caches(), objective="shared", period=PERIOD)
    assert network.placement is None
    requests(network, everywhere("/f0", rate), periods=5)
    assert network.placement.cost == pytest.approx(6 * 0.008)
    assert placed(network) == {"/f0": dict.fromkeys(CACHES, 1)}
    requests(network, everywhere("/f1", rate), periods=12)
    assert network.cached() == {router: {"/f1": 1} for router in CACHES}


@pytest.mark.parametrize("seed", rounds(range(6), 1))
@pytest.mark.parametrize(
    "shares", rounds([(6, 3, 2, 1, 0.5, 0.3, 0.1, 0.1), (4, 4), (1, 1, 1)], 1), ids=str
)
def test_steady_noisy_demand_moves_no_chunk_in_twenty_periods(seed, shares):
    network = MemoryNetwork(three_caches(len(shares)), seed, objective="shared", period=PERIOD)
    rng, rates = Random(seed), {}
    for index, share in enumerate(shares):
        rates |= everywhere(f"/f{index}", share)
    requests(network, rates, 10, rng)
    settled, start = rows(network), len(network.broker.log)
    assert settled
    requests(network, rates, 20, rng)
    for message in network.broker.log[start:]:
        if isinstance(message, RouterPlan):
            held = {flow.content: flow.gevs for flow in message.flows if flow.gevs}
            assert held == {n: g[message.router] for n, g in settled.items() if message.router in g}
    assert rows(network) == settled


def test_empty_room_waits_for_no_payback():
    """Filling the cache costs 2, and a request comes only once in 20 periods."""
    scenario = line("edge", "middle", "origin", size=8000, caches={"edge": 8000}, demand=False)
    network = MemoryNetwork(scenario, period=PERIOD, plan_only=True)
    requests(network, {("edge", "/file"): 0.05}, 43)
    assert placed(network) == {"/file": {"edge": 1}}


def test_routers_count_fetches_of_local_users_only():
    network = MemoryNetwork(line("edge", "middle", "origin", demand=False), period=PERIOD)
    network.finish([network.begin("edge", "/file") for _ in range(3)])
    network.clock.run(2 * PERIOD)
    counted = [m for m in network.broker.log if isinstance(m, Report) and m.requests]
    assert {report.router for report in counted} == {"edge"}
    assert sum(report.requests["/file"] for report in counted) == 3


def test_content_below_the_threshold_is_not_planned():
    network = MemoryNetwork(
        three_caches(cached=4), objective="shared", period=PERIOD, threshold=0.1
    )
    requests(network, everywhere("/f0", 20) | everywhere("/f1", 1), 6)
    assert set(network.placement.contents) == {"/f0"}


@pytest.mark.parametrize("objective", rounds(["shared", "independent"], 1))
def test_silence_and_a_restart_of_the_controller_move_no_chunk(objective):
    network = MemoryNetwork(three_caches(), objective=objective, period=PERIOD)
    requests(network, everywhere("/f1", 4), 6)
    before, cached = rows(network), network.cached()
    network.clock.run(100 * PERIOD)
    network.kill_controller()
    network.start_controller()
    network.until_ready()
    network.clock.run(10 * PERIOD)
    assert (rows(network), network.cached()) == (before, cached)
    assert before
    assert cached == {router: {"/f1": 1} for router in CACHES}


@pytest.mark.parametrize("seed", rounds(range(5), 2))
def test_learned_plans_serve_random_networks(seed):
    scenario = random_scenario(seed)
    network = MemoryNetwork(scenario, seed, cold=True, period=PERIOD)
    unplanned = network.round()
    requests(network, {(d.router, d.content): 3 for d in scenario.demands}, 5)
    network.clock.run(10)
    network.round()
    assert network.round() == pytest.approx(network.placement.cost)
    assert network.placement.cost <= unplanned
