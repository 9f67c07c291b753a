"""The flags that all of the client's commands have."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def client_options(command: F) -> F:
    for option in (
        click.option(
            "--timeout",
            metavar="S",
            default=10.0,
            show_default=True,
            help="Give up after this long without progress.",
        ),
        click.option(
            "--trust", metavar="CERT", help="Accept only what this NDN certificate's key signed."
        ),
        click.option("--router", metavar="URI", help="[default: as for other NDN tools]"),
    ):
        command = option(command)
    return command
