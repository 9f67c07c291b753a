"""Routers cache what passes in the room that the plan leaves."""

from dataclasses import replace
from random import Random

import pytest

from ndnweave.control.messages import Drop
from ndnweave.scenario.model import Content, Demand
from ndnweave.testbed.experiments.traffic import Traffic

from rig.faults.disks import symbols_in
from rig.memory import MemoryFile, MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario
from rig.stock import consume


def files(count, size, caches, routers=("edge", "origin"), chunks=None):
    contents = tuple(Content(f"/f{n}", ("origin",), size, chunks) for n in range(count))
    return replace(line(*routers, caches=caches, demand=False), contents=contents)


def from_origin(network, action):
    before = network.statuses()
    action()
    return Traffic(before, network.statuses()).origin_bytes


def fetch_all(network, numbers, router="edge"):
    return from_origin(network, lambda: [network.fetch(router, f"/f{n}") for n in numbers])


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_file_that_is_fetched_seldom_comes_from_the_origin_once(tmp_path, on_disk):
    scenario = files(1, 2_000_000, {"edge": 2_500_000})
    network = MemoryNetwork(scenario, period=1.0, disks=tmp_path if on_disk else None)
    for _ in range(8):
        network.fetch("edge", "/f0")
        network.clock.run(3)
    assert network.tallies() == {("origin", "edge"): 2_000_000}
    assert network.placement.objective == "independent"
    assert network.placement.contents["/f0"].placement == {"edge": 16}
    status = network.statuses()["edge"]
    assert (status.cached_bytes, status.unplanned_bytes) == (2_000_000, 0)
    assert status.hit_ratio == 7 / 8


@pytest.mark.exhaustive
def test_200_files_in_a_cache_100_times_their_size():
    network = MemoryNetwork(files(200, 1000, {"edge": 20_000_000}), period=1.0)
    assert [fetch_all(network, range(200)) for _ in range(7)] == [200_000] + [0] * 6
    assert len(network.cached()["edge"]) == 200


@pytest.mark.parametrize("spacing", [0, 0.003, 0.4, 7])
@pytest.mark.parametrize("cache", ["edge", "hub"])
def test_twenty_clients_of_a_new_file_draw_one_copy(spacing, cache):
    network = MemoryNetwork(files(1, 400_000, {cache: 10**6}, ("edge", "hub", "origin")))
    clients = []
    for _ in range(20):
        clients.append(network.begin("edge", "/f0"))
        network.clock.run(spacing)
    network.finish(clients)
    assert network.tallies()["origin", "hub"] == 400_000


@pytest.mark.parametrize("seed", rounds(range(6), 2))
def test_where_everything_fits_no_symbol_crosses_a_link_twice(seed):
    scenario, rng = random_scenario(seed), Random(seed)
    room = sum(content.layout.chunks * content.layout.chunk_bytes for content in scenario.contents)
    routers = tuple(replace(router, cache=room) for router in scenario.routers)
    network = MemoryNetwork(replace(scenario, routers=routers, demands=()), seed, period=0.5)
    for _ in range(60):
        network.fetch(rng.choice(routers).name, rng.choice(scenario.contents).name)
        network.clock.run(0.1)
    assert network.placement.contents
    assert all(status.miss_bytes <= room for status in network.statuses().values())


@pytest.mark.parametrize("coding", ["deterministic", "random"])
def test_planned_rows_serve_requesters_that_the_plan_does_not_know(coding):
    scenario = line("far", "edge", "origin", size=256_000, caches={"edge": 256_000})
    network = MemoryNetwork(replace(scenario, demands=(Demand("edge", "/file"),)), coding=coding)
    network.fetch("edge", "/file")
    assert from_origin(network, lambda: network.fetch("far", "/file")) == 0
    assert network.fetch("far", "/file").outcome.repairs == 0


def test_some_planned_rows_serve_their_share():
    scenario = line("far", "edge", "origin", size=256_000, caches={"edge": 80_000})
    network = MemoryNetwork(replace(scenario, demands=(Demand("edge", "/file"),)))
    network.fetch("edge", "/file")
    assert from_origin(network, lambda: network.fetch("far", "/file")) == 256_000 - 80_000


