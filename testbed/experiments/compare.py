"""`testbed compare`: the same requests under each strategy, on packets."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import click
import numpy as np

from ndnweave import outputs
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import check_size
from ndnweave.daemon import lifecycle
from ndnweave.errors import BadInput
from ndnweave.terminal.progress import Update, progress_bar
from ndnweave.testbed.comparison import output, strategies
from ndnweave.testbed.comparison.cases import Case, command_line, make_case, scanned
from ndnweave.testbed.comparison.flags import Flags
from ndnweave.testbed.comparison.results import Run, summarise
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.sweep import point_at
from ndnweave.testbed.experiments.trial import trial
from ndnweave.testbed.processes.contents import with_files

_LONGEST = 7 * 86_400
"""Seconds. A trace that lasts over a week probably has its times in another unit."""
_MOST_REQUESTS = 2 * 10**7
"""A run on packets holds all its requests and their outcomes in memory."""
_START_SECONDS = 3
"""About how long a network takes to start. It is used only to estimate the wait."""
_BUSY, _AGGREGATED = 0.85, 0.05
"""Shares of the processors and of the bytes, above which overlapping fetches distort a result."""


def run(flags: Flags, broker: BrokerUrl | None, usual_requests: int) -> None:
    flags, chosen, changes = point_at(flags, strategies.parse(flags.strategies), {})
    for strategy in chosen:
        if strategy.routing:
            raise BadInput(f"the strategy {strategy.name!r} runs only in `ndnweave simulate`")
    with scanned(flags) as trace:
        case = _for_packets(make_case(flags, changes, trace, lambda _: usual_requests), chosen)
        _announce(case, len(chosen) * flags.repeats)
        with progress_bar("starting") as update:
            try:
                summary = lifecycle.run(_compare(case, chosen, flags, broker, update))
            except lifecycle.Interrupted:
                raise output.interrupted(flags.out) from None
    output.print_comparison(summary)
    for warning in summary["warnings"]:
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"\nreport: {flags.out / 'report.html'}")


def _for_packets(case: Case, chosen: Sequence[Strategy]) -> Case:
    """With those of a trace's own contents that are asked for, since each needs a file."""
    if (count := case.workload.total) > _MOST_REQUESTS:
        raise BadInput(f"{count:,} requests are too many for packets; see `ndnweave simulate`")
    if (seconds := case.workload.seconds(count)) > _LONGEST:
        raise BadInput(
            f"{case.workload.description}: it would take {seconds / 86_400:.0f} days; "
            "are its times seconds? See --time-unit, --speed and --rate"
        )
    asked = np.unique(next(case.workload.batches(0, [count])).contents)
    added = map(case.catalogue.content, asked[asked >= len(case.catalogue.listed)].tolist())
    scenario = replace(case.scenario, contents=(*case.scenario.contents, *added))
    case = replace(case, scenario=scenario)
    for strategy in chosen:
        scenario, settings = strategy.set_up(case.scenario, case.settings)
        scenario.check_runnable()
        if not settings.cold:
            check_size(Problem(scenario, str(settings.objective)), settings.solver)
    return case


def _announce(case: Case, runs: int) -> None:
    for note in case.notes:
        click.echo(f"note: {note}", err=True)
    count = case.workload.total
    seconds = runs * (case.workload.seconds(count) + _START_SECONDS)
    size, unit = next(u for u in ((3600, "hours"), (60, "minutes"), (1, "s")) if seconds > 2 * u[0])
    click.echo(
        f"{runs} runs of {count:,} requests will take about {seconds / size:.0f} {unit}.", err=True
    )


async def _compare(
    case: Case, chosen: Sequence[Strategy], flags: Flags, broker: BrokerUrl | None, update: Update
) -> dict[str, Any]:
    """The JSON is written after each run, and the report however it ends, so an interruption
    keeps those that finished."""
    runs: dict[Strategy, list[Run]] = {}
    summary, out = case.about(flags, "packets", command_line()), flags.out
    with outputs.claim(out):
        output.set_aside(out)
        case = replace(case, scenario=with_files(case.scenario, out / "contents"))
        try:
            for seed, strategy in product(flags.seeds, chosen):
                folder = out / "runs" / f"{outputs.file_name(strategy.name)}-{seed}"
                found = await trial(case, strategy, seed, folder, broker, update)
                runs.setdefault(strategy, []).append(found)
                complete = sum(map(len, runs.values())) == len(chosen) * flags.repeats
                summary |= {"complete": complete, "warnings": _warnings(runs)} | summarise(runs)
                outputs.write_json(out / "compare.json", summary)
        finally:
            if runs:
                output.write_comparison(case, summary, out)
    return summary


def _warnings(runs: dict[Strategy, list[Run]]) -> list[str]:
    def worst(key: str, limit: float) -> str:
        most = {strategy.name: max(run[key] for run in found) for strategy, found in runs.items()}
        return ", ".join(f"{name} {share:.0%}" for name, share in most.items() if share > limit)

    warnings = [
        f"{strategy.name}: {run['failed']} requests failed; the first with: {run['first_error']}"
        for strategy, found in runs.items()
        for run in found
        if run["failed"]
    ]
    if busy := worst("machine_load", _BUSY):
        warnings.append(
            f"the machine was overloaded (processors busy: {busy}), which lengthens fetches and "
            "makes them overlap; lower --rate"
        )
    if aggregated := worst("aggregated_ratio", _AGGREGATED):
        warnings.append(
            f"requests overlapped and were aggregated ({aggregated} of the bytes), which lowers "
            "the cost with no cache's help"
        )
    return warnings
