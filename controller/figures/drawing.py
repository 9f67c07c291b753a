"""Draws a topology, with what its routers cache and what its links carry."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ndnweave import charts
from ndnweave.controller.figures.layout import Point, positions
from ndnweave.controller.planner.limits import percent
from ndnweave.controller.planner.plan import Plan
from ndnweave.scenario.model import Scenario

_LABELLED_ROUTERS, _LABELLED_LINKS = 120, 16
"""With more, labels would cover each other."""
_WIDEST = 6.0
"""Points, of the busiest link."""
_UNITS = (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("bytes", 1.0))
_ROUTER: dict[str, Any] = {"ls": "", "color": charts.INK, "mew": 0.8}
_DOT: dict[str, Any] = {"ls": "", "marker": "o", "markeredgewidth": 0, "color": charts.INK}
"""Marks a requester, inside its router."""


def draw_plan(scenario: Scenario, plan: Plan) -> Figure:
    cached: Counter[str] = Counter()
    for _, placement in plan.contents.placements():
        cached.update(placement)
    when = "in one round of fetches" if plan.objective == "shared" else "at the demand's rates"
    cut = ", cut short" * plan.cut_short
    title = f"{plan.objective} plan of cost {plan.cost:.6g}{cut}\nloads {when}"
    if plan.utilisation:
        title += f"; highest utilisation {percent(max(plan.utilisation.values()))}"
    return draw_network(scenario, cached, {title: plan.contents.link_bytes()})


def draw_network(
    scenario: Scenario,
    cached: Mapping[str, int],
    panels: Mapping[str, Mapping[tuple[str, str], float]],
    *,
    requesters: Collection[str] | None = None,
) -> Figure:
    """A panel for each title, with its bytes on each directed link, all to one scale.

    `cached` has each router's chunks. The requesters are by default the routers with demand.
    """
    if requesters is None:
        demands = scenario.indexed_demands()
        asking = np.flatnonzero(np.bincount(demands.routers))
        requesters = {demands.router_names[at] for at in asking}
    servers = set[str]().union(*{content.servers for content in scenario.contents})
    places = positions(scenario)
    both_ways = {
        title: [loads.get(link.ends, 0) + loads.get(link.ends[::-1], 0) for link in scenario.links]
        for title, loads in panels.items()
    }
    most = max((load for loads in both_ways.values() for load in loads), default=0)
    unit, size = next((pair for pair in _UNITS if most >= pair[1]), _UNITS[-1])
    side = min(9.0, 3.6 + 0.07 * len(places))
    with charts.figure(side * len(panels) + 1, side + 1) as figure:
        for at, (title, loads) in enumerate(both_ways.items(), 1):
            axes = figure.add_subplot(1, len(panels), at, title=title)
            _draw_links(axes, scenario, places, [load / size for load in loads], most / size)
            _draw_routers(axes, places, cached, servers, requesters)
            axes.set_axis_off()
            axes.margins(0.1)
        numbers = [f"Link widths show {unit} carried, both ways together."]
        if len(scenario.links) <= _LABELLED_LINKS:
            numbers = [f"Link widths and numbers show {unit} carried, both ways together."]
        if len(places) <= _LABELLED_ROUTERS and any(cached.values()):
            numbers.append("A number in brackets is the chunks that a router caches.")
        figure.legend(
            handles=_keys(f"busiest link: {_number(most / size)} {unit}" if most else None),
            title="\n".join(numbers),
            loc="outside lower center",
            ncols=3 if len(panels) == 1 else 5,
            columnspacing=1.2,
        )
    return figure


def _keys(busiest: str | None) -> list[Line2D]:
    router: dict[str, Any] = _ROUTER | {"markersize": 8}
    return [
        *([Line2D([], [], color=charts.BLUE, lw=_WIDEST, label=busiest)] if busiest else []),
        Line2D([], [], color=charts.GREY, lw=0.8, label="unused link"),
        Line2D([], [], marker="s", mfc="white", label="server", **router),
        Line2D([], [], markersize=4.5, label="requester", **_DOT),
        Line2D([], [], marker="o", mfc=charts.ORANGE, label="cache in use", **router),
    ]


def _number(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:.0f}"


def _draw_links(
    axes: Axes, scenario: Scenario, places: dict[str, Point], loads: list[float], most: float
) -> None:
    segments = [[places[end] for end in link.ends] for link in scenario.links]
    colours = [charts.BLUE if load else charts.GREY for load in loads]
    widths = [0.8 + (_WIDEST - 0.8) * load / (most or 1) for load in loads]
    axes.add_collection(LineCollection(segments, colors=colours, linewidths=widths, alpha=0.75))
    for ((x, y), (other_x, other_y)), load in zip(segments, loads, strict=True):
        if load and len(segments) <= _LABELLED_LINKS:
            box = {"fc": "white", "ec": "none", "pad": 1}
            middle = (x + other_x) / 2, (y + other_y) / 2
            axes.text(*middle, _number(load), ha="center", va="center", size=7, bbox=box)


def _draw_routers(
    axes: Axes,
    places: dict[str, Point],
    cached: Mapping[str, int],
    servers: Collection[str],
    requesters: Collection[str],
) -> None:
    few = len(places) <= 25
    looks: dict[tuple[bool, bool], list[Point]] = {}
    for name, place in places.items():
        looks.setdefault((name in servers, bool(cached.get(name))), []).append(place)
    for (serves, caches), points in looks.items():
        (marks,) = axes.plot(*zip(*points, strict=True), markersize=11 if few else 7, **_ROUTER)
        marks.set(marker="s" if serves else "o", mfc=charts.ORANGE if caches else "white")
    if asking := [place for name, place in places.items() if name in requesters]:
        axes.plot(*zip(*asking, strict=True), markersize=4.5 if few else 3, **_DOT)
    for name, place in places.items():
        chunks = cached.get(name, 0)
        if len(places) <= _LABELLED_ROUTERS:
            label = name[:24] + (f" ({chunks:,})" if chunks else "")
            box = {"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.75}
            text = axes.annotate(label, place, (0, 9 if few else 6), textcoords="offset points")
            text.set(ha="center", size=8 if few else 6.5, bbox=box)
