"""Bids, and the leases that they lead to."""

from dataclasses import replace

import numpy as np
import pytest

from ndnweave import load_scenario, plan
from ndnweave.control.domains import Bid, Need
from ndnweave.controller.domains.leases import ROUNDS, Auction
from ndnweave.controller.planner.independent.descent import Descent
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.whole import Whole

from rig.cases import saved


def sparse(folder, routers, count):
    """Few contents for many caches, each of which holds two."""
    tables = {
        "topology": {"waxman": routers, "alpha": 0.4, "beta": 0.4},
        "cache": 320,
        "catalogue": {"count": count, "size": 160, "chunks": 16},
        "demand": {"zipf": 0.8, "per_router": 5},
    }
    return load_scenario(saved(folder, tables))


@pytest.mark.parametrize("without", [0, 2, 1])
def test_the_descent_costs_little_more_than_the_lp(tmp_path, without):
    scenario = sparse(tmp_path, 30, 20)
    routers = (
        replace(router, cache=0) if without and not at % without else router
        for at, router in enumerate(scenario.routers)
    )
    problem = Problem(replace(scenario, routers=tuple(routers)), "independent")
    cost, prices = Descent(problem).at(problem.capacity / 1e6, np.inf)
    least = Whole(problem).prices(problem.capacity)[0]
    assert least * (1 - 1e-6) <= cost <= least * 1.02
    assert np.array_equal(prices > 0, problem.capacity > 0)


def test_leases_among_many_domains_come_close_to_one_plan_and_then_stay(tmp_path):
    scenario = sparse(tmp_path, 40, 32)
    capacity, problems = {router.name: router.cache for router in scenario.routers}, {}
    for domain in range(8):
        own = {content.name for content in scenario.contents[domain::8]}
        demands = tuple(demand for demand in scenario.demands if demand.content in own)
        problems[f"d{domain}"] = Problem(replace(scenario, demands=demands), "independent")

    def negotiate(before):
        auction = Auction(
            capacity, dict.fromkeys(problems, Need(weight=1, grain=10, floors={})), before
        )
        descents = {domain: Descent(problem) for domain, problem in problems.items()}
        bids = dict.fromkeys(problems, Bid(costs=[], prices={}))
        for _ in range(ROUNDS):
            for domain, shares in auction.trial().items():
                cost, prices = descents[domain].at(problems[domain].vector(shares) / 1e6, np.inf)
                priced = dict(zip(capacity, prices.tolist(), strict=True))
                bids[domain] = Bid(costs=[*bids[domain].costs, cost], prices=priced)
            auction.on_bids(bids)
        return auction.outcome(bids)

    leases = negotiate({})
    cost = sum(Whole(p).prices(p.vector(leases[domain]))[0] for domain, p in problems.items())
    assert cost <= 1.03 * plan(scenario, objective="independent").cost
    assert negotiate(leases) == leases


def test_a_cache_that_grows_is_leased_whole_though_nobody_bids():
    auction = Auction({"r": 1000}, {"d": Need(weight=0, grain=1, floors={})}, {"d": {"r": 10}})
    assert auction.outcome({"d": Bid(costs=[0.0], prices={})}) == {"d": {"r": 1000}}