def test_an_edge_serves_what_it_holds_after_demand_has_moved():
    network = MemoryNetwork(files(2, 128_000, {"edge": 300_000}), objective="shared", period=1.0)
    for number in (0, 1):
        for _ in range(60):
            network.fetch("edge", f"/f{number}")
            network.clock.run(0.1)
    assert fetch_all(network, [0]) == 0
    assert network.cached() == {"edge": {"/f0": 16, "/f1": 16}}


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_scan_flushes_nothing_and_capacity_holds(tmp_path, on_disk):
    scenario = files(340, 2000, {"edge": 100_000}, chunks=2)
    network = MemoryNetwork(scenario, routes_only=True, disks=tmp_path if on_disk else None)
    fetch_all(network, Random(1).choices(range(40), k=300))
    fetch_all(network, range(40, 340))
    assert fetch_all(network, range(40)) == 0
    assert network.statuses()["edge"].cached_bytes == 100_000
    network.clock.run(0.3)
    assert not on_disk or sum(len(held[-1]) for held in symbols_in(tmp_path / "edge")) == 100


def test_a_file_larger_than_the_cache_is_cached_in_part():
    network = MemoryNetwork(files(1, 1_280_000, {"edge": 320_000}), routes_only=True)
    assert [fetch_all(network, [0]) for _ in range(3)] == [1_280_000, 960_000, 960_000]


def test_told_demand_costs_what_the_plan_says_and_other_contents_are_cached():
    routers = "edge", "hub", "origin"
    scenario = files(2, 128_000, {"edge": 64_000, "hub": 500_000}, routers)
    scenario = replace(scenario, demands=(Demand("edge", "/f0"),))
    network = MemoryNetwork(scenario)
    network.round()
    assert [fetch_all(network, [1]) for _ in range(2)] == [128_000, 0]
    assert network.round() == pytest.approx(network.placement.cost)
    status = network.statuses()["hub"]
    assert (status.cached_bytes, status.unplanned_bytes) == (64_000 + 128_000, 128_000)


def test_a_plan_adopts_part_of_a_copy():
    network = MemoryNetwork(files(1, 128_000, {"edge": 40_000}), period=1.0)
    for _ in range(40):
        network.fetch("edge", "/f0")
        network.clock.run(0.2)
    assert network.statuses()["edge"].cached == {"/f0": 5}
    assert network.tallies()["origin", "edge"] == 128_000 + 39 * 88_000


def test_unplanned_rows_outlive_a_restart(tmp_path):
    network = MemoryNetwork(files(3, 200_000, {"edge": 10**6}), disks=tmp_path)
    fetch_all(network, range(3))
    network.clock.run(0.2)
    network.kill_router("edge")
    network.start_router("edge")
    network.until_ready()
    assert fetch_all(network, range(3)) == 0


def test_versions_never_mix_and_a_withdrawn_one_goes():
    network = MemoryNetwork(files(1, 256_000, {"edge": 400_000}))
    network.fetch("edge", "/f0")
    network.files["/f0"] = MemoryFile(Random(2).randbytes(256_000), modified=1)
    network.offer("origin", network.files)
    network.clock.run(1)
    assert network.statuses()["edge"].cached_bytes == 0
    assert [fetch_all(network, [0]) for _ in range(2)] == [256_000, 0]


def test_a_corrupt_unplanned_symbol_heals():
    network = MemoryNetwork(files(1, 256_000, {"hub": 10**6}, ("edge", "hub", "origin")))
    network.fetch("edge", "/f0")
    network.spoil("hub", "/f0", [1], slice(3, 4))
    assert network.fetch("edge", "/f0").outcome.repairs == 16
    network.clock.run(2)
    drops = [(m.router, m.generations) for m in network.broker.log if isinstance(m, Drop)]
    assert drops == [("hub", [1])]
    assert [fetch_all(network, [0]) for _ in range(2)] == [128_000, 0]


def test_a_client_that_needs_no_manifest_still_fills_the_cache():
    network = MemoryNetwork(files(1, 400_000, {"edge": 10**6}))
    client = network.begin("edge", "/f0", manifest=network.files["/f0"].manifest)
    network.finish([client])
    assert fetch_all(network, [0]) == 0


def test_stock_consumers_use_the_cache():
    network = MemoryNetwork(files(1, 300_000, {"hub": 10**6}, ("edge", "hub", "origin")))
    assert [consume(network, "/f0", ["edge"]).origin_bytes for _ in range(2)] == [300_000, 0]
    assert network.statuses()["hub"].hit_bytes == 300_000


def test_a_plan_only_network_keeps_nothing_else():
    network = MemoryNetwork(files(1, 8000, {"edge": 10**6}), plan_only=True)
    assert fetch_all(network, [0, 0]) == 16_000
