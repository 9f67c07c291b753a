"""Fetches fill long, lossy and parallel paths, on the simulated clock."""

import statistics
from dataclasses import replace

import pytest

from ndnweave.testbed.experiments.traffic import Traffic

from rig import paths
from rig.memory import MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line


def emulated(scenario, seed=0, **settings):
    return MemoryNetwork(scenario, seed, **settings).emulate(seed)


def goodput(client):
    return 8 * client.outcome.size / client.outcome.seconds


def resent(network):
    faces = (face for status in network.statuses().values() for face in status.faces)
    return sum(face.counters["resent_bytes"] for face in faces)


@pytest.mark.parametrize("case", rounds([(0.02, 0.75), (0, 0.77), (0.1, 0.6)], 1), ids=str)
def test_a_long_path_is_filled_and_each_link_repairs_its_own_losses(case):
    loss, share = case
    network = emulated(paths.long_path([16_000_000], loss))
    client = network.fetch("edge", "/f0")
    assert goodput(client) > share * 100e6
    assert (Traffic({}, network.statuses()).origin_bytes, client.outcome.repairs) == (16_000_000, 0)
    assert resent(network) == pytest.approx(3 * 16e6 * loss / (1 - loss), rel=0.3)


def test_a_long_path_is_filled_also_where_no_router_knows_its_bandwidth():
    scenario = paths.long_path([48_000_000])
    links = tuple(replace(link, bandwidth=0) for link in scenario.links)
    network = MemoryNetwork(replace(scenario, links=links))
    network.scenario = scenario
    assert goodput(network.emulate().fetch("edge", "/f0")) > 0.8 * 100e6


def test_a_long_fat_link_is_filled():
    network = emulated(paths.one_link([130_000_000], 400e6, 0.28))
    client = network.begin("edge", "/f0")
    network.clock.run(2.5)
    before = client.output.tell()
    network.clock.run(1)
    assert 8 * (client.output.tell() - before) > 0.85 * 400e6


@pytest.mark.parametrize(("loss", "round_trips"), [(0, 2.3), (0.02, 4)])
def test_a_small_file_takes_few_round_trips(loss, round_trips):
    network = emulated(paths.long_path([100_000], loss))
    seconds = sorted(network.fetch("edge", "/f0").outcome.seconds for _ in range(40))
    assert seconds[37] < round_trips * paths.RTT


def test_a_cache_on_the_way_does_not_slow_the_rest():
    network = emulated(paths.long_path([24_000_000], caches={"edge": 12_000_000}))
    network.fetch("edge", "/f0")
    assert goodput(network.fetch("edge", "/f0")) > 100e6


@pytest.mark.parametrize("routes_only", [False, True])
def test_three_paths_carry_their_sum_at_the_planned_cost(routes_only):
    network = emulated(paths.three_paths([16_000_000]), routes_only=routes_only)
    before = network.statuses()
    assert goodput(network.fetch("edge", "/f0")) > 0.85 * 60e6
    assert network.cost_since(before) == 32


def test_rows_from_a_cache_spread_too():
    scenario = paths.three_paths([8_000_000], caches={"origin": 8_000_000})
    far = replace(scenario.links[0], ends=("origin", "home"), bandwidth=0)
    home = replace(scenario.routers[1], name="home")
    contents = (replace(scenario.contents[0], servers=("home",)),)
    network = emulated(
        replace(
            scenario,
            links=(*scenario.links, far),
            routers=(*scenario.routers, home),
            contents=contents,
        )
    )
    network.fetch("edge", "/f0")
    assert goodput(network.fetch("edge", "/f0")) > 0.8 * 60e6


def test_a_detour_is_taken_only_where_it_is_allowed():
    strict, free = (emulated(paths.slow_and_fast([1_000_000], detour)) for detour in (1.0, 2.0))
    assert 0.9e6 < goodput(strict.fetch("edge", "/f0")) < 1e6
    assert set(strict.tallies()) == {("origin", "edge")}
    assert goodput(free.fetch("edge", "/f0")) > 20e6
    assert 0 < free.tallies()["origin", "edge"] < 100_000


@pytest.mark.parametrize("apart", rounds([0, 0.05], 1))
def test_a_crowd_shares_a_slow_link(apart):
    network, clients = emulated(paths.one_link([1_000_000] * 50, 15e6, 0.02)), []
    for name in network.files:
        clients.append(network.begin("edge", name))
        network.clock.run(apart)
    network.finish(clients)
    assert network.tallies()["origin", "edge"] <= 1.05 * 50e6
    assert paths.jain([goodput(client) for client in clients]) > 0.9


@pytest.mark.parametrize(("first", "second"), [(0, 1), (1, 0)])
def test_different_rtts_share_within_a_factor_of_two(first, second):
    network, clients = emulated(paths.two_rtts([30_000_000] * 2, 20e6)), []
    for number in (first, second):
        clients.append(network.begin(("near", "far")[number], f"/f{number}"))
        network.clock.run(2)
    before = [client.output.tell() for client in clients]
    network.clock.run(6)
    one, other = (c.output.tell() - start for c, start in zip(clients, before, strict=True))
    assert 0.5 < one / other < 2


@pytest.mark.parametrize("bandwidth", [15e6, 100e6])
def test_a_small_fetch_is_hardly_slowed_by_a_large_one(bandwidth):
    network = emulated(paths.long_path([int(bandwidth / 2), 100_000], bandwidth=bandwidth))
    alone = network.fetch("edge", "/f1").outcome.seconds
    large = network.begin("edge", "/f0")
    network.clock.run(1)
    beside = [network.fetch("edge", "/f1").outcome.seconds for _ in range(7)]
    assert large.outcome is None
    assert statistics.median(beside) < alone + 0.1


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("routes_only", [False, True])
def test_a_frozen_router_is_gone_round(cached, routes_only):
    network = emulated(paths.two_ways(8_000_000, cached), routes_only=routes_only)
    network.fetch("edge", "/f0")
    client = network.begin("edge", "/f0")
    network.clock.until(lambda: client.output.tell() > 2_000_000)
    network.freeze("first")
    network.finish([client])
    assert client.longest_stall < 1.5


@pytest.mark.parametrize("frozen", ["edge", "middle", "origin"])
def test_a_pause_puts_no_second_copy_on_links_that_lose_nothing(frozen):
    network = MemoryNetwork(line("edge", "middle", "origin", size=4_000_000))
    client = network.begin("edge", "/file")
    network.clock.until(lambda: client.output.tell() > 1_000_000)
    thaw = network.freeze(frozen)
    network.clock.run(2.5)
    thaw()
    network.finish([client])
    network.clock.run(5)
    assert set(network.tallies().values()) == {4_000_000}


def test_loss_that_no_link_repairs_is_found_from_later_arrivals():
    network = MemoryNetwork(line("edge", "origin", size=8_000_000))
    network.weather.delay, network.weather.loss = 0.01, 0.02
    client = network.fetch("edge", "/file")
    assert client.outcome.seconds < 1.5
