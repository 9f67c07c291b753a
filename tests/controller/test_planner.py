import json
from itertools import product

import numpy as np
import pytest

from ndnweave import BadInput, load_scenario, plan
from ndnweave.controller.planner.nccm import fill_caches
from ndnweave.controller.planner.problem import Problem
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.testbed.demo import uncoded

from rig.checks import check_plan
from rig.processes import ndnweave
from rig.scenarios import GEANT, random_scenario

GEANT_LP_BOUND = 25.293312


@pytest.mark.parametrize(
    ("name", "coded", "plain"), [("three-caches", 6, 7), ("butterfly", 34, 36), ("crossing", 4, 4)]
)
def test_known_answers(name, coded, plain):
    for scenario, cost in ((load_scenario(name), coded), (uncoded(load_scenario(name)), plain)):
        result = plan(scenario, solver="nccm")
        check_plan(scenario, result)
        assert result.cost == pytest.approx(cost)


def test_geant_is_within_a_tenth_of_the_lp_bound():
    result = plan(GEANT, solver="nccm")
    check_plan(load_scenario(GEANT), result)
    assert result.lower_bound <= GEANT_LP_BOUND <= result.cost <= 1.1 * GEANT_LP_BOUND


@pytest.mark.parametrize("seed", range(20))
def test_plans_are_feasible(seed):
    scenario = random_scenario(seed)
    check_plan(scenario, plan(scenario, solver="nccm"))


def test_loads_are_whole_where_the_lp_would_halve_them():
    """Three requesters, each next to two of three relays: halves cost 4.5, whole chunks 5."""
    links = [Link(("s", relay)) for relay in "abc"]
    links += [Link((relay, asker)) for relay, asker in ("ax", "bx", "by", "cy", "cz", "az")]
    scenario = Scenario(
        "halves",
        tuple(map(Router, "sabcxyz")),
        tuple(links),
        (Content("/f", ("s",), 1_000_000, 1),),
        tuple(Demand(asker, "/f") for asker in "xyz"),
    )
    result = plan(scenario, solver="nccm")
    check_plan(scenario, result)
    assert (result.cost, result.lower_bound) == pytest.approx((5, 4.5))


def test_algorithm_1_bounds_the_knapsack_when_chunks_are_unequal():
    sizes, values = (6, 5, 5), np.array([[0, 7.0], [0, 5.0], [0, 5.0]])
    scenario = Scenario(
        "knapsack",
        (Router("s"), Router("c", 10)),
        (Link(("s", "c")),),
        tuple(Content(f"/{n}", ("s",), size, 1) for n, size in enumerate(sizes)),
        tuple(Demand("c", f"/{n}") for n in range(3)),
    )
    placement, bound = fill_caches(Problem(scenario), values, np.array([[0, 1]] * 3))
    best = max(values[:, 1] @ x for x in product((0, 1), repeat=3) if np.dot(x, sizes) <= 10)
    assert placement[:, 1].tolist() == [1, 0, 0]
    assert (best, bound) == (10, 11)


def test_a_time_limit_still_gives_a_feasible_plan():
    check_plan(load_scenario(GEANT), plan(GEANT, time_limit=1e-9))


def test_the_command_prints_json_alone():
    printed = json.loads(ndnweave("plan", "three-caches", "--solver", "nccm", "--json").stdout)
    assert (printed["solver"], printed["objective"], printed["cost"]) == ("nccm", "shared", 6)
    content = printed["contents"]["/demo/f1"]
    assert content["placement"] == {"v2": 1, "v3": 1, "v5": 1}
    assert {"from": "v2", "to": "v1", "chunks": 1} in content["links"]


@pytest.mark.parametrize("option", [{"solver": "x"}, {"objective": "x"}, {"time_limit": 0}])
def test_bad_options_are_refused(option):
    with pytest.raises(BadInput, match=next(iter(option)).replace("_", " ")):
        plan("three-caches", **option)
