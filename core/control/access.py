"""The flags that say where the broker is, and how to prove who we are to it."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ndnweave.control.url import BrokerUrl

Command = Callable[..., None]


def broker_options(default: str | None, about: str = "") -> Callable[[Command], Command]:
    """The command gets one argument, `broker`: a `BrokerUrl` with its credentials, or None."""
    file = click.Path(path_type=Path)

    def decorate(command: Command) -> Command:
        @click.option(
            "--broker", metavar="URL", default=default, show_default=bool(default), help=about
        )
        @click.option("--broker-user", metavar="NAME", help="Or NDNWEAVE_BROKER_USER.")
        @click.option(
            "--broker-password-file",
            type=file,
            help="Or NDNWEAVE_BROKER_PASSWORD_FILE, or NDNWEAVE_BROKER_PASSWORD.",
        )
        @click.option(
            "--broker-ca", type=file, help="The CA to trust for mqtts. Or NDNWEAVE_BROKER_CA."
        )
        @functools.wraps(command)
        def with_broker(
            broker: str | None,
            broker_user: str | None,
            broker_password_file: Path | None,
            broker_ca: Path | None,
            **others: Any,
        ) -> None:
            access = broker_user, broker_password_file, broker_ca
            url = BrokerUrl.parse(broker).with_access(*access) if broker else None
            command(broker=url, **others)

        return with_broker

    return decorate
