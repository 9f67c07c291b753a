"""Plans that protect contents."""

from dataclasses import replace
from itertools import combinations, product
from random import Random

import galois
import numpy as np
import pytest
from click.testing import CliRunner

from ndnweave import BadInput, load_scenario, plan
from ndnweave.controller.planner.command import command
from ndnweave.controller.planner.cuts import cut_warning
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.wiring.flows import wire
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

from rig.cases import saved
from rig.checks import one_request
from rig.scenarios import line, random_scenario
from rig.workloads import CASES


def protecting(scenario, protect):
    contents = tuple(replace(content, protect=protect) for content in scenario.contents)
    return replace(scenario, contents=contents, protect=protect)


def survives(placement, chunks, protect):
    return sum(sorted(placement.values(), reverse=True)[protect:]) >= chunks


def check(scenario, result):
    used = dict.fromkeys((router.name for router in scenario.routers), 0)
    for content in scenario.contents:
        placement = result.contents[content.name].placement
        assert survives(placement, content.layout.chunks, content.protect)
        for router, rows in placement.items():
            used[router] += rows * content.layout.chunk_bytes
    assert all(used[router.name] <= router.cache for router in scenario.routers)
    assert result.lower_bound <= result.cost


def rank(rows):
    """By elimination in Python, with galois's tables."""
    field = galois.GF(256, irreducible_poly=0x11D, compile="python-calculate")
    logs = {int(field(2) ** power): power for power in range(255)}
    powers = np.array([*logs] * 2, np.uint8)
    table = np.zeros((256, 256), np.uint8)
    for (a, i), (b, j) in product(logs.items(), repeat=2):
        table[a, b] = powers[i + j]

    def of(matrix):
        matrix, found = np.array(matrix, np.uint8), 0
        for column in range(matrix.shape[1]):
            if (pivots := np.flatnonzero(matrix[:, column])).size:
                pivot = table[powers[255 - logs[matrix[pivots[0], column]]], matrix[pivots[0]]]
                matrix ^= table[matrix[:, column, None], pivot]
                found += 1
        return found

    return [of(matrix) for matrix in rows]


@pytest.mark.exhaustive
def test_geant_is_protected_cheaply_and_any_two_losses_leave_rank_m():
    scenario = load_scenario(CASES / "protected.toml")
    result = plan(scenario, objective="independent")
    check(scenario, result)
    assert result.cost <= 1.15 * plan(protecting(scenario, None), objective="independent").cost
    survivors = set()
    for content in scenario.contents:
        listed = CatalogueEntry(0, content.size, 16, content.servers)
        part = result.contents[content.name]
        gevs = wire(content.name, listed, part, "deterministic", {}, False, protect=2).summary.gevs
        for lost in combinations(gevs, 2):
            survivors.add(frozenset(g for at in gevs if at not in lost for g in gevs[at]))
    assert set(rank([list(bytes.fromhex(gev)) for gev in rows] for rows in survivors)) == {16}


@pytest.mark.parametrize("seed", range(12))
def test_exact_equals_brute_force(seed):
    rng, names = Random(seed), ["a", "b", "c", "s"]
    pairs = [("a", "b"), ("b", "c"), ("c", "s"), ("a", rng.choice("cs"))]
    contents = [Content(f"/{n}", ("s",), 2 * 10**6, 2, protect=rng.choice((0, 1))) for n in "xy"]
    scenario = Scenario(
        "tiny",
        tuple(Router(name, rng.randint(1, 3) * 10**6) for name in names),
        tuple(Link(ends, rng.randint(1, 5)) for ends in pairs),
        tuple(contents),
        tuple(Demand(r, c.name, rng.randint(1, 4)) for c in contents for r in rng.sample("abc", 2)),
    )

    def options(content):
        for rows in product(range(3), repeat=4):
            if survives(held := dict(zip(names, rows, strict=True)), 2, content.protect):
                asked = (d for d in scenario.demands if d.content == content.name)
                supply = held | {"s": 2}
                yield rows, sum(d.rate * one_request(scenario, d.router, supply, 2) for d in asked)

    room = np.array([router.cache // 10**6 for router in scenario.routers])
    costs = [
        one + other
        for (x, one), (y, other) in product(*map(options, contents))
        if (np.add(x, y) <= room).all()
    ]
    if not costs:
        with pytest.raises(BadInput, match="too small"):
            plan(scenario, solver="exact", objective="independent")
        return
    result = plan(scenario, solver="exact", objective="independent")
    check(scenario, result)
    assert (result.cost, result.lower_bound) == pytest.approx((min(costs), min(costs)))
    assert plan(scenario, objective="independent").lower_bound <= min(costs) + 1e-9


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.parametrize("seed", range(8))
def test_random_networks(seed, objective):
    scenario = protecting(random_scenario(seed), seed % 3)
    routers = tuple(replace(router, cache=router.cache + 300_000) for router in scenario.routers)
    scenario = replace(scenario, routers=routers, demands=scenario.demands[: 1 + 3 * seed])
    result, exact = (plan(scenario, solver=s, objective=objective) for s in ("lp", "exact"))
    check(scenario, result)
    check(scenario, exact)
    assert result.lower_bound - 1e-9 <= exact.cost <= result.cost + 1e-9


def run_plan(folder, *arguments, **tables):
    tables = {
        "topology": "sndlib/abilene",
        "catalogue": {"count": 4, "size": "80kB"},
        "demand": {"zipf": 1},
    } | tables
    return CliRunner().invoke(command, [str(saved(folder, tables)), *arguments])


def test_caches_that_are_too_small_are_told_how_much_is_needed(tmp_path):
    error = run_plan(tmp_path, protect=2, cache="16kB").exception
    assert isinstance(error, BadInput)
    assert "they hold 192,000 bytes, and 384,000 are needed, or 2 times each cache" in str(error)
    assert run_plan(tmp_path, protect=2, cache="32kB").exit_code == 0
    assert "at least 13 caches" in str(run_plan(tmp_path, protect=12, cache="1MB").exception)
    assert "nccm" in str(run_plan(tmp_path, "--solver=nccm", protect=0, cache="1MB").exception)


def test_a_content_overrides_the_scenario(tmp_path):
    listed = [{"name": f"/{n}", "size": 1, "servers": ["a"]} for n in range(3)]
    listed[1]["protect"], listed[2]["protect"] = 0, False
    tables = {"router": [{"name": "a"}], "content": listed, "protect": 2}
    scenario = load_scenario(saved(tmp_path, tables))
    assert [content.protect for content in scenario.contents] == [2, 0, None]
    assert load_scenario(saved(tmp_path, scenario.to_json())) == scenario
    for wrong in (-1, True, "2", 1.5):
        with pytest.raises(BadInput, match="not a number of caches"):
            load_scenario(saved(tmp_path, tables | {"protect": wrong}))


def test_a_cut_is_warned_of():
    chain = protecting(line("a", "b", "c"), 1)
    assert "the loss of b would cut off a" in cut_warning(chain)
    assert cut_warning(replace(chain, links=(*chain.links, Link(("a", "c"))))) is None
    assert cut_warning(protecting(chain, 0)) is None
