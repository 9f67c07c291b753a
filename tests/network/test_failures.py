"""Things break in mid-fetch, in memory."""

from itertools import permutations

import pytest

from rig.memory import MemoryFile, MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario, shrunk

FILE = "/demo/f1"


@pytest.fixture
def network():
    network = MemoryNetwork(shrunk("three-caches", chunk=2_000_000))
    network.round()
    network.weather.delay = 0.02
    return network


def in_mid_fetch(network, router="v1", name=FILE):
    client = network.begin(router, name)
    network.clock.until(lambda: client.output.tell() > 200_000)
    assert client.outcome is None
    return client


FAILURES = {
    "cache": lambda network: network.kill_router("v3"),
    "router on the way to a server": lambda network: network.kill_router("v2"),
    "link": lambda network: network.cut_link("v1", "v2"),
    "server": lambda network: network.kill_server("s1"),
    "controller": lambda network: network.kill_controller(),
    "broker": lambda network: network.broker.crash(),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_the_file_arrives_after_a_short_stall(network, failure):
    client = in_mid_fetch(network)
    FAILURES[failure](network)
    network.finish([client])
    assert client.longest_stall < 1


def test_a_new_plan_follows_a_failure_and_the_old_cost_returns_with_the_router(network):
    network.kill_router("v3")
    network.clock.until(lambda: "v3" not in network.placement.contents[FILE].placement, limit=2)
    network.round()
    assert network.round() == network.placement.cost > 12
    network.start_router("v3")
    network.until_ready()
    network.round()
    assert network.round() == 12


def test_a_link_that_goes_silent_is_routed_around(network):
    client = in_mid_fetch(network)
    silent = {*network.link_faces["v1", "v2"], *network.link_faces["v2", "v1"]}
    network.cut.add(frozenset(("v1", "v2")))
    network.weather.tamper = lambda face, wire: None if face in silent else wire
    network.finish([client])


def test_the_edge_router_may_restart(network):
    client = in_mid_fetch(network)
    network.kill_router("v1")
    network.clock.run(1)
    network.start_router("v1")
    network.finish([client])


@pytest.mark.parametrize(
    ("victim", "cause"),
    [("middle", "no path to a server is left"), ("edge", "the connection to the router is lost")],
)
def test_with_no_path_left_the_fetch_fails_and_says_so(victim, cause):
    network = MemoryNetwork(line("edge", "middle", "origin", size=4_000_000))
    client = in_mid_fetch(network, "edge", "/file")
    network.kill_router(victim)
    network.clock.until(lambda: client.outcome, limit=11)
    assert str(client.outcome) == f"/file: no progress for 10 s: {cause}"


def test_a_file_that_goes_in_mid_fetch_is_called_withdrawn():
    network = MemoryNetwork(line("edge", "origin", size=4_000_000, demand=False))
    client = in_mid_fetch(network, "edge", "/file")
    network.offer("origin", {})
    network.clock.until(lambda: client.outcome, limit=11)
    assert str(client.outcome).endswith("or it was withdrawn")


def test_without_controller_and_broker_plans_and_routes_still_serve(network):
    network.fetch("s2", FILE)
    network.kill_controller()
    network.broker.crash()
    network.clock.run(300)
    assert network.round() == 12
    network.fetch("s2", FILE)


def test_without_controller_and_broker_any_file_under_a_prefix_is_served():
    network = MemoryNetwork(line("other", "edge", "origin", demand=False))
    network.kill_controller()
    network.broker.crash()
    network.clock.run(1000)
    network.fetch("edge", "/file")
    network.files["/new/one"] = MemoryFile(b"published since")
    network.offer("origin", network.files)
    network.fetch("other", "/new/one")
    client = network.begin("other", "/nothing")
    network.clock.until(lambda: client.outcome)
    assert "unknown name" in str(client.outcome)


def test_a_restarted_broker_and_controller_move_no_chunk(network):
    before, statuses = network.placement, network.statuses()
    network.broker.crash()
    network.clock.run(5)
    network.broker.up = True
    network.until_ready()
    network.kill_controller()
    network.start_controller()
    network.until_ready()
    assert network.placement == before
    assert network.round() == network.cost_since(statuses) == 12


def test_a_router_that_died_while_the_broker_was_down_is_noticed(network):
    network.broker.crash()
    network.kill_router("v3")
    network.broker.up = True
    network.clock.until(
        lambda: network.placement and "v3" not in network.placement.contents[FILE].placement
    )
    network.round()


@pytest.mark.parametrize(
    "order", rounds(permutations(["servers", "routers", "controller", "broker"]), 8)
)
def test_daemons_start_in_any_order(order):
    network = MemoryNetwork(shrunk("three-caches"), start=False)
    network.broker.up = False
    for daemons in order:
        if daemons == "broker":
            network.broker.up = True
        elif daemons == "controller":
            network.start_controller()
        else:
            for router in network.scenario.routers:
                if daemons == "routers":
                    network.start_router(router.name)
                elif router.name.startswith("s"):
                    network.start_server(router.name)
        network.clock.run(5)
    network.until_ready()
    network.round()
    assert network.round() == pytest.approx(6 * 0.08)


@pytest.mark.parametrize("seed", rounds(range(20), 5))
def test_random_networks_recover_from_a_restart_of_any_router(seed):
    network = MemoryNetwork(scenario := random_scenario(seed), seed)
    clients = [network.begin(demand.router, demand.content) for demand in scenario.demands]
    network.clock.run(0.01)
    victim = network.rng.choice(scenario.routers).name
    network.kill_router(victim)
    network.clock.run(network.rng.choice((0.1, 1.0)))
    network.start_router(victim)
    network.finish(clients)
    network.until_ready()
    network.clock.run(6)
    network.round()
    assert network.round() == pytest.approx(network.placement.cost)


def test_a_fetch_that_starts_in_a_partition_waits_for_it_to_heal():
    network = MemoryNetwork(line("edge", "middle", "origin"))
    network.cut_link("middle", "origin")
    client = network.begin("edge", "/file")
    network.clock.run(6)
    network.cut.clear()
    network.finish([client])
