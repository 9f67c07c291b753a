"""The networks that come with the TopoHub package."""

import re

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.graph import Graph, as_row

KEY = re.compile(r"(sndlib|topozoo|backbone|gabriel|caida)(/\w[\w.-]*)+")


def read(key: str) -> Graph:
    import topohub

    try:
        tables = topohub.get(key)
    except KeyError:
        raise BadInput(f"TopoHub has no {key} (keys are case-sensitive)") from None
    edges = [(edge["source"], edge["target"], as_row(edge)) for edge in tables["edges"]]
    graph = Graph({node["id"]: node for node in tables["nodes"]}, edges)
    for node in graph.nodes.values():
        node.update(zip("xy", node.get("pos", ()), strict=False))
    ids = {str(node): node for node in graph.nodes}
    for source, row in tables["graph"].get("demands", {}).items():
        graph.traffic += ((ids[str(source)], ids[str(to)], amount) for to, amount in row.items())
    return graph
