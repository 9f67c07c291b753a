"""`ndnweave plan`."""

import math
import signal
import sys
from pathlib import Path
from typing import Any

import click

from ndnweave.controller.options import Settings, option
from ndnweave.controller.planner.cuts import cut_warning
from ndnweave.controller.planner.plan import Plan
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import needs_independent, plan, uncached_cost
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.terminal.progress import progress_bar
from ndnweave.terminal.tables import print_table

_LISTED = 40
"""Contents in the table: a screenful."""


@click.command()
@click.argument("scenario")
@option("solver", "objective")
@click.option("--time-limit", metavar="S", type=float, help="Return the best plan by then.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster for the objective shared.")
@click.option(
    "--draw",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Draw the plan on the topology, as .svg, .png or .pdf.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the whole plan as JSON.")
def command(
    scenario: str,
    solver: str,
    objective: str | None,
    time_limit: float | None,
    scheduler: str | None,
    draw: Path | None,
    as_json: bool,
) -> None:
    """Plan placement and routes for SCENARIO, a file or a built-in name."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python would not see Ctrl-C until HiGHS returns
    if draw:
        from ndnweave import charts
        from ndnweave.controller.figures.drawing import draw_plan

        if draw.suffix.lower() not in charts.FORMATS or not draw.parent.is_dir():
            formats = ", ".join(charts.FORMATS)
            raise BadInput(f"cannot draw to {draw}: it needs a folder, and one of {formats}")
    loaded = load_scenario(scenario)
    is_open = not objective
    objective = str(Settings(objective=objective).for_scenario(loaded).objective)
    if is_open and needs_independent(Problem(loaded, objective), solver):
        objective = "independent"
        cause = "the problem is too large for the objective shared"
        click.echo(f"note: {cause}, so this plan is for --objective independent", err=True)
    if warning := cut_warning(loaded):
        click.echo(f"warning: {warning}", err=True)
    if scheduler and objective == "independent":
        click.echo("note: the objective independent does not use the scheduler", err=True)
    with progress_bar("planning") as update:

        def progress(cost: float, bound: float) -> None:
            best = "" if math.isinf(cost) else f"cost {cost:.6g}, "
            update(description=f"planning: {best}lower bound {bound:.6g}")

        limits: dict[str, Any] = {"time_limit": time_limit, "scheduler": scheduler}
        result = plan(loaded, solver=solver, objective=objective, progress=progress, **limits)
    if as_json:
        sys.stdout.writelines(result.json_text())
        click.echo()
    else:
        _describe(loaded, result)
    if time_limit and result.seconds >= time_limit:
        click.echo("note: the time limit ended the search", err=True)
    if draw:
        charts.save(draw_plan(loaded, result), draw)


def _describe(scenario: Scenario, result: Plan) -> None:
    cached = dict(result.contents.cached())
    rows = [
        [name, f"{part.cost:.6g}", ", ".join(f"{r}: {n}" for r, n in part.placement.items())]
        for name, part in list(cached.items())[:_LISTED]
    ]
    print_table(["content", ">cost", "cached chunks"], rows)
    if len(cached) > _LISTED:
        click.echo(f"and {len(cached) - _LISTED} more; --json lists them all")
    uncached, exact = uncached_cost(scenario, result.objective)
    about = "" if exact else "about "
    gap = f"{result.gap:.2%}" if result.gap < 10 else "wide open"
    click.echo(
        f"\n{len(cached)} of {len(result.contents)} wanted contents are cached "
        f"({result.solver}, {result.objective}, {result.seconds:.2f} s)\n"
        f"cost {result.cost:.6g}, lower bound {result.lower_bound:.6g}, gap {gap}\n"
        f"with no caching {about}{uncached:.6g}, so the saving is "
        f"{about}{1 - result.cost / uncached if uncached else 0:.1%}"
    )
