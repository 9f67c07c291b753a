"""`ndnweave plan`."""

import json

import click

from ndnweave.controller.options import solver_options
from ndnweave.controller.planner.solve import plan
from ndnweave.tables import print_table


@click.command()
@click.argument("scenario")
@solver_options
@click.option("--time-limit", metavar="S", type=float, help="Stop searching after this long.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole plan as JSON.")
def command(
    scenario: str, solver: str, objective: str, time_limit: float | None, as_json: bool
) -> None:
    """Plan placement and routes for SCENARIO, a file or a built-in name."""
    result = plan(scenario, solver=solver, objective=objective, time_limit=time_limit)
    if as_json:
        click.echo(json.dumps(result.to_json()))
        return
    print_table(
        ["content", ">cost", "cached chunks"],
        [
            [
                name,
                f"{content.cost:.6g}",
                ", ".join(f"{router}: {chunks}" for router, chunks in content.placement.items()),
            ]
            for name, content in result.contents.items()
        ],
    )
    click.echo(f"cost {result.cost:.6g}, lower bound {result.lower_bound:.6g}")
