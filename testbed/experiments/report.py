"""Reports: one HTML file that opens offline, with its SVG and CSV beside it."""

from collections.abc import Collection, Mapping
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


def write_run(scenario: Scenario, report: Mapping[str, Any], out: Path) -> None:
    outputs.write_csv(out / "links.csv", report["links"])
    outputs.write_csv(out / "fetches.csv", report["fetches"])
    topology = embed(draw_run(scenario, report), out / "topology.svg")
    write_page(out, "run.html", scenario=scenario, report=report, topology=topology)


def write_page(out: Path, template: str, **values: Any) -> None:
    outputs.write_text(out / "report.html", _PAGES.get_template(template).render(values))


def embed(figure: Figure, path: Path) -> Markup:
    svg = charts.as_svg(figure)
    outputs.write_text(path, svg)
    return Markup(svg[svg.index("<svg") :])  # matplotlib has escaped the text in it


def draw_run(
    scenario: Scenario, run: Mapping[str, Any], requesters: Collection[str] | None = None
) -> Figure:
    panels = {
        title: {(link["from"], link["to"]): link[key] for link in run["links"]}
        for title, key in (("planned", "planned_bytes"), ("measured", "payload_bytes"))
        if all(key in link for link in run["links"])
    }
    return draw_network(scenario, run["cached_chunks"], panels, requesters=requesters)
