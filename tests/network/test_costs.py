"""Whole networks in memory: the links carry what the plan says."""

import pytest

from ndnweave import load_scenario, plan
from ndnweave.testbed.experiments.traffic import cost_of, planned_bytes

from rig.memory import MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario, shrunk


def second_round(network, stagger=0.0):
    """The payload on each link once caches are full, as the links counted it."""
    network.round()
    before = network.tallies()
    cost = network.round(stagger)
    carried = network.tallies() - before
    assert cost == pytest.approx(cost_of(carried, network.scenario.link_costs()))
    return carried


@pytest.mark.parametrize("seed", rounds(range(100), 8))
def test_random_networks_carry_exactly_the_plan_and_survive_bad_links(seed):
    scenario = random_scenario(seed)
    network = MemoryNetwork(scenario, seed)
    assert second_round(network, stagger=0.2) == planned_bytes(network.placement)
    assert network.placement.cost == pytest.approx(plan(scenario).cost)
    assert all(s.cached_bytes <= s.capacity for s in network.statuses().values())

    network = MemoryNetwork(scenario, seed, coding=("deterministic", "random")[seed % 2])
    for weather in (network.weather, network.local_weather):
        weather.loss, weather.jitter = 0.03, 0.02
    network.round(timeout=60)


@pytest.mark.exhaustive
def test_random_coding_is_within_three_percent_on_random_networks():
    planned = measured = 0
    for seed in range(100):
        network = MemoryNetwork(random_scenario(seed), seed, coding="random")
        carried = second_round(network)
        assert carried >= planned_bytes(network.placement)
        planned += network.placement.cost
        measured += cost_of(carried, network.scenario.link_costs())
    assert planned < measured <= 1.03 * planned


@pytest.mark.parametrize(
    ("name", "cost"), [("three-caches", 6), ("butterfly", 34), ("crossing", 4)]
)
@pytest.mark.parametrize("stagger", [0, 2])
def test_known_costs_in_step_and_out_of_step(name, cost, stagger):
    network = MemoryNetwork(load_scenario(name))
    network.round()
    assert not any(status.shared_packets for status in network.statuses().values())
    assert network.round(stagger) == cost


def test_the_share_buffer_is_no_cache():
    network = MemoryNetwork(shrunk("butterfly"))
    network.round()
    before = network.statuses()
    for _ in range(3):
        network.fetch("t1", "/demo/f1")
    assert network.cost_since(before) == pytest.approx(3 * (7 + 2 + 2 + 4 + 6) * 0.08)


def test_clients_at_one_router_share_one_fetch():
    network = MemoryNetwork(line("edge", "middle", "origin", chunks=10))
    before = network.statuses()
    network.finish([network.begin("edge", "/file") for _ in range(5)])
    assert network.cost_since(before) == pytest.approx(0.2)


def test_128_chunks():
    network = MemoryNetwork(line("a", "b", "c", size=1_500_000, chunks=128, caches={"a": 700_000}))
    assert second_round(network) == planned_bytes(network.placement)
    assert network.cached() == {"a": {"/file": 59}}


@pytest.mark.parametrize("seed", rounds(range(25), 8))
def test_independent_requests_each_cost_what_the_plan_says(seed):
    scenario = random_scenario(seed)
    network = MemoryNetwork(scenario, seed, objective="independent")
    network.round()
    start, weighted = network.tallies(), 0
    for demand in scenario.demands:
        before = network.statuses()
        network.fetch(demand.router, demand.content)
        weighted += demand.rate * network.cost_since(before)
    assert network.tallies() - start == planned_bytes(network.placement)
    assert weighted == pytest.approx(plan(scenario, objective="independent").cost, abs=1e-7)
    assert weighted == pytest.approx(network.placement.cost, abs=1e-7)
