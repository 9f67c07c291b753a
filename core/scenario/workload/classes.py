"""Which contents each table of Zipf demand is for."""

from collections.abc import Iterator, Sequence

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Content
from ndnweave.scenario.network import Network, known_router
from ndnweave.scenario.schema import CatalogueTable, ScenarioFile, ZipfTable
from ndnweave.scenario.workload.generate import DemandClass
from ndnweave.wire import names


def catalogue_tables(tables: ScenarioFile) -> dict[str, CatalogueTable]:
    """By their places."""
    if isinstance(tables.catalogue, CatalogueTable):
        return {"catalogue": tables.catalogue}
    return {f"catalogue {at}": table for at, table in enumerate(tables.catalogue, 1)}


def zipf_tables(tables: ScenarioFile) -> dict[str, ZipfTable]:
    """By their places."""
    if isinstance(tables.demand, ZipfTable):
        return {"demand": tables.demand}
    return {f"demand {at}": t for at, t in enumerate(tables.demand, 1) if isinstance(t, ZipfTable)}


def demand_classes(
    tables: ScenarioFile, network: Network, contents: dict[bytes, Content]
) -> Iterator[DemandClass]:
    """Zipf demand is for its prefix, or for the catalogue in its position, or for all."""
    laws, catalogues = zipf_tables(tables), list(catalogue_tables(tables).values())
    for at, (place, table) in enumerate(laws.items()):
        members: Sequence[int]
        if table.prefix:
            prefix = names.parse(table.prefix)
            members = [index for index, name in enumerate(contents) if name.startswith(prefix)]
            if not members:
                raise BadInput(f"{place}: no content has the prefix {table.prefix}")
        elif isinstance(tables.demand, ZipfTable) or len(catalogues) < 2:
            members = range(len(contents))
        elif len(laws) == len(catalogues):
            start = len(tables.content) + sum(earlier.count for earlier in catalogues[:at])
            members = range(start, start + catalogues[at].count)
        else:
            classes = f"each of the {len(catalogues)} classes of the catalogue"
            raise BadInput(f"{place}: give it a 'prefix', or give one demand for {classes}")
        askers = dict.fromkeys(table.routers or network.hosts)
        known = [known_router(name, network.routers, place) for name in askers]
        yield DemandClass(place, table, known, members)
