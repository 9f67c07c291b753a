"""The flags that all of the client's commands have."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_TIMEOUT = "Give up after this long without progress."
_TRUST = "Accept only what this NDN certificate's key signed."
F = TypeVar("F", bound=Callable[..., Any])


def client_options(command: F) -> F:
    timeout = click.option("--timeout", metavar="S", default=10.0, show_default=True, help=_TIMEOUT)
    trust = click.option("--trust", metavar="CERT", help=_TRUST)
    router = click.option("--router", metavar="URI", help="[default: as for other NDN tools]")
    return router(trust(timeout(command)))
