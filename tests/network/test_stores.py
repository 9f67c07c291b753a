"""Lookups that take time, and long work that must not hold forwarding up."""

import itertools
from dataclasses import replace

import pytest

from ndnweave.router import deferred
from ndnweave.router.store.base import Pending
from ndnweave.scenario.model import Content

from rig.memory import MemoryNetwork
from rig.scenarios import line, shrunk


def slowed(network):
    """Every read of every cache ends 5 ms later, as one from a disk's thread would."""
    waits = []

    def later(read):
        def start(*arguments):
            found, pending = read(*arguments), Pending()
            waits.append(found is not None)
            network.clock.after(0.005, lambda: pending.end(found, network.clock.now))
            return pending

        return start

    for router in network.routers.values():
        cache = router.tables.cache
        if cache.policy.capacity:
            cache.read, cache.lookup = later(cache.read), later(cache.lookup)
    return waits


@pytest.mark.parametrize("name", ["three-caches", "butterfly"])
@pytest.mark.parametrize("coding", ["deterministic", "random"])
def test_with_pending_lookups_cost_still_equals_the_plan(name, coding):
    network = MemoryNetwork(shrunk(name), coding=coding)
    waits = slowed(network)
    network.round()
    assert network.round() == pytest.approx(network.placement.cost, rel=0.03)
    assert set(waits) == {True, False}
    assert [router.forwarder.pit.load for router in network.routers.values()] == [0] * len(
        network.routers
    )


def test_interests_wait_for_a_pending_lookup_and_go_upstream_once_on_a_miss():
    network = MemoryNetwork(line("edge", "origin", caches={"edge": 10**6}, demand=False))
    slowed(network)
    for _ in range(2):
        network.finish([network.begin("edge", "/file") for _ in range(3)])
    assert network.tallies()["origin", "edge"] == pytest.approx(100_000, rel=1e-3)


def test_a_withdrawn_folder_goes_a_few_files_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(deferred, "perf_counter", itertools.count(0, 0.00025).__next__)
    contents = tuple(Content(f"/d/{n}", ("origin",), 10, 2) for n in range(200))
    scenario = replace(
        line("edge", "origin", caches={"edge": 10**6}, demand=False), contents=contents
    )
    network = MemoryNetwork(scenario, disks=tmp_path, routes_only=True)
    network.finish([network.begin("edge", content.name) for content in contents])
    versions, left = network.routers["edge"].tables.cache.versions, [200]
    network.offer("origin", {})
    network.clock.until(lambda: left.append(len(versions)) or not versions)
    assert 0 < max(before - after for before, after in itertools.pairwise(left)) <= 8
    assert list((tmp_path / "edge").glob("*.row")) == []
