"""Contents outlive their servers, and caches."""

from dataclasses import replace
from itertools import combinations, product
from random import Random

import networkx as nx
import pytest

from ndnweave import load_scenario
from ndnweave.coding.codec import encode, split
from ndnweave.control.legacy import Catalogue
from ndnweave.control.messages import CorruptionReport, Drop
from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.wire import listing, names

from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line
from rig.stock import consume
from rig.survival import kill_servers, mesh, protected, until_protected
from rig.workloads import CASES

FILE = "/d/f0"


def failure(network, router, name=FILE, timeout=3):
    client = network.begin(router, name, timeout)
    network.clock.until(lambda: client.outcome, timeout + 1)
    assert network.files[name].data.startswith(client.output.getvalue())
    return str(client.outcome)


def spoil(network, router):
    network.spoil(router, FILE, range(6))


def dropped_at(network):
    return {message.router for message in network.broker.log if isinstance(message, Drop)}


@pytest.mark.parametrize("controller_lives", [True, False])
def test_an_unplanned_copy_serves_without_the_origin(controller_lives):
    scenario = line("other", "edge", "origin", caches={"edge": 10**6}, demand=False)
    network = MemoryNetwork(scenario)
    assert not network.fetch("edge", "/file").outcome.last_known
    network.clock.run(1)
    if not controller_lives:
        network.kill_controller()
    kill_servers(network)
    for wait in (0, 30):
        network.clock.run(wait)
        assert all(network.fetch(at, "/file").outcome.last_known for at in network.routers)


def test_an_orphan_goes_when_its_time_is_up_unless_it_is_protected():
    scenario = mesh(3, protect=0, files=2)
    contents = scenario.contents[0], replace(scenario.contents[1], protect=None)
    network = protected(replace(scenario, contents=contents, protect=None), keep=20.0)
    network.fetch("r1", "/d/f1")
    network.clock.run(1)
    kill_servers(network)
    network.clock.run(15)
    assert network.retained(Catalogue).contents == [FILE, "/d/f1"]
    network.fetch("r2", "/d/f1")
    network.clock.run(100)
    assert network.retained(Catalogue).contents == [FILE]
    assert "no path to a server" in failure(network, "r2", "/d/f1")
    network.fetch("r2", FILE)


def test_what_a_live_server_deletes_or_replaces_goes_at_once():
    network = protected(mesh(files=2))
    network.files[FILE] = MemoryFile(Random(1).randbytes(100_000), 4, modified=1)
    network.offer("r0", {FILE: network.files[FILE]})
    until_protected(network)
    assert network.state.losses == {FILE: 2}
    assert {name for cached in network.cached().values() for name in cached} == {FILE}
    kill_servers(network)
    network.fetch("r3", FILE)
    assert "no path" in failure(network, "r3", "/d/f1")


@pytest.mark.parametrize("kept", [[FILE], []])
def test_what_a_server_comes_back_without_stays_protected(kept):
    network, both = protected(mesh(files=2)), [FILE, "/d/f1"]
    kill_servers(network)
    network.clock.run(2)
    network.start_server("r0", kept)
    network.clock.run(20)
    assert (network.retained(Catalogue).contents, network.state.protected) == (both, True)
    assert [network.fetch("r2", name).outcome.last_known for name in both] == [not kept, True]


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.parametrize("told", [True, False])
def test_protected_rows_are_filled_unasked_and_outlive_any_two_caches(objective, told):
    for lost in [("r1", "r2"), ("r3", "r6")]:
        network = protected(mesh(told=told, cache=100_000), objective=objective)
        assert network.state.losses == {FILE: 2}
        kill_servers(network)
        for router in lost:
            network.kill_router(router)
        network.finish([network.begin(router, FILE) for router in network.routers])


