"""The flags that say where the broker is, and how to prove who we are to it."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.site import AUTHORITY, SiteFolder, password_of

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


def operator_options(command: Command) -> Command:
    """As `broker_options`, for a command that uses a site's account unless it is given a broker.
    That site is in the context's `meta`."""

    @click.option(
        "--site", metavar="DIR", help="Use this site's account.  [default: NDNWEAVE_SITE, or here]"
    )
    @functools.wraps(with_broker := broker_options(DEFAULT_BROKER)(command))
    def with_site(site: str | None, **given: Any) -> None:
        context = click.get_current_context()
        is_default = context.get_parameter_source("broker") is ParameterSource.DEFAULT
        if (site or is_default) and (folder := SiteFolder.chosen(site)):
            context.meta["site"], user = folder, str(folder.settings.get("broker-user"))
            own = {
                "broker_user": user,
                "broker_password_file": folder.path / password_of(user),
                "broker_ca": folder.path / AUTHORITY,
            }
            given |= {key: given[key] or value for key, value in own.items()}
            given["broker"] = str(folder.settings.get("broker")) if is_default else given["broker"]
        with_broker(**given)

    return with_site
