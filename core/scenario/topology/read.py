"""Tells the format of a topology, by its text before its name, and reads it."""

import re
from collections.abc import Callable
from pathlib import Path

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.formats import (
    edgelist,
    graphml,
    hub,
    minindn,
    ndnsim,
    rocketfuel,
    sndlib,
)
from ndnweave.scenario.topology.graph import Graph, TopologySource
from ndnweave.scenario.warnings import Warnings

_Reader = Callable[[TopologySource], Graph]

_BY_TEXT: dict[str, _Reader] = {
    r"\A\s*<(?s:.*?)<(\w+:)?networkStructure\b": sndlib.read_xml,
    r"\A\s*<(?s:.*?)(?<=<)graphml\b": graphml.read_graphml,
    r"^\?SNDlib|^NODES[ \t]*\([ \t]*$": sndlib.read_native,
    r"^[ \t]*graph\s*\[": graphml.read_gml,
    r"(?i)^[ \t]*\[(nodes|stations|accessPoints|cars)\]": minindn.read,
    r"(?i)^[ \t]*router[ \t]*$(?s:.*?)^[ \t]*link[ \t]*$": ndnsim.read,
    r"^\d+ +@\S+\s.*->.*=": rocketfuel.read_map,
}
_BY_SUFFIX: dict[str, _Reader] = {
    ".graphml": graphml.read_graphml,
    ".xml": graphml.read_graphml,
    ".gml": graphml.read_gml,
    ".conf": minindn.read,
    ".cch": rocketfuel.read_map,
    ".intra": rocketfuel.read_links,
}


def is_hub_key(source: str, folder: Path) -> bool:
    return bool(hub.KEY.fullmatch(source)) and not (folder / source).is_file()


def read_graph(source: str, folder: Path, warnings: Warnings, encoding: str | None) -> Graph:
    if is_hub_key(source, folder):
        return hub.read(source)
    if not (folder / source).is_file():
        raise BadInput(f"{source}: no such file, nor a TopoHub key such as sndlib/geant")
    file = TopologySource.open(folder / source, warnings, encoding)
    return (_by_text(file) or _BY_SUFFIX.get(file.path.suffix.lower(), edgelist.read))(file)


def is_topology(source: str) -> bool:
    """For what was given in place of a scenario."""
    try:
        path = Path(source)
        if path.is_file() and _by_text(TopologySource.open(path, Warnings(), "latin-1")):
            return True
        guesses = Warnings()  # three columns with no header may as well be a trace
        return bool(read_graph(source, Path(), guesses, "latin-1").edges) and not any(guesses)
    except BadInput:
        return False


def _by_text(file: TopologySource) -> _Reader | None:
    return next((read for sign, read in _BY_TEXT.items() if re.search(sign, file.text, re.M)), None)
