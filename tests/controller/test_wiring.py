from random import Random

import numpy as np
import pytest

from ndnweave import load_scenario, plan
from ndnweave.coding import mds
from ndnweave.controller.planner.result import ContentPlan
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.wiring.flows import wire

from rig.scenarios import GEANT


def wired(planned, servers, chunks, coding="deterministic", held=None):
    listed = CatalogueEntry(1, 1000, chunks, tuple(servers))
    return wire("/f", listed, planned, coding, held or {})


def wired_scenario(source, **options):
    scenario = load_scenario(source)
    plans = plan(scenario).contents
    return [wired(plans[c.name], c.servers, c.chunks, **options) for c in scenario.contents]


def from_flows(placement, flows):
    links = {
        link: max(f.get(link, 0) for f in flows.values()) for f in flows.values() for link in f
    }
    return ContentPlan(0, placement, links, flows)


def check_rank(field, wiring):
    """Follow the flow entries as routers would, with galois for the arithmetic."""

    def gev(router, symbol):
        flow = wiring.flows[router]
        for neighbour, symbols in flow.get.items():
            if symbol in symbols:
                assert symbol in wiring.flows[neighbour].give[router]
                return gev(neighbour, symbol)
        (made,) = (made for made in flow.make if made.symbol == symbol)
        if made.source != "mix":
            return field(list(bytes.fromhex(made.gev)))
        terms = zip(bytes.fromhex(made.coefficients), made.inputs, strict=True)
        return field([field(factor) * gev(router, name) for factor, name in terms]).sum(axis=0)

    for requester in wiring.plan.flows.keys() - wiring.listed.servers:
        rows = field([gev(requester, symbol) for symbol in wiring.flows[requester].deliver])
        assert np.linalg.matrix_rank(rows) == wiring.listed.chunks


def mixes(wiring):
    return [made for flow in wiring.flows.values() for made in flow.make if made.source == "mix"]


def loads(wiring):
    return {(load.sender, load.receiver): load.chunks for load in wiring.summary.links}


@pytest.mark.parametrize("source", ["three-caches", "butterfly", "crossing", GEANT])
def test_every_requester_has_full_rank_at_the_planned_loads(field, source):
    for wiring in wired_scenario(source):
        check_rank(field, wiring)
        assert loads(wiring) == wiring.plan.links


def test_only_the_butterfly_mixes():
    (mix,) = mixes(*wired_scenario("butterfly"))
    assert (mix.symbol, sorted(mix.inputs)) == ("c:0", ["a:0", "b:0"])
    assert mixes(*wired_scenario("three-caches")) == mixes(*wired_scenario("crossing")) == []


def test_random_coding_sends_counts_and_wiring_only():
    (wiring,) = wired_scenario("butterfly", coding="random")
    assert (wiring.flows["a"].cached, wiring.flows["a"].gevs) == (1, [])
    assert not any(made.gev or made.coefficients for f in wiring.flows.values() for made in f.make)


def test_a_cycle_between_symbols_costs_one_extra_unit(field):
    flows = {
        "d": dict.fromkeys(map(tuple, ["ab", "bc", "cd"]), 1),
        "b": dict.fromkeys(map(tuple, ["cd", "da", "ab"]), 1),
    }
    ring = from_flows({"a": 1, "c": 1}, flows)
    wiring = wired(ring, ["origin"], 1)
    check_rank(field, wiring)
    assert sum(loads(wiring).values()) == sum(ring.links.values()) + 1


@pytest.mark.parametrize("seed", range(30))
def test_tangled_flows_get_full_rank(field, seed):
    """Random paths share links in ways that optimal ones seldom do, so most need mixes."""
    rng, routers, m, flows = Random(seed), list("abcdef"), 3, {}
    for requester in routers:
        order, flow = [*rng.sample([r for r in routers if r != requester], 5), requester], {}
        for _ in range(m):
            path = [order[at] for at in sorted(rng.sample(range(5), rng.randint(1, 4)))]
            for link in zip(path, [*path[1:], requester], strict=True):
                flow[link] = flow.get(link, 0) + 1
        flows[requester] = flow
    wiring = wired(from_flows(dict.fromkeys(routers, m), flows), ["origin"], m)
    assert mixes(wiring)
    check_rank(field, wiring)


@pytest.mark.parametrize("m", [2, 16])
def test_any_m_rows_are_independent(field, m):
    rows, rng = mds.gevs(m), Random(m)
    assert len(set(rows)) == 256
    for _ in range(100):
        assert np.linalg.matrix_rank(field([list(row) for row in rng.sample(rows, m)])) == m


def test_past_256_rows_caches_that_share_no_requester_reuse_rows(field):
    flows = {f"t{n}": {(f"c{n}", f"t{n}"): 8, (f"c{(n + 1) % 40}", f"t{n}"): 8} for n in range(40)}
    wiring = wired(from_flows({f"c{n}": 8 for n in range(40)}, flows), ["origin"], 16)
    assert len({gev for rows in wiring.summary.gevs.values() for gev in rows}) <= 256
    check_rank(field, wiring)


def test_held_rows_stay_unless_they_clash(field):
    (wiring,) = wired_scenario(
        "three-caches", held={"v2": ["0507"], "v3": ["0507"], "v5": ["0901"]}
    )
    assert (wiring.flows["v2"].gevs, wiring.flows["v5"].gevs) == (["0507"], ["0901"])
    check_rank(field, wiring)
