"""`ndnweave testbed compare`."""

import math
from pathlib import Path
from typing import Any

import click

from ndnweave.control.url import BrokerUrl
from ndnweave.controller.options import Settings, option
from ndnweave.daemon import lifecycle
from ndnweave.errors import BadInput, Failure
from ndnweave.scenario.reader import load_scenario
from ndnweave.terminal.progress import progress_bar
from ndnweave.terminal.tables import print_table
from ndnweave.testbed.experiments import workload
from ndnweave.testbed.experiments.strategies import USUAL, prepare
from ndnweave.testbed.flags import broker_option, out_option

_REQUESTS = 2000
_WARM_UP_PERIODS = 10


@click.command()
@click.argument("scenario")
@out_option
@broker_option
@click.option("--strategies", metavar="A,B", default=",".join(USUAL), show_default=True)
@click.option(
    "--requests", type=click.IntRange(1, 10**7), help=f"To measure.  [default: {_REQUESTS}]"
)
@click.option(
    "--warm-up",
    type=click.IntRange(0, 10**7),
    help="Requests before those.  [default: as many; of a trace, a third]",
)
@click.option("--workload", "kind", type=click.Choice(workload.KINDS), help="[default: poisson]")
@click.option("--rate", type=float, help="Requests for each second.  [default: by content size]")
@click.option("--trace", metavar="CSV", type=click.Path(path_type=Path), help="time,router,content")
@click.option("--speed", default=1.0, help="Replay a trace this many times as fast.")
@click.option("--seed", default=1, show_default=True)
@click.option(
    "--repeats", type=click.IntRange(1), default=1, help="Seeds, for confidence intervals."
)
@click.option("--period", metavar="S", type=float, help="For --cold.  [default: warm-up / 10]")
@option("cold", "threshold", "solver", "coding", "time_limit")
def compare(
    scenario: str,
    out: Path,
    broker: BrokerUrl | None,
    strategies: str,
    requests: int | None,
    warm_up: int | None,
    kind: str | None,
    rate: float | None,
    trace: Path | None,
    speed: float,
    seed: int,
    repeats: int,
    period: float | None,
    **chosen: Any,
) -> None:
    """Replay one sequence of requests under each caching strategy, and write a report."""
    from ndnweave.testbed.experiments.compare import compare as run_all  # slow to import

    if not all(0 < value < math.inf for value in (1 if rate is None else rate, speed)):
        raise BadInput("--rate and --speed must be positive")
    if trace and (kind or rate):
        raise BadInput("a trace brings its own requests, so leave out --workload and --rate")
    loaded, seeds = load_scenario(scenario), range(seed, seed + repeats)
    if trace:
        workloads = dict.fromkeys(seeds, workload.replay(loaded, trace, warm_up, requests, speed))
        described = f"the trace {trace}"
    else:
        rate, kind, requests = (
            rate or workload.gentle_rate(loaded),
            kind or "poisson",
            requests or _REQUESTS,
        )
        early = requests if warm_up is None else warm_up
        workloads = {at: workload.draw(loaded, kind, early, requests, rate, at) for at in seeds}
        described = f"{kind}, {rate:.3g} requests a second"
    first = workloads[seed]
    if period is None:
        period = max(0.5, (first.warm_up or first.steady)[-1].at / _WARM_UP_PERIODS)
    chosen["cold"] |= not loaded.demands
    settings = Settings(period=period if chosen["cold"] else 3600.0, **chosen)
    setups = {
        name.strip(): prepare(name.strip(), loaded, settings) for name in strategies.split(",")
    }
    about = {
        "scenario": loaded.name,
        "workload": described,
        "warm_up": len(first.warm_up),
        "requests": len(first.steady),
        "seeds": list(seeds),
        "cold": settings.cold,
    }
    with progress_bar("starting") as update:
        work = run_all(
            loaded, setups, workloads, about, out, broker, lambda t: update(description=t)
        )
        try:
            summary = lifecycle.run(work)
        except lifecycle.Interrupted:
            kept = f"; the runs that finished are in {out}" * (out / "compare.json").exists()
            raise Failure(f"interrupted{kept}") from None
    _print(summary["strategies"])
    click.echo(f"\nreport: {out / 'report.html'}")


def _print(strategies: dict[str, dict[str, Any]]) -> None:
    lce = strategies.get("lce", {}).get("cost_per_request")
    print_table(
        [
            "strategy",
            ">cost for each request",
            ">relative to lce",
            ">hit ratio",
            ">median ms",
            ">failed",
        ],
        [
            [
                name,
                f"{row['cost_per_request']:.4g}"
                + (
                    f" ± {row['cost_per_request_ci95']:.2g}" if row["cost_per_request_ci95"] else ""
                ),
                f"{row['cost_per_request'] / lce:.2f}" if lce else "",
                f"{row['hit_ratio']:.1%}",
                f"{row['seconds_p50'] * 1000:.1f}",
                row["failed"],
            ]
            for name, row in strategies.items()
        ],
    )
    for name, row in strategies.items():
        if error := next((run["first_error"] for run in row["runs"] if run["failed"]), None):
            click.echo(f"{name}: {error}", err=True)
