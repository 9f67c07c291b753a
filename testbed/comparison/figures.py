"""The charts of a comparison."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ndnweave import charts
from ndnweave.scenario import units
from ndnweave.testbed.comparison.colours import styles

Rows = Mapping[str, Mapping[str, Any]]
LABELS = {
    "cost_per_request": "link cost per request",
    "hit_ratio": "cache hit ratio (%)",
    "hops": "links crossed per byte",
    "busiest_link_bytes": "busiest link (MB)",
    "seconds_p90": "fetch time, 90th percentile (ms)",
    "utilisation": "highest link utilisation (%)",
    "failed_ratio": "failed requests (%)",
}
_SCALES = {"seconds_p90": 1000, "busiest_link_bytes": 1e-6}
_SCALES |= dict.fromkeys(("hit_ratio", "utilisation", "failed_ratio"), 100)
_SWEPT = {
    "cache": "cache size at each router",
    "demand.zipf": "Zipf exponent",
    "catalogue.count": "contents",
    "catalogue.size": "content size",
    "catalogue.chunks": "chunks of a content",
    "protect": "caches that may be lost",
    "rate": "requests per second",
    "period": "period of demand reports (s)",
    "speed": "speed of the replay",
}


def bars(rows: Rows, keys: Sequence[str] = ()) -> Figure:
    is_timed = any(row["seconds_p90"] for row in rows.values())
    keys = keys or ("cost_per_request", "hit_ratio", "seconds_p90" if is_timed else "hops")
    colours = [style["color"] for style in styles(rows).values()]
    with charts.figure(4 + 2 * len(keys), 1 + 0.32 * len(rows)) as figure:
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
            for name, style in styles(rows).items():
                points = rows[name]["runs"][0]["series"]
                values = [point[key] * _SCALES.get(key, 1) for point in points]
                axes.plot([point["seconds"] for point in points], values, label=name, **style)
            axes.grid(axis="y")
        _legend(figure, axes)
    return figure


def lines(key: str, comparisons: Sequence[Mapping[str, Any]]) -> Figure:
    """Against the first swept key, with a panel for each combination of the others."""
    (swept, *others), panels = comparisons[0]["values"], dict[str, list[tuple[str, Rows]]]()
    for each in comparisons:
        title = ", ".join(f"{other} = {each['values'][other]}" for other in others)
        panels.setdefault(title, []).append((each["values"][swept], each["strategies"]))
    label = _SWEPT.get(swept, swept)
    if swept == "cache" and all(each["values"][swept].endswith("%") for each in comparisons):
        label += " (share of the catalogue)"
    across = min(3, len(panels))
    down = math.ceil(len(panels) / across)
    every = {n: row for points in panels.values() for _, rows in points for n, row in rows.items()}
    with charts.figure(1.6 + (6.4 if across == 1 else 3.8 * across), 4.2 * down) as figure:
        for at, (title, points) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(down, across, at)
            axes.set(title=title, xlabel=label, ylabel=LABELS[key])
            places = _place(axes, [value for value, _ in points])
            placed = sorted(zip(places, points, strict=True), key=itemgetter(0))
            for name, style in styles(every).items():
                shown = {x: rows[name] for x, (_, rows) in placed if name in rows}
                values, errors = _means(list(shown.values()), key)
                axes.errorbar(list(shown), values, errors, capsize=2, label=name, **style)
            axes.grid(axis="y")
        _legend(figure, axes)
    return figure


def _place(axes: Axes, values: list[str]) -> list[float]:
    """Numbers go to scale, on a log axis if they span much. Anything else is evenly spaced."""
    try:
        places = list(map(_amount, values))
        if len({value.endswith("%") for value in values}) > 1:
            raise ValueError("shares and sizes")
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


def _amount(text: str) -> float:
    for parse in (lambda t: float(t.removesuffix("%")), units.parse_size, units.parse_seconds):
        with suppress(ValueError):
            if math.isfinite(found := float(parse(text))):
                return found
    return units.parse_bandwidth(text)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
