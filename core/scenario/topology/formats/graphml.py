"""GraphML and GML, through networkx."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.formats import zoo
from ndnweave.scenario.topology.graph import Attributes, Graph, TopologySource, as_row

_UNIT_KEYS = {"delay_unit": "delay", "capacity_unit": "bandwidth", "loss_unit": "loss"}
"""The first two are as FNSS writes them."""


def read_graphml(file: TopologySource) -> Graph:
    with _named(file):
        root = ElementTree.fromstring(text := file.text.lstrip())
        if (tag := root.tag.rpartition("}")[2]) != "graphml":
            raise ValueError(f"<{tag}> is neither GraphML nor an SNDlib network")
        graph = from_networkx(nx.parse_graphml(text))
    listed = Counter(element.tag.rpartition("}")[2] for element in root.iter())
    for tag, read in (("node", len(graph.nodes)), ("edge", len(graph.edges))):
        if listed[tag] > read:
            file.warnings.add(
                "elements that repeat an id, or are not in the first graph, are left out",
                f"{listed[tag] - read} of {listed[tag]} <{tag}>",
            )
    return graph


def read_gml(file: TopologySource) -> Graph:
    # The Topology Zoo's files have parallel links without saying so.
    text = re.sub(r"(?m)^[ \t]*multigraph\s+\d", "", file.text)
    text = re.sub(r"\bgraph(\s*)\[", r"graph\1[ multigraph 1 ", text, count=1)
    with _named(file):
        return from_networkx(nx.parse_gml(text, label="id"))


@contextmanager
def _named(file: TopologySource) -> Iterator[None]:
    try:
        yield
    except (nx.NetworkXException, ElementTree.ParseError, ValueError) as error:
        raise BadInput(f"{file.path}: {error}") from None
    except (LookupError, TypeError, AttributeError) as error:  # networkx trusts the structure
        raise BadInput(f"{file.path}: not a well-formed graph ({error})") from None


def from_networkx(parsed: Any) -> Graph:
    node, edge = (parsed.graph.get(key, {}) for key in ("node_default", "edge_default"))
    edges = parsed.edges.data()
    return Graph(
        {name: _texts(node | data) for name, data in parsed.nodes.items()},
        [(a, b, as_row(zoo.with_bandwidth(_texts(edge | data)))) for a, b, data in edges],
        directed=parsed.is_directed(),
        units={of: str(parsed.graph[key]) for key, of in _UNIT_KEYS.items() if key in parsed.graph},
        redundant=set(zoo.SPEED_KEYS),
    )


def _texts(attributes: dict[Any, Any]) -> Attributes:
    """A program may give keys that are no text, and NumPy's numbers."""
    return {str(k): v.tolist() if hasattr(v, "tolist") else v for k, v in attributes.items()}
