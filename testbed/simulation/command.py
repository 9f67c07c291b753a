"""`ndnweave simulate`."""

import signal
from typing import Any

import click

from ndnweave import outputs
from ndnweave.testbed.comparison import output
from ndnweave.testbed.comparison.cases import command_line, scanned
from ndnweave.testbed.comparison.flags import Flags, comparison_options
from ndnweave.testbed.comparison.sweep import axes_of
from ndnweave.testbed.simulation.experiment import LEAST_REQUESTS, USUAL, Experiment


@click.command()
@comparison_options(USUAL, f"{LEAST_REQUESTS}, or two for each content")
@click.option(
    "--sweep",
    metavar="KEY=A,B",
    multiple=True,
    help="Try these values of what --set takes. May be repeated, for every combination.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on all cores.")
def command(sweep: tuple[str, ...], scheduler: str | None, **given: Any) -> None:
    """Compare caching strategies on a model of whole requests, and write a report."""
    flags, axes = Flags(**given), axes_of(sweep)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with scanned(flags) as trace:
        experiment = Experiment(flags, axes, trace)
        for note in experiment.notes:
            click.echo(f"note: {note}", err=True)
        with outputs.claim(flags.out):
            output.set_aside(flags.out)
            is_complete = experiment.run(scheduler, command_line())
            experiment.write(flags.out)
    if not is_complete:
        raise output.interrupted(flags.out)
    if sweep:
        output.print_sweep(experiment.summaries)
    else:
        output.print_comparison(experiment.summaries[0])
    click.echo(f"\nreport: {flags.out / 'report.html'}")
