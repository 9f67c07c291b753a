"""The baselines that plans are compared with are right."""

import math
from dataclasses import replace
from random import Random

import networkx as nx
import pytest
from scipy.optimize import brentq

from ndnweave.control.messages import Emulation, OnPathCaching
from ndnweave.router.links.emulation import emulate
from ndnweave.scenario.model import Content, Demand
from ndnweave.testbed.experiments import strategies, workload
from ndnweave.testbed.experiments.traffic import Traffic

from rig.memory import MemoryNetwork
from rig.scenarios import line, random_scenario, shrunk


def under(strategy, scenario):
    setup = strategies.prepare(strategy, scenario, None)
    network = MemoryNetwork(setup.scenario, **vars(setup.settings))
    for router in scenario.routers if setup.keep else ():
        caching = OnPathCaching(capacity=router.cache, first=setup.keep[0], later=setup.keep[1])
        message = Emulation(
            router=router.name, revision=1, seed=0, links={}, cut=[], caching=caching
        )
        emulate(network.routers[router.name].tables, message)
    return network


def test_one_lru_cache_has_the_hit_ratio_of_ches_approximation():
    count, slots = 50, 8
    weights = [rank**-0.8 for rank in range(1, count + 1)]
    shares = [weight / sum(weights) for weight in weights]
    scenario = replace(
        line("edge", "origin", caches={"edge": slots * 200}),
        contents=tuple(Content(f"/{n}", ("origin",), 200, 2) for n in range(count)),
        demands=tuple(Demand("edge", f"/{n}", share) for n, share in enumerate(shares)),
    )
    network, requests = under("lce", scenario), workload.draw(scenario, "poisson", 100, 4000, 1, 0)
    for phase in (requests.warm_up, requests.steady):
        before = network.statuses()
        for request in phase:
            network.fetch(request.router, request.content)
    measured = 1 - Traffic(before, network.statuses()).origin_bytes / (4000 * 200)
    stay = brentq(lambda t: sum(1 - math.exp(-p * t) for p in shares) - slots, 0, 1e4)
    assert measured == pytest.approx(sum(p * (1 - math.exp(-p * stay)) for p in shares), abs=0.03)
    assert network.statuses()["edge"].cached_bytes == slots * 200


@pytest.mark.parametrize("seed", range(5))
def test_no_caching_costs_the_shortest_path_sum(seed):
    scenario = random_scenario(seed)
    network, expected = under("none", scenario), 0
    graph = nx.Graph((*link.ends, {"weight": link.cost}) for link in scenario.links)
    before = network.statuses()
    for demand in Random(seed).choices(scenario.demands, k=20):
        content = next(content for content in scenario.contents if content.name == demand.content)
        distance, _ = nx.multi_source_dijkstra(graph, set(content.servers), demand.router)
        expected += distance * content.layout.chunks * content.layout.chunk_bytes / 1e6
        network.fetch(demand.router, demand.content)
    assert network.cost_since(before) == pytest.approx(expected)


@pytest.mark.parametrize(("strategy", "hops"), [("lce", [4, 0, 0, 0]), ("lcd", [4, 3, 1, 0])])
def test_where_copies_are_left(strategy, hops):
    caches = dict.fromkeys("abds", 80_000)
    network, costs = under(strategy, line(*"abcds", size=80_000, caches=caches)), []
    for _ in hops:
        before = network.statuses()
        network.fetch("a", "/file")
        costs.append(network.cost_since(before) / 0.08)
    assert costs == pytest.approx(hops)
    assert network.cached() == {router: {"/file": 10} for router in "abd"}


def test_without_the_share_buffer_a_later_requester_pays_in_full():
    network = MemoryNetwork(shrunk("butterfly"))
    for name, router in network.routers.items():
        message = Emulation(
            router=name, revision=1, seed=0, links={}, cut=[], caching=None, share=False
        )
        emulate(router.tables, message)
    network.round()
    assert network.round(stagger=2) == pytest.approx(2 * (7 + 2 + 2 + 4 + 6) * 0.08)
