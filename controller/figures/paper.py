"""The random instances of the paper's section V. Its megabits are taken as megabytes."""

from dataclasses import dataclass, replace
from random import Random

import numpy as np

from ndnweave.scenario.model import Content, Demand, Router, Scenario
from ndnweave.scenario.schema import WaxmanTable
from ndnweave.scenario.topology.build import random_network

_MEAN_ROUTERS = 0.025 * 20 * 20
"""The paper's density, on its square."""


@dataclass(frozen=True)
class Setting:
    """One point of the paper's figures. The defaults are the paper's."""

    chunk_size: int = 19
    cache_size: int = 100
    content_size: int = 300
    contents: int = 10  # |F|
    requests: int = 3  # q


def instance(setting: Setting, seed: int) -> Scenario:
    """One seed gives the same network under every setting."""
    rng, counts = Random(seed), np.random.default_rng(seed)
    routers = next(count for count in map(int, counts.poisson(_MEAN_ROUTERS, 100)) if count > 1)
    network = random_network(WaxmanTable(waxman=routers), rng)
    found, links = network.routers.values(), list(network.links.values())
    links = [replace(link, cost=rng.uniform(0.3, 1)) for link in links]
    names = [router.name for router in found]
    chunks, chunk = -(-setting.content_size // setting.chunk_size), setting.chunk_size * 10**6
    contents = [
        Content(f"/f{index}", (rng.choice(names),), chunks * chunk, chunks)
        for index in range(setting.contents)
    ]
    caches = tuple(Router(name, setting.cache_size * 10**6) for name in names)
    wanted = {name: Random(f"{seed} {name}").sample(contents, setting.requests) for name in names}
    demands = tuple(Demand(name, content.name) for name in names for content in wanted[name])
    return Scenario(f"Waxman {seed}", caches, tuple(links), tuple(contents), demands)
