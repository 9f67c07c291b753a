"""Checks the tables of a scenario against each other and against the files they name."""

import os
import stat
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import TypeVar

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario import schema
from ndnweave.scenario.model import Content, Demand, Link, Outage, Router, Scenario
from ndnweave.scenario.network import Network, warn_of_lookalikes
from ndnweave.scenario.network import known_router as known_router
from ndnweave.scenario.partition import partition
from ndnweave.scenario.schema import CatalogueTable, Conditions, ContentTable, ScenarioFile
from ndnweave.scenario.sheet import sheet_rows
from ndnweave.scenario.sites import sites_of
from ndnweave.scenario.text import read_text
from ndnweave.scenario.warnings import Warnings
from ndnweave.scenario.workload import generate
from ndnweave.scenario.workload.classes import catalogue_tables, demand_classes, zipf_tables
from ndnweave.wire import names

_Listed = TypeVar("_Listed", ContentTable, CatalogueTable)
_Entry = tuple[str, str, str, float]
"""A listed demand: its place, router, content and rate."""


def resolve(tables: ScenarioFile, label: str, folder: Path) -> Scenario:
    """The scenario that `tables` describe. Errors count the entries of a table from 1."""
    warnings = Warnings()
    network = _network(tables, folder, warnings)
    _choose_matrix(tables, network, folder, warnings)
    routers, links, hosts = network.routers, network.links, network.hosts
    contents = _contents(tables, network, folder)

    cache = tables.cache
    if isinstance(cache, float):
        cache = round(cache * sum(content.size for content in contents.values()))
    caches = dict.fromkeys(hosts, cache)
    own = network.caches | {t.name: t.cache for t in tables.router if t.cache is not None}
    shares = dict.fromkeys(caches.keys() - own, tables.cache * isinstance(tables.cache, float))
    caches |= own
    domains = _domains(tables, network)

    sized = (
        replace(r, cache=caches.get(name, 0), share=shares.get(name, 0), domain=domains.get(name))
        for name, r in routers.items()
    )
    demands = _demands(tables, network, contents, folder, warnings)
    outages = tuple(_outages(tables, routers, links))
    parts = tuple(sized), tuple(links.values()), tuple(contents.values()), demands, outages
    if tables.max_utilisation and not any(link.bandwidth for link in links.values()):
        raise BadInput("'max_utilisation' is a share of links' bandwidths, and no link has one")
    options = tables.protect, tables.detour, tables.max_utilisation
    said = {frozenset(link.ends): link.encrypted for link in tables.link}
    plain = (e for e in links if not (tables.encrypted if said.get(e) is None else said[e]))
    deployed = frozenset(plain), sites_of(tables.router, folder)
    return Scenario(label, *parts, tuple(warnings), *options, *deployed)


def _domains(tables: ScenarioFile, network: Network) -> dict[str, str]:
    named, routers = {t.name: t.domain for t in tables.router if t.domain}, list(network.routers)
    if tables.domains is None:
        if named and (without := [name for name in routers if name not in named]):
            raise BadInput(f"the router {without[0]!r} has no domain, though others have one")
        return named
    if named:
        raise BadInput("give either 'domains', or a 'domain' for each router")
    if tables.domains > len(routers):
        raise BadInput(f"domains: there are only {len(routers)} routers")
    return partition(routers, (link.ends for link in network.links.values()), tables.domains)


def known_content(name: str, contents: dict[bytes, Content], place: str) -> Content:
    try:
        return contents[names.parse(name)]
    except (KeyError, BadInput):
        raise BadInput(f"{place}: unknown content {name}") from None