def test_empty_files_and_listings_are_kept_too_also_beside_an_empty_server():
    network = MemoryNetwork(mesh(), objective="independent")
    network.files["/d/empty"] = MemoryFile(b"")
    network.offer("r0", network.files)
    network.clock.run(31)
    kill_servers(network)
    network.clock.run(1)
    network.start_server("r0")
    network.offer("r0", {})
    network.clock.run(40)
    for router in ("r0", "r2"):
        network.fetch(router, "/d/empty")
        client = network.begin(router, "/d/%2F/at-r0")
        network.clock.until(lambda client=client: client.outcome)
        entries = listing.decode(client.output.getvalue())[1]
        assert ([entry.name for entry in entries], client.outcome.last_known) == (
            [b"empty", b"f0"],
            True,
        )


def test_with_protection_measured_cost_still_equals_the_plan():
    network = protected(mesh(files=3))
    assert network.round() == pytest.approx(network.placement.cost)


def test_fills_keep_to_their_rate():
    network = MemoryNetwork(mesh(2, 0, cache=10**7, size=4_000_000, chunks=1), fill_rate=1.0)
    start = network.clock.now
    until_protected(network)
    assert 3 < network.clock.now - start < 5


@pytest.mark.exhaustive
@pytest.mark.parametrize("half", [0, 1])
def test_geant_outlives_its_servers_and_every_pair_of_routers(half):
    """With no controller, so that nothing heals. Links are cut, which undoes itself quickly."""
    scenario = load_scenario(CASES / "protected.toml")
    contents = tuple(replace(content, size=160, chunks=16) for content in scenario.contents)
    routers = tuple(replace(router, cache=650) for router in scenario.routers)
    network = protected(replace(scenario, contents=contents, routers=routers))
    kill_servers(network)
    network.clock.run(2)
    network.controller.manager.planning.reconcile = lambda now, terms: True
    graph, rng = nx.Graph(link.ends for link in scenario.links), Random(0)
    for lost in list(combinations(graph, 2))[half::2]:
        if nx.is_connected(rest := graph.subgraph(graph.nodes - lost)):
            for link in graph.edges(lost):
                network.cut_link(*link)
            network.clock.run(0.3)
            askers = rng.sample(sorted(rest), len(rest)) * 3
            network.finish(
                [network.begin(at, c.name) for at, c in zip(askers, contents, strict=True)]
            )
            network.cut.clear()
            network.clock.run(0.3)


def test_the_network_heals_and_outlives_more_than_f_deaths():
    network = protected(mesh(8, cache=400_000, files=2))
    kill_servers(network)
    for victim in ("r1", "r2", "r3", "r4", "r5"):
        network.kill_router(victim)
        until_protected(network)
        assert min(network.state.losses.values()) >= 2
    network.kill_router("r6")
    network.kill_router("r7")
    network.finish([network.begin("r8", name) for name in network.files])
    network.clock.run(3)
    assert (network.state.protected, network.state.losses[FILE]) == (False, 0)


def test_rows_move_where_only_that_leaves_room_to_protect_all():
    network = protected(mesh(3, 1, cache=16_000, size=16_000, chunks=2, told=False))
    network.kill_router("r3")
    network.clock.run(3)
    assert until_protected(network).placement.contents[FILE].placement == {"r1": 2, "r2": 2}
    network.start_router("r3")
    network.files["/d/f1"] = MemoryFile(Random(1).randbytes(16_000), 2)
    network.offer("r0", network.files)
    network.clock.run(3)
    assert until_protected(network).state.losses == {FILE: 1, "/d/f1": 1}


def test_healing_stores_no_wrong_row():
    network = protected(mesh(8, cache=100_000, told=False))
    holders = list(network.cached())
    kill_servers(network)
    spoil(network, holders[0])
    network.kill_router(holders[1])
    until_protected(network)
    network.clock.run(5)
    file = network.files[FILE]
    versioned = names.versioned(names.parse(FILE), file.manifest.version)
    for router, generation in product(network.cached(), range(6)):
        held = network.cache(router).rows.read(versioned, generation).symbols
        symbols = [bytes(data.content) for data in held.values()]
        assert symbols
        assert symbols == [encode(s[:4], split(file.read(generation), 4)) for s in symbols]


