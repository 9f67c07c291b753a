"""Scenarios that tests make."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from random import Random

from ndnweave import load_scenario
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

GEANT = Path(__file__).parents[1] / "scenarios" / "geant-20.json"


def shrunk(name, chunk=80_000):
    """A built-in scenario with smaller chunks. Its costs shrink by chunk / 1 MB."""
    scenario = load_scenario(name)
    return replace(
        scenario,
        routers=tuple(replace(r, cache=r.cache and chunk) for r in scenario.routers),
        contents=tuple(replace(c, size=2 * chunk) for c in scenario.contents),
    )


def line(*routers, size=100_000, chunks=None, caches=None, demand=True):
    """One content, wanted at the first router and served at the last."""
    return Scenario(
        "line",
        tuple(Router(name, (caches or {}).get(name, 0)) for name in routers),
        tuple(Link(ends) for ends in pairwise(routers)),
        (Content("/file", (routers[-1],), size, chunks),),
        (Demand(routers[0], "/file"),) if demand else (),
    )


def random_scenario(seed, most_routers=10, most_contents=3, most_chunks=6):
    """Connected, with unequal contents, small caches and a few links that cost nothing."""
    rng = Random(seed)
    names = [f"r{index}" for index in range(rng.randint(3, most_routers))]
    pairs = {(rng.choice(names[:index]), name) for index, name in enumerate(names) if index}
    pairs |= {tuple(sorted(rng.sample(names, 2), key=names.index)) for _ in names}
    contents = [
        Content(
            f"/c/{index}",
            tuple(rng.sample(names, rng.choice((1, 1, 2)))),
            rng.randint(1, 120_000),
            rng.randint(1, most_chunks),
        )
        for index in range(rng.randint(1, most_contents))
    ]
    return Scenario(
        f"random-{seed}",
        tuple(Router(name, rng.choice((0, 0, 15_000, 30_000, 60_000))) for name in names),
        tuple(Link(ends, rng.choice((0, 1, 1, 1, 2, 2.5, 3, 7))) for ends in sorted(pairs)),
        tuple(contents),
        tuple(
            Demand(router, content.name, rng.choice((0.5, 1, 2)))
            for content in contents
            for router in rng.sample(names, rng.randint(1, min(5, len(names))))
        ),
    )
