"""Mini-NDN's topology files."""

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.graph import Attributes, Graph, TopologySource, as_row

_WIRELESS = "stations", "accesspoints", "cars", "adhocnetwork"


def read(file: TopologySource) -> Graph:
    """Mini-NDN reads names without regard to case."""
    sections = _sections(file)
    if wireless := next((name for name in sections if name in _WIRELESS), None):
        raise BadInput(
            f"{sections[wireless][0][0]}: wireless topologies are not supported; "
            f"list the [{wireless}] under [nodes], and join them under [links]"
        )
    graph, known = Graph(), {}
    for kind in ("nodes", "switches"):
        for place, word, settings in sections.pop(kind, ()):
            name, _, rest = word.partition(":")
            if name.lower() in known:
                raise BadInput(f"{place}: the name {name!r} is used twice")
            known[name.lower()] = name
            graph.nodes[name] = _settings([rest, *settings]) | {"label": name}
            if kind == "switches":
                graph.switches.add(name)
    for place, word, settings in sections.pop("links", ()):
        ends = word.removesuffix(":").split(":")
        if len(ends) != 2 or not all("=" in setting or setting == "_" for setting in settings):
            raise BadInput(f"{place}: a link is written like a:b delay=10ms")
        one, other = (graph.known(known.get(end.lower(), end), place) for end in ends)
        graph.edges.append((one, other, as_row(_settings(settings), place)))
    file.warnings.add("sections that are not used", *(f"[{name}]" for name in sections))
    return graph


def _sections(file: TopologySource) -> dict[str, list[tuple[str, str, list[str]]]]:
    entries: dict[str, list[tuple[str, str, list[str]]]] = {}
    section = None
    for place, words in file.lines("#;"):
        if words[0].startswith("["):
            section = "".join(words).strip("[]").lower()
        elif section is None:
            raise BadInput(f"{place}: expected a section such as [nodes]")
        else:
            entries.setdefault(section, []).append((place, words[0], words[1:]))
    return entries


def _settings(words: list[str]) -> Attributes:
    pairs = (word.partition("=") for word in words if word.strip("_:"))
    return {key: value for key, _, value in pairs}
