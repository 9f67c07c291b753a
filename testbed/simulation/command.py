"""`ndnweave simulate`."""

import math
import re
import signal
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import product
from typing import Any

import click

from ndnweave import outputs
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import check_size
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.progress import progress_bar
from ndnweave.testbed.comparison import output, strategies
from ndnweave.testbed.comparison.cases import Case, make_case, scanned
from ndnweave.testbed.comparison.flags import Flags, assignment, comparison_options, value_of
from ndnweave.testbed.comparison.results import Run, summarise
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.simulation.workers import SimulationTask, on_cluster, on_cores

USUAL = (
    "none,lce,lcd,probcache,cl4m,hash,nrr,fifo,s3fifo,lfu,nrr+lfu,whole,shared,independent,adaptive"
)
_LEAST_REQUESTS = 20_000
"""By default. A large catalogue gets more, so that the warm-up can reach its contents."""
_MOST_POINTS = 1_000
"""Every point's case is made, and held in memory, before the first one runs."""


@click.command()
@comparison_options(USUAL, f"{_LEAST_REQUESTS}, or two for each content")
@click.option(
    "--sweep",
    metavar="KEY=A,B",
    multiple=True,
    help="Try these values of a key of the scenario. May be repeated, for every combination.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on all cores.")
def command(sweep: tuple[str, ...], scheduler: str | None, **given: Any) -> None:
    """Compare caching strategies on a model of whole requests, and write a report."""
    flags = Flags(**given)
    chosen, points = strategies.parse(flags.strategies), _points(sweep)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with scanned(flags) as trace:
        changes = ({key: value_of(text) for key, text in point.items()} for point in points)
        cases = [make_case(flags, change, trace, _usual_requests) for change in changes]
        tasks = [task for at, case in enumerate(cases) for task in _tasks(at, case, chosen, flags)]
        for note in dict.fromkeys(note for case in cases for note in case.notes):
            click.echo(f"note: {note}", err=True)
        with outputs.claim(flags.out):
            output.set_aside(flags.out)
            runs, is_complete = _run(cases, tasks, scheduler)
            summaries = [
                case.about(flags, "simulation")
                | {"values": point, "complete": is_complete, "warnings": []}
                | summarise({strategy: found[strategy] for strategy in chosen if strategy in found})
                for case, point, found in zip(cases, points, runs, strict=True)
                if found
            ]
            if summaries and sweep:
                output.write_sweep(cases[0], summaries, flags.out)
            elif summaries:
                output.write_comparison(cases[0], summaries[0], flags.out)
    if not is_complete:
        raise output.interrupted(flags.out)
    if sweep:
        output.print_sweep(summaries)
    else:
        output.print_comparison(summaries[0])
    click.echo(f"\nreport: {flags.out / 'report.html'}")


def _usual_requests(scenario: Scenario) -> int:
    return max(_LEAST_REQUESTS, 2 * len(scenario.contents))


def _points(sweep: Sequence[str]) -> list[dict[str, str]]:
    """Every combination, with the first key changing fastest. Commas in brackets do not split."""
    axes: dict[str, list[str]] = {}
    for key, listed in (assignment(text, "--sweep") for text in reversed(sweep)):
        if key in axes:
            raise BadInput(f"--sweep has the key {key!r} twice")
        values = re.findall(r"(?:\[[^\]]*\]|\{[^}]*\}|[^,])+", listed)
        axes[key] = list(dict.fromkeys(map(str.strip, values)))
    if not 0 < (count := math.prod(map(len, axes.values()))) <= _MOST_POINTS:
        raise BadInput(f"the sweep has {count:,} points, and must have 1 to {_MOST_POINTS:,}")
    return [dict(reversed([*zip(axes, each, strict=True)])) for each in product(*axes.values())]


def _tasks(
    at: int, case: Case, chosen: Sequence[Strategy], flags: Flags
) -> Iterator[SimulationTask]:
    """A plan for static demand is made once for all seeds."""
    scenario = case.scenario
    if scenario.outages or any(link.loss for link in scenario.links):
        case.notes.append("the simulation leaves out the scenario's outages and loss")
    if any(content.protect is not None for content in scenario.contents):
        case.notes.append(
            "in the simulation only plans for static demand protect, and only drawn rows are filled"
        )
    for strategy in chosen:
        if not strategy.has_static_demand(case.settings):
            yield from (SimulationTask(at, strategy, [seed]) for seed in flags.seeds)
            continue
        try:
            if strategy.name == "shared":
                popular, settings = strategy.set_up(scenario, case.settings)
                popular.check_runnable()
                check_size(Problem(popular, "shared"), settings.solver)
            yield SimulationTask(at, strategy, flags.seeds)
        except BadInput as error:
            if flags.strategies != USUAL:
                raise
            case.notes.append(f"{strategy.name} is left out: {error}")


def _run(
    cases: Sequence[Case], tasks: Sequence[SimulationTask], scheduler: str | None
) -> tuple[list[dict[Strategy, list[Run]]], bool]:
    """The runs of each case, and whether all are there. Plans take longest, so they go first."""
    tasks = sorted(tasks, key=lambda task: not task.strategy.is_planned)
    total = sum(cases[task.case].workload.total * len(task.seeds) for task in tasks)
    runs: list[dict[Strategy, list[Run]]] = [{} for _ in cases]
    work = partial(on_cluster, address=scheduler) if scheduler else on_cores
    with progress_bar("simulating", total) as update:
        try:
            with closing(work(cases, tasks, lambda count: update(advance=count))) as results:
                for task, found in results:
                    found += runs[task.case].get(task.strategy, [])
                    runs[task.case][task.strategy] = sorted(found, key=lambda run: run["seed"])
        except KeyboardInterrupt:
            return runs, False
    return runs, True
