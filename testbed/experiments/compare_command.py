"""`ndnweave testbed compare`."""

from typing import Any

import click

from ndnweave.control.url import BrokerUrl
from ndnweave.testbed.comparison.flags import Flags, comparison_options
from ndnweave.testbed.flags import broker_option

REQUESTS = 2000


@click.command()
@comparison_options("none,lce,lcd,whole,shared,independent,adaptive", str(REQUESTS))
@broker_option
def compare(broker: BrokerUrl | None, **flags: Any) -> None:
    """Replay one sequence of requests under each caching strategy, and write a report."""
    from ndnweave.testbed.experiments.compare import run  # slow to import

    run(Flags(**flags), broker, REQUESTS)
