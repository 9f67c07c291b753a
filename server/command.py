"""`ndnweave server`: the sockets, the clock and the folder scans around a server."""

import asyncio
import os
import socket
import time
from contextlib import AsyncExitStack
from hashlib import sha256
from pathlib import Path
from random import Random
from typing import NoReturn

import click

from ndnweave.coding.layout import MAX_CHUNKS
from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.daemon.settings import daemon_options, metrics_option
from ndnweave.errors import BadInput
from ndnweave.faces import sockets
from ndnweave.faces.uri import FaceUri, router_uri
from ndnweave.server.folder import Folder
from ndnweave.server.index import read_index
from ndnweave.server.node import Server
from ndnweave.trust.keys import Key
from ndnweave.wire import names

_SCAN_SECONDS = 0.4


async def _watch(folder: Folder, server: Server) -> NoReturn:
    published = None
    try:
        while True:
            started = time.monotonic()
            before, published = (
                published,
                await asyncio.to_thread(folder.scan, server.planned_chunks),
            )
            server.offer(published)
            # Looking through a large folder in vain takes no more than a tenth of a core.
            wasted = time.monotonic() - started if published == before else 0
            await asyncio.sleep(max(_SCAN_SECONDS, 10 * wasted))
    finally:
        folder.stopping = True


async def _serve(
    folder: Folder, server: Server, router: FaceUri, broker: BrokerUrl | None, metrics: str | None
) -> None:
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        if metrics:
            from ndnweave.daemon import web

            await stack.enter_async_context(web.serving(metrics, web.monitoring(server.samples)))
        tasks.create_task(_watch(folder, server))
        tasks.create_task(lifecycle.keep_ticking(server.tick))
        tasks.create_task(sockets.stay_connected(router, server))
        if broker:
            tasks.create_task(mqtt.stay_connected(broker, server))


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--prefix", required=True, help="FOLDER/a/b is published as PREFIX/a/b.")
@click.option("--router", metavar="URI", help="[default: as for other NDN tools]")
@broker_options(None, "Without one, contents are served but not planned for.")
@click.option("--name", help="Its name at the broker.  [default: from host, folder and prefix]")
@click.option("--key", type=click.Path(path_type=Path), help="Sign with this key from `keygen`.")
@click.option("--identity", metavar="NAME", help="Sign with this identity of the NDN keychain.")
@click.option(
    "--chunks",
    type=click.IntRange(1, MAX_CHUNKS),
    help="For files that the scenario says nothing of.  [default: by size, up to 16]",
)
@click.option(
    "--index",
    type=click.Path(path_type=Path),
    help='More files to publish, as JSON: {"/name": {"file": "path"}}.',
)
@metrics_option
@daemon_options
def command(
    folder: Path,
    prefix: str,
    router: str | None,
    broker: BrokerUrl | None,
    name: str | None,
    key: Path | None,
    identity: str | None,
    metrics: str | None,
    chunks: int | None,
    index: Path | None,
) -> None:
    """Publish the files in FOLDER, and follow their changes."""
    if not folder.is_dir():
        raise BadInput(f"{folder}: no such folder")
    files = Folder(
        folder, names.parse(prefix, may_be_root=True), read_index(index) if index else {}, chunks
    )
    uri = router_uri(router)
    if key and identity:
        raise BadInput("give either --key or --identity")
    if name is not None and not (0 < len(name) <= 64 and name.isprintable()):
        raise BadInput("a server's name must be 1 to 64 printable characters")
    signer = Key.load(key) if key else Key.of_identity(identity) if identity else None
    # The same after a restart, so that the broker keeps one offer for each server.
    where = f"{socket.gethostname()} {folder.resolve()} {prefix} {uri}"
    name = name or sha256(os.fsencode(where)).hexdigest()[:12]
    server = Server(name, Random(), has_broker=bool(broker), sign=signer.sign if signer else None)
    lifecycle.serve(_serve(files, server, uri, broker, metrics))
