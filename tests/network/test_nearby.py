"""A miss takes rows from a cache nearby, where the server is much farther away."""

from dataclasses import replace
from random import Random

import pytest

from ndnweave.caching.nearby import worth_asking
from ndnweave.control.messages import Drop
from ndnweave.control.orders import Order
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.testbed.experiments.traffic import Traffic

from rig.memory import MemoryFile, MemoryNetwork
from rig.stock import consume

SIZE = 256_000


def fork(transit=20, size=SIZE, room=10**6):
    """a ── hub ── origin, with b on the hub too."""
    return Scenario(
        "fork",
        (Router("a", room), Router("b", 10**6), Router("hub"), Router("origin")),
        (Link(("a", "hub"), 1), Link(("b", "hub"), 1), Link(("hub", "origin"), transit)),
        (Content("/f", ("origin",), size),),
        (),
    )


def with_a_copy(scenario, **settings):
    network = MemoryNetwork(scenario, **({"routes_only": True} | settings))
    network.fetch("a", "/f")
    network.clock.run(0.3)
    return network


def fetched_at_b(network):
    before = network.statuses()
    assert not network.fetch("b", "/f").outcome.repairs
    return Traffic(before, network.statuses())


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_dear_link_is_crossed_once_and_the_lookup_is_counted(tmp_path, on_disk):
    network = with_a_copy(fork(), disks=tmp_path if on_disk else None)
    traffic = fetched_at_b(network)
    assert +traffic.payload == {("a", "hub"): SIZE, ("hub", "b"): SIZE}
    assert 0 < traffic.cost(network.scenario.link_costs()) - 2 * SIZE / 1e6 < 500e-6
    assert not +fetched_at_b(network).payload


def test_the_server_gives_the_rows_that_nearby_caches_lack():
    traffic = fetched_at_b(with_a_copy(fork(size=128_000, room=40_000)))
    assert (traffic.hits["a"], traffic.origin_bytes) == (40_000, 88_000)


def lookups(network):
    """The caches that a fetch at b asks, and the bytes that it takes from the server."""
    network.clock.run(0.3)
    traffic = fetched_at_b(network)
    return {a for a, b in +traffic.by_kind["lookups"] if b == "hub"} - {"b"}, traffic.origin_bytes


@pytest.mark.parametrize(("size", "again"), [(16_000, {"a"}), (SIZE, {"a", "c"})])
def test_the_last_holder_of_a_small_content_is_asked_first(size, again):
    scenario = fork(size=size).with_caches({"a": 10**6, "b": 0, "hub": 0, "origin": 0})
    routers, links = (*scenario.routers, Router("c", 10**6)), (Link(("c", "hub"), 2),)
    network = with_a_copy(replace(scenario, routers=routers, links=scenario.links + links))
    assert [lookups(network), lookups(network)] == [({"a", "c"}, 0), (again, 0)]
    network.fetch("c", "/f")
    network.broker.publish(Order(token="t", action="purge", name="/f", router="a"))
    assert lookups(network) == ({"a", "c"}, 0)
    assert lookups(network) == ({"c"} if size < SIZE else again, 0)


@pytest.mark.parametrize("scenario", [fork(transit=2), fork(size=300)], ids=["near", "tiny"])
def test_nobody_is_asked_where_that_would_not_pay(scenario):
    traffic = fetched_at_b(with_a_copy(scenario))
    assert (traffic.hits["a"], traffic.by_kind["lookups"].total()) == (0, 0)


def test_with_static_demand_nobody_is_asked():
    scenario = fork()
    other = Content("/g", ("origin",), 1000)
    scenario = replace(scenario, contents=(*scenario.contents, other), demands=(Demand("a", "/g"),))
    assert fetched_at_b(with_a_copy(scenario, routes_only=False)).origin_bytes == SIZE


@pytest.mark.parametrize("fault", ["freeze", "kill_router"])
def test_a_cache_that_does_not_answer_delays_a_miss_by_little(fault):
    network = with_a_copy(fork())
    getattr(network, fault)("a")
    assert network.fetch("b", "/f").outcome.seconds < 0.4


def test_a_cache_that_dies_during_a_fetch_leaves_the_rest_to_the_server():
    network = with_a_copy(fork(size=900_000))
    client = network.begin("b", "/f")
    network.clock.until(lambda: network.routers["a"].tables.cache.hit_bytes)
    network.kill_router("a")
    network.finish([client])
    assert (client.outcome.repairs, client.outcome.seconds < 0.3) == (0, True)


def test_an_old_version_nearby_is_not_taken():
    network = with_a_copy(fork())
    network.kill_controller()
    network.files["/f"] = MemoryFile(Random(2).randbytes(SIZE), modified=1)
    network.offer("origin", network.files)
    network.clock.run(1)
    assert fetched_at_b(network).origin_bytes == SIZE


def test_a_wrong_row_is_dropped_where_it_came_from_and_where_it_stayed():
    network = with_a_copy(fork())
    network.spoil("a", "/f", [1], slice(3, 4))
    for cache in "ab":
        start = len(network.broker.log)
        assert network.fetch("b", "/f").outcome.repairs
        network.clock.run(2)
        assert [m.router for m in network.broker.log[start:] if isinstance(m, Drop)] == [cache]
    assert not network.fetch("b", "/f").outcome.repairs


def test_stock_consumers_use_nearby_caches():
    assert consume(with_a_copy(fork()), "/f", ["b"]).origin_bytes == 0


def test_questions_stop_at_half_the_distance_and_at_three_percent_of_the_cost():
    caches = [("a", 1), ("b", 4), ("c", 5), ("d", 6)]
    assert worth_asking(caches, 10, 10**6) == ["a", "b", "c"]
    assert worth_asking(caches, 10, 4000) == ["a", "b"]
    assert worth_asking([("a", 0)], 0, 10**6) == []
