"""Reports: one HTML file that opens offline, with its SVG and CSV beside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from ndnweave import charts, outputs
from ndnweave.controller.figures.drawing import draw_network
from ndnweave.scenario.model import Scenario

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("ndnweave.testbed.experiments"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
COMPARISON_FILES = "report.html", "compare.csv", "accounts.csv", "strategies.svg", "topology-*.svg"
_BARS = (
    ("cost_per_request", "link cost for each request", 1),
    ("hit_ratio", "bytes that no server sent (%)", 100),
    ("seconds_p90", "fetch time, 90th percentile (ms)", 1000),
)


def write_run(scenario: Scenario, report: Mapping[str, Any], out: Path) -> None:
    outputs.write_csv(out / "links.csv", report["links"])
    outputs.write_csv(out / "fetches.csv", report["fetches"])
    topology = _embed(_topology(scenario, report), out / "topology.svg")
    _write(out, "run.html", scenario=scenario, report=report, topology=topology)


def write_comparison(
    scenario: Scenario, summary: Mapping[str, Any], out: Path, topologies: dict[str, Markup]
) -> None:
    """`topologies` keeps each strategy's drawing, which shows its first run, for the next call."""
    strategies = summary["strategies"]
    outputs.write_csv(
        out / "compare.csv",
        [
            {"strategy": name} | {k: v for k, v in row.items() if k != "runs"}
            for name, row in strategies.items()
        ],
    )
    outputs.write_csv(
        out / "accounts.csv",
        [
            {"strategy": name, "seed": run["seed"], "phase": phase, "kind": kind} | account
            for name, row in strategies.items()
            for run in row["runs"]
            for phase, part in (("warm-up", run["warm_up"]), ("steady", run))
            for kind, account in part["accounts"].items()
        ],
    )
    for name, row in strategies.items():
        if name not in topologies:
            drawn = _topology(scenario, row["runs"][0])
            topologies[name] = _embed(drawn, out / f"topology-{name}.svg")
    chart = _embed(_bars(strategies), out / "strategies.svg")
    _write(
        out, "compare.html", scenario=scenario, summary=summary, chart=chart, topologies=topologies
    )


def _write(out: Path, template: str, **values: Any) -> None:
    outputs.write_text(out / "report.html", _PAGES.get_template(template).render(values))


def _embed(figure: Figure, path: Path) -> Markup:
    svg = charts.as_svg(figure)
    outputs.write_text(path, svg)
    return Markup(svg[svg.index("<svg") :])  # matplotlib has escaped the text in it


def _topology(scenario: Scenario, run: Mapping[str, Any]) -> Figure:
    links: Sequence[Mapping[str, Any]] = run["links"]
    panels = {
        title: {(link["from"], link["to"]): link[key] for link in links}
        for title, key in (("planned", "planned_bytes"), ("measured", "payload_bytes"))
        if all(key in link for link in links)
    }
    return draw_network(scenario, run["cached_chunks"], panels)


def _bars(strategies: Mapping[str, Mapping[str, Any]]) -> Figure:
    rows = list(strategies.values())
    colours = [charts.BLUE if row["fill_cost"] else charts.GREY for row in rows]
    with charts.figure(10, 1 + 0.32 * len(rows)) as figure:
        for at, (key, title, scale) in enumerate(_BARS, 1):
            axes = figure.add_subplot(1, len(_BARS), at)
            values = [row[key] * scale for row in rows]
            errors = [(row[f"{key}_ci95"] or 0) * scale for row in rows]
            bars = axes.barh(
                list(strategies), values, 0.65, xerr=errors if any(errors) else None, color=colours
            )
            axes.bar_label(
                bars,
                [f"{value:.3g}" if value < 1000 else f"{value:.0f}" for value in values],
                padding=3,
            )
            axes.set_title(title, loc="left", size=10)
            axes.invert_yaxis()
            axes.margins(x=0.18)
            axes.set_xlim(left=0)
            axes.tick_params(axis="y", length=0, labelleft=at == 1)
    return figure
