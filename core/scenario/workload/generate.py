"""Catalogues of like contents, and Zipf demand for contents."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np
from numpy.typing import NDArray

from ndnweave.errors import BadInput
from ndnweave.scenario.demands import Demands
from ndnweave.scenario.model import Content
from ndnweave.scenario.schema import MAX_GENERATED, CatalogueTable, ZipfTable
from ndnweave.scenario.warnings import Warnings
from ndnweave.scenario.workload.matrix import Matrix


@dataclass(frozen=True)
class DemandClass:
    """One law of popularity."""

    place: str
    table: ZipfTable
    askers: Sequence[str]
    members: Sequence[int]
    """Indices of its contents, from the most popular down."""

    @property
    def per_router(self) -> int:
        return min(self.table.per_router or len(self.members), len(self.members))


def catalogue(
    table: CatalogueTable, place: str, hosts: Sequence[str], matrix: Matrix | None, rng: Random
) -> Iterator[Content]:
    """`servers` is either the routers that serve every content, or how many to draw for each."""
    most = len(matrix.sent if matrix else hosts)
    if isinstance(table.servers, int) and table.servers > most:
        which = " that send traffic in the demand matrix" if matrix else ""
        raise BadInput(f"{place}, servers: there are only {most} routers{which}")
    for index in range(table.count):
        servers = table.servers
        if isinstance(servers, int):
            servers = matrix.draw_servers(servers, rng) if matrix else rng.sample(hosts, servers)
        name = f"{table.prefix.removesuffix('/')}/f{index}"
        servers = list(dict.fromkeys(servers))
        yield Content(name, tuple(servers), table.size, table.chunks, protect=table.protect)


def zipf_demand(
    classes: Sequence[DemandClass],
    contents: Sequence[Content],
    island: Mapping[str, set[str]],
    matrix: Matrix | None,
    rng: Random,
    warnings: Warnings,
) -> Demands:
    """In each class, the content of rank n is requested in proportion to (n + q) ** -zipf."""
    if (entries := sum(c.per_router * len(c.askers) for c in classes)) > MAX_GENERATED:
        raise BadInput(
            f"demand: {entries} entries are past the limit of {MAX_GENERATED}; set per_router"
        )
    order = {name: at for at, name in enumerate(island)}
    askers, wanted, rates = [], [np.zeros(0, np.int32)], [np.zeros(0)]
    lost: dict[str, int] = {}
    for each in classes:
        members = np.array(each.members, np.int32)
        servers = [contents[at].servers for at in each.members]
        for router, ranks, rate, missed in _requests(each, servers, island, matrix, rng, warnings):
            askers.append(order[router])
            is_all = len(ranks) == len(members)  # then routers share the arrays, to save memory
            wanted.append(members if is_all else members[ranks])
            rates.append(rate if is_all else rate[ranks])
            lost[router] = lost.get(router, 0) + missed
    names = tuple(island), tuple(content.name for content in contents)
    routers = np.array(askers, np.int32).repeat([len(indices) for indices in wanted[1:]])
    demands = Demands(*names, routers, np.concatenate(wanted), np.concatenate(rates))
    _warn_of_losses(demands, lost, warnings)
    distinct = len({at for each in classes for at in each.members})
    return _summed(demands) if distinct < sum(len(c.members) for c in classes) else demands


def _requests(
    each: DemandClass,
    servers: Sequence[tuple[str, ...]],
    island: Mapping[str, set[str]],
    matrix: Matrix | None,
    rng: Random,
    warnings: Warnings,
) -> Iterator[tuple[str, NDArray[np.intp], NDArray[np.float64], int]]:
    """Each router, the ranks it asks for, the rate of every rank, and how many it cannot reach."""
    table = each.table
    weights = [(rank + table.q) ** -table.zipf for rank in range(1, len(servers) + 1)]
    popularity = np.array(weights) / sum(weights) * table.rate
    shares = matrix.shares(servers, each.askers, warnings) if matrix else None
    reachable: dict[int, NDArray[np.bool_]] = {}
    for column, router in enumerate(each.askers):
        if (near := reachable.get(id(routers := island[router]))) is None:
            near = np.array([not routers.isdisjoint(group) for group in servers], np.bool_)
            reachable[id(routers)] = near
        if table.routers and servers and not near.any():
            raise BadInput(f"{each.place}, routers: no server is reachable from {router!r}")
        rates = popularity * shares[0][shares[1], column] if shares else popularity
        ranks = np.flatnonzero(near & (rates > 0))
        if each.per_router < len(ranks):  # the first to be requested, were arrivals Poisson
            ranks = _first(each.per_router, ranks.tolist(), rates.tolist(), rng)
        missed = min(each.per_router, int(np.count_nonzero(rates))) - len(ranks)
        yield router, ranks, rates, missed


def _first(count: int, ranks: list[int], rates: list[float], rng: Random) -> NDArray[np.intp]:
    return np.sort(heapq.nsmallest(count, ranks, lambda rank: rng.expovariate(rates[rank])))


def _warn_of_losses(demands: Demands, lost: Mapping[str, int], warnings: Warnings) -> None:
    counts = np.bincount(demands.routers, minlength=len(demands.router_names))
    asks = dict(zip(demands.router_names, counts, strict=True))
    wants = {router: asks[router] + missed for router, missed in lost.items() if missed}
    worst_first = sorted(wants, key=lambda router: asks[router] / wants[router])
    missed = sum(lost.values())
    warnings.add(
        f"{missed} of {len(demands) + missed} demands are left out, at routers that cannot reach "
        "their servers",
        *(f"{router} loses {lost[router] if asks[router] else 'all'}" for router in worst_first),
    )


def _summed(demands: Demands) -> Demands:
    """With one entry for each router and content."""
    width = len(demands.content_names)
    keys = demands.routers.astype(np.int64) * width + demands.contents
    pairs, at = np.unique(keys, return_inverse=True)
    routers, contents = (part.astype(np.int32) for part in np.divmod(pairs, width))
    rates = np.bincount(at, demands.rates).astype(np.float64)
    return Demands(demands.router_names, demands.content_names, routers, contents, rates)
