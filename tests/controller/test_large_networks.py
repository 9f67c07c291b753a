"""The primal-dual method, and searches that the time limit cuts short."""

import itertools
import time
from dataclasses import replace

import numpy as np
import pytest

from ndnweave import plan
from ndnweave.controller.planner.independent import reach
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers import lp
from ndnweave.scenario.reader import load_changed

from rig.capacities import backbone, utilisations
from rig.rounds import rounds


def gabriel(routers, catalogue, cache="10%"):
    changes = {"topology": f"gabriel/{routers}/0", "cache": cache}
    return load_changed("geant", changes | {"catalogue": catalogue})


@pytest.mark.parametrize("size", ["8kB", "128kB"])
def test_hundreds_of_routers_get_a_plan_within_five_percent(size):
    scenario = gabriel(300, {"count": 10, "size": size})
    result = plan(scenario, objective="independent")
    assert (utilisations(scenario, result), result.gap < 0.05) == ({}, True)
    for name, part in result.contents.items():
        assert result.contents.outline(name) == (part.placement, part.links)


def test_its_bound_and_its_cost_lie_either_side_of_the_lp(monkeypatch):
    classes = [{"prefix": f"/{n}", "count": 4, "size": n * 13_000} for n in (1, 3, 20)]
    whole = plan(scenario := gabriel(25, classes), objective="independent")
    monkeypatch.setattr(lp, "MANY_ROUTERS", 0)
    monkeypatch.setattr(lp, "SMALL", 0)
    result = plan(scenario, objective="independent")
    assert 0.99 * whole.lower_bound <= result.lower_bound <= whole.cost
    assert whole.lower_bound <= result.cost <= 1.03 * whole.cost
    assert utilisations(scenario, result) == {}


@pytest.mark.skipif(not reach.IS_COMPILED, reason="the C extension is not built")
def test_numpy_does_what_the_c_extension_does(monkeypatch):
    def results():
        reaches, everything = reach.Reaches(problem), np.arange(6)
        for held in (shares, shares - 0.05, shares * 3):
            reaches.walk(held, everything, 0.4, 0.1, np.inf)
        drawn = reaches.draw(shares, problem.rates)
        return np.concatenate(
            [np.ravel(a) for a in (reaches.reach, reaches.offers, reaches.weights, *drawn)]
        )

    problem, rng = Problem(backbone("geant", 6), "independent"), np.random.default_rng(0)
    shares = rng.random((6, 22)) * (rng.random((6, 22)) < 0.3)
    compiled = results()
    with pytest.raises(ValueError, match="do not match"):
        reach.Reaches(problem).walk(shares[:5], np.arange(6), 0.4, 0.1, np.inf)
    monkeypatch.setattr(reach, "compiled", None)
    assert results() == pytest.approx(compiled)


CASES = {
    "columns": lambda: (backbone("geant", 60), {"objective": "independent"}),
    "wide": lambda: (gabriel(225, {"count": 3, "size": "64kB"}), {"objective": "independent"}),
    "congestion": lambda: (backbone("abilene", 12), {"objective": "congestion"}),
    "limit": lambda: (replace(backbone("abilene", 12), max_utilisation=1.0), {}),
    "budget": lambda: (backbone("geant", 60), {"objective": "independent", "budget": 10**6}),
}


@pytest.mark.parametrize("case", rounds(CASES, 2))
def test_wherever_time_runs_out_the_plan_is_sound_and_marked(case, monkeypatch):
    """Each look at the clock takes a second."""
    scenario, options = CASES[case]()
    monkeypatch.setattr(time, "monotonic", (looks := itertools.count(1)).__next__)
    best = plan(scenario, time_limit=1e9, **options)
    assert not best.cut_short
    needed = next(looks)
    for share in (1e-9, 0.003, 0.03, 0.2):
        result = plan(scenario, time_limit=needed * share, **options)
        assert utilisations(scenario, result) == pytest.approx(result.utilisation)
        assert result.to_json()["cut_short"]
        assert "time limit" in result.warnings[0]
        assert result.utilisation_bound <= max(best.utilisation.values(), default=0)
        assert result.lower_bound <= best.cost * (1 + 1e-9) or case in ("congestion", "limit")
