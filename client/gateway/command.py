"""`ndnweave gateway`."""

import asyncio
from contextlib import AsyncExitStack

import click

from ndnweave.client.connection import Connection
from ndnweave.client.gateway.handler import Gateway
from ndnweave.client.options import client_options
from ndnweave.daemon import lifecycle, web
from ndnweave.daemon.settings import daemon_options, metrics_option


async def _serve(connection: Connection, listen: str, metrics: str | None) -> None:
    async with connection, AsyncExitStack() as stack:
        gateway = Gateway(connection)
        if metrics:
            await stack.enter_async_context(web.serving(metrics, web.monitoring(gateway.samples)))
        serving = web.handling(listen, {"/{path:(?s:.*)}": gateway.answer})
        click.echo(await stack.enter_async_context(serving))
        await asyncio.Event().wait()


@click.command()
@click.option(
    "--listen",
    metavar="[HOST:]PORT",
    default="8080",
    show_default=True,
    help="On loopback, unless a host is given. Port 0 is any port.",
)
@client_options
@metrics_option
@daemon_options
def command(
    listen: str, router: str | None, trust: str | None, timeout: float, metrics: str | None
) -> None:
    """Serve contents over HTTP: GET /a/b is the content /a/b. Prints its URL."""
    lifecycle.serve(_serve(Connection(router, trust, timeout), listen, metrics))