def _network(tables: ScenarioFile, folder: Path, warnings: Warnings) -> Network:
    routers: dict[str, Router] = {}
    for index, router in enumerate(tables.router, 1):
        if router.name in routers:
            raise BadInput(f"router {index}: the name {router.name!r} is used twice")
        at = router.position
        routers[router.name] = Router(router.name, 0, (at[0], at[1]) if at else None)
    if tables.topology is None:
        if not routers:
            raise BadInput("give either 'router' and 'link', or 'topology'")
        if tables.cost:
            raise BadInput("'cost' goes with 'topology'; give each link its own cost")
        warn_of_lookalikes(routers, warnings)
        return Network(routers, _listed_links(tables, routers))
    if tables.link:
        raise BadInput("give either 'link' or 'topology'")

    from ndnweave.scenario.topology.build import build  # networkx is slow to import

    try:
        network = build(tables, folder, warnings)
    except BadInput as error:
        raise BadInput(f"topology: {error}") from None
    for index, (name, listed) in enumerate(routers.items(), 1):
        known_router(name, network.routers, f"router {index}")
        if listed.position:
            network.routers[name] = listed
    network.links = {ends: _under(link, tables.emulate) for ends, link in network.links.items()}
    return network


def _choose_matrix(
    tables: ScenarioFile, network: Network, folder: Path, warnings: Warnings
) -> None:
    if isinstance(source := tables.matrix, str):
        from ndnweave.scenario.topology.build import read_matrix

        try:
            network.matrix = read_matrix(source, network.routers, folder, warnings, tables.encoding)
        except BadInput as error:
            raise BadInput(f"matrix: {error}") from None
    if tables.matrix and not network.matrix:
        raise BadInput("matrix: the topology has no demand matrix")
    if network.matrix and not zipf_tables(tables):
        origin = source if isinstance(source, str) else str(tables.topology)
        warnings.add("demand matrices shape only Zipf demand, and are not used", origin)
        network.matrix = None


def _listed_links(tables: ScenarioFile, routers: Container[str]) -> dict[frozenset[str], Link]:
    links: dict[frozenset[str], Link] = {}
    for index, link in enumerate(tables.link, 1):
        one, other = (known_router(end, routers, f"link {index}") for end in link.ends)
        if one == other:
            raise BadInput(f"link {index}: both ends are {one!r}")
        if frozenset(link.ends) in links:
            raise BadInput(f"link {index}: {one!r} and {other!r} are linked twice")
        emulated = _under(Link((one, other), link.cost), tables.emulate)
        links[frozenset(link.ends)] = _under(emulated, link)
    return links


def _under(link: Link, conditions: Conditions) -> Link:
    given = conditions.model_dump(include={*Conditions.model_fields}, exclude_none=True)
    return replace(link, **given)


def _contents(tables: ScenarioFile, network: Network, folder: Path) -> dict[bytes, Content]:
    catalogues = catalogue_tables(tables)
    if (count := sum(table.count for table in catalogues.values())) > schema.MAX_CONTENTS:
        raise BadInput(f"catalogue: {count} contents are past the limit of {schema.MAX_CONTENTS}")
    placed = []
    for index, listed in enumerate(tables.content, 1):
        place = f"content {index} ({listed.name})"
        placed.append((place, _content(_protected(listed, tables), folder, place)))
    rng, prefixes = Random(f"catalogue {tables.seed}"), set()
    for place, table in catalogues.items():
        if table.prefix in prefixes:
            raise BadInput(f"{place}: the prefix {table.prefix} is taken; give each class its own")
        prefixes.add(table.prefix)
        table = _protected(table, tables)
        made = generate.catalogue(table, place, network.hosts, network.matrix, rng)
        placed += ((place, content) for content in made)
    contents: dict[bytes, Content] = {}
    for place, content in placed:
        for server in content.servers:
            known_router(server, network.routers, place)
        if contents.setdefault(names.parse(content.name), content) is not content:
            raise BadInput(f"{place}: the name {content.name} is used twice")
    return contents


def _protected(table: _Listed, tables: ScenarioFile) -> _Listed:
    """With the scenario's `protect`, unless it has its own."""
    if tables.protect is None or "protect" in table.model_fields_set:
        return table
    return table.model_copy(update={"protect": tables.protect})


def _content(table: ContentTable, folder: Path, place: str) -> Content:
    servers = tuple(dict.fromkeys(table.servers))
    if table.file is None and table.size is not None:
        return Content(table.name, servers, table.size, table.chunks, protect=table.protect)
    if table.file is None or table.size is not None:
        raise BadInput(f"{place}: give either 'file' or 'size'")
    file = folder / table.file
    try:
        found = file.stat()
    except OSError as error:
        raise BadInput(f"{place}: file {table.file}: {cause_of(error)}") from None
    if not stat.S_ISREG(found.st_mode) or not os.access(file, os.R_OK):
        raise BadInput(f"{place}: {table.file} is not a readable regular file")
    return Content(table.name, servers, found.st_size, table.chunks, file, table.protect)


