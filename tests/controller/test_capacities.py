"""Plans within the links' bandwidths."""

import json
from dataclasses import replace
from itertools import combinations_with_replacement, product
from random import Random

import networkx as nx
import numpy as np
import pytest

from ndnweave import BadInput, load_scenario, plan
from ndnweave.controller.planner.traffic import solver
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

from rig.capacities import backbone, relaxed, utilisations
from rig.processes import ndnweave
from rig.rounds import rounds
from rig.workloads import CASES


def narrow(tmp_path, more=""):
    (file := tmp_path / "capacity.toml").write_text(f"{more}\n{(CASES / file.name).read_text()}")
    return file


def tiny(seed):
    rng, names = Random(seed), "abcd"
    pairs = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("a", "c")][: rng.randint(4, 5)]
    contents = [
        Content(f"/{n}", (rng.choice(names),), rng.randint(1, 4) * 2 * 10**5, 2 - n)
        for n in range(2)
    ]
    return Scenario(
        "tiny",
        tuple(Router(name, rng.choice((0, 0, 2, 4)) * 10**5) for name in names),
        tuple(
            Link(p, rng.randint(1, 5), bandwidth=rng.choice((0, 1, 1, 2, 4)) * 1e7) for p in pairs
        ),
        tuple(contents),
        tuple(Demand(r, c.name, rng.randint(1, 3)) for c in contents for r in rng.sample(names, 2)),
    )


def every_plan(scenario):
    """The highest utilisation and the cost of each choice of a path for each chunk that fits."""
    graph, costs = nx.Graph(link.ends for link in scenario.links), scenario.link_costs()
    widths = np.repeat([link.bandwidth or np.inf for link in scenario.links], 2)
    caches, each = np.array([router.cache for router in scenario.routers]), []
    for content in scenario.contents:
        choices, size = [], content.layout.chunk_bytes
        for demand in (d for d in scenario.demands if d.content == content.name):
            paths = [[demand.router]]
            for other in graph.nodes - {demand.router}:
                paths += nx.all_simple_paths(graph, other, demand.router)
            choices.append([])
            for chosen in combinations_with_replacement(paths, content.layout.chunks):
                hops = [hop for path in chosen for hop in nx.utils.pairwise(path)]
                holders = [path[0] for path in chosen if path[0] not in content.servers]
                held = np.array([holders.count(name) * size for name in "abcd"])
                if (held <= caches).all():
                    choices[-1].append((held, [hops.count(k) * size * demand.rate for k in costs]))
        each.append([(np.maximum(a[0], b[0]), np.add(a[1], b[1])) for a, b in product(*choices)])
    held, loads = (np.array([[a[at]] for a in each[0]]) + [b[at] for b in each[1]] for at in (0, 1))
    loads = loads[(held <= caches).all(axis=2)]
    return (8 * loads / widths).max(axis=1), loads @ list(costs.values()) / 1e6


@pytest.mark.parametrize("name", ["exact", "lp"])
@pytest.mark.parametrize("seed", rounds(range(20), 3))
def test_tiny_instances_equal_brute_force(seed, name):
    shares, costs = every_plan(scenario := tiny(seed))
    least = shares.min()
    result = plan(scenario, solver=name, objective="congestion")
    found = max(utilisations(scenario, result).values()), result.cost
    assert found == pytest.approx((least, costs[shares <= least + 1e-9].min()), rel=1e-3)
    assert result.utilisation_bound <= least + 1e-6
    assert result.lower_bound <= result.cost
    for limit in (least * 0.99, least * 1.001, least * 1.5) if least else ():
        limited = replace(scenario, max_utilisation=limit)
        if limit < least:
            with pytest.raises(BadInput, match=r"every plan takes some link to .* \w -> \w at"):
                plan(limited, solver=name)
        else:
            result = plan(limited, solver=name)
            assert max(utilisations(scenario, result).values()) <= limit * (1 + 1e-6)
            best = costs[shares <= limit * (1 + 1e-9)].min()
            assert (result.cost, result.lower_bound) == pytest.approx((best, best), rel=2e-3)


