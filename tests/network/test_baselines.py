"""The baselines that plans are compared with are right."""

import math
from collections import Counter
from dataclasses import replace
from random import Random

import networkx as nx
import pytest
from scipy.optimize import brentq

from ndnweave import CachingStrategy
from ndnweave.control.messages import Emulation
from ndnweave.controller.options import Settings
from ndnweave.plugins import classes_in
from ndnweave.router.links.emulation import emulate
from ndnweave.scenario.model import Content, Demand
from ndnweave.testbed.comparison import strategies
from ndnweave.testbed.experiments.traffic import Traffic, cost_of
from ndnweave.testbed.experiments.trial import caching_of

from rig.cases import case_of, requests_of, saved, simulated
from rig.memory import MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario, shrunk
from rig.workloads import steady_behind_a_dear_link


def under(name, scenario, settings=Settings(), own=()):  # noqa: B008
    (strategy,) = strategies.parse(name)
    scenario, settings = strategy.set_up(scenario, settings)
    network, caching = MemoryNetwork(scenario, **vars(settings)), caching_of(strategy, scenario)
    for at, router in network.routers.items():
        router.agent.accept_emulation(dict(own))
        told = {"links": {}, "cut": [], "caching": caching.get(at), "share": False}
        router.agent.on_message(Emulation(router=at, revision=1, seed=1, **told), 0)
    return network


def replayed(network, case):
    """One request after another. Returns the measured phase's traffic."""
    for phase in requests_of(case):
        before = network.statuses()
        for _, router, content in phase:
            network.fetch(router, content)
    return Traffic(before, network.statuses())


@pytest.fixture(scope="module")
def polska(tmp_path_factory):
    """With contents of unequal sizes, of which some have two servers."""
    tables = {
        "topology": "sndlib/polska",
        "cache": "8%",
        "catalogue": [
            {"count": 12, "size": 600, "chunks": 3, "prefix": "/small", "servers": 2},
            {"count": 8, "size": 1000, "chunks": 2, "prefix": "/large"},
        ],
        "demand": {"zipf": 0.9},
    }
    return case_of(saved(tmp_path_factory.mktemp("polska"), tables), "--requests=150")


@pytest.mark.parametrize(
    "name",
    rounds(["lce", "lcd+s3fifo", "shared", "independent"], 4)
    + rounds(["none", "lcd", "edge", "cl4m", "probcache", "fifo", "lfu", "whole"], 0),
)
def test_the_simulator_and_packets_agree(polska, name):
    traffic, run = (
        replayed(under(name, polska.scenario, polska.settings), polska),
        simulated(polska, name),
    )
    cost = cost_of(traffic.payload, polska.scenario.link_costs()) / 150
    assert cost == pytest.approx(
        run["cost_per_request"], rel=0.03 if name in strategies.PLANS else 1e-9
    )
    if name not in strategies.PLANS:
        assert dict(traffic.hits) == run["hit_bytes"]
        assert traffic.payload == Counter(
            {(k["from"], k["to"]): k["payload_bytes"] for k in run["links"]}
        )


def test_they_agree_on_caching_on_first_use(polska):
    """With a period that never ends, since reports come at other times on packets."""
    case = case_of(polska.scenario.name, "--warm-up=150", "--requests=450", "--period=1e6")
    traffic = replayed(under("adaptive", case.scenario, case.settings), case)
    cost = cost_of(traffic.payload, case.scenario.link_costs()) / 450
    assert cost == pytest.approx(simulated(case, "adaptive")["cost_per_request"], rel=0.03)


@pytest.mark.parametrize("transit", rounds([20, 3], 1))
def test_they_agree_on_nearby_caches_and_on_their_lookups(tmp_path, transit):
    case = case_of(
        steady_behind_a_dear_link(tmp_path, transit),
        "--warm-up=60",
        "--requests=300",
        "--period=1e6",
    )
    traffic = replayed(under("adaptive", case.scenario, case.settings), case)
    run, costs = simulated(case, "adaptive"), case.scenario.link_costs()
    assert traffic.cost(costs) / 300 == pytest.approx(run["cost_per_request"], rel=0.03)
    lookups = traffic.accounts(costs)["lookups"]["cost"]
    assert 0 < lookups == pytest.approx(run["accounts"]["lookups"]["cost"], rel=0.2)


def test_a_message_cannot_make_a_router_load_code(tmp_path, caplog):
    (tmp_path / "own.py").write_text(
        "from ndnweave import CachingStrategy\n"
        "class Second(CachingStrategy):\n"
        "    def chances(self, path, holder):\n"
        "        return [at == 1 for at in range(len(path))]\n"
    )
    scenario = line(*"abcs", size=800, caches=dict.fromkeys("abc", 800))
    (kind,) = classes_in(tmp_path / "own.py", CachingStrategy)
    for own, cached in (({}, {}), ({"Second": kind}, {"b": {"/file": 1}})):
        network = under(str(tmp_path / "own.py"), scenario, own=own)
        network.fetch("a", "/file")
        assert network.cached() == cached
    assert "there is no CachingStrategy named 'Second'" in caplog.text


@pytest.mark.exhaustive
def test_one_lru_cache_has_the_hit_ratio_of_ches_approximation(tmp_path):
    count, slots = 50, 8
    weights = [rank**-0.8 for rank in range(1, count + 1)]
    shares = [weight / sum(weights) for weight in weights]
    scenario = replace(
        line("edge", "origin", caches={"edge": slots * 200}),
        contents=tuple(Content(f"/{n}", ("origin",), 200, 2) for n in range(count)),
        demands=tuple(Demand("edge", f"/{n}", share) for n, share in enumerate(shares)),
    )
    case = case_of(saved(tmp_path, scenario.to_json()), "--warm-up=100", "--requests=4000")
    network = under("lce", scenario)
    measured = 1 - replayed(network, case).origin_bytes / (4000 * 200)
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
