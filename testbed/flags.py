"""Flags that all of the testbed's commands have."""

from pathlib import Path

import click

from ndnweave.control.access import broker_options

out_option = click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    default="out",
    show_default=True,
    help="For logs, contents and reports.",
)
broker_option = broker_options(None, "Use this broker, not an embedded one.")
