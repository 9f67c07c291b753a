"""Turns a graph from a file or a generator into routers and links."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any

from ndnweave.errors import BadInput
from ndnweave.scenario import units
from ndnweave.scenario.graphs import Attributes, Graph, read_graph, waxman
from ndnweave.scenario.model import Link, Router
from ndnweave.scenario.schema import MAX_AMOUNT, MAX_LINKS, MAX_ROUTERS, WaxmanTable
from ndnweave.scenario.sheet import Row

_EARTH_KM = 6371.0
_FIBRE_KM_PER_MS = 200.0
_NAME_BYTES = 90


def build(
    source: str | WaxmanTable, cost: str | None, folder: Path, rng: Random
) -> tuple[list[Router], list[Link], set[str]]:
    """Routers, links, and which routers are only switches.

    Loops are dropped, and of parallel links the cheapest stays.
    """
    graph = read_graph(source, folder) if isinstance(source, str) else waxman(source, rng)
    if not graph.nodes:
        raise BadInput(f"{source}: there are no nodes")
    if len(graph.nodes) > MAX_ROUTERS or len(graph.edges) > MAX_LINKS:
        raise BadInput(
            f"{len(graph.nodes)} routers and {len(graph.edges)} links are past the limit of "
            f"{MAX_ROUTERS} and {MAX_LINKS}"
        )
    names = _names(graph)
    links: dict[frozenset[str], Link] = {}
    for one, other, attributes in graph.edges:
        if one == other:
            continue
        ends = names[one], names[other]
        if isinstance(attributes, Row):
            link = _with_conditions(Link(ends), row := attributes)
        else:
            cells = {key: str(value) for key, value in attributes.items()}
            link, row = Link(ends), Row(f"the link {ends[0]} to {ends[1]}", cells, False)
        measure = (cost or ("cost" if "cost" in row.cells else "hops")).lower()
        link = replace(link, cost=_cost(measure, row, graph.nodes[one], graph.nodes[other]))
        if link.cost > MAX_AMOUNT:
            raise BadInput(f"{row.place}: the cost {link.cost:g} is more than {MAX_AMOUNT:g}")
        links[frozenset(ends)] = min(links.get(frozenset(ends), link), link, key=lambda k: k.cost)
    routers = [Router(names[node], 0, _position(data)) for node, data in graph.nodes.items()]
    return routers, list(links.values()), {names[node] for node in graph.switches}


def _names(graph: Graph) -> dict[Any, str]:
    """Each node's label or name. The second of one name gets " (2)", and so on."""
    wanted = {}
    for node, data in graph.nodes.items():
        label = " ".join(str(data.get("label") or data.get("name") or node).split())
        printable = "".join(filter(str.isprintable, label)) or "node"
        wanted[node] = printable.encode()[:_NAME_BYTES].decode(errors="ignore")
    taken, seen, names = set(wanted.values()), Counter[str](), {}
    for node, name in wanted.items():
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        names[node] = f"{name} ({seen[name]})" if seen[name] > 1 else name
    return names


def _cost(measure: str, row: Row, one: Attributes, other: Attributes) -> float:
    if measure == "hops":
        return 1.0
    if measure == "delay" and row.cells.get("delay"):
        return _milliseconds(row)
    if measure in ("distance", "delay"):
        column = next((c for c in ("distance", "dist", "length") if row.cells.get(c)), None)
        distance = row.number(column) if column else _apart(one, other)
        if distance is None:
            raise BadInput(f"{row.place}: no {measure}, and no coordinates at its ends")
        return distance / _FIBRE_KM_PER_MS if measure == "delay" else distance
    if measure not in row.cells:
        found = ", ".join(["hops", "distance", "delay", *sorted(filter(None, row.cells))])
        raise BadInput(f"{row.place}: no attribute {measure!r} to take the cost from ({found})")
    return row.number(measure)


def _milliseconds(row: Row) -> float:
    text = row.text("delay")
    if not text[-1].isalpha():
        return row.number("delay")
    try:
        return round(units.parse_seconds(text.replace(",", ".")) * 1000, 9)
    except ValueError as error:
        raise BadInput(f"{row.place}: {error}") from None


def _with_conditions(link: Link, row: Row) -> Link:
    """In Mini-NDN's units: milliseconds, percent and Mbit/s."""
    cells = {key: cell.removesuffix("%").strip() for key, cell in row.cells.items() if cell}
    row = replace(row, cells=cells)
    loss = row.number("loss") / 100 if "loss" in cells else 0.0
    if loss >= 1:
        raise BadInput(f"{row.place}: the loss must be below 100%")
    return replace(
        link,
        delay=_milliseconds(row) / 1000 if "delay" in cells else 0.0,
        loss=loss,
        bandwidth=row.number("bw") * 1e6 if "bw" in cells else 0.0,
    )


def _pair(node: Attributes, first: str, second: str) -> tuple[float, float] | None:
    try:
        pair = float(node[first]), float(node[second])
    except (KeyError, ValueError, TypeError):
        return None
    return pair if all(map(math.isfinite, pair)) else None


def _on_earth(node: Attributes) -> tuple[float, float] | None:
    return _pair(node, "longitude", "latitude") or _pair(node, "lon", "lat")


def _position(node: Attributes) -> tuple[float, float] | None:
    listed = dict(zip("xy", node["pos"], strict=False)) if isinstance(node.get("pos"), list) else {}
    return _on_earth(node) or _pair(node | listed, "x", "y")


def _apart(one: Attributes, other: Attributes) -> float | None:
    """Kilometres on the globe, or the plane's own units."""
    if (here := _on_earth(one)) and (there := _on_earth(other)):
        lon, lat, other_lon, other_lat = map(math.radians, (*here, *there))
        across = math.cos(lat) * math.cos(other_lat) * math.sin((lon - other_lon) / 2) ** 2
        return (
            2
            * _EARTH_KM
            * math.asin(min(1, math.sqrt(math.sin((lat - other_lat) / 2) ** 2 + across)))
        )
    here, there = _position(one), _position(other)
    return math.dist(here, there) if here and there else None
