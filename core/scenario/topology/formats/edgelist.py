"""A link on each line: a spreadsheet, or plain text with or without a header."""

import ast
import re

from ndnweave.errors import BadInput
from ndnweave.scenario.sheet import NoHeader, Row, sheet_rows
from ndnweave.scenario.topology.graph import Graph, TopologySource, as_row

_ENDS = {
    "source": ("from", "src", "node1", "node 1", "node_a", "node a", "fromnodeid"),
    "target": ("to", "dst", "destination", "node2", "node 2", "node_b", "node b", "tonodeid"),
}
_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?", re.IGNORECASE)
_BARE = re.compile(
    rf"([^\s,;]+)[\s,;]+([^\s,;]+)(?:[\s,;]+(\{{.*\}}|{_NUMBER.pattern}))?", re.IGNORECASE
)


def read(file: TopologySource) -> Graph:
    graph = Graph(redundant=set(_ENDS))
    try:
        rows = sheet_rows(file.text, file.path, _ENDS)
    except NoHeader:
        rows = _without_header(file)
    for row in rows:
        one, other = row.text("source"), row.text("target")
        graph.nodes.update({one: {}, other: {}})
        graph.edges.append((one, other, row))
    return graph


def _without_header(file: TopologySource) -> list[Row]:
    """Two names, and then nothing, a cost, or attributes as networkx writes them."""
    refusal = (
        f"{file.path}: no header row has the columns source, target, and the file is not a plain "
        "edge list, GraphML, GML, or a Mini-NDN, ndnSIM, Rocketfuel or SNDlib topology"
    )
    lines = [(place, _BARE.fullmatch(" ".join(words))) for place, words in file.lines("#%")]
    links = [(place, match) for place, match in lines if match]
    if not links or len(links) < len(lines) or len({not match[3] for _, match in links}) > 1:
        raise BadInput(refusal)
    first, later = links[0][1], {name for _, match in links[1:] for name in match.group(1, 2)}
    is_new = later and later.isdisjoint(first.group(1, 2))
    if is_new and not first[3] and not _NUMBER.fullmatch(first[1]):
        raise BadInput(refusal)  # the first line may well be a header in other words
    rows = []
    for place, match in links:
        attributes = {"source": match[1], "target": match[2]}
        if match[3] and match[3].startswith("{"):
            try:
                attributes = {str(k): v for k, v in ast.literal_eval(match[3]).items()} | attributes
            except (ValueError, SyntaxError, TypeError, AttributeError):
                raise BadInput(f"{place}: expected attributes like {{'weight': 2}}") from None
        elif match[3]:
            attributes["cost"] = match[3]
            file.warnings.add("with no header, the third column is taken as cost", file.path.name)
        rows.append(as_row(attributes, place))
    return rows
