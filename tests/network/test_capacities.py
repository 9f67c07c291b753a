"""Plans within bandwidths, on packets."""

from dataclasses import replace

import pytest

from ndnweave import plan
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

from rig.capacities import backbone
from rig.memory import MemoryNetwork


def narrow(**more):
    links = [("edge", "origin", 1e6), ("edge", "mid", 1e9), ("mid", "origin", 1e9)]
    return Scenario(
        "narrow",
        tuple(map(Router, ("edge", "mid", "origin"))),
        tuple(Link(link[:2], bandwidth=link[2]) for link in links),
        (Content("/v", ("origin",), 128_000),),
        (Demand("edge", "/v", 80),),
        **more,
    )


def carried(network, demand):
    before = network.tallies()
    network.fetch(demand.router, demand.content)
    return network.tallies() - before


def assert_as_planned(scenario, **settings):
    planned = plan(scenario, objective="congestion").contents
    network = MemoryNetwork(scenario, objective="congestion", **settings)
    for demand in scenario.demands:
        network.fetch(demand.router, demand.content)
    for demand in scenario.demands:
        flow = planned[demand.content].flows[demand.router]
        assert carried(network, demand) == {link: 8_000 * n for link, n in flow.items()}
    return planned


def test_each_request_crosses_the_links_that_the_plan_says():
    assert_as_planned(backbone("polska", 4, "20%", size="32kB"))


@pytest.mark.parametrize("coding", ["deterministic", "random"])
def test_one_row_reaches_a_router_over_two_links_for_two_requesters(coding):
    pairs = [("s", "a"), ("s", "b"), ("a", "m"), ("b", "m"), ("m", "x"), ("m", "y")]
    scenario = Scenario(
        "diamond",
        tuple(map(Router, "sabmxy")),
        tuple(Link(pair, bandwidth=1e6) for pair in pairs),
        (Content("/v", ("s",), 8_000),),
        (Demand("x", "/v"), Demand("y", "/v")),
    )
    assert assert_as_planned(scenario, coding=coding)["/v"].links == dict.fromkeys(pairs, 1)


def test_a_plan_that_overloads_a_link_says_so(caplog):
    (warning,) = MemoryNetwork(narrow()).placement.warnings
    assert "origin -> edge at 8,192%" in warning
    assert warning in caplog.text


def test_when_the_wide_path_fails_the_narrow_one_serves_with_a_warning():
    network = MemoryNetwork(scenario := narrow(max_utilisation=0.5))
    assert carried(network, scenario.demands[0]).keys() == {("origin", "mid"), ("mid", "edge")}
    assert network.placement.warnings == []
    network.kill_router("mid")
    network.clock.until(lambda: network.placement.warnings)
    assert carried(network, scenario.demands[0]).keys() == {("origin", "edge")}


def test_learned_demand_leaves_a_link_once_it_is_too_much_for_it():
    network = MemoryNetwork(replace(narrow(max_utilisation=0.5), demands=()), period=10.0)
    demand = narrow().demands[0]
    for pause, links in ((5.0, 1), (0.5, 3)):
        for _ in range(round(40 / pause)):
            network.clock.run(pause)
            used = carried(network, demand)
        assert len(used) == links
