"""All the runs of one `simulate`, and their results."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ndnweave import charts, outputs
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import check_size
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.progress import progress_bar
from ndnweave.testbed.comparison import figures, output, strategies
from ndnweave.testbed.comparison.cases import Case, Scanned, make_case
from ndnweave.testbed.comparison.flags import Flags
from ndnweave.testbed.comparison.results import Run, summarise
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.sweep import Axes, hidden_parameters, labels_of, point_at
from ndnweave.testbed.simulation.workers import SimulationTask, on_cluster, on_cores

USUAL = (
    "none,lce,lcd,probcache,cl4m,hash,nrr,fifo,s3fifo,lfu,nrr+lfu,nrr+s3fifo,"
    "whole,shared,independent,adaptive"
)
LEAST_REQUESTS = 20_000
"""By default. A large catalogue gets more, so that the warm-up can reach its contents."""


class Results:
    """What `ndnweave.simulate` returns: a comparison for each point of the sweep."""

    def __init__(self, case: Case, points: Sequence[dict[str, Any]], axes: Axes) -> None:
        self._case, self._points, self._axes = case, points, axes

    def to_json(self) -> dict[str, Any]:
        """What `compare.json` holds."""
        whole = self._points[0] | ({"sweep": self._points} if self._axes else {})
        found: dict[str, Any] = json.loads(json.dumps(whole))
        return found

    def rows(self) -> list[dict[str, Any]]:
        """One for each point, strategy and seed, as `pandas.DataFrame` takes them."""
        return output.run_rows(self._points, lambda key, label: self._axes[key][label])

    def figure(self, metric: str = "cost_per_request") -> Figure:
        """Of one figure of the rows: against the first swept key, or else as bars."""
        if metric not in figures.LABELS:
            raise BadInput(f"unknown metric {metric!r}: choose from {', '.join(figures.LABELS)}")
        if self._axes:
            return figures.lines(metric, self._points)
        return figures.bars(self._points[0]["strategies"], [metric])

    def save(self, out: str | Path) -> None:
        """Write the command's report, tables and figures into a folder."""
        with outputs.claim(out := Path(out)):
            output.set_aside(out)
            self._write(out)

    def _write(self, out: Path) -> None:
        if self._axes:
            output.write_sweep(self._case, self._points, out)
        else:
            output.write_comparison(self._case, self._points[0], out)

    def _repr_png_(self) -> bytes:
        return charts.as_png(self.figure())

    def __repr__(self) -> str:
        points = f", at {len(self._points)} points" * bool(self._axes)
        return f"<results of {', '.join(self._points[0]['strategies'])}{points}>"


class Experiment:
    """The cases of a sweep's points, and the tasks for them."""

    def __init__(self, flags: Flags, axes: Axes, trace: Scanned | None) -> None:
        self._flags, self._axes, self._labels = flags, axes, labels_of(axes)
        self._chosen = chosen = strategies.parse(flags.strategies)
        self._cases, self._tasks = list[Case](), list[SimulationTask]()
        for at, labels in enumerate(self._labels):
            point = point_at(flags, chosen, {key: axes[key][text] for key, text in labels.items()})
            self._cases.append(
                case := make_case(point.flags, point.changes, trace, _usual_requests)
            )
            self._tasks += _tasks(at, case, point.strategies, flags)
        self._cases[0].notes.extend(hidden_parameters([*flags.fixed, *axes], chosen))
        self.summaries: list[dict[str, Any]] = []

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for case in self._cases for note in case.notes))

    @property
    def results(self) -> Results:
        return Results(self._cases[0], self.summaries, self._axes)

    def run(self, scheduler: str | None, command: str) -> bool:
        """Says whether it was not interrupted. Plans take longest, so they go first."""
        cases, tasks = self._cases, sorted(self._tasks, key=lambda t: not t.strategy.is_planned)
        total = sum(cases[task.case].workload.total * len(task.seeds) for task in tasks)
        runs: list[dict[Strategy, list[Run]]] = [{} for _ in cases]
        work, is_complete = partial(on_cluster, address=scheduler) if scheduler else on_cores, True
        with progress_bar("simulating", total) as update:
            try:
                with closing(work(cases, tasks, lambda count: update(advance=count))) as results:
                    for task, found in results:
                        found += runs[task.case].get(task.strategy, [])
                        runs[task.case][task.strategy] = sorted(found, key=lambda run: run["seed"])
            except KeyboardInterrupt:
                is_complete = False
        self.summaries = [
            case.about(self._flags, "simulation", command)
            | {"values": labels, "complete": is_complete, "warnings": []}
            | summarise(dict(sorted(found.items(), key=lambda pair: self._chosen.index(pair[0]))))
            for case, labels, found in zip(cases, self._labels, runs, strict=True)
            if found
        ]
        return is_complete

    def write(self, out: Path) -> None:
        """Into a folder that has been claimed."""
        self.results._write(out) if self.summaries else None


def _usual_requests(scenario: Scenario) -> int:
    return max(LEAST_REQUESTS, 2 * len(scenario.contents))


def _tasks(
    at: int, case: Case, chosen: Sequence[Strategy], flags: Flags
) -> Iterator[SimulationTask]:
    """A plan for static demand is made once for all seeds."""
    scenario, workload = case.scenario, case.workload
    if any(link.loss for link in scenario.links):
        case.notes.append("the simulation leaves out the scenario's loss")
    if any(content.protect is not None for content in scenario.contents):
        case.notes.append("in the simulation only plans for static demand protect")
    seconds = workload.seconds(workload.total) - workload.seconds(workload.warm_up)
    if any(outage.at > seconds for outage in scenario.outages):
        case.notes.append(f"outages after the measured phase, of {seconds:.3g} s, have no effect")
    if scenario.max_utilisation and any(strategy.plan == "shared" for strategy in chosen):
        case.notes.append("the plan of shared does not heed max_utilisation")
    for strategy in chosen:
        if not strategy.has_static_demand(case.settings):
            yield from (SimulationTask(at, strategy, [seed]) for seed in flags.seeds)
            continue
        try:
            if strategy.plan == "shared":
                popular, settings = strategy.set_up(scenario, case.settings)
                popular.check_runnable()
                check_size(Problem(popular, "shared"), settings.solver)
            yield SimulationTask(at, strategy, flags.seeds)
        except BadInput as error:
            if flags.strategies != USUAL:
                raise
            case.notes.append(f"{strategy.name} is left out: {error}")
