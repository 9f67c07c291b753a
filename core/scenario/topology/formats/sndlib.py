"""SNDlib's networks and demand matrices, in its native format and in XML."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.graph import Attributes, Graph, TopologySource, as_row

_PAIR = r"\S+ \( (?P<source>\S+) (?P<target>\S+) \)"
_ENTRIES = {
    "NODES": (r"(?P<id>\S+)( \(( (?P<x>\S+) (?P<y>\S+))? \))?", "a ( 8.7 50.1 )"),
    "LINKS": (
        rf"{_PAIR} (?P<capacity>\S+) (?P<capacity_cost>\S+) (?P<routing_cost>\S+) "
        r"(?P<setup_cost>\S+) \(( (?P<module_capacity>\S+) (?P<module_cost>\S+)( \S+ \S+)*)? \)",
        "L1 ( a b ) 100 0 1 0 ( 40 10 )",
    ),
    "DEMANDS": (
        rf"{_PAIR} (?P<routing_unit>\S+) (?P<demand>\S+) (?P<hop_limit>\S+)( \( \))?",
        "D1 ( a b ) 1 50 UNLIMITED",
    ),
}
_XML_FIELDS = {
    "NODES": {"x": "coordinates/x", "y": "coordinates/y"},
    "LINKS": {
        "source": "source",
        "target": "target",
        "capacity": "preInstalledModule/capacity",
        "capacity_cost": "preInstalledModule/cost",
        "routing_cost": "routingCost",
        "setup_cost": "setupCost",
        "module_capacity": "additionalModules/addModule/capacity",
        "module_cost": "additionalModules/addModule/cost",
    },
    "DEMANDS": {
        "source": "source",
        "target": "target",
        "routing_unit": "routingUnit",
        "demand": "demandValue",
        "hop_limit": "maxPathLength",
    },
}
_AMOUNTS = [key for key in _XML_FIELDS["LINKS"] if key not in ("source", "target")]
_UNUSED = "routing constraints that are not used"

_Entries = dict[str, list[tuple[str, Attributes]]]
"""For each section, the place and the fields of each entry."""


def read_native(file: TopologySource) -> Graph:
    if kind := re.search(r"^\?SNDlib.*type: *(model|solution)", file.text, re.MULTILINE):
        raise BadInput(f"{file.path}: this is an SNDlib {kind[1]}, not a network")
    entries: _Entries = {section: [] for section in _ENTRIES}
    unit = None
    for section, place, line in _native_lines(file):
        if section in _ENTRIES:
            pattern, example = _ENTRIES[section]
            if not (match := re.fullmatch(pattern, line)):
                raise BadInput(f"{place}: an entry of {section} is written like {example}")
            entries[section].append((place, {k: v for k, v in match.groupdict().items() if v}))
        elif section == "ADMISSIBLE_PATHS":
            file.warnings.add(_UNUSED, "admissible paths")
        elif section != "META":
            file.warnings.add("sections that are not used", section)
        elif stated := re.fullmatch(r"unit ?= ?(\S+)", line):
            unit = stated[1]
    return _graph(file, entries, unit, None)


def _native_lines(file: TopologySource) -> Iterator[tuple[str, str, str]]:
    """The lines inside sections, with a space between any two tokens."""
    section, depth = "", 0
    for place, words in file.lines():
        tokens = re.findall(r"[()]|[^\s()]+", " ".join(words).partition("#")[0])
        change = tokens.count("(") - tokens.count(")")
        if depth and tokens != [")"]:
            yield section, place, " ".join(tokens)
        elif not depth and tokens[1:] in (["("], ["(", ")"]):
            section = tokens[0].upper()
        elif not depth and not tokens[0].startswith("?"):
            raise BadInput(f"{place}: expected a section such as NODES (")
        depth += change
    if depth:
        raise BadInput(f"{file.path}: the section {section} has no closing bracket")


def read_xml(file: TopologySource) -> Graph:
    try:
        root = ElementTree.fromstring(file.text.lstrip())
    except ElementTree.ParseError as error:
        raise BadInput(f"{file.path}: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    entries: _Entries = {section: [] for section in _ENTRIES}
    for section, paths in _XML_FIELDS.items():
        for element in root.iter(tag := section.lower().removesuffix("s")):
            found = {key: element.findtext(path, "").strip() for key, path in paths.items()}
            found["id"] = element.get("id", "")
            place = f"{file.path}: {tag} {found['id']}"
            entries[section].append((place, {k: v for k, v in found.items() if v}))
    if root.find(".//admissiblePath") is not None:
        file.warnings.add(_UNUSED, "admissible paths")
    on_earth = root.find(".//nodes[@coordinatesType='geographical']") is not None
    return _graph(file, entries, root.findtext("meta/unit"), on_earth)


def _graph(
    file: TopologySource, entries: _Entries, unit: str | None, on_earth: bool | None
) -> Graph:
    graph = Graph(redundant={"source", "target"})
    if unit and (rate := re.fullmatch(r"([KMG]?)BITS?PERSEC", unit.strip())):
        graph.units["bandwidth"] = f"{rate[1]}bit/s"
    _add_nodes(graph, entries["NODES"], on_earth)

    # The native format writes 0 for what a link does not have.
    links = [as_row(dict.fromkeys(_AMOUNTS, 0) | link, place) for place, link in entries["LINKS"]]
    absent = [key for key in _AMOUNTS if not sum(row.number(key) for row in links)]
    for row in links:
        for key in absent:
            del row.cells[key]
        one, other = (graph.known(row.text(end), row.place) for end in ("source", "target"))
        graph.edges.append((one, other, row))

    for place, fields in entries["DEMANDS"]:
        row = as_row({"routing_unit": 1, "hop_limit": "UNLIMITED"} | fields, place)
        one, other = (graph.known(row.text(end), place) for end in ("source", "target"))
        graph.traffic.append((one, other, row.number("routing_unit") * row.number("demand")))
        if row.text("hop_limit").upper() != "UNLIMITED":
            file.warnings.add(_UNUSED, "hop limits")
    return graph


def _add_nodes(graph: Graph, nodes: list[tuple[str, Attributes]], on_earth: bool | None) -> None:
    """The native format does not say whether coordinates are degrees or pixels."""
    points = {}
    for place, node in nodes:
        graph.add_node(as_row(node, place).text("id"), {}, place)
        if node.keys() & {"x", "y"}:
            try:
                points[node["id"]] = float(node["x"]), float(node["y"])
            except (KeyError, ValueError):
                raise BadInput(f"{place}: the coordinates must be two numbers") from None
    if on_earth is None:
        on_earth = all(abs(x) <= 180 and abs(y) <= 90 for x, y in points.values())
    for name, point in points.items():
        graph.nodes[name] = dict(zip(("lon", "lat") if on_earth else "xy", point, strict=True))
