"""Large catalogues under `independent`, against an LP and routes that share no code with it."""

import json
from collections import Counter
from dataclasses import replace
from random import Random

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import optimize, sparse

from ndnweave import load_scenario, plan
from ndnweave.controller.planner import command, solve
from ndnweave.controller.planner.independent import solver
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers import lp
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

from rig.checks import check_plan
from rig.scenarios import random_scenario


@pytest.fixture(autouse=True)
def no_whole_model(monkeypatch):
    monkeypatch.setattr(lp, "SMALL", 0)
    monkeypatch.setattr(lp, "_LARGEST_WHOLE", 0)


def zipf(folder, count, cache, exponent, chunks=1, servers=1, topology="sndlib/abilene"):
    (folder / "s.toml").write_text(
        f'topology = "{topology}"\ncache = "{cache}"\ndemand = {{ zipf = {exponent} }}\n'
        f'catalogue = {{ count = {count}, size = "8kB", chunks = {chunks}, servers = {servers} }}'
    )
    return load_scenario(folder / "s.toml")


def unalike(count, share):
    """Each content has its own size, servers, and a few requesters with noisy rates."""
    rng, geant = Random(0), load_scenario("geant")
    names = [router.name for router in geant.routers]
    contents = tuple(
        Content(f"/{n}", tuple(rng.sample(names, 1 + n % 2)), int(rng.lognormvariate(10, 1)))
        for n in range(count)
    )
    cache = int(share * sum(content.size for content in contents))
    demands = tuple(
        Demand(router, content.name, rng.expovariate(rank**0.8))
        for rank, content in enumerate(contents, 1)
        for router in rng.sample(names, rng.randint(1, 5))
    )
    routers = tuple(Router(name, cache * (at % 3)) for at, name in enumerate(names))
    return Scenario("unalike", routers, geant.links, contents, demands)


def distances(scenario):
    graph = nx.Graph((*link.ends, {"weight": link.cost}) for link in scenario.links)
    return dict(nx.all_pairs_dijkstra_path_length(graph))


def whole_lp(scenario):
    """The least cost if caches could hold any fraction of a content."""
    far, routers, contents = distances(scenario), scenario.routers, scenario.contents
    index = {content.name: at for at, content in enumerate(contents)}
    megabytes = [c.layout.chunks * c.layout.chunk_bytes / 1e6 for c in contents]
    # Columns: the share of each content in each cache, then each draw that beats the server.
    gains, entries, limits, uncached = [0.0] * len(contents) * len(routers), [], [], 0.0
    for at, router in enumerate(routers):
        entries += [(at, n * len(routers) + at, size) for n, size in enumerate(megabytes)]
        limits.append(router.cache / 1e6)
    for demand in scenario.demands:
        n, near, row = index[demand.content], far[demand.router], len(limits)
        server = min(near[name] for name in contents[n].servers)
        uncached += demand.rate * megabytes[n] * server
        limits.append(1)
        for at, router in enumerate(routers):
            if near[router.name] < server and contents[n].layout.chunk_bytes <= router.cache:
                draw, held = len(gains), n * len(routers) + at
                entries += [(row, draw, 1), (len(limits), draw, 1), (len(limits), held, -1)]
                gains.append(demand.rate * megabytes[n] * (server - near[router.name]))
                limits.append(0)
    rows, columns, values = zip(*entries, strict=True)
    matrix = sparse.coo_array((values, (rows, columns)), (len(limits), len(gains)))
    return uncached + optimize.linprog(-np.array(gains) / max(gains), matrix, limits).fun * max(
        gains
    )


def check_requests(scenario, result):
    """Each request draws its m nearest chunks, its flow brings them, and the costs add up."""
    far, costs = distances(scenario), scenario.link_costs()
    contents, used, paid = {c.name: c for c in scenario.contents}, Counter(), Counter()
    for demand in scenario.demands:
        content, planned = contents[demand.content], result.contents[demand.content]
        m, near = content.layout.chunks, far[demand.router]
        supply = planned.placement | dict.fromkeys(content.servers, m)
        least = sum(sorted(near[at] for at, n in supply.items() for _ in range(n))[:m])
        draws, flow = planned.draws[demand.router], planned.flows[demand.router]
        assert all(0 < n <= supply[at] for at, n in draws.items())
        balance = Counter(draws)
        for (tail, head), n in flow.items():
            balance.update({tail: -n, head: n})
        assert {at: n for at, n in balance.items() if n} == {demand.router: m}
        assert abs(sum(costs[link] * n for link, n in flow.items()) - least) < 1e-9
        paid[content.name] += demand.rate * least * content.layout.chunk_bytes / 1e6
    for name, planned in result.contents.items():
        used.update(
            {r: n * contents[name].layout.chunk_bytes for r, n in planned.placement.items()}
        )
    assert all(used[router.name] <= router.cache for router in scenario.routers)
    assert {name: p.cost for name, p in result.contents.items()} == pytest.approx(dict(paid))
    assert result.cost == pytest.approx(paid.total())


