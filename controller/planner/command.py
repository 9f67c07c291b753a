"""`ndnweave plan`."""

import math
import signal
import sys
from itertools import islice
from pathlib import Path
from typing import Any

import click

from ndnweave.controller.options import Settings, option
from ndnweave.controller.planner import resized
from ndnweave.controller.planner.cuts import cut_warning
from ndnweave.controller.planner.limits import percent
from ndnweave.controller.planner.plan import CUT_SHORT, Plan
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import needs_independent, plan, uncached_cost
from ndnweave.errors import BadInput
from ndnweave.scenario import units
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.terminal.progress import progress_bar
from ndnweave.terminal.tables import print_table

_LISTED, _CACHES = 40, 100
"""Rows of a table, and caches in a row: a screenful."""


@click.command()
@click.argument("scenario")
@option("solver", "objective")
@click.option("--time-limit", metavar="S", type=float, help="Return the best plan by then.")
@click.option("--budget", metavar="SIZE", help="Choose the caches' sizes, with this sum.")
@click.option(
    "--out",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="For the scenario with those sizes.  [default: SCENARIO-sized.json, here]",
)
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
    budget: str | None,
    out: Path | None,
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
    if out and budget is None:
        raise BadInput("--out is for the scenario that --budget writes")
    size = None if budget is None else _size(budget)
    out = None if budget is None else resized.destination(scenario, out)
    loaded = load_scenario(scenario)
    is_open = not objective
    objective = str(Settings(objective=objective).for_scenario(loaded).objective)
    if is_open and needs_independent(Problem(loaded, objective), solver):
        objective = "independent"
        cause = "the problem is too large for the objective shared"
        click.echo(f"note: {cause}, so this plan is for --objective independent", err=True)
    if warning := cut_warning(loaded):
        click.echo(f"warning: {warning}", err=True)
    if scheduler and objective != "shared":
        click.echo(f"note: the objective {objective} does not use the scheduler", err=True)
    with progress_bar("planning") as update:

        def progress(cost: float, bound: float) -> None:
            best = "" if math.isinf(cost) else f"cost {cost:.6g}, "
            update(description=f"planning: {best}lower bound {bound:.6g}")

        limits: dict[str, Any] = {"time_limit": time_limit, "scheduler": scheduler, "budget": size}
        result = plan(loaded, solver=solver, objective=objective, progress=progress, **limits)
    if as_json:
        sys.stdout.writelines(result.json_text())
        click.echo()
    else:
        _describe(loaded, result)
    for warning in result.warnings:
        click.echo(f"{'note' if warning == CUT_SHORT else 'warning'}: {warning}", err=True)
    if out and result.caches is not None:
        resized.write(scenario, result.caches, out)
        click.echo(f"the scenario with these caches is in {out}", err=as_json)
    if draw:
        charts.save(draw_plan(loaded, result), draw)


def _describe(scenario: Scenario, result: Plan) -> None:
    cached = dict(result.contents.placements())
    rows = [
        [name, f"{result.contents.cost_of(name):.6g}", _some(at)] for name, at in cached.items()
    ]
    _print_first(["content", ">cost", "cached chunks"], rows)
    if sizes := sorted((result.caches or {}).items(), key=lambda pair: -pair[1]):
        click.echo()
        _print_first(["router", ">cache, bytes"], [[r, f"{n:,}"] for r, n in sizes if n])
        click.echo(f"{sum(n for _, n in sizes):,} bytes of the budget are of use")
    if shares := sorted(result.utilisation.items(), key=lambda pair: -pair[1]):
        click.echo()
        _print_first(["from", "to", ">utilisation"], [[*link, percent(n)] for link, n in shares])
    uncached, exact = uncached_cost(scenario, result.objective)
    about = "" if exact else "about "
    cut = ", cut short" * result.cut_short
    gap = f"{result.gap:.2%}" if result.gap < 10 else "wide open"
    click.echo(
        f"\n{len(cached)} of {len(result.contents)} wanted contents are cached "
        f"({result.solver}, {result.objective}, {result.seconds:.2f} s{cut})\n"
        f"cost {result.cost:.6g}, lower bound {result.lower_bound:.6g}, gap {gap}\n"
        f"with no caching {about}{uncached:.6g}, so the saving is "
        f"{about}{1 - result.cost / uncached if uncached else 0:.1%}"
    )
    if result.objective == "congestion":
        busiest, least = max(result.utilisation.values()), result.utilisation_bound
        click.echo(f"highest utilisation {percent(busiest)}, lower bound {percent(least)}")


def _size(text: str) -> int:
    try:
        return int(text) if text.isascii() and text.isdigit() else int(units.parse_size(text))
    except ValueError as error:
        raise BadInput(f"--budget: {error}") from None


def _some(placement: dict[str, int]) -> str:
    named = [f"{router}: {rows}" for router, rows in islice(placement.items(), _CACHES)]
    return ", ".join(named) + f" and {len(placement) - _CACHES} more" * (len(placement) > _CACHES)


def _print_first(titles: list[str], rows: list[list[str]]) -> None:
    print_table(titles, rows[:_LISTED])
    if len(rows) > _LISTED:
        click.echo(f"and {len(rows) - _LISTED} more; --json lists them all")
