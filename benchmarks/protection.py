"""What protection costs on GÉANT, with coded rows and with copies."""

import sys
from dataclasses import replace
from pathlib import Path

from ndnweave import BadInput, load_scenario, plan
from ndnweave.controller.planner.solve import uncached_cost
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.tables import print_table

SCENARIO = Path(__file__).parents[1] / "tests/scenarios/protected.toml"


def cost(scenario: Scenario, protect: int | None, chunks: int) -> str:
    contents = tuple(replace(c, protect=protect, chunks=chunks) for c in scenario.contents)
    scenario, solver = replace(scenario, contents=contents), "lp" if chunks > 1 else "exact"
    try:
        result = plan(scenario, solver=solver, objective="independent", time_limit=20)
    except BadInput:
        return "impossible"
    print(f"protect {protect}, m = {chunks}: gap {result.gap:.2%}", file=sys.stderr)
    return f"{result.cost / uncached_cost(scenario, 'independent')[0]:.3f}"


def main() -> None:
    base, rows = load_scenario(SCENARIO), []
    for files in (4, 6, 9):
        sized = replace(
            base, routers=tuple(replace(r, cache=files * 128_000) for r in base.routers)
        )
        share = files * len(base.routers) / len(base.contents)
        protected = (cost(sized, protect, chunks) for protect in (1, 2) for chunks in (16, 1))
        rows.append([f"{share:.1f}", cost(sized, None, 16), *protected])
    kinds = (f">f = {protect}, {kind}" for protect in (1, 2) for kind in ("coded", "copies"))
    print_table(["caches ÷ catalogue", ">unprotected", *kinds], rows)


if __name__ == "__main__":
    main()
