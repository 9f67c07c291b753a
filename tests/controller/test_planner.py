import csv
import json
from itertools import count, product
from xml.etree import ElementTree

import numpy as np
import pytest
from distributed import LocalCluster

from ndnweave import BadInput, load_scenario, plan
from ndnweave.controller.options import SOLVERS
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import uncached_cost
from ndnweave.controller.planner.solvers import linear, lp, master, pricing
from ndnweave.controller.planner.solvers.nccm import fill_caches
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.testbed.experiments.demo import uncoded

from rig.checks import check_plan
from rig.processes import ndnweave
from rig.rounds import rounds
from rig.scenarios import GEANT, random_scenario

GEANT_LP_BOUND = 25.293312


@pytest.mark.parametrize(
    ("name", "coded", "plain"), [("three-caches", 6, 7), ("butterfly", 34, 36), ("crossing", 4, 4)]
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_known_answers(name, coded, plain, solver):
    for scenario, cost in ((load_scenario(name), coded), (uncoded(load_scenario(name)), plain)):
        result = plan(scenario, solver=solver)
        check_plan(scenario, result)
        assert result.cost == pytest.approx(cost)


def test_geant_is_within_a_tenth_of_the_lp_bound():
    result = plan(GEANT, solver="nccm")
    check_plan(load_scenario(GEANT), result)
    assert result.lower_bound <= GEANT_LP_BOUND <= result.cost <= 1.1 * GEANT_LP_BOUND


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.parametrize("seed", range(15))
def test_every_solver_is_feasible_and_bounds_the_best(seed, objective, monkeypatch):
    scenario = random_scenario(seed)
    plans = {solver: plan(scenario, solver=solver, objective=objective) for solver in SOLVERS}
    monkeypatch.setattr(lp, "SMALL", 0)
    plans["column generation"] = plan(scenario, objective=objective)
    best = plans["exact"].cost
    assert plans["exact"].lower_bound == pytest.approx(best)
    for result in plans.values():
        check_plan(scenario, result)
        assert result.lower_bound - 1e-9 <= best <= result.cost + 1e-9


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


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("small", rounds([lp.SMALL, 0], 1))
def test_wherever_time_runs_out_the_plan_is_feasible_and_the_bound_true(monkeypatch, solver, small):
    """Time runs out at the first call of HiGHS, then at the second, and so on."""
    scenario, run = load_scenario(GEANT), linear.run
    monkeypatch.setattr(lp, "SMALL", small)
    for allowed in (0, 1, 3, 9, 45):
        calls = count()

        def limited(highs, deadline, calls=calls, allowed=allowed):
            return run(highs, deadline if next(calls) < allowed else 0)

        for module in (linear, master):
            monkeypatch.setattr(module, "run", limited)
        result = plan(scenario, solver=solver)
        check_plan(scenario, result)
        assert result.lower_bound <= GEANT_LP_BOUND + 1e-6


def test_a_time_limit_is_obeyed():
    assert plan(GEANT, time_limit=1e-9).lower_bound == 0


def test_nccm_fills_the_caches_even_with_no_time_for_an_iteration():
    scenario = load_scenario(GEANT)
    hurried = plan(scenario, solver="nccm", time_limit=1e-9)
    check_plan(scenario, hurried)
    assert hurried.cost < uncached_cost(scenario, "shared")[0]


@pytest.mark.exhaustive
def test_column_generation_proves_its_gap_here_and_on_a_dask_cluster(monkeypatch):
    monkeypatch.setattr(lp, "SMALL", 0)
    local = plan(GEANT)
    check_plan(load_scenario(GEANT), local)
    assert local.lower_bound - 1e-6 <= GEANT_LP_BOUND <= local.cost + 1e-6
    assert local.gap <= 0.005
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        monkeypatch.setattr(pricing.Pricer, "_solve", None)  # only the workers can price now
        assert plan(GEANT, scheduler=cluster.scheduler_address).contents == local.contents


def test_a_problem_past_the_limit_is_refused(tmp_path):
    (tmp_path / "s.toml").write_text(
        'topology = "gabriel/100/0"\ncatalogue = { count = 200, size = 9 }\ndemand = { zipf = 1 }'
    )
    with pytest.raises(BadInput, match="variables for the solver lp, and the limit is 5,000,000"):
        plan(tmp_path / "s.toml")


def test_the_command_reports_the_saving_and_draws_names_as_text(tmp_path):
    tables = json.dumps(load_scenario("three-caches").to_json())
    (tmp_path / "s.json").write_text(tables.replace("v2", "<b>$\\\\x$[red]"))
    done = ndnweave("plan", tmp_path / "s.json", "--draw", tmp_path / "plan.svg")
    assert "cost 6, lower bound 6, gap 0.00%" in done.stdout
    assert "with no caching 10, so the saving is 40.0%" in done.stdout
    assert "<b>$\\x$[red]: 1" in done.stdout
    assert "<b>$\\x$[red] (1)" in ElementTree.parse(tmp_path / "plan.svg").getroot().itertext()


@pytest.mark.exhaustive
def test_the_experiments_write_plots_and_csv(tmp_path):
    done = ndnweave("experiments", "--out", tmp_path, "--seeds", 2, "--figure", 8)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["value"] for row in rows] == ["2", "4", "6", "8", "10"]
    for row in rows:
        assert float(row["bound"]) - 1e-6 <= float(row["lp"]) <= 1.01 * float(row["bound"])
        assert float(row["nccm_error"]) < 0.1
        assert float(row["bound_ci95"]) > 0
    assert (tmp_path / "fig8.png").read_bytes().startswith(b"\x89PNG")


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
