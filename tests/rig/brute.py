"""Tiny instances, and the cost of every placement of a content in them."""

from itertools import combinations, product
from random import Random

import numpy as np

from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

from rig.checks import one_request


def tiny(seed):
    rng, names = Random(seed), "abcd"
    pairs = [("a", "b"), (rng.choice("ab"), "c"), (rng.choice("abc"), "d")]
    pairs.append(rng.choice([pair for pair in combinations(names, 2) if pair not in pairs]))
    contents = [
        Content(f"/{n}", (rng.choice(names),), rng.randint(1, 9) * 10**5, rng.randint(1, 2))
        for n in range(2)
    ]
    return Scenario(
        "tiny",
        tuple(Router(name, rng.choice((0, 2, 4, 6)) * 10**5) for name in names),
        tuple(Link(pair, rng.randint(1, 5)) for pair in pairs),
        tuple(contents),
        tuple(Demand(r, c.name, rng.randint(1, 3)) for c in contents for r in rng.sample(names, 3)),
    )


def shared_cost(scenario, askers, supply, m):
    """Loads suffice if every set of routers with a requester in it can get m chunks."""
    costs = scenario.link_costs()
    loads = np.indices((m + 1,) * len(costs)).reshape(len(costs), -1)
    for size in range(1, 5):
        for inside in combinations("abcd", size):
            if askers & set(inside):
                entering = np.array([a not in inside and b in inside for a, b in costs], int)
                loads = loads[:, entering @ loads + sum(supply[at] for at in inside) >= m]
    return (np.array(list(costs.values())) @ loads).min()


def options(scenario, content, objective):
    """The cost of each way to cache a content, with the bytes that it takes at each router."""
    m, chunk = content.layout.chunks, content.layout.chunk_bytes
    demands = [demand for demand in scenario.demands if demand.content == content.name]
    for rows in product(*(range(min(m, r.cache // chunk) + 1) for r in scenario.routers)):
        supply = dict(zip("abcd", rows, strict=True)) | dict.fromkeys(content.servers, m)
        if objective == "shared":
            cost = shared_cost(scenario, {demand.router for demand in demands}, supply, m)
        else:
            cost = sum(d.rate * one_request(scenario, d.router, supply, m) for d in demands)
        yield cost * chunk / 1e6, np.array(rows) * chunk
