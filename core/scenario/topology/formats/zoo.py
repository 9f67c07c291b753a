"""Link speeds, as the Internet Topology Zoo writes them in GraphML and GML."""

import re

from ndnweave.scenario.topology.graph import Attributes

SPEED_KEYS = "linkspeed", "linkspeedraw", "linkspeedunits"

_RATE = re.compile(r"(\d+(?:\.\d+)?) ?([KMG])(?:bps|bit/s|b/s)", re.IGNORECASE)
_CARRIER = re.compile(r"\b(OC|STM)[- ]?(\d+)")
_CARRIER_MBPS = {"OC": 51.84, "STM": 155.52}
_VAGUE = re.compile(r"[<>*]|(?<!DS-)\d|\b(than|to|or|under|over|below|above)\b", re.IGNORECASE)
"""What is left of a label that gives a range, a bound or a multiple."""


def with_bandwidth(link: Attributes) -> Attributes:
    """The link with a `bandwidth`, if it has a speed, or a label that names exactly one."""
    if link.get("LinkSpeedRaw"):
        return {"bandwidth": f"{link['LinkSpeedRaw']} bit/s"} | link
    if "LinkSpeed" in link and "LinkSpeedUnits" in link:
        return {"bandwidth": f"{link['LinkSpeed']} {link['LinkSpeedUnits']}bit/s"} | link
    label = str(link.get("LinkLabel", ""))
    speeds = {f"{number} {prefix.upper()}bit/s" for number, prefix in _RATE.findall(label)} or {
        f"{_CARRIER_MBPS[kind] * int(level):.2f} Mbit/s" for kind, level in _CARRIER.findall(label)
    }
    if len(speeds) == 1 and not _VAGUE.search(_RATE.sub("", _CARRIER.sub("", label))):
        return {"bandwidth": speeds.pop()} | link
    return link
