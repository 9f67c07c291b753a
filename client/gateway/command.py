"""`ndnweave gateway`."""

import asyncio
import os
import resource
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from ssl import SSLContext

import click

from ndnweave.client.connection import Connection, Trust
from ndnweave.client.gateway.access_log import AccessLog
from ndnweave.client.gateway.cors import Cors
from ndnweave.client.gateway.handler import Gateway, GatewayOptions
from ndnweave.client.options import client_options
from ndnweave.daemon import lifecycle, web
from ndnweave.daemon.settings import daemon_options, metrics_option
from ndnweave.daemon.watched import Watched
from ndnweave.errors import BadInput
from ndnweave.trust.sites import server_context

_DESCRIPTORS = 4_096
"""A reader has its socket twice, and two of the cache's files. Shells often allow 256 or 1,024."""


async def _serve(
    connection: Connection,
    listen: str,
    options: GatewayOptions,
    metrics: str | None,
    access_log: AccessLog | None,
    https: Watched[SSLContext] | None,
) -> None:
    async with connection, AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        if connection.anchors:
            tasks.create_task(connection.anchors.follow(lambda _: connection.manifests.forget()))
        if https:
            https.value.sni_callback = lambda tls, *_: setattr(tls, "context", https.value)
            tasks.create_task(https.follow())
        gateway = Gateway(connection, options, access_log)
        if access_log:
            stack.callback(access_log.flush)
        if metrics:
            await stack.enter_async_context(web.serving(metrics, web.monitoring(gateway.samples)))
        tls = https.value if https else None
        serving = web.handling(listen, gateway.answer, takes_options=bool(options.cors), tls=tls)
        click.echo(await stack.enter_async_context(serving))
        await (lifecycle.keep_ticking(access_log.flush) if access_log else asyncio.Event().wait())


@click.command()
@click.option(
    "--listen",
    metavar="[HOST:]PORT",
    default="8080",
    show_default=True,
    help="On loopback, unless a host is given. Port 0 is any port.",
)
@click.option(
    "--certificate",
    type=click.Path(path_type=Path),
    help="Serve HTTPS with this chain in PEM, which is read again when it changes.",
)
@click.option("--key", type=click.Path(path_type=Path), help="Its key, if that is not in it.")
@click.option(
    "--access-log",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Add a line for each request, in the combined format.",
)
@click.option(
    "--index-file", metavar="NAME", help="Serve a folder's file of this name as its page."
)
@click.option("--list-links", is_flag=True, help="Let index pages lead into links to folders.")
@click.option(
    "--cors",
    metavar="ORIGIN",
    multiple=True,
    help="Let this site's scripts read, or with '*' any. May be repeated.",
)
@client_options
@metrics_option
@daemon_options
def command(
    listen: str,
    certificate: Path | None,
    key: Path | None,
    access_log: Path | None,
    index_file: str | None,
    list_links: bool,
    cors: tuple[str, ...],
    router: str | None,
    trust: Trust,
    timeout: float,
    metrics: str | None,
) -> None:
    """Serve contents over HTTP: GET /a/b is the content /a/b. Prints its URL."""
    connection = Connection(router, trust, timeout)
    if index_file is not None and ("/" in index_file or not index_file.strip(".")):
        raise BadInput(f"--index-file takes a file's name, such as index.html, not {index_file!r}")
    file = os.fsencode(index_file) if index_file else None
    options = GatewayOptions(file, list_links, Cors(cors) if cors else None)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        if 0 <= soft < _DESCRIPTORS:
            most = _DESCRIPTORS if hard < 0 else min(hard, _DESCRIPTORS)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
    if key and not certificate:
        raise BadInput("--key goes with --certificate")
    files = filter(None, (certificate, key))
    https = Watched(files, partial(server_context, certificate, key)) if certificate else None
    visits = AccessLog(access_log) if access_log else None
    lifecycle.serve(_serve(connection, listen, options, metrics, visits, https))
