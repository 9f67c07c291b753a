"""`adaptive` against LRU and the pure plan, in the simulator."""

from random import Random

import pytest

from ndnweave.controller.popularity import Popularity

from rig.cases import opened_case, saved, simulated
from rig.workloads import POLSKA, bursts, steady, written


def costs(scenario, arguments, *strategies):
    with opened_case(scenario, *arguments) as case:
        return [simulated(case, name)["cost_per_request"] for name in strategies]


@pytest.mark.parametrize("cache", ["1%", "4%"])
def test_bursts_cost_no_more_than_under_lru(tmp_path, cache):
    trace = written(tmp_path, bursts(Random(1), contents=200, seconds=60))
    arguments = "--trace", trace, f"--set=cache={cache}"
    lru, adaptive = costs(saved(tmp_path, POLSKA), arguments, "lce", "adaptive")
    assert adaptive < lru


def test_a_mix_beats_lru_and_the_pure_plan(tmp_path):
    rng = Random(2)
    trace = written(tmp_path, bursts(rng, 150, 60) + steady(rng, 150, 60, 3000))
    *others, adaptive = costs(
        saved(tmp_path, POLSKA), ["--trace", trace], "lce", "independent", "adaptive"
    )
    assert adaptive < 0.98 * min(others)


def test_on_geant_it_beats_the_strongest_baseline():
    lru, strongest, adaptive = costs("geant", ["--requests=10000"], "lce", "nrr+lfu", "adaptive")
    assert adaptive < min(0.85 * lru, strongest)


@pytest.mark.parametrize("workload", ["shift", "flash"])
def test_sudden_changes_cost_no_more_than_under_lru(tmp_path, workload):
    scenario = saved(tmp_path, POLSKA | {"demand": {"zipf": 0.8}})
    arguments = f"--workload={workload}", "--requests=3000"
    lru, adaptive = costs(scenario, arguments, "lce", "adaptive")
    assert adaptive < lru


def test_where_everything_fits_every_request_hits(tmp_path):
    tables = {
        "link": [{"ends": ["edge", "origin"]}],
        "router": [{"name": "edge", "cache": "100%"}, {"name": "origin"}],
        "catalogue": {"count": 10, "size": "16kB", "servers": ["origin"]},
    }
    trace = written(tmp_path, [(0.15 * n, "edge", f"/c/f{n % 10}") for n in range(60)])
    with opened_case(saved(tmp_path, tables), "--trace", trace) as case:
        assert simulated(case, "adaptive")["hit_ratio"] == 1


def learnt(reports, each):
    """The shares that are learnt from requests, with `each` in a period."""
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
def test_what_is_learnt_does_not_depend_on_the_period(each):
    rng = Random(3)
    before = rng.choices(["/a", "/b", "/c"], [6, 3, 1], k=1500)
    assert learnt(before, each) == pytest.approx({"/a": 0.6, "/b": 0.3, "/c": 0.1}, abs=0.04)
    after = learnt(before + rng.choices(["/b", "/c"], [3, 7], k=1200), each)
    assert after["/c"] > 0.6 > 0.05 > after["/a"]
