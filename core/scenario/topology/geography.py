"""Where nodes are, and how far apart."""

import math
from dataclasses import dataclass

from ndnweave.scenario.topology.graph import Attributes

_EARTH_KM = 6371.0
_AXES = ("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("x", "y")


@dataclass(frozen=True)
class Point:
    """Where a node is, on the globe or on a plane."""

    at: tuple[float, float]
    axes: tuple[str, str]
    """The attributes that gave it."""

    @property
    def on_earth(self) -> bool:
        return self.axes != ("x", "y")


def locate(node: Attributes) -> Point | None:
    lowered = {key.lower(): value for key, value in node.items()}
    if isinstance(listed := lowered.get("pos"), list):
        lowered.update(zip("xy", listed, strict=False))
    for axes in _AXES:
        try:
            at = float(lowered[axes[0]]), float(lowered[axes[1]])
        except (KeyError, ValueError, TypeError):
            continue
        if all(map(math.isfinite, at)):
            return Point(at, axes)
    return None


def apart(here: Point | None, there: Point | None) -> float | None:
    """Kilometres on the globe, or the plane's own units."""
    if not here or not there or here.on_earth != there.on_earth:
        return None
    if not here.on_earth:
        return math.dist(here.at, there.at)
    lon, lat, other_lon, other_lat = map(math.radians, (*here.at, *there.at))
    across = math.cos(lat) * math.cos(other_lat) * math.sin((lon - other_lon) / 2) ** 2
    half_chord = math.sqrt(math.sin((lat - other_lat) / 2) ** 2 + across)
    return 2 * _EARTH_KM * math.asin(min(1, half_chord))
