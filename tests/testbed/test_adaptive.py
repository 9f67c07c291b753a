"""`adaptive` against LRU and the pure plan, in the simulator."""

from collections import Counter
from random import Random
from types import SimpleNamespace

import pytest

from ndnweave.controller.placement.popularity import Popularity
from ndnweave.controller.placement.stakes import Stakes
from ndnweave.controller.state.topology import Topology
from ndnweave.scenario.model import Link, Router, Scenario

from rig.cases import opened_case, simulated
from rig.rounds import rounds
from rig.workloads import CASES, mixed, moving_users, short_lives


def costs(scenario, arguments, *strategies):
    with opened_case(scenario, *arguments) as case:
        return [simulated(case, name)["cost_per_request"] for name in strategies]


@pytest.mark.parametrize("cache", rounds(["1%", "2%", "5%"], 1))
def test_bursts_cost_less_than_under_lru(cache):
    arguments = "--trace", CASES / "bursty.csv", f"--set=cache={cache}"
    lru, adaptive = costs(CASES / "bursty.toml", arguments, "lce", "adaptive")
    assert adaptive < lru


@pytest.mark.exhaustive
def test_a_mix_beats_lru_and_the_pure_plan(tmp_path):
    arguments = "--trace", mixed(tmp_path), "--warm-up=2000", "--requests=4000"
    *others, adaptive = costs(CASES / "bursty.toml", arguments, "lce", "independent", "adaptive")
    assert adaptive < 0.98 * min(others)


def test_a_trace_of_unequal_sizes_hits_more_than_under_lru(tmp_path):
    """As webcachesim's sample is: Zipf requests, sizes from a Pareto law, and times of its own."""
    rng = Random(4)
    sizes = [round(rng.paretovariate(1.2)) for _ in range(1000)]
    asked = rng.choices(range(1000), [1 / rank for rank in range(1, 1001)], k=6000)
    (tmp_path / "t.tr").write_text("".join(f"{at} {n} {sizes[n]}\n" for at, n in enumerate(asked)))
    arguments = "--trace", tmp_path / "t.tr", "--set=cache=5%", "--servers=origin"
    with opened_case(CASES / "bigcache.toml", *arguments) as case:
        lru, adaptive = (simulated(case, name)["hit_ratio"] for name in ("lce", "adaptive"))
    assert adaptive > lru > 0.2


@pytest.mark.exhaustive
def test_on_geant_it_beats_the_strongest_baseline():
    lru, strongest, adaptive = costs("geant", ["--requests=10000"], "lce", "nrr+lfu", "adaptive")
    assert adaptive < min(0.85 * lru, strongest)


@pytest.mark.parametrize("workload", rounds(["shift", "flash"], 1))
def test_sudden_changes_cost_no_more_than_under_lru(workload):
    arguments = f"--workload={workload}", "--requests=3000", "--set=zipf=0.8"
    lru, adaptive = costs(CASES / "bursty.toml", arguments, "lce", "adaptive")
    assert adaptive < lru


@pytest.mark.parametrize("seed", rounds(range(4), 1))
def test_users_who_move_cost_no_more_than_under_lru(tmp_path, seed):
    scenario, *arguments = moving_users(tmp_path, seed, requests=6000)
    lru, adaptive = costs(scenario, arguments, "lce", "adaptive")
    assert adaptive < lru


@pytest.mark.parametrize("seed", rounds(range(4), 1))
def test_behind_a_dear_link_caches_share_what_they_have(tmp_path, seed):
    scenario, *arguments = short_lives(tmp_path, seed, contents=400)
    hashed, nearest, adaptive = costs(scenario, arguments, "hash", "nrr", "adaptive")
    assert adaptive < min(hashed, 1.15 * nearest)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [105, 108], ids=["roomy", "tight"])
def test_behind_a_dear_link_neither_duplicates_nor_plans_waste_room(tmp_path, seed):
    scenario, *arguments = short_lives(tmp_path, seed)
    hashed, nearest, adaptive = costs(scenario, arguments, "hash", "nrr", "adaptive")
    assert adaptive < min(hashed, 1.15 * nearest)


def test_the_stakes_are_a_miss_over_a_hit_nearby():
    routers = Router("a", 1), Router("b", 1), Router("far"), Router("apart", 1)
    links = Link(("a", "b"), 2), Link(("b", "far"), 19)
    scenario, stakes = Scenario("s", routers, links, (), ()), Stakes()
    far, near = (SimpleNamespace(servers=servers) for servers in (("far",), ("far", "a")))
    topology = Topology(("a", "b", "far"), links)
    assert stakes.of(scenario, topology, [(far, 1.0)]) == 10
    assert stakes.of(scenario, topology, [(far, 0.5), (near, 0.5)]) == 5.25
    assert stakes.of(scenario, topology, [(near, 1.0)]) == 1
    assert stakes.of(scenario, Topology(("a", "far"), ()), [(far, 1.0)]) == 1


def trusted(routers_of):
    """The contents that may be planned, after 40 periods of 200 requests for ten."""
    popularity, rng, contents = Popularity(0), Random(1), [f"/f{n}" for n in range(10)]
    popularity.room, routers = 100, [f"r{n}" for n in range(10)]
    for period in range(40):
        reports = {router: Counter() for router in routers}
        for number in rng.choices(range(10), k=200):
            reports[routers[rng.choice(routers_of(number, period)) % 10]][contents[number]] += 1
        for router, requests in reports.items():
            popularity.on_report(router, requests)
    return set(popularity.popular(routers, contents)[0])


def test_demand_is_planned_for_only_while_it_stays_where_it_was():
    assert len(trusted(lambda number, period: [number])) == 10
    assert len(trusted(lambda number, period: range(10))) == 10
    assert not trusted(lambda number, period: [number + period // 2])


def test_where_everything_fits_every_request_hits():
    with opened_case(CASES / "bigcache.toml", "--trace", CASES / "bigcache.csv") as case:
        assert simulated(case, "adaptive")["hit_ratio"] == 1


def learned(reports, each):
    """The shares that are learned from requests, with `each` in a period."""
    popularity = Popularity(0)
    for start in range(0, len(reports), each):
        part = reports[start : start + each]
        popularity.on_report("edge", {name: part.count(name) for name in part})
        for _ in range(1 + 5 * (each == 1)):
            popularity.on_report("edge", {})
    wanted, _ = popularity.popular(["edge"], set(reports))
    total = sum(rates["edge"] for rates in wanted.values())
    return {name: rates["edge"] / total for name, rates in wanted.items()}


@pytest.mark.parametrize("each", [1, 20, 300])
def test_what_is_learned_does_not_depend_on_the_period(each):
    rng = Random(3)
    before = rng.choices(["/a", "/b", "/c"], [6, 3, 1], k=1500)
    assert learned(before, each) == pytest.approx({"/a": 0.6, "/b": 0.3, "/c": 0.1}, abs=0.04)
    after = learned(before + rng.choices(["/b", "/c"], [3, 7], k=1200), each)
    assert after["/c"] > 0.6 > 0.05 > after["/a"]
