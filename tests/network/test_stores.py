"""Lookups that take time, and long work that must not hold forwarding up."""

import itertools
from dataclasses import replace

import pytest

from ndnweave.router import deferred
from ndnweave.router.store.worker import run
from ndnweave.scenario.model import Content

from rig.memory import MemoryNetwork
from rig.scenarios import line, shrunk


def slowed(scenario, disks, **settings):
    """Every job of every cache ends 5 ms later."""
    network = MemoryNetwork(scenario, disks=disks, **settings)
    network.disk_seconds = 0.005
    return network


@pytest.mark.parametrize("name", ["three-caches", "butterfly"])
@pytest.mark.parametrize("coding", ["deterministic", "random"])
def test_with_pending_lookups_cost_still_equals_the_plan(tmp_path, name, coding):
    network = slowed(shrunk(name), tmp_path, coding=coding)
    network.round()
    assert network.round() == pytest.approx(network.placement.cost, rel=0.03)
    assert [router.forwarder.pit.load for router in network.routers.values()] == [0] * len(
        network.routers
    )


def test_interests_wait_for_a_pending_lookup_and_go_upstream_once_on_a_miss(tmp_path):
    network = slowed(line("edge", "origin", caches={"edge": 10**6}, demand=False), tmp_path)
    for _ in range(2):
        network.finish([network.begin("edge", "/file") for _ in range(3)])
    assert network.tallies()["origin", "edge"] == pytest.approx(100_000, rel=1e-3)


def test_interests_pass_a_disk_that_hangs(tmp_path):
    network = slowed(line("edge", "origin", caches={"edge": 10**6}, demand=False), tmp_path)
    network.fetch("edge", "/file")
    network.disk_seconds = 30
    network.clock.run(2)
    assert network.fetch("edge", "/file").outcome.seconds < 0.1
    assert network.tallies()["origin", "edge"] == pytest.approx(200_000, rel=1e-3)


@pytest.mark.parametrize("demand", [False, True], ids=["on path", "planned"])
def test_a_disk_that_has_fallen_behind_catches_up_under_load(tmp_path, demand):
    network = slowed(line("edge", "origin", caches={"edge": 10**6}, demand=demand), tmp_path)
    router, clock, free_at = network.routers["edge"], network.clock, [0.0]
    store = router.tables.cache

    def one_by_one(job):
        writes, outcomes = store.cache.rows.blocks, [run(store.cache, job)]
        is_write = bool(store._writing) or writes.unsaved_bytes
        free_at[0] = max(free_at[0], clock.now) + (0.3 if is_write else 0.0001)
        clock.call_at(free_at[0], lambda: router.on_outcomes(outcomes, clock.now))

    store.worker.submit, free_at[0] = one_by_one, clock.now + 3  # a hiccup starts it
    for _ in range(200):
        network.fetch("edge", "/file")
        clock.run(0.1)
    assert free_at[0] < clock.now + 1
    before = network.tallies()["origin", "edge"]
    network.fetch("edge", "/file")
    assert network.tallies()["origin", "edge"] == before


def test_a_withdrawn_folder_goes_a_few_files_at_a_time(monkeypatch):
    monkeypatch.setattr(deferred, "perf_counter", itertools.count(0, 0.0015).__next__)
    contents = tuple(Content(f"/d/{n}", ("origin",), 10, 2) for n in range(200))
    scenario = replace(
        line("edge", "origin", caches={"edge": 10**6}, demand=False), contents=contents
    )
    network = MemoryNetwork(scenario, routes_only=True)
    network.finish([network.begin("edge", content.name) for content in contents])
    totals, left = network.cache("edge").database.totals, [200]
    network.offer("origin", {})
    network.clock.until(lambda: left.append(totals.whole_versions) or not left[-1])
    assert 0 < max(before - after for before, after in itertools.pairwise(left)) <= 16
