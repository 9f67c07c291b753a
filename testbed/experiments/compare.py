"""`testbed compare`: the same requests under each strategy, with equal cache bytes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from markupsafe import Markup

from ndnweave import charts, outputs
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import check_size
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments import report
from ndnweave.testbed.experiments.strategies import Setup
from ndnweave.testbed.experiments.trial import trial
from ndnweave.testbed.experiments.workload import Workload
from ndnweave.testbed.processes.contents import with_files

_AVERAGED = (
    "cost_per_request",
    "shortest_path_cost_per_request",
    "fill_cost",
    "hit_ratio",
    "origin_bytes",
    "seconds_p50",
    "seconds_p90",
    "seconds_p99",
)

Runs = dict[str, list[dict[str, Any]]]


async def compare(
    scenario: Scenario,
    setups: Mapping[str, Setup],
    workloads: Mapping[int, Workload],
    about: dict[str, Any],
    out: Path,
    broker: BrokerUrl | None,
    on_progress: Callable[[str], None],
) -> dict[str, Any]:
    """Results are written after each run, so an interruption keeps those that finished."""
    for setup in setups.values():
        setup.scenario.check_runnable()
        if not setup.settings.cold:
            check_size(Problem(setup.scenario, setup.settings.objective), setup.settings.solver)
    runs: Runs = {}
    summary: dict[str, Any] = {}
    topologies: dict[str, Markup] = {}
    with outputs.claim(out):
        _set_aside(out)
        files = {
            content.name: content.file
            for content in with_files(scenario, out / "contents").contents
        }
        for seed, workload in workloads.items():
            for name, setup in setups.items():
                contents = tuple(replace(c, file=files[c.name]) for c in setup.scenario.contents)

                def say(text: str, label: str = f"{name}, seed {seed}") -> None:
                    on_progress(f"{label}: {text}")

                ready = replace(setup, scenario=replace(setup.scenario, contents=contents))
                folder = out / "runs" / f"{name}-{seed}"
                runs.setdefault(name, []).append(
                    await trial(ready, workload, seed, folder, broker, say)
                )
                complete = sum(map(len, runs.values())) == len(setups) * len(workloads)
                summary = about | {"complete": complete, "strategies": summarise(runs)}
                outputs.write_json(out / "compare.json", summary)
                report.write_comparison(scenario, summary, out, topologies)
    return summary


def _set_aside(out: Path) -> None:
    """Move an earlier comparison's results to a folder of their own, so none is taken for ours."""
    if not (out / "compare.json").exists():
        return
    earlier = next(path for n in count(1) if not (path := out / f"earlier-{n}").exists())
    earlier.mkdir()
    for pattern in (*report.COMPARISON_FILES, "compare.json", "runs"):
        for path in list(out.glob(pattern)):
            path.rename(earlier / path.name)


def summarise(runs: Runs) -> dict[str, dict[str, Any]]:
    """Means over the seeds, each with half of its 95% confidence interval."""
    summary: dict[str, dict[str, Any]] = {}
    for name, found in runs.items():
        row = summary[name] = {
            key: sum(run[key] for run in found) for key in ("requests", "failed")
        }
        for key in _AVERAGED:
            row[key], row[f"{key}_ci95"] = charts.interval([run[key] for run in found])
    for name, row in summary.items():
        # The fill that fell in the steady phase is part of what is to be paid for.
        late = [run["accounts"]["fill"]["cost"] / run["requests"] for run in runs[name]]
        running_cost = row["cost_per_request"] - sum(late) / len(late)
        rivals = {"none": row["shortest_path_cost_per_request"]}
        rivals["lce"] = summary["lce"]["cost_per_request"] if "lce" in summary else 0
        for rival, cost in rivals.items():
            pays = row["fill_cost"] and cost > running_cost
            row[f"pays_off_over_{rival}"] = (
                math.ceil(row["fill_cost"] / (cost - running_cost)) if pays else None
            )
        row["runs"] = runs[name]
    return summary
