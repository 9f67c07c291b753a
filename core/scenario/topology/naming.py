"""Names for the nodes of a graph."""

from collections import Counter
from typing import Any

from ndnweave.scenario.topology.graph import Attributes, Graph
from ndnweave.scenario.warnings import Warnings

_NAME_BYTES = 90
"""Leaves room for a number, within the 100 bytes of a router's name."""


def label_of(node: Any, attributes: Attributes) -> str:
    lowered = {key.lower(): value for key, value in attributes.items()}
    return str(lowered.get("label") or lowered.get("name") or node)


def router_names(graph: Graph, warnings: Warnings) -> dict[Any, str]:
    """Each node's label or name. The second of one name gets " (2)", and so on."""
    wanted = {}
    for node, attributes in graph.nodes.items():
        label = " ".join(label_of(node, attributes).split())
        printable = "".join(filter(str.isprintable, label)) or "node"
        wanted[node] = printable.encode()[:_NAME_BYTES].decode(errors="ignore")
        if wanted[node] != label:
            warnings.add("names that are too long or not printable are cut", wanted[node])
    taken, seen, names = set(wanted.values()), Counter[str](), {}
    for node, name in wanted.items():
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        names[node] = f"{name} ({seen[name]})" if seen[name] > 1 else name
        if names[node] != name:
            warnings.add("routers with the name of an earlier one are numbered", names[node])
    return names
