"""Draws a topology, with what its routers cache and what its links carry."""

from collections import Counter
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ndnweave import charts
from ndnweave.controller.figures.layout import Point, positions
from ndnweave.controller.planner.result import Plan
from ndnweave.scenario.model import Scenario

_LABELLED_ROUTERS = 120
_LABELLED_LINKS = 16
_WIDEST = 6.0


def draw_plan(scenario: Scenario, plan: Plan) -> Figure:
    cached: Counter[str] = Counter()
    loads: Counter[tuple[str, str]] = Counter()
    for content in scenario.contents:
        if planned := plan.contents.get(content.name):
            cached.update(planned.placement)
            loads.update(
                {link: n * content.layout.chunk_bytes for link, n in planned.links.items()}
            )
    return draw_network(scenario, cached, {f"{plan.objective} plan of cost {plan.cost:.6g}": loads})


def draw_network(
    scenario: Scenario,
    cached: Mapping[str, int],
    panels: Mapping[str, Mapping[tuple[str, str], int]],
) -> Figure:
    """A panel for each title, with its bytes on each directed link, all to one scale."""
    places = positions(scenario)
    both_ways = {
        title: [loads.get(link.ends, 0) + loads.get(link.ends[::-1], 0) for link in scenario.links]
        for title, loads in panels.items()
    }
    most = max((load for loads in both_ways.values() for load in loads), default=0) or 1
    side = min(9.0, 3.6 + 0.07 * len(places))
    with charts.figure(side * len(panels) + 1, side + 0.5) as figure:
        for at, (title, loads) in enumerate(both_ways.items(), 1):
            axes = figure.add_subplot(1, len(panels), at, title=title)
            _draw_links(axes, scenario, places, loads, most)
            _draw_routers(axes, scenario, places, cached)
            axes.set_axis_off()
            axes.margins(0.1)
        keys = [
            Line2D([], [], color=charts.BLUE, lw=_WIDEST, label=f"{most / 1e6:.3g} MB, both ways"),
            Line2D([], [], color=charts.GREY, lw=0.8, label="unused"),
            Line2D([], [], ls="", marker="o", color=charts.ORANGE, label="caches (chunks)"),
            Line2D([], [], ls="", marker="s", color=charts.INK, mfc="white", label="has a server"),
        ]
        figure.legend(
            handles=keys, loc="outside lower center", ncols=2 * len(panels), columnspacing=1.2
        )
    return figure


def _draw_links(
    axes: Axes, scenario: Scenario, places: dict[str, Point], loads: list[int], most: int
) -> None:
    segments = [[places[end] for end in link.ends] for link in scenario.links]
    axes.add_collection(
        LineCollection(
            segments,
            colors=[charts.BLUE if load else charts.GREY for load in loads],
            linewidths=[0.8 + (_WIDEST - 0.8) * load / most for load in loads],
            alpha=0.75,
        )
    )
    for ((x, y), (other_x, other_y)), load in zip(segments, loads, strict=True):
        if load and len(segments) <= _LABELLED_LINKS:
            box = {"fc": "white", "ec": "none", "pad": 1}
            middle = (x + other_x) / 2, (y + other_y) / 2
            axes.text(*middle, f"{load / 1e6:.3g}", ha="center", va="center", size=7, bbox=box)


def _draw_routers(
    axes: Axes, scenario: Scenario, places: dict[str, Point], cached: Mapping[str, int]
) -> None:
    servers = {server for content in scenario.contents for server in content.servers}
    few = len(places) <= 25
    for name, place in places.items():
        chunks = cached.get(name, 0)
        axes.plot(
            *place,
            marker="s" if name in servers else "o",
            markersize=11 if few else 7,
            color=charts.INK,
            markeredgewidth=0.8,
            markerfacecolor=charts.ORANGE if chunks else "white",
        )
        if len(places) <= _LABELLED_ROUTERS:
            axes.annotate(
                name[:24] + (f" ({chunks})" if chunks else ""),
                place,
                (0, 9 if few else 6),
                textcoords="offset points",
                ha="center",
                size=8 if few else 6.5,
                bbox={"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.75},
            )
