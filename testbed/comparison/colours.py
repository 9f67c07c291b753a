"""How a strategy is drawn. That follows from its name, so it looks the same in every figure."""

import zlib
from collections.abc import Mapping
from typing import Any

from ndnweave import charts

_USUAL = {
    "adaptive": "#332288",
    "independent": charts.BLUE,
    "whole": "#56B4E9",
    "shared": "#44AA99",
    "congestion": "#6A8CC7",
    "none": "#000000",
    "lce": "#555B63",
    "fifo": "#9AA0A8",
    "lfu": "#8C6D31",
    "s3fifo": "#C2A46B",
    "lcd": "#117733",
    "edge": "#6DBE6A",
    "probcache": "#999933",
    "cl4m": "#D6C73A",
    "hash": "#E69F00",
    "nrr": "#CC79A7",
    "nrr+lfu": "#AA4499",
    "nrr+s3fifo": "#B39DDB",
}
_OTHERS = charts.ORANGE, "#882255", "#E0002A", "#F4845F", "#5D3A1A", "#FF4FA3", "#00857C", "#7A3FD1"
_MARKERS = "osD^v<>PX*hp"


def styles(rows: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Two of the less usual names that want one colour get two, as long as there are any."""
    found, free = {}, list[str]()
    for name in sorted(rows):
        number, is_baseline = zlib.crc32(name.encode()), rows[name]["kind"] == "baseline"
        if not (colour := _USUAL.get(name)):
            free = free or list(_OTHERS)
            wanted = (_OTHERS[(number + step) % len(_OTHERS)] for step in range(len(_OTHERS)))
            free.remove(colour := next(filter(free.__contains__, wanted)))
        line = {"lw": 1, "ls": ("-", "--", ":")[number % 3]} if is_baseline else {"lw": 2.2}
        marker = {"marker": _MARKERS[(number >> 8) % len(_MARKERS)], "markersize": 4}
        found[name] = {"color": colour, "zorder": 3 - is_baseline} | line | marker
    return {name: found[name] for name in rows}
