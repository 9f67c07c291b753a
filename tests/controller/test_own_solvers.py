"""`evaluate`, and solvers of one's own."""

import numpy as np
import pytest

from ndnweave import BadInput, evaluate, load_scenario, plan
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import solve
from ndnweave.controller.planner.solvers.search import Search

from rig.capacities import backbone
from rig.memory import MemoryNetwork
from rig.processes import ndnweave
from rig.rounds import rounds
from rig.scenarios import random_scenario, shrunk

LINE = {
    "router": [{"name": "edge", "cache": 3000}, {"name": "mid", "cache": 4000}, {"name": "origin"}],
    "link": [{"ends": ["edge", "mid"]}, {"ends": ["mid", "origin"], "cost": 10}],
    "content": [
        {"name": n, "size": 4000, "chunks": 4, "servers": ["origin"]} for n in ("/a", "/b")
    ],
    "demand": [{"router": "edge", "content": "/a", "rate": 2}],
}


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.parametrize("seed", rounds(range(12), 3))
def test_a_plans_own_placement_has_its_cost(seed, objective):
    best = plan(scenario := random_scenario(seed), objective=objective)
    again = evaluate(scenario, best.placement, objective=objective)
    assert (again.cost, again.lower_bound) == pytest.approx((best.cost, best.lower_bound))
    assert evaluate(scenario, {}, objective=objective).cost >= again.cost


def test_within_bandwidths_a_placement_is_routed_round_the_busiest_link():
    best = plan(scenario := backbone("abilene", 3), objective="congestion")
    assert evaluate(scenario, best.placement, "congestion").cost == pytest.approx(best.cost)
    nearest, routed = (evaluate(scenario, {}, each) for each in ("independent", "congestion"))
    most = [max(each.utilisation.values()) for each in (best, routed, nearest)]
    assert routed.utilisation_bound <= most[0] <= most[1] < most[2]
    assert routed.lower_bound <= routed.cost


def test_routing_alone_reaches_the_utilisation_of_the_plan_whose_placement_it_is():
    """`evaluate` knows a placement of lp's, and takes its routes. A controller only routes."""
    best = plan(scenario := backbone("abilene", 3), objective="congestion")
    problem = Problem(scenario, "congestion")
    routed = solve(problem, lambda scenario: best.placement, Search(problem))
    most = [max(each.utilisation.values()) for each in (best, routed)]
    assert (most[1], routed.cost) == pytest.approx((most[0], best.cost), rel=0.02)


def test_a_placement_by_hand():
    found = evaluate(
        LINE, {"/a": {"edge": np.int64(1), "mid": 2.0}, "/b": {"mid": 2}}, "independent"
    )
    assert found.cost == pytest.approx(2 * (2 * 1 + 1 * 11) / 1000)
    assert found.lower_bound == pytest.approx(2 * 1 / 1000)
    assert found.contents["/a"].draws == {"edge": {"edge": 1, "mid": 2, "origin": 1}}


@pytest.mark.parametrize(
    ("placement", "message"),
    [
        ({"/a": {"edge": 4}}, "'edge' is given 4,000 bytes, but holds 3,000"),
        ({"/a": {"mid": 3}, "/b": {"mid": 2}}, "'mid' is given 5,000 bytes"),
        ({"/c": {}}, "unknown content /c"),
        ({"/a": {}, "ndn:/a": {}}, "/a is listed twice"),
        ({"/a": {"far": 1}}, "/a: unknown router 'far'"),
        ({"/a": {0: 1}}, "routers are named by text, not 0"),
        *(({"/a": {"mid": n}}, "of /a at 'mid' must be") for n in (5, -1, 0.5, "1", None, [1])),
        ({"/a": ["mid"]}, "/a needs {router: chunks}"),
        (None, "a placement is"),
    ],
)
def test_an_impossible_placement_is_refused(placement, message):
    with pytest.raises(BadInput, match=message):
        evaluate(LINE, placement)
    with pytest.raises(BadInput, match=f"the solver <lambda>: .*{message}"):
        plan(LINE, solver=lambda scenario: placement)


def test_a_placement_must_protect():
    scenario = LINE | {"content": [LINE["content"][0] | {"protect": 0}]}
    with pytest.raises(BadInput, match="/a has too few chunks in the caches for protect = 0"):
        evaluate(scenario, {"/a": {"edge": 3}})
    assert evaluate(scenario, {"/a": {"mid": 4}}).placement == {"/a": {"mid": 4}}


def test_a_solver_comes_from_a_file_with_its_arguments(tmp_path):
    (file := tmp_path / "own.py").write_text(
        "from math import floor\n"
        "def solve(scenario, rows=1): return {'/a': {'mid': rows}}\n"
        "def broken(scenario): return 1 / 0\n"
    )
    assert plan(LINE, solver=file).placement == {"/a": {"mid": 1}}
    assert plan(LINE, solver=f"{file}:rows=3").to_json()["solver"] == "own.py"
    assert plan(LINE, solver=f"{file}:solve:rows=3").placement == {"/a": {"mid": 3}}
    for suffix, message in (
        (":broken", "line 3: ZeroDivisionError"),
        (":floor", "no function floor"),
    ):
        with pytest.raises(BadInput, match=message):
            plan(LINE, solver=f"{file}{suffix}")
    file.write_text("def other(scenario): return {}\n")
    assert plan(LINE, solver=file).placement == {}
    done = ndnweave("plan", "three-caches", "--solver=own.py", cwd=tmp_path)
    assert "cost 10, lower bound 6," in done.stdout


def test_a_controller_keeps_to_a_worse_placement_as_routers_fail():
    scenario = shrunk("three-caches", 8000)
    (name,), seen = [content.name for content in scenario.contents], []

    def fixed(given):
        seen.append(len(given.routers))
        return {name: {"v2": 1, "v3": 1}}

    network = MemoryNetwork(scenario, solver=fixed, objective="independent")
    network.round()
    assert network.round() == pytest.approx(
        plan(scenario, solver=fixed, objective="independent").cost
    )
    assert network.cached() == {"v2": {name: 1}, "v3": {name: 1}}
    network.kill_router("v2")
    network.clock.run(15)
    assert network.placement.contents[name].placement == {"v3": 1}
    assert seen[-1] == len(scenario.routers) - 1


def test_copies_that_protect_are_bounded_tightly():
    """With a level of a fraction, the LP would protect each content with slivers of it."""
    tables = {"topology": "sndlib/abilene", "cache": "30%", "protect": 2, "demand": {"zipf": 0.8}}
    scenario = load_scenario(tables | {"catalogue": {"count": 10, "size": 8000}})
    assert plan(scenario, objective="independent").gap < 0.01
