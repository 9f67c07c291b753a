"""What a coded plan saves over no caching, whole files, and the best uncoded chunks."""

import statistics
from dataclasses import replace
from pathlib import Path

from ndnweave import load_scenario, plan
from ndnweave.controller.figures.paper import Setting, instance
from ndnweave.controller.planner.solve import uncached_cost
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.tables import print_table
from ndnweave.testbed.experiments.demo import uncoded

HERE = Path(__file__).parent
SEEDS = 20


def savings(scenario: Scenario, objective: str) -> list[float]:
    """The three savings, and the largest gap that the solver left open."""
    whole = replace(scenario, contents=tuple(replace(c, chunks=1) for c in scenario.contents))
    plans = [
        plan(form, solver="exact", objective=objective, time_limit=60)
        for form in (scenario, whole, uncoded(scenario))
    ]
    baselines = uncached_cost(scenario, objective)[0], plans[1].cost, plans[2].cost
    return [*(1 - plans[0].cost / cost for cost in baselines), max(p.gap for p in plans)]


def main() -> None:
    cases = {name: [load_scenario(name)] for name in ("three-caches", "butterfly", "crossing")}
    cases["geant-20"] = [load_scenario(HERE.parent / "tests/scenarios/geant-20.json")]
    cases[f"Waxman, {SEEDS} seeds"] = [instance(Setting(), seed) for seed in range(SEEDS)]
    rows = []
    for objective in ("shared", "independent"):
        for name, scenarios in cases.items():
            columns = zip(*(savings(scenario, objective) for scenario in scenarios), strict=True)
            rows.append([name, objective, *(f"{statistics.fmean(c) + 1e-9:.2%}" for c in columns)])
    print_table(
        ["scenario", "objective", ">no caching", ">whole files", ">uncoded chunks", ">gap"], rows
    )


if __name__ == "__main__":
    main()
