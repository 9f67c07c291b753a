"""ndnSIM's annotated topologies: a section of routers, then one of links."""

from ndnweave.errors import BadInput
from ndnweave.scenario.topology.graph import Attributes, Graph, TopologySource, as_row

_ROUTER = "comment", "y", "x", "system id"
_LINK = "bandwidth", "metric", "delay", "queue", "error model"


def read(file: TopologySource) -> Graph:
    graph = Graph(units={"bandwidth": "bit/s", "delay": "s"})  # those of ns-3
    section = None
    for place, words in file.lines():
        if len(words) == 1 and words[0].lower() in ("router", "link"):
            section = words[0].lower()
        elif section == "router":
            attributes = _fields(_ROUTER, words[1:], place)
            for axis in attributes.keys() & {"x", "y"}:
                try:
                    float(attributes[axis])
                except ValueError:
                    raise BadInput(f"{place}: a router is written like a NA 3 1") from None
            if attributes.get("comment") == "NA":
                del attributes["comment"]
            graph.add_node(words[0], attributes, place)
        elif section == "link":
            if len(words) < 2:
                raise BadInput(f"{place}: a link is written like a b 10Mbps 1 10ms")
            one, other = (graph.known(end, place) for end in words[:2])
            attributes = _with_loss(_fields(_LINK, words[2:], place), place)
            bare = (key for key in graph.units if attributes.get(key, "")[-1:].isdigit())
            file.warnings.add("bare numbers are taken as ns-3 takes them, in bit/s and s", *bare)
            graph.edges.append((one, other, as_row(attributes, place)))
    return graph


def _fields(names: tuple[str, ...], words: list[str], place: str) -> Attributes:
    if len(words) > len(names):
        raise BadInput(f"{place}: {words[len(names)]!r} comes after the last field, {names[-1]}")
    return dict(zip(names, words, strict=False))


def _with_loss(link: Attributes, place: str) -> Attributes:
    """Of the error models, only a rate for whole packets is a loss. Its default unit is bytes."""
    model, *rest = link.get("error model", "").split(",")
    settings = dict(setting.partition("=")[::2] for setting in rest)
    if model == "ns3::RateErrorModel" and settings.get("ErrorUnit") == "ERROR_UNIT_PACKET":
        rate = as_row({"error rate": settings.get("ErrorRate", 0)}, place).number("error rate")
        link["loss"] = f"{100 * rate:.10f}"
        del link["error model"]
    return link
