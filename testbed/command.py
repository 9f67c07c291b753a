"""`ndnweave testbed`."""

import shlex
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from ndnweave.control.url import BrokerUrl
from ndnweave.controller.options import Settings, option
from ndnweave.daemon import lifecycle
from ndnweave.errors import Failure
from ndnweave.outputs import write_json
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.terminal.tables import print_table
from ndnweave.testbed.comparison.flags import Flags, comparison_options
from ndnweave.testbed.experiments import demo as paper
from ndnweave.testbed.experiments.measure import measure
from ndnweave.testbed.flags import broker_option, out_option
from ndnweave.testbed.processes import outages
from ndnweave.testbed.processes.network import running

_USUAL_REQUESTS = 2000
"""Few, since packets run in real time, by default at no more than 150 requests a second."""


@click.group()
def command() -> None:
    """Run a whole network as processes on loopback."""


@command.command()
@comparison_options("none,lce,lcd,whole,shared,independent,adaptive", str(_USUAL_REQUESTS))
@broker_option
def compare(broker: BrokerUrl | None, **flags: Any) -> None:
    """Replay one sequence of requests under each caching strategy, and write a report."""
    from ndnweave.testbed.experiments.compare import run  # slow to import

    run(Flags(**flags), broker, _USUAL_REQUESTS)


@command.command()
@click.argument("scenario")
@out_option
@broker_option
@option("solver", "objective", "coding", "time_limit")
def run(scenario: str, out: Path, broker: BrokerUrl | None, **settings: Any) -> None:
    """Start SCENARIO, fill its caches, measure a round of fetches, and stop."""
    loaded = load_scenario(scenario)
    if loaded.outages:
        click.echo("note: outages happen under `up` and `compare`, not under `run`", err=True)
    if loaded.detour > 1:
        click.echo("note: with `detour`, fetches may take dearer paths than the plan's", err=True)
    report = lifecycle.run(measure(loaded, out, Settings(**settings), broker))
    print_table(
        ["from", "to", ">planned MB", ">measured MB", ">planned cost", ">measured cost"],
        [
            [link["from"], link["to"]]
            + [f"{size / 1e6:.3f}" for size in sizes]
            + [f"{size / 1e6 * link['cost']:.3f}" for size in sizes]
            for link in report["links"]
            if any(sizes := (link["planned_bytes"], link["payload_bytes"]))
        ],
    )
    click.echo(
        f"planned cost {report['planned_cost']:.6g}, measured cost {report['measured_cost']:.6g}; "
        f"filling the caches cost {report['fill_cost']:.6g}\nreport: {out / 'report.html'}"
    )
    for warning in report["warnings"]:
        click.echo(f"warning: {warning}", err=True)
    _check(report)


@command.command()
@click.argument("scenario")
@out_option
@broker_option
@option()
def up(scenario: str, out: Path, broker: BrokerUrl | None, **settings: Any) -> None:
    """Start SCENARIO and keep it up until SIGINT or SIGTERM."""
    with suppress(lifecycle.Interrupted):
        lifecycle.run(_stay_up(load_scenario(scenario), out, Settings(**settings), broker))


@command.command()
@out_option
def demo(out: Path) -> None:
    """Measure the paper's example with no caches, uncoded and coded; then outlive its origin."""
    rows = []
    for case, scenario in paper.cases().items():
        click.echo(f"running {len(scenario.routers)} routers: {case}", err=True)
        report = lifecycle.run(measure(scenario, out / case.replace(" ", "-"), Settings()))
        _check(report)
        rows.append([case, f"{report['planned_cost']:g}", f"{report['measured_cost']:g}"])
    click.echo()
    print_table(["three-caches", ">planned cost", ">measured cost"], rows)
    click.echo(f"\nMeasured from the routers' counters. Reports and logs are in {out}\n")
    lifecycle.run(paper.outlive(out / "protected", click.echo))


async def _stay_up(
    scenario: Scenario, out: Path, settings: Settings, broker: BrokerUrl | None
) -> None:
    async with running(scenario, out, settings, broker) as network:

        def describe() -> None:
            write_json(out / "testbed.json", network.description)

        describe()
        print_table(["router", "URI"], [[r.name, network.uris[r.name]] for r in scenario.routers])
        click.echo(f"The network is up, with its broker at {network.broker}. Ctrl-C stops it.")
        for warning in network.observer.placement.warnings if network.observer.placement else ():
            click.echo(f"warning: {warning}", err=True)
        if scenario.contents:
            content = scenario.contents[0]
            askers = [d.router for d in scenario.demands if d.content == content.name]
            trust = f"--trust {shlex.quote(str(out / network.trust.name))}"
            uri = network.uris[(askers or content.servers)[0]]
            click.echo(
                f"Try: ndnweave fetch {shlex.quote(content.name)} --router {uri} {trust} -o fetched"
            )
        click.echo(f"Live view: {network.description['view']}")
        say = partial(click.echo, err=True)
        async with outages.scheduled(network, say, on_change=describe):
            while True:
                say((await network.children.next_death()).ending())


def _check(report: dict[str, Any]) -> None:
    failed = [fetch for fetch in report["fill_fetches"] + report["fetches"] if not fetch["ok"]]
    if failed:
        first = failed[0]
        raise Failure(f"{len(failed)} fetches failed; at {first['router']}: {first['error']}")
