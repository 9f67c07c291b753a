"""`plan --budget`: the caches' sizes."""

import json
from dataclasses import replace
from itertools import product

import pytest

from ndnweave import BadInput, load_scenario, plan
from ndnweave.controller.planner.solvers import lp

from rig.brute import options, tiny
from rig.capacities import backbone, utilisations
from rig.processes import ndnweave
from rig.rounds import rounds


def with_all(scenario, size):
    return scenario.with_caches({router.name: size for router in scenario.routers})


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.parametrize("seed", rounds(range(20), 3))
def test_a_budget_equals_brute_force(seed, objective):
    scenario = with_all(tiny(seed), budget := (3 + seed % 7) * 10**5)
    pairs = product(*(options(scenario, content, objective) for content in scenario.contents))
    best = min(one[0] + two[0] for one, two in pairs if (one[1] + two[1]).sum() <= budget)
    for solver in ("exact", "lp"):
        result = plan(with_all(scenario, 0), solver=solver, objective=objective, budget=budget)
        assert (result.cost, result.lower_bound) == pytest.approx((best, best), rel=5e-3)
        assert sum(result.caches.values()) <= budget
    again = plan(scenario.with_caches(result.caches), solver="exact", objective=objective)
    assert again.cost == pytest.approx(best)


@pytest.mark.parametrize("objective", ["shared", "independent"])
def test_the_method_for_large_problems_agrees_with_one_model(objective, monkeypatch):
    scenario = backbone("abilene", 12)
    budget = sum(router.cache for router in scenario.routers)
    whole = plan(scenario, objective=objective, budget=budget)
    monkeypatch.setattr(lp, "SMALL", 1_000)
    result = plan(scenario, objective=objective, budget=budget)
    assert 0.97 * whole.cost <= result.lower_bound <= whole.cost
    assert whole.lower_bound <= result.cost <= 1.03 * whole.cost
    assert result.cost < plan(scenario, objective=objective).cost
    assert sum(result.caches.values()) <= budget


@pytest.mark.parametrize("small", [lp.SMALL, 100])
def test_a_budget_protects_or_says_what_that_needs(small, monkeypatch):
    monkeypatch.setattr(lp, "SMALL", small)
    scenario = backbone("abilene", 4)
    scenario = replace(scenario, contents=tuple(replace(c, protect=1) for c in scenario.contents))
    result = plan(scenario, objective="independent", budget=800_000)
    assert all(sum(sorted(p.placement.values())[:-1]) >= 16 for p in result.contents.values())
    assert sum(result.caches.values()) <= 800_000
    with pytest.raises(BadInput, match="576,000 bytes are needed"):
        plan(scenario, objective="independent", budget=500_000)


@pytest.mark.exhaustive
def test_a_budget_goes_where_it_relieves_the_busiest_links():
    scenario = backbone("abilene", 12)
    budget = sum(router.cache for router in scenario.routers)
    sized, equal = (plan(scenario, objective="congestion", budget=b) for b in (budget, None))
    assert sum(sized.caches.values()) <= budget
    assert max(utilisations(scenario, sized).values()) < 0.95 * max(equal.utilisation.values())


def test_the_command_writes_a_scenario_that_plans_the_same_from_another_folder(tmp_path):
    (home := tmp_path / "lab").mkdir()
    (home / "net.csv").write_text("source,target\na,b\nb,c\n")
    (home / "film").write_bytes(bytes(64_000))
    (home / "s.toml").write_text(
        'topology = "net.csv"\ncache = "1%"\nrouter = [{ name = "a", position = [1, 2] }]\n'
        'content = [{ name = "/f", file = "film", servers = ["c"] }]\ndemand = { zipf = 1 }'
    )
    runs = [ndnweave("plan", "lab/s.toml", "--budget=64kB", "--json", cwd=tmp_path) for _ in "12"]
    assert "s-sized-2.json" in runs[1].stderr
    said, written = json.loads(runs[0].stdout), load_scenario(tmp_path / "s-sized.json")
    assert {router.name: router.cache for router in written.routers} == said["caches"]
    assert (plan(written).cost, written.routers[0].position) == (said["cost"], (1, 2))
    for wrong in (["--budget=lots"], ["--budget=1MB", "--out=s.toml"], ["--out=s.json"]):
        assert ndnweave("plan", home / "s.toml", *wrong, cwd=tmp_path).returncode == 2


@pytest.mark.parametrize("budget", [0, 10**15])
def test_no_budget_and_an_ample_one(budget):
    assert plan("three-caches", budget=budget).cost == (0 if budget else 10)
