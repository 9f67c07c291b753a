"""The charts of a comparison."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from operator import itemgetter
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ndnweave import charts

Rows = Mapping[str, Mapping[str, Any]]
LABELS = {
    "cost_per_request": "link cost per request",
    "hit_ratio": "cache hit ratio (%)",
    "hops": "links crossed per byte",
    "busiest_link_bytes": "busiest link (MB)",
    "seconds_p90": "fetch time, 90th percentile (ms)",
}
_SCALES = {"hit_ratio": 100, "seconds_p90": 1000, "busiest_link_bytes": 1e-6}
_COLOURS = {"plan": charts.BLUE, "own": charts.ORANGE, "baseline": charts.GREY}
_LINES = {
    "plan": ("#56B4E9", "#332288", charts.BLUE),
    "own": (charts.ORANGE, "#882255"),
    "baseline": ("#555B63", "#009E73", "#E69F00", "#CC79A7", "#999933", "#000000"),
}
_MARKERS = "osD^v<>PX*hp"


def bars(rows: Rows) -> Figure:
    is_timed = any(row["seconds_p90"] for row in rows.values())
    keys = "cost_per_request", "hit_ratio", "seconds_p90" if is_timed else "hops"
    colours = [_COLOURS[row["kind"]] for row in rows.values()]
    with charts.figure(10, 1 + 0.32 * len(rows)) as figure:
        for at, key in enumerate(keys, 1):
            axes = figure.add_subplot(1, len(keys), at)
            values, errors = _means(list(rows.values()), key)
            drawn = axes.barh(list(rows), values, 0.65, xerr=errors, color=colours)
            labels = [f"{v:.3g}" if v < 1000 else f"{v:.0f}" for v in values]
            axes.bar_label(drawn, labels, padding=3)
            axes.set_title(LABELS[key], loc="left", size=10)
            axes.invert_yaxis()
            axes.margins(x=0.18)
            axes.set_xlim(left=0)
            axes.tick_params(axis="y", length=0, labelleft=at == 1)
    return figure


def series(rows: Rows) -> Figure:
    """Of each strategy's first run."""
    with charts.figure(10, 3.8) as figure:
        for at, key in enumerate(("cost_per_request", "hit_ratio"), 1):
            axes = figure.add_subplot(1, 2, at, xlabel="seconds", ylabel=LABELS[key])
            for name, style in _styles(rows).items():
                points = rows[name]["runs"][0]["series"]
                values = [point[key] * _SCALES.get(key, 1) for point in points]
                axes.plot([point["seconds"] for point in points], values, label=name, **style)
            axes.grid(axis="y")
        _legend(figure, axes)
    return figure


def lines(key: str, swept: str, panels: Mapping[str, Sequence[tuple[str, Rows]]]) -> Figure:
    """A figure against a swept key. Each panel has a title, and the rows for each value."""
    across = min(3, len(panels))
    down = math.ceil(len(panels) / across)
    every = {n: row for points in panels.values() for _, rows in points for n, row in rows.items()}
    with charts.figure(1.6 + (6.4 if across == 1 else 3.8 * across), 4.2 * down) as figure:
        for at, (title, points) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(down, across, at)
            axes.set(title=title, xlabel=swept, ylabel=LABELS[key])
            places = _place(axes, [value for value, _ in points])
            placed = sorted(zip(places, points, strict=True), key=itemgetter(0))
            for name, style in _styles(every).items():
                shown = {x: rows[name] for x, (_, rows) in placed if name in rows}
                values, errors = _means(list(shown.values()), key)
                axes.errorbar(list(shown), values, errors, capsize=2, label=name, **style)
            axes.grid(axis="y")
        _legend(figure, axes)
    return figure


def _place(axes: Axes, values: list[str]) -> list[float]:
    """Numbers go to scale, on a log axis if they span much. Anything else is evenly spaced."""
    try:
        places = [float(value.removesuffix("%")) for value in values]
    except ValueError:
        places = list(range(len(values)))
    else:
        if 0 < 10 * min(places) <= max(places):
            axes.set_xscale("log")
    axes.set_xticks(places, values)
    axes.set_xticks([], minor=True)
    return places


def _means(rows: Sequence[Mapping[str, Any]], key: str) -> tuple[list[float], list[float] | None]:
    scale = _SCALES.get(key, 1)
    errors = [(row[f"{key}_ci95"] or 0) * scale for row in rows]
    return [row[key] * scale for row in rows], errors if any(errors) else None


def _styles(rows: Rows) -> dict[str, dict[str, Any]]:
    colours = {kind: cycle(choices) for kind, choices in _LINES.items()}
    dashes = (style for style in cycle(("-", "--", ":")) for _ in _LINES["baseline"])
    return {
        name: {"color": next(colours[row["kind"]]), "marker": marker, "markersize": 4}
        | ({"lw": 1, "ls": next(dashes)} if row["kind"] == "baseline" else {"lw": 2.2, "zorder": 3})
        for (name, row), marker in zip(rows.items(), cycle(_MARKERS))
    }


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
