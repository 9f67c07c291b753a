"""`ndnweave testbed`."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ndnweave import daemon
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.options import Settings, settings_options
from ndnweave.errors import Failure
from ndnweave.outputs import write_json
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.tables import print_table
from ndnweave.testbed import demo as paper
from ndnweave.testbed.measure import measure
from ndnweave.testbed.network import running

_out = click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    default="out",
    show_default=True,
    help="For logs, contents and reports.",
)
_broker = click.option(
    "--broker",
    metavar="URL",
    callback=lambda _context, _option, url: url and BrokerUrl.parse(url),
    help="Use this broker, not an embedded one.",
)


@click.group()
def command() -> None:
    """Run a whole network as processes on loopback."""


@command.command()
@click.argument("scenario")
@_out
@_broker
@settings_options(learning=False)
def run(scenario: str, out: Path, broker: BrokerUrl | None, **settings: Any) -> None:
    """Start SCENARIO, fill its caches, measure a round of fetches, and stop."""
    report = daemon.run(measure(load_scenario(scenario), out, Settings(**settings), broker))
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
        f"filling the caches cost {report['fill_cost']:.6g}\nreport: {out / 'report.json'}"
    )
    _check(report)


@command.command()
@click.argument("scenario")
@_out
@_broker
@settings_options(learning=True)
def up(scenario: str, out: Path, broker: BrokerUrl | None, **settings: Any) -> None:
    """Start SCENARIO and keep it up until SIGINT or SIGTERM."""
    with suppress(daemon.Interrupted):
        daemon.run(_stay_up(load_scenario(scenario), out, Settings(**settings), broker))


@command.command()
@_out
def demo(out: Path) -> None:
    """Measure the paper's example with no caches, uncoded and coded."""
    rows = []
    for case, scenario in paper.cases().items():
        click.echo(f"running {len(scenario.routers)} routers: {case}", err=True)
        report = daemon.run(measure(scenario, out / case.replace(" ", "-"), Settings()))
        _check(report)
        rows.append([case, f"{report['planned_cost']:g}", f"{report['measured_cost']:g}"])
    click.echo()
    print_table(["three-caches", ">planned cost", ">measured cost"], rows)
    click.echo(f"\nMeasured from the routers' counters. Reports and logs are in {out}")


async def _stay_up(
    scenario: Scenario, out: Path, settings: Settings, broker: BrokerUrl | None
) -> None:
    async with running(scenario, out, settings, broker) as network:
        write_json(out / "testbed.json", network.description)
        print_table(["router", "URI"], [[r.name, network.uris[r.name]] for r in scenario.routers])
        click.echo(f"The network is up, with its broker at {network.broker}. Ctrl-C stops it.")
        if scenario.contents:
            content = scenario.contents[0]
            askers = [d.router for d in scenario.demands if d.content == content.name]
            uri = network.uris[(askers or content.servers)[0]]
            click.echo(f"Try: ndnweave fetch {shlex.quote(content.name)} --router {uri} -o fetched")
        while True:
            click.echo((await network.children.next_death()).ending(), err=True)


def _check(report: dict[str, Any]) -> None:
    failed = [fetch for fetch in report["fill_fetches"] + report["fetches"] if not fetch["ok"]]
    if failed:
        raise Failure(
            f"{len(failed)} fetches failed; at {failed[0]['router']}: {failed[0]['error']}"
        )
