"""A gateway's hits stay at its router, for as long as that is known to be current."""

from dataclasses import replace
from random import Random

import pytest

from ndnweave.control.messages import Versions
from ndnweave.control.orders import Order
from ndnweave.retrieval.queries import Absent
from ndnweave.scenario.model import Content
from ndnweave.wire import names

from rig.faults.disks import rot
from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line

SIZES = {"/small": 10_000, "/empty": 0, "/large": 2_100_000}


@pytest.fixture(params=["memory", "disk"])
def network(request, tmp_path):
    contents = tuple(Content(name, ("origin",), size, 1) for name, size in SIZES.items())
    scenario = replace(
        line("edge", "origin", caches={"edge": 10**7}, demand=False), contents=contents
    )
    network = MemoryNetwork(scenario, disks=tmp_path if request.param == "disk" else None)
    network.weather.delay = 0.05
    network.clock.run(1.5)
    for name in SIZES:
        assert not read(network, name).sink.is_current
    return network


def read(network, name="/small", **options):
    return network.finish([network.begin("edge", name, may_hit=True, **options)])[0]


def replace_file(network, name="/small"):
    network.files[name] = MemoryFile(network.rng.randbytes(5000), 1, round(network.clock.now * 1e6))
    network.offer("origin", network.files)


@pytest.mark.parametrize("name", SIZES)
def test_a_warm_hit_makes_no_trip_to_the_origin(network, name):
    """The large file's manifest does not fit its metadata's packet."""
    client = read(network, name)
    assert (client.sink.is_current, client.outcome.seconds < 0.015) == (True, True)
    assert client.sink.cached == ("all" if SIZES[name] else None)


def test_a_small_file_takes_one_exchange_and_counts_as_a_request(network):
    edge = network.routers["edge"].tables
    edge.requests.clear()
    hits, faces = edge.cache.hit_bytes, []
    client = network.begin("edge", "/small", may_hit=True)
    faces.append(client.face.peer)
    network.finish([client])
    assert (faces[0].counters.in_interests, edge.cache.hit_bytes - hits) == (1, 10_000)
    assert edge.requests == {names.parse("/small"): 1}


def test_fetch_always_asks_and_still_takes_the_bytes_from_the_cache(network):
    client = network.fetch("edge", "/small")
    assert (client.outcome.seconds > 0.1, client.sink.cached) == (True, "all")


def test_a_replaced_file_is_served_new_at_once_and_a_deleted_one_not_at_all(network):
    read(network)
    replace_file(network)
    network.clock.run(0.3)
    assert [read(network).sink.is_current for _ in range(2)] == [False, True]
    network.offer("origin", {})
    network.clock.run(0.3)
    client = network.begin("edge", "/small", may_hit=True)
    network.clock.until(lambda: client.outcome)
    assert isinstance(client.outcome, Absent)


def test_an_answer_that_was_overtaken_by_a_change_confirms_nothing(network):
    replace_file(network)
    network.clock.run(1)
    network.weather.delay = 0.4
    overtaken = network.begin("edge", "/small", may_hit=True)
    network.clock.run(0.45)
    replace_file(network)
    network.clock.until(lambda: overtaken.outcome)
    read(network)


def test_an_old_version_goes_though_no_controller_saw_it_end(network):
    network.kill_controller()
    replace_file(network)
    network.fetch("edge", "/small")
    assert network.status("edge").cached_bytes == SIZES["/large"] + 5000


def test_a_purged_file_is_no_hit(network):
    read(network)
    network.broker.publish(Order(token="", action="purge", name="/small"))
    network.clock.run(0.1)
    assert read(network).sink.cached is None


def lose_a_page(network):
    agent = network.routers["edge"].agent
    deliver = agent.on_message
    agent.on_message = lambda message, now: (
        None if hasattr(message, "contents") else deliver(message, now)
    )
    replace_file(network)
    network.clock.run(0.4)
    del agent.on_message
    network.clock.run(1.1)


def lose_the_broker(network):
    network.broker.crash()
    replace_file(network)


def lose_the_controller(network):
    network.kill_controller()
    replace_file(network)
    network.clock.run(2.5 * Versions.REPEAT_SECONDS)


def restart_the_controller(network):
    network.kill_controller()
    replace_file(network)
    network.start_controller()
    network.clock.run(2.5 * Versions.REPEAT_SECONDS)


def cut_the_server_off_from_the_broker(network):
    announcer = network.servers["origin"].announcer
    network.broker.drop(announcer)
    announcer.attach = lambda *arguments: None
    network.clock.run(0.3)
    read(network)
    replace_file(network)


def change_more_than_is_told(network):
    network.files |= {f"/new/{n}": MemoryFile(b"") for n in range(2_100)}
    replace_file(network)
    network.clock.run(1)


@pytest.mark.parametrize(
    "accident",
    [
        lose_a_page,
        lose_the_broker,
        lose_the_controller,
        restart_the_controller,
        cut_the_server_off_from_the_broker,
        change_more_than_is_told,
    ],
)
def test_a_router_that_may_have_missed_a_change_goes_back_to_asking(network, accident):
    assert read(network).sink.is_current
    accident(network)
    client = network.begin("edge", "/small", may_hit=True)
    network.clock.until(lambda: client.outcome)
    assert not client.sink.is_current
    assert client.outcome.last_known or client.output.getvalue() == network.files["/small"].data


def test_with_no_server_a_hit_is_marked_stale(network):
    network.kill_server("origin")
    network.clock.run(1)
    assert read(network).outcome.last_known


@pytest.mark.parametrize("is_trusted", [None, lambda wire: True])
def test_wrong_symbols_in_the_cache_never_pass_the_fast_path(network, is_trusted):
    read(network, "/large")
    network.spoil("edge", "/large", [200])
    assert read(network, "/large", is_trusted=is_trusted).outcome.repairs > 0


def test_rot_after_a_generation_was_verified_is_still_caught(tmp_path):
    network = MemoryNetwork(
        line("edge", "origin", caches={"edge": 10**6}, demand=False), disks=tmp_path
    )
    assert [network.fetch("edge", "/file").sink.cached for _ in range(2)] == [None, "all"]
    network.clock.run(3)
    rot(tmp_path / "edge")
    network.cache("edge").database.drop_pages()
    network.fetch("edge", "/file")
    assert network.status("edge").damaged_symbols == 13


def test_metadata_that_the_gateway_does_not_trust_is_asked_of_the_origin(network):
    verdicts = iter([False, True])
    assert not read(network, is_trusted=lambda wire: next(verdicts)).sink.is_current


def test_a_cache_that_lacks_the_end_of_a_file_says_so(network):
    version = network.files["/large"].manifest.version
    versioned = names.versioned(names.parse("/large"), version)
    network.routers["edge"].tables.cache.call(lambda cache: cache.rows.drop(versioned, [250]))
    assert [read(network, "/large").sink.cached for _ in range(2)] == ["part", "all"]


def test_hits_on_the_fast_path_keep_a_file_in_the_cache(tmp_path):
    contents = tuple(Content(f"/f{n}", ("origin",), 50_000) for n in range(30))
    scenario = replace(
        line("edge", "origin", caches={"edge": 500_000}, demand=False), contents=contents
    )
    network, rng = MemoryNetwork(scenario, disks=tmp_path, routes_only=True), Random(0)
    for _ in range(100):
        read(network, "/f0")
        read(network, f"/f{rng.randrange(1, 30)}")
    assert network.status("edge").miss_bytes < 80 * 50_000
    assert read(network, "/f0").sink.cached == "all"
