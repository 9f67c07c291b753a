"""Checks the tables of a scenario against each other and against the files they name."""

import os
import stat
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario import generate
from ndnweave.scenario.model import Content, Demand, Link, Outage, Router, Scenario
from ndnweave.scenario.schema import Conditions, ContentTable, DemandTable, ScenarioFile, ZipfTable
from ndnweave.scenario.sheet import read_sheet
from ndnweave.wire import names


def resolve(tables: ScenarioFile, label: str, folder: Path) -> Scenario:
    """The scenario that `tables` describe. Errors count the entries of a table from 1."""
    routers, links, switches = _network(tables, folder)
    hosts = [name for name in routers if name not in switches]
    contents = _contents(tables, routers, hosts, folder)

    cache = tables.cache
    if isinstance(cache, float):
        cache = round(cache * sum(content.size for content in contents.values()))
    caches = dict.fromkeys(hosts, cache)
    own = {table.name: table.cache for table in tables.router if table.cache is not None}
    shares = dict.fromkeys(caches.keys() - own, tables.cache * isinstance(tables.cache, float))
    caches |= own

    return Scenario(
        label,
        tuple(
            replace(router, cache=caches.get(name, 0), share=shares.get(name, 0))
            for name, router in routers.items()
        ),
        tuple(links.values()),
        tuple(contents.values()),
        _demands(tables, _islands(routers, links), hosts, contents, folder),
        tuple(_outages(tables, routers, links)),
    )


def known_router(name: str, routers: Container[str], place: str) -> str:
    if name not in routers:
        raise BadInput(f"{place}: unknown router {name!r}")
    return name


def known_content(name: str, contents: dict[bytes, Content], place: str) -> Content:
    try:
        return contents[names.parse(name)]
    except (KeyError, BadInput):
        raise BadInput(f"{place}: unknown content {name}") from None


def _network(
    tables: ScenarioFile, folder: Path
) -> tuple[dict[str, Router], dict[frozenset[str], Link], set[str]]:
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
        return routers, _listed_links(tables, routers), set()
    if tables.link:
        raise BadInput("give either 'link' or 'topology'")

    from ndnweave.scenario import topology  # networkx is slow to import

    try:
        found, links, switches = topology.build(
            tables.topology, tables.cost, folder, Random(f"topology {tables.seed}")
        )
    except BadInput as error:
        raise BadInput(f"topology: {error}") from None
    routers = {router.name: router for router in found}
    for index, router in enumerate(tables.router, 1):
        known_router(router.name, routers, f"router {index}")
    return routers, {frozenset(k.ends): _under(k, tables.emulate) for k in links}, switches


def _listed_links(tables: ScenarioFile, routers: Container[str]) -> dict[frozenset[str], Link]:
    links: dict[frozenset[str], Link] = {}
    for index, link in enumerate(tables.link, 1):
        one, other = (known_router(end, routers, f"link {index}") for end in link.ends)
        if one == other:
            raise BadInput(f"link {index}: both ends are {one!r}")
        if frozenset(link.ends) in links:
            raise BadInput(f"link {index}: {one!r} and {other!r} are linked twice")
        links[frozenset(link.ends)] = _under(
            _under(Link((one, other), link.cost), tables.emulate), link
        )
    return links


def _under(link: Link, conditions: Conditions) -> Link:
    return replace(
        link, **conditions.model_dump(include={*Conditions.model_fields}, exclude_none=True)
    )


def _contents(
    tables: ScenarioFile, routers: Container[str], hosts: list[str], folder: Path
) -> dict[bytes, Content]:
    placed = [
        (place := f"content {index} ({table.name})", _content(table, folder, place))
        for index, table in enumerate(tables.content, 1)
    ]
    if tables.catalogue:
        rng = Random(f"catalogue {tables.seed}")
        placed += (("catalogue", made) for made in generate.catalogue(tables.catalogue, hosts, rng))
    contents: dict[bytes, Content] = {}
    for place, content in placed:
        for server in content.servers:
            known_router(server, routers, place)
        if contents.setdefault(names.parse(content.name), content) is not content:
            raise BadInput(f"{place}: the name {content.name} is used twice")
    return contents


def _content(table: ContentTable, folder: Path, place: str) -> Content:
    servers = tuple(dict.fromkeys(table.servers))
    if table.file is None and table.size is not None:
        return Content(table.name, servers, table.size, table.chunks)
    if table.file is None or table.size is not None:
        raise BadInput(f"{place}: give either 'file' or 'size'")
    file = folder / table.file
    try:
        found = file.stat()
    except OSError as error:
        raise BadInput(f"{place}: file {table.file}: {cause_of(error)}") from None
    if not stat.S_ISREG(found.st_mode) or not os.access(file, os.R_OK):
        raise BadInput(f"{place}: {table.file} is not a readable regular file")
    return Content(table.name, servers, found.st_size, table.chunks, file)


def _demands(
    tables: ScenarioFile,
    island: dict[str, set[str]],
    hosts: list[str],
    contents: dict[bytes, Content],
    folder: Path,
) -> Sequence[Demand]:
    given = tables.demand
    if isinstance(given, ZipfTable):
        askers = [
            known_router(name, island, "demand") for name in dict.fromkeys(given.routers or hosts)
        ]
        rng = Random(f"demand {tables.seed}")
        return generate.zipf_demand(given, askers, list(contents.values()), island, rng)
    return tuple(_listed_demands(given, island, contents, folder))


def _listed_demands(
    given: str | list[DemandTable],
    island: dict[str, set[str]],
    contents: dict[bytes, Content],
    folder: Path,
) -> Iterator[Demand]:
    entries: Iterable[tuple[str, str, str, float]]
    if isinstance(given, str):
        rows = read_sheet(folder / given, {"router": ("node",), "content": ()})
        extra = rows[0].cells.keys() - {"router", "content", ""} if rows else set()
        if extra and "rate" not in extra:  # it may be the rate, by another name
            raise BadInput(f"{given}: unknown column {min(extra)!r}: use router, content and rate")
        entries = (
            (
                r.place,
                r.text("router"),
                r.text("content"),
                r.number("rate") if "rate" in r.cells else 1,
            )
            for r in rows
        )
    else:
        entries = ((f"demand {at}", d.router, d.content, d.rate) for at, d in enumerate(given, 1))
    seen = set()
    for place, router, name, rate in entries:
        known_router(router, island, place)
        content = known_content(name, contents, place)
        if (router, content.name) in seen:
            raise BadInput(f"{place}: {router!r} asks for {content.name} twice")
        if island[router].isdisjoint(content.servers):
            raise BadInput(
                f"{place}: the servers of {content.name} ({', '.join(content.servers)}) "
                f"are unreachable from {router!r}"
            )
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
        ends = tuple(
            known_router(end, routers, place) for end in outage.link or [str(outage.router)]
        )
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
