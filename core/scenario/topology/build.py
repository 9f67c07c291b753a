"""Turns a scenario's `topology` into routers, links and a demand matrix."""

from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from random import Random

from pydantic import ValidationError

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Router
from ndnweave.scenario.network import Network, warn_of_lookalikes
from ndnweave.scenario.schema import MAX_LINKS, MAX_ROUTERS, RouterTable, ScenarioFile, WaxmanTable
from ndnweave.scenario.topology.attributes import LinkAttributes
from ndnweave.scenario.topology.geography import locate
from ndnweave.scenario.topology.graph import Graph
from ndnweave.scenario.topology.links import Edge, measured, merged
from ndnweave.scenario.topology.naming import label_of, router_names
from ndnweave.scenario.topology.read import is_hub_key, read_graph
from ndnweave.scenario.topology.waxman import waxman
from ndnweave.scenario.warnings import Warnings
from ndnweave.scenario.workload.matrix import Matrix

_IDENTIFIERS = {"id", "key", "label", "name"}


def build(tables: ScenarioFile, folder: Path, warnings: Warnings) -> Network:
    source = tables.topology
    if isinstance(source, WaxmanTable):
        return random_network(source, Random(f"topology {tables.seed}"), tables.cost)
    if isinstance(source, Graph):
        return _from_program(source, tables.cost, warnings)
    graph = read_graph(str(source), folder, warnings, tables.encoding)
    if not graph.nodes:
        raise BadInput(f"{source}: there are no nodes")
    is_file = not is_hub_key(str(source), folder)
    if tables.matrix is not True and (tables.matrix is not None or not is_file):
        graph.traffic.clear()
    network, unused = _network(graph, tables.cost, warnings)
    if is_file:
        warnings.add("attributes that are not used", *unused)
    return network


def _from_program(graph: Graph, cost: str | None, warnings: Warnings) -> Network:
    """A networkx graph, whose nodes may have a `cache`."""
    if not graph.nodes:
        raise BadInput("the graph has no nodes")
    network, unused = _network(graph, cost, warnings)
    warnings.add("attributes that are not used", *(key for key in unused if key != "node cache"))
    for name, attributes in zip(network.routers, graph.nodes.values(), strict=True):
        try:
            if (size := RouterTable(name=name, cache=attributes.get("cache")).cache) is not None:
                network.caches[name] = size
        except ValidationError:
            raise BadInput(f"the cache of {name!r} is no size: {attributes['cache']!r}") from None
    return network


def random_network(table: WaxmanTable, rng: Random, cost: str | None = None) -> Network:
    return _network(waxman(table, rng), cost, Warnings())[0]


def read_matrix(
    source: str, routers: Container[str], folder: Path, warnings: Warnings, encoding: str | None
) -> Matrix:
    """The demand matrix of another file than the topology's."""
    graph = read_graph(source, folder, warnings, encoding)
    names = router_names(graph, Warnings())
    entries = [(names[one], names[other], amount) for one, other, amount in graph.traffic]
    if unknown := [name for entry in entries for name in entry[:2] if name not in routers]:
        raise BadInput(f"{source}: unknown router {unknown[0]!r}")
    if (matrix := Matrix.of(entries, warnings)) is None:
        raise BadInput(f"{source}: there is no demand matrix")
    return matrix


def _network(graph: Graph, cost: str | None, warnings: Warnings) -> tuple[Network, list[str]]:
    """With the attributes that went into none of it."""
    if len(graph.nodes) > MAX_ROUTERS:
        raise BadInput(f"{len(graph.nodes)} routers are past the limit of {MAX_ROUTERS}")
    warn_of_lookalikes((label_of(*node) for node in graph.nodes.items()), warnings)
    names = router_names(graph, warnings)
    points = {names[node]: locate(attributes) for node, attributes in graph.nodes.items()}
    edges = []
    for one, other, row in graph.edges:
        if one == other:
            warnings.add("links from a router to itself are left out", names[one])
            continue
        placed = replace(row, place=row.place or f"the link {names[one]} to {names[other]}")
        attributes = LinkAttributes(placed, graph.units, warnings)
        edges.append(Edge((names[one], names[other]), attributes))
    links = merged(measured(edges, cost, points, warnings), graph.directed, warnings)
    if len(links) > MAX_LINKS:
        raise BadInput(f"{len(links)} links are past the limit of {MAX_LINKS}")

    quiet = _IDENTIFIERS | graph.redundant
    unused = [f"link {k}" for e in edges for k in e.attributes.unused(quiet)]
    for node, keys in graph.nodes.items():
        used = {*point.axes, "pos"} if (point := points[names[node]]) else set()
        unused += (f"node {key}" for key in keys if key.lower() not in used | _IDENTIFIERS)
    network = Network(
        {name: Router(name, 0, point.at if point else None) for name, point in points.items()},
        {frozenset(link.ends): link for link in links},
        {names[node] for node in graph.switches},
        Matrix.of([(names[a], names[b], amount) for a, b, amount in graph.traffic], warnings),
    )
    return network, unused
