"""A catalogue of like contents, and Zipf demand for contents."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from random import Random

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Content, Demand
from ndnweave.scenario.schema import MAX_DEMANDS, CatalogueTable, ZipfTable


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
    reaches: Callable[[str, Content], bool],
    rng: Random,
) -> Iterator[Demand]:
    """The content of rank n has a share of each router's requests proportional to n ** -zipf."""
    each = min(table.per_router or len(contents), len(contents))
    if each * len(routers) > MAX_DEMANDS:
        raise BadInput(
            f"demand: {each * len(routers)} entries are past the limit of {MAX_DEMANDS}; "
            "set per_router"
        )
    weights = [rank**-table.zipf for rank in range(1, len(contents) + 1)]
    total = sum(weights)
    for router in routers:
        chosen = [index for index, content in enumerate(contents) if reaches(router, content)]
        if each < len(chosen):  # the first to be requested, were requests Poisson arrivals
            chosen = heapq.nsmallest(each, chosen, key=lambda at: rng.expovariate(weights[at]))
        for index in sorted(chosen):
            yield Demand(router, contents[index].name, weights[index] / total)