@pytest.mark.parametrize("protect", [1, None])
def test_the_whole_network_restarts_from_disk_with_no_server(tmp_path, protect):
    scenario = mesh(4, protect, cache=400_000, files=2)
    network = protected(scenario, disks=tmp_path)
    network.round()
    network.clock.run(1)
    for router in scenario.routers:
        network.kill_router(router.name)
    network = MemoryNetwork(scenario, disks=tmp_path, start=False, objective="independent")
    network.start_controller()
    for router in scenario.routers:
        network.start_router(router.name)
    network.finish([network.begin(at, name) for at in network.routers for name in network.files])
    until_protected(network)
    assert network.state.losses == dict.fromkeys(network.files if protect else (), 1)


@pytest.mark.parametrize("told", [True, False])
def test_a_fetch_in_progress_outlives_its_origin(told):
    scenario = mesh(6, 1, cache=1_000_000, size=3_200_000, told=told)
    links = tuple(replace(link, cost=0.5 if "r0" in link.ends else 1) for link in scenario.links)
    network = protected(replace(scenario, links=links))
    network.weather.delay = 0.02
    client = network.begin("r1", FILE)
    network.clock.until(lambda: client.output.tell() > 200_000)
    kill_servers(network)
    network.finish([client])
    assert client.longest_stall < 1


def test_stock_consumers_are_served_without_the_origin():
    network = protected(mesh(cache=100_000))
    kill_servers(network)
    network.clock.run(2)
    assert consume(network, FILE, ["r0"]).origin_bytes == 0


def test_repair_comes_from_a_cache_that_is_nearer_than_the_server():
    network = protected(mesh(cache=50_000))
    flows = network.placement.contents[FILE].flows["r1"]
    network.kill_controller()
    network.kill_router(flows[0].sender)
    before = network.statuses()
    assert network.fetch("r1", FILE).outcome.repairs == 6
    assert Traffic(before, network.statuses()).origin_bytes == 0


def test_with_too_few_rows_a_fetch_says_so():
    network = protected(mesh(cache=50_000))
    kill_servers(network)
    for router in ("r2", "r3", "r4"):
        network.kill_router(router)
    assert "too few rows are left: the caches have 3 of the 4" in failure(network, "r1")
    assert network.state.losses == {FILE: -1}


@pytest.mark.parametrize("has_server", [True, False])
def test_a_liar_is_blamed_alone_and_planned_around(has_server):
    network = protected(mesh(7, cache=50_000))
    liar = network.placement.contents[FILE].flows["r1"][0].sender
    if not has_server:
        kill_servers(network)
        network.clock.run(2)
    for _ in range(3):
        spoil(network, liar)
        network.fetch("r1", FILE)
        network.clock.run(3)
    assert (dropped_at(network), network.state.distrusted) == ({liar}, [liar])
    until_protected(network)
    assert liar not in network.placement.contents[FILE].placement


@pytest.mark.parametrize(("liars", "arrives"), [(2, True), (3, False)])
def test_with_no_server_honest_rows_of_rank_m_suffice(liars, arrives):
    network = protected(mesh(cache=50_000))
    kill_servers(network)
    network.clock.run(2)
    network.kill_controller()
    for router in ("r1", "r2", "r3")[:liars]:
        spoil(network, router)
    if arrives:
        network.fetch("r1", FILE)
    else:
        assert "too few honest rows" in failure(network, "r1")


def test_false_complaints_destroy_no_orphan():
    network = protected(mesh(cache=50_000))
    kill_servers(network)
    network.clock.run(2)
    said = {"content": FILE, "version": network.files[FILE].manifest.version}
    for _ in range(5):
        complaint = CorruptionReport(
            router="r1", generations=list(range(6)), holders=list(network.routers), **said
        )
        network.broker.publish(complaint)
        network.clock.run(1.5)
    assert len(network.state.distrusted) == 1
    network.fetch("r0", FILE)
