"""Checks the tables of a scenario against each other and against the files they name."""

import os
import stat
from collections.abc import Container
from pathlib import Path

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.scenario.schema import ContentTable, ScenarioFile
from ndnweave.wire import names


def resolve(tables: ScenarioFile, label: str, folder: Path) -> Scenario:
    """The scenario that `tables` describe. Errors count the entries of a table from 1."""
    routers: dict[str, Router] = {}
    for index, router in enumerate(tables.router, 1):
        if router.name in routers:
            raise BadInput(f"router {index}: the name {router.name!r} is used twice")
        routers[router.name] = Router(router.name, router.cache)

    links: dict[frozenset[str], Link] = {}
    for index, link in enumerate(tables.link, 1):
        one, other = (_known(end, routers, f"link {index}") for end in link.ends)
        if one == other:
            raise BadInput(f"link {index}: both ends are {one!r}")
        if frozenset(link.ends) in links:
            raise BadInput(f"link {index}: {one!r} and {other!r} are linked twice")
        links[frozenset(link.ends)] = Link((one, other), link.cost)

    contents: dict[bytes, Content] = {}
    for index, table in enumerate(tables.content, 1):
        if names.parse(table.name) in contents:
            raise BadInput(f"content {index}: the name {table.name} is used twice")
        place = f"content {index} ({table.name})"
        contents[names.parse(table.name)] = _content(table, routers, folder, place)

    island = _islands(routers, links)
    demands: dict[tuple[str, str], Demand] = {}
    for index, demand in enumerate(tables.demand, 1):
        place = f"demand {index}"
        asker = _known(demand.router, routers, place)
        content = contents.get(names.parse(demand.content))
        if content is None:
            raise BadInput(f"{place}: unknown content {demand.content}")
        if (asker, content.name) in demands:
            raise BadInput(f"{place}: {asker!r} asks for {content.name} twice")
        if island[asker].isdisjoint(content.servers):
            raise BadInput(
                f"{place}: the servers of {content.name} ({', '.join(content.servers)}) "
                f"are unreachable from {asker!r}"
            )
        demands[asker, content.name] = Demand(asker, content.name, demand.rate)

    return Scenario(
        label,
        tuple(routers.values()),
        tuple(links.values()),
        tuple(contents.values()),
        tuple(demand for demand in demands.values() if demand.rate),
    )


def _known(name: str, routers: Container[str], place: str) -> str:
    if name not in routers:
        raise BadInput(f"{place}: unknown router {name!r}")
    return name


def _content(table: ContentTable, routers: Container[str], folder: Path, place: str) -> Content:
    servers = tuple(dict.fromkeys(_known(name, routers, place) for name in table.servers))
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


def _islands(routers: dict[str, Router], links: dict[frozenset[str], Link]) -> dict[str, set[str]]:
    """For each router, the routers that it can reach."""
    island = {name: {name} for name in routers}
    for ends in links:
        small, large = sorted((island[end] for end in ends), key=len)
        if small is not large:
            large |= small
            island.update(dict.fromkeys(small, large))
    return island