@pytest.mark.parametrize("name", rounds(["abilene", "polska", "nobel-us", "geant"], 1))
def test_a_backbone_is_within_five_percent_of_an_independent_lp(name):
    least = relaxed(scenario := backbone(name, 20))
    result = plan(scenario, objective="congestion")
    assert (found := utilisations(scenario, result)) == pytest.approx(result.utilisation)
    assert 0.9 * least <= result.utilisation_bound <= least * (1 + 1e-6)
    assert max(found.values()) <= 1.05 * least
    cheapest = relaxed(scenario, limit := 1.15 * least)
    result = plan(replace(scenario, max_utilisation=limit))
    assert max(utilisations(scenario, result).values()) <= limit * (1 + 1e-6)
    assert 0.95 * cheapest <= result.lower_bound <= cheapest * (1 + 1e-6)
    assert result.cost <= 1.05 * cheapest


@pytest.mark.parametrize("seed", rounds(range(10), 1))
def test_the_bounds_hold_without_the_integer_program(seed, monkeypatch):
    monkeypatch.setattr(solver, "_TINY", 0)
    shares, costs = every_plan(scenario := tiny(seed))
    result = plan(scenario, objective="congestion")
    reached = max(utilisations(scenario, result).values())
    assert result.utilisation_bound <= shares.min() + 1e-9
    assert result.lower_bound <= costs[shares <= reached + 1e-9].min() + 1e-9


@pytest.mark.exhaustive
def test_protected_rows_stay_within_bandwidths():
    scenario = backbone("abilene", 8, "20%")
    scenario = replace(scenario, contents=tuple(replace(c, protect=1) for c in scenario.contents))
    before = max(plan(scenario, objective="independent").utilisation.values())
    result = plan(scenario, objective="congestion")
    assert max(utilisations(scenario, result).values()) < 0.9 * before
    assert all(sum(sorted(p.placement.values())[:-1]) >= 16 for p in result.contents.values())


def test_a_limit_that_the_plan_keeps_anyway_changes_nothing():
    free = plan(scenario := backbone("abilene", 20), objective="independent")
    limited = plan(replace(scenario, max_utilisation=max(free.utilisation.values())))
    assert (limited.cost, limited.to_json()["links"]) == (free.cost, free.to_json()["links"])


@pytest.mark.parametrize("objective", ["shared", "independent"])
def test_a_plan_that_overloads_a_link_says_so(tmp_path, objective):
    done = ndnweave("plan", narrow(tmp_path), "--objective", objective, "--json")
    assert "warning: the plan overloads 1 link: origin -> edge at 8,000%" in done.stderr
    assert (json.loads(done.stdout)["utilisation"], done.returncode) == (80, 0)


def test_with_a_limit_the_demand_takes_the_wide_path(tmp_path):
    flows = plan(file := narrow(tmp_path, 'max_utilisation = "50%"')).contents["/v"].flows
    assert flows == {"edge": {("origin", "mid"): 16, ("mid", "edge"): 16}}
    done = ndnweave("plan", file)
    assert (done.stderr, done.stdout.count(" 8%")) == ("", 2)
    assert load_scenario(file).to_json()["max_utilisation"] == 0.5


@pytest.mark.parametrize(
    ("more", "arguments", "said"),
    [
        ("max_utilisation = 0.05", ["plan"], "-> mid at 8%"),
        ("max_utilisation = 0.05", ["controller"], "-> mid at 8%"),
        ("max_utilisation = 0", ["plan"], "max_utilisation: should be greater than 0"),
        ("max_utilisation = 80", ["plan"], "max_utilisation: should be less than or equal to 1"),
        ("max_utilisation = 1", ["plan", "--objective=shared"], "use the objective independent"),
        ("", ["plan", "--objective=congestion", "--solver=nccm"], "knows no bandwidths"),
    ],
)
def test_what_cannot_be_planned_exits_with_its_cause(tmp_path, more, arguments, said):
    done = ndnweave(*arguments, narrow(tmp_path, more))
    assert (done.returncode, said in done.stderr) == (2, True), done.stderr


def test_congestion_needs_bandwidths():
    with pytest.raises(BadInput, match="none has one"):
        plan("three-caches", objective="congestion")
