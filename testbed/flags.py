"""Flags that all of the testbed's commands have."""

from pathlib import Path

import click

from ndnweave.control.url import BrokerUrl

out_option = click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    default="out",
    show_default=True,
    help="For logs, contents and reports.",
)
broker_option = click.option(
    "--broker",
    metavar="URL",
    callback=lambda _context, _option, url: url and BrokerUrl.parse(url),
    help="Use this broker, not an embedded one.",
)