@pytest.mark.parametrize("share", [0.03, 0.1])
def test_unalike_contents_are_within_a_percent_of_the_whole_lp(share):
    scenario = unalike(200, share)
    result = plan(scenario, objective="independent")
    check_requests(scenario, result)
    assert result.lower_bound <= whole_lp(scenario) <= result.cost <= 1.01 * result.lower_bound


@pytest.mark.parametrize(("cache", "exponent", "chunks"), [("2%", 0.3, 1), ("10%", 0.8, 4)])
def test_the_bound_for_bands_holds_for_their_contents(tmp_path, cache, exponent, chunks):
    scenario = zipf(tmp_path, 250, cache, exponent, chunks, '["ATLAng"]')
    assert len(Kinds(Problem(scenario, "independent"))) < 180
    result = plan(scenario, objective="independent")
    check_requests(scenario, result)
    assert result.lower_bound <= whole_lp(scenario) <= result.cost <= 1.01 * result.lower_bound


def test_kinds_keep_the_size_and_traffic_of_their_contents(tmp_path):
    kinds = Kinds(Problem(zipf(tmp_path, 5000, "1%", 0.8), "independent"))
    assert len(kinds) < 2500
    assert kinds.megabytes.sum() == pytest.approx(5000 * 0.008)
    assert kinds.megabytes @ kinds.heat == pytest.approx(12 * 0.008)  # each router asks at rate 1


@pytest.mark.parametrize(("chunks", "best"), [(1, 400), (2, 300)])
def test_exact_pricing_closes_the_gap_that_whole_copies_leave(chunks, best):
    """Three requesters, each next to two of three caches, and 100 contents that fill 1.5 caches.

    Halves at all three caches serve everyone at a distance of 1. Whole copies cannot: half of the
    contents get only one, which is at a distance of 3 from one requester."""
    links = [Link((cache, asker)) for cache, asker in ("ax", "bx", "by", "cy", "cz", "az")]
    scenario = Scenario(
        "triangle",
        (*(Router(name, 50 * 10**6) for name in "abc"), *map(Router, "sxyz")),
        (*links, *(Link(("s", cache), 9) for cache in "abc")),
        tuple(Content(f"/{n}", ("s",), 10**6, chunks) for n in range(100)),
        tuple(Demand(asker, f"/{n}") for n in range(100) for asker in "xyz"),
    )
    result = plan(scenario, objective="independent")
    check_requests(scenario, result)
    assert result.lower_bound - 1e-6 <= best <= result.cost + 1e-6
    assert result.gap <= 0.01


@pytest.mark.parametrize("seed", range(8))
def test_islands_idle_demand_and_free_links(seed):
    base = random_scenario(seed, most_contents=6)
    scenario = replace(
        base,
        routers=(Router("island"), *base.routers, Router("shore", 10**12)),
        links=(*base.links, Link(("island", "shore"))),
        contents=(*base.contents, Content("/far", ("island",), 40_000), Content("/0", ("r0",), 0)),
        demands=(
            *(replace(demand, rate=at % 3) for at, demand in enumerate(base.demands)),
            Demand("shore", "/far"),
            Demand("r1", "/0"),
        ),
    )
    result = plan(scenario, objective="independent")
    check_plan(scenario, result)
    assert result.contents["/far"].draws == {"shore": {"shore": 5}}
    assert "/0" not in result.contents


def test_caches_that_hold_everything_cost_nothing(tmp_path):
    assert plan(zipf(tmp_path, 100, "100%", 1), objective="independent").cost == 0


def test_one_round_of_prices_already_gives_a_plan_and_a_true_bound(monkeypatch):
    scenario = unalike(60, 0.02)
    problem = Problem(scenario, "independent")
    monkeypatch.setattr(Search, "after", lambda search, share: 0)
    solver.solve(problem, search := Search(problem))
    assert (problem.chunk_bytes @ search.placement <= problem.capacity).all()
    assert search.bound <= whole_lp(scenario) <= search.cost
    assert search.cost < solve.uncached_cost(scenario, "independent")[0]


@pytest.mark.parametrize("objective", ["shared", "independent"])
def test_draws_name_the_holders(objective):
    content = plan("three-caches", objective=objective).contents["/demo/f1"]
    assert content.draws.keys() == content.flows.keys()
    for requester, draws in content.draws.items():
        assert draws == {tail: n for (tail, head), n in content.flows[requester].items()}
        assert sorted(draws.values()) == [1, 1]


def test_the_command_falls_back_on_independent_unless_shared_is_named(tmp_path, monkeypatch):
    scenario = zipf(tmp_path, 20, "10%", 0.8)
    monkeypatch.setitem(solve.SOLVERS, "lp", (lp.solve, 1000))
    monkeypatch.setattr(command.signal, "signal", lambda *_: None)
    arguments = [str(tmp_path / "s.toml"), "--json"]
    done = CliRunner().invoke(command.command, arguments)
    assert "too large for the objective shared" in done.stderr
    expected = plan(scenario, objective="independent").to_json()
    assert json.loads(done.stdout) | {"seconds": 0} == expected | {"seconds": 0}
    refused = CliRunner().invoke(command.command, [*arguments, "--objective", "shared"])
    assert str(refused.exception).endswith("it can be planned with --objective independent")
