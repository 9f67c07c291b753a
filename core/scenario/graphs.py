"""Reads topologies as researchers have them, into one plain form."""

import codecs
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from ndnweave.errors import BadInput
from ndnweave.scenario.schema import WaxmanTable
from ndnweave.scenario.sheet import Row, read_sheet
from ndnweave.scenario.text import read_text

_TOPOHUB_KEY = re.compile(r"(sndlib|topozoo|backbone|gabriel|caida)(/\w[\w.-]*)+")
_WAXMAN_SIDE = 20
_WAXMAN_DRAWS = 200

Attributes = dict[str, Any]


@dataclass
class Graph:
    """Attribute names are in lower case."""

    nodes: dict[Any, Attributes] = field(default_factory=dict)
    edges: list[tuple[Any, Any, Attributes | Row]] = field(default_factory=list)
    switches: set[Any] = field(default_factory=set)


def read_graph(source: str, folder: Path) -> Graph:
    path = folder / source
    if not path.is_file():
        if _TOPOHUB_KEY.fullmatch(source):
            return _topohub(source)
        raise BadInput(f"{source}: no such file, nor a TopoHub key such as sndlib/geant")
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise BadInput(f"{source}: the name must end in one of {', '.join(_READERS)}")
    try:
        return reader(path)
    except BadInput:
        raise
    except (nx.NetworkXException, ParseError, ValueError) as error:
        raise BadInput(f"{source}: {error}") from None
    except (LookupError, TypeError, AttributeError) as error:  # networkx trusts the structure
        raise BadInput(f"{source}: not a well-formed graph ({error})") from None


def waxman(table: WaxmanTable, rng: Random) -> Graph:
    """Nodes at random on a square, redrawn until they are connected."""
    for _ in range(_WAXMAN_DRAWS):
        square = 0, 0, _WAXMAN_SIDE, _WAXMAN_SIDE
        drawn = nx.waxman_graph(table.waxman, table.beta, table.alpha, domain=square, seed=rng)
        if nx.is_connected(drawn):
            for node, attributes in drawn.nodes.items():
                attributes["name"] = f"r{node}"
                attributes["x"], attributes["y"] = attributes.pop("pos")
            return _from_networkx(drawn)
    raise BadInput(f"none of {_WAXMAN_DRAWS} Waxman graphs was connected; raise alpha or beta")


def _topohub(key: str) -> Graph:
    import topohub

    try:
        tables = topohub.get(key)
    except KeyError:
        raise BadInput(f"TopoHub has no {key} (keys are case-sensitive)") from None
    return Graph(
        {node["id"]: node for node in tables["nodes"]},
        [(edge["source"], edge["target"], edge) for edge in tables["edges"]],
    )


def _from_networkx(graph: Any) -> Graph:
    def lowered(attributes: Attributes, defaults: str) -> Attributes:
        return {k.lower(): v for k, v in (graph.graph.get(defaults, {}) | attributes).items()}

    return Graph(
        {node: lowered(data, "node_default") for node, data in graph.nodes.items()},
        [(one, other, lowered(data, "edge_default")) for one, other, data in graph.edges.data()],
    )


def _graphml(path: Path) -> Graph:
    raw = path.read_bytes()  # XML declares its own encoding, but an editor's mark overrules that
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = re.sub(r"^<\?xml.*?\?>", "", read_text(path)).encode()
    return _from_networkx(nx.read_graphml(io.BytesIO(raw)))


def _gml(path: Path) -> Graph:
    # The Topology Zoo's files have parallel links without saying so.
    text = re.sub(r"(?m)^\s*multigraph\s+\d", "", read_text(path))
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    return _from_networkx(nx.parse_gml(text, label="id"))


def _edge_list(path: Path) -> Graph:
    columns = {"source": ("from", "src", "node1"), "target": ("to", "dst", "destination", "node2")}
    graph = Graph()
    for row in read_sheet(path, columns):
        one, other = row.text("source"), row.text("target")
        graph.nodes.update({one: {}, other: {}})
        graph.edges.append((one, other, row))
    return graph


def _mini_ndn(path: Path) -> Graph:
    """Mini-NDN reads names without regard to case. Sections that are not ours are skipped."""
    entries: dict[str, list[tuple[str, str, list[str]]]] = {}
    section = None
    for number, line in enumerate(read_text(path).splitlines(), 1):
        place = f"{path}: line {number}"
        words = re.split(r"(?:^|\s)[#;]", line, maxsplit=1)[0].split()
        if words and words[0].startswith("["):
            section = "".join(words).strip("[]").lower()
        elif words and section is None:
            raise BadInput(f"{place}: expected a section such as [nodes]")
        elif words and section:
            entries.setdefault(section, []).append((place, words[0], words[1:]))

    graph, known = Graph(), {}
    for kind in ("nodes", "switches"):
        for place, word, _ in entries.get(kind, ()):
            name = word.partition(":")[0]
            if name.lower() in known:
                raise BadInput(f"{place}: the name {name!r} is used twice")
            known[name.lower()], graph.nodes[name] = name, {}
            if kind == "switches":
                graph.switches.add(name)
    for place, word, settings in entries.get("links", ()):
        ends = word.removesuffix(":").split(":")
        if len(ends) != 2 or not all("=" in setting or setting == "_" for setting in settings):
            raise BadInput(f"{place}: a link is written like a:b delay=10ms")
        if unknown := [end for end in ends if end.lower() not in known]:
            raise BadInput(f"{place}: unknown node {unknown[0]!r}")
        cells = {key.lower(): value for key, _, value in (s.partition("=") for s in settings)}
        graph.edges.append(
            (known[ends[0].lower()], known[ends[1].lower()], Row(place, cells, False))
        )
    return graph


_READERS: dict[str, Callable[[Path], Graph]] = {
    ".graphml": _graphml,
    ".xml": _graphml,
    ".gml": _gml,
    ".conf": _mini_ndn,
    ".csv": _edge_list,
    ".tsv": _edge_list,
}
