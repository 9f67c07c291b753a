"""`ndnweave experiments`: the paper's Figs. 5 to 9, and one with larger caches."""

import multiprocessing
import signal
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ndnweave import charts, outputs
from ndnweave.controller.figures.paper import Setting, instance
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import plan, uncached_cost
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.planner.solvers.whole import Whole
from ndnweave.daemon.lifecycle import cores
from ndnweave.terminal.progress import progress_bar
from ndnweave.terminal.tables import print_table

FIGURES = {
    5: ("chunk_size", "chunk size (Mb)", Setting(), (1, 10, 19, 30, 50, 75, 100, 150, 300)),
    6: ("cache_size", "cache capacity (Mb)", Setting(), (50, 80, 100, 140, 170, 200)),
    7: ("content_size", "content size (Mb)", Setting(), (100, 150, 200, 250, 300)),
    8: ("contents", "popular contents", Setting(requests=2), (2, 4, 6, 8, 10)),
    9: ("requests", "requests for each router", Setting(), (2, 4, 6, 8, 10)),
    10: ("cache_size", "cache capacity (Mb)", Setting(), (200, 400, 600, 800)),
}
"""The last is our own: with caches as large as these, a placement matters."""
_SERIES = {"nccm": (charts.ORANGE, "o-"), "lp": (charts.BLUE, "s-"), "bound": (charts.INK, ":")}
_SERIES |= {"no_caching": ("#8A9099", "^--")}

_BARS: dict[str, Any] = {"markersize": 4, "capsize": 2, "elinewidth": 0.7}
Row = dict[str, Any]


def trial(case: tuple[Setting, int]) -> dict[str, float]:
    """Both solvers on one instance, against the paper's bound: the LP relaxation."""
    scenario = instance(*case)
    search = Search(problem := Problem(scenario))
    Whole(problem).relax(search)
    result = {"bound": search.bound}
    costs = {solver: plan(scenario, solver=solver).cost for solver in ("nccm", "lp")}
    for solver, cost in (costs | {"no_caching": uncached_cost(scenario, "shared")[0]}).items():
        result[solver] = cost
        result[f"{solver}_error"] = max(0, cost / search.bound - 1) if search.bound > 1e-6 else 0.0
    return result


def _summarise(figure: int, value: int, trials: list[dict[str, float]]) -> Row:
    row: Row = {"figure": figure, "parameter": FIGURES[figure][0], "value": value}
    for key in trials[0]:
        row[key], row[f"{key}_ci95"] = charts.interval([result[key] for result in trials])
    return row


def _draw(figure: int, rows: list[Row], path: Path) -> None:
    with charts.figure(7.2, 2.9) as drawn:
        panels = ("", 1, "bandwidth cost"), ("_error", 100, "relative error (%)")
        for at, (suffix, scale, label) in enumerate(panels, 1):
            axes = drawn.add_subplot(1, 2, at, xlabel=FIGURES[figure][1], ylabel=label)
            for name, (colour, style) in _SERIES.items():
                if (key := name + suffix) in rows[0]:
                    xs, ys = [row["value"] for row in rows], [row[key] * scale for row in rows]
                    errors = [(row[f"{key}_ci95"] or 0) * scale for row in rows]
                    axes.errorbar(
                        xs,
                        ys,
                        errors,
                        fmt=style,
                        color=colour,
                        label=name.replace("_", " "),
                        **_BARS,
                    )
            axes.set_ylim(bottom=0)
            axes.grid(axis="y")
            axes.legend()
        drawn.suptitle(f"Fig. {figure}: means with 95% confidence intervals")
    for suffix in (".svg", ".png"):
        charts.save(drawn, path.with_suffix(suffix))


@click.command()
@click.option(
    "--out", metavar="DIR", type=click.Path(path_type=Path), default="out/paper", show_default=True
)
@click.option(
    "--seeds", type=click.IntRange(1), default=30, show_default=True, help="For each point."
)
@click.option(
    "--figure", "figures", type=click.IntRange(5, 10), multiple=True, help="[default: all]"
)
def command(out: Path, seeds: int, figures: tuple[int, ...]) -> None:
    """Repeat the paper's experiments, as plots and CSV."""
    points = {
        (figure, value): replace(base, **{parameter: value})
        for figure, (parameter, _, base, values) in FIGURES.items()
        if figure in (figures or FIGURES)
        for value in values
    }
    cases = [(setting, seed) for setting in dict.fromkeys(points.values()) for seed in range(seeds)]
    results = {}
    ignore_ctrl_c = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    with outputs.claim(out), progress_bar("solving", len(cases)) as update:
        with multiprocessing.get_context("spawn").Pool(cores(), *ignore_ctrl_c) as pool:
            for case, result in zip(cases, pool.imap(trial, cases), strict=True):
                results[case] = result
                update(advance=1)
        trials = {p: [results[at, seed] for seed in range(seeds)] for p, at in points.items()}
        rows = [_summarise(*point, found) for point, found in trials.items()]
        outputs.write_csv(out / "summary.csv", rows)
        each = [
            {"figure": figure, "value": value, "seed": seed} | result
            for (figure, value), found in trials.items()
            for seed, result in enumerate(found)
        ]
        outputs.write_csv(out / "trials.csv", each)
        for figure in {figure for figure, _ in points}:
            _draw(figure, [row for row in rows if row["figure"] == figure], out / f"fig{figure}")
    shown = {"figure": "", "parameter": "", "value": ""}
    shown |= {"bound": ".0f", "nccm_error": ".2%", "lp_error": ".2%", "no_caching_error": ".2%"}
    cells = [[format(row[key], spec) for key, spec in shown.items()] for row in rows]
    print_table(
        ["figure", "parameter", ">value", ">bound", ">nccm error", ">lp error", ">with no caching"],
        cells,
    )
    click.echo(f"\nPlots and CSV are in {out}")
