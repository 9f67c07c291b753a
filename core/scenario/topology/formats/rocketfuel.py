"""Rocketfuel's router maps (.cch), and its inferred weights and latencies (.intra)."""

import re

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.graph import Attributes, Graph, TopologySource, as_row

_ROUTER = re.compile(
    r"(?P<id>\d+) @(?P<location>\S*) (\+ )?(?P<backbone>bb )?\(\d+\) (&(?P<outside>\d+) )?->"
    r"(?P<neighbours>( ?<\d+>)*)( ?\{-?\d+\})* =(?P<address>\S*) r(?P<radius>\d+)"
)
_OUTSIDE = "routers of other networks are left out, with the links to them"


def read_map(file: TopologySource) -> Graph:
    """Routers go by their numbers, since neither their places nor their addresses are unique."""
    graph = Graph(directed=True)
    for place, words in file.lines():
        if re.fullmatch(r"-\d+", words[0]):
            file.warnings.add(_OUTSIDE, words[0])
            continue
        if not (line := _ROUTER.fullmatch(text := " ".join(words))):
            raise BadInput(f"{place}: a router is written like 1 @Paris (1) -> <2> =name r0")
        described = {key: line[key] for key in ("location", "backbone", "address", "radius")}
        described["outside links"] = line["outside"]
        graph.add_node(line["id"], {k: v for k, v in described.items() if v}, place)
        file.warnings.add(_OUTSIDE, *re.findall(r"\{(-?\d+)\}", text))
        for neighbour in re.findall(r"\d+", line["neighbours"]):
            graph.edges.append((line["id"], neighbour, as_row({}, place)))
    for _, neighbour, _ in graph.edges:
        if neighbour not in graph.nodes:
            file.warnings.add("routers known only as neighbours are kept", neighbour)
            graph.nodes[neighbour] = {}
    return graph


def read_links(file: TopologySource) -> Graph:
    """Only a file's name tells latencies from weights. Weights take the latencies beside them."""
    name = file.path.name
    beside = file.path.with_name(name.replace("weights", "latencies"))
    delays = {}
    if beside != file.path and beside.is_file():
        listed = _links(TopologySource.open(beside, file.warnings, file.encoding), "latency")
        delays = {(a, b): as_row(link, at).number("latency") for at, a, b, link in listed}
    graph = Graph(directed=True)
    measure = "latency" if "latenc" in name.lower() else "weight"
    for place, one, other, link in _links(file, measure):
        if (one, other) in delays:
            link["latency"] = delays.pop((one, other))
        graph.nodes.update({one: {}, other: {}})
        graph.edges.append((one, other, as_row(link, place)))
    file.warnings.add(
        f"links that only {beside.name} has are left out", *(f"{a} to {b}" for a, b in delays)
    )
    return graph


def _links(file: TopologySource, value: str) -> list[tuple[str, str, str, Attributes]]:
    links: list[tuple[str, str, str, Attributes]] = []
    for place, words in file.lines():
        if len(words) != 3:
            raise BadInput(f"{place}: expected two routers and a {value}")
        links.append((place, words[0], words[1], {value: words[2]}))
    return links