def _demands(
    tables: ScenarioFile,
    network: Network,
    contents: dict[bytes, Content],
    folder: Path,
    warnings: Warnings,
) -> Sequence[Demand]:
    island = _islands(network.routers, network.links)
    if classes := list(demand_classes(tables, network, contents)):
        listed, rng = list(contents.values()), Random(f"demand {tables.seed}")
        asked = {at for each in classes for at in each.members}
        unasked = (content.name for at, content in enumerate(listed) if at not in asked)
        warnings.add("contents in no class of demand are never requested", *unasked)
        return generate.zipf_demand(classes, listed, island, network.matrix, rng, warnings)
    entries: Iterable[_Entry]
    if isinstance(tables.demand, str):
        entries = _sheet_entries(tables.demand, folder, tables.encoding, warnings)
    else:
        entries = (
            (f"demand {at}", entry.router, entry.content, entry.rate)
            for at, entry in enumerate(tables.demand, 1)
            if isinstance(entry, schema.DemandTable)
        )
    return tuple(_listed_demands(entries, island, contents))


def _sheet_entries(
    given: str, folder: Path, encoding: str | None, warnings: Warnings
) -> Iterator[_Entry]:
    text = read_text(folder / given, warnings, encoding)
    rows = sheet_rows(text, folder / given, {"router": ("node",), "content": ()})
    extra = rows[0].cells.keys() - {"router", "content", ""} if rows else set()
    if extra and "rate" not in extra:  # it may be the rate, by another name
        raise BadInput(f"{given}: unknown column {min(extra)!r}: use router, content and rate")
    warnings.add(f"columns of {given} that are not used", *sorted(extra - {"rate"}))
    for row in rows:
        rate = row.number("rate") if "rate" in row.cells else 1
        yield row.place, row.text("router"), row.text("content"), rate


def _listed_demands(
    entries: Iterable[_Entry], island: dict[str, set[str]], contents: dict[bytes, Content]
) -> Iterator[Demand]:
    seen = set()
    for place, router, name, rate in entries:
        known_router(router, island, place)
        content = known_content(name, contents, place)
        if (router, content.name) in seen:
            raise BadInput(f"{place}: {router!r} asks for {content.name} twice")
        if island[router].isdisjoint(content.servers):
            servers = f"the servers of {content.name} ({', '.join(content.servers)})"
            raise BadInput(f"{place}: {servers} are unreachable from {router!r}")
        seen.add((router, content.name))
        if rate:
            yield Demand(router, content.name, rate)


def _outages(
    tables: ScenarioFile, routers: Container[str], links: Container[frozenset[str]]
) -> Iterator[Outage]:
    for index, outage in enumerate(tables.outage, 1):
        place = f"outage {index}"
        if (outage.router is None) == (outage.link is None):
            raise BadInput(f"{place}: give either 'router' or 'link'")
        named = outage.link or [str(outage.router)]
        ends = tuple(known_router(end, routers, place) for end in named)
        if outage.link and frozenset(ends) not in links:
            raise BadInput(f"{place}: {ends[0]!r} and {ends[1]!r} are not linked")
        if outage.until is not None and outage.until <= outage.at:
            raise BadInput(f"{place}: 'until' must be later than 'at'")
        yield Outage(ends, outage.at, outage.until)


def islands(scenario: Scenario) -> dict[str, set[str]]:
    """For each router, the routers that it can reach."""
    links = (frozenset(link.ends) for link in scenario.links)
    return _islands((router.name for router in scenario.routers), links)


def _islands(routers: Iterable[str], links: Iterable[frozenset[str]]) -> dict[str, set[str]]:
    island = {name: {name} for name in routers}
    for ends in links:
        small, large = sorted((island[end] for end in ends), key=len)
        if small is not large:
            large |= small
            island.update(dict.fromkeys(small, large))
    return island
