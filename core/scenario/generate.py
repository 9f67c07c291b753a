"""A catalogue of like contents, and Zipf demand for contents."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from random import Random

import numpy as np

from ndnweave.errors import BadInput
from ndnweave.scenario.demands import Demands
from ndnweave.scenario.model import Content
from ndnweave.scenario.schema import MAX_GENERATED, CatalogueTable, ZipfTable


def catalogue(table: CatalogueTable, hosts: Sequence[str], rng: Random) -> Iterator[Content]:
    """`servers` is either the routers that serve every content, or how many to draw for each."""
    if isinstance(table.servers, int) and table.servers > len(hosts):
        raise BadInput(f"catalogue, servers: there are only {len(hosts)} routers")
    for index in range(table.count):
        servers = (
            rng.sample(hosts, table.servers) if isinstance(table.servers, int) else table.servers
        )
        name = f"{table.prefix.removesuffix('/')}/f{index}"
        yield Content(name, tuple(dict.fromkeys(servers)), table.size, table.chunks)


def zipf_demand(
    table: ZipfTable,
    routers: Sequence[str],
    contents: Sequence[Content],
    island: Mapping[str, set[str]],
    rng: Random,
) -> Demands:
    """The content of rank n has a share of each router's requests proportional to n ** -zipf."""
    each = min(table.per_router or len(contents), len(contents))
    if each * len(routers) > MAX_GENERATED:
        raise BadInput(
            f"demand: {each * len(routers)} entries are past the limit of {MAX_GENERATED}; "
            "set per_router"
        )
    weights = [rank**-table.zipf for rank in range(1, len(contents) + 1)]
    reachable: dict[int, list[int]] = {}
    wanted = []
    for router in routers:
        if (chosen := reachable.get(id(near := island[router]))) is None:
            chosen = [at for at, c in enumerate(contents) if not near.isdisjoint(c.servers)]
            reachable[id(near)] = chosen
        if each < len(chosen):  # the first to be requested, were requests Poisson arrivals
            chosen = sorted(heapq.nsmallest(each, chosen, lambda at: rng.expovariate(weights[at])))
        wanted.append(np.array(chosen, np.int32))
    order = {name: at for at, name in enumerate(island)}
    askers = np.array([order[router] for router in routers], np.int32)
    indices = np.concatenate(wanted)
    return Demands(
        tuple(island),
        tuple(content.name for content in contents),
        askers.repeat(list(map(len, wanted))),
        indices,
        (np.array(weights) / sum(weights))[indices],
    )
