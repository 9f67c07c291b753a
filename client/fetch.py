"""`ndnweave.fetch`: the socket and the clock around a download."""

import asyncio
import os
import time
from pathlib import Path
from random import Random
from typing import BinaryIO

from ndnweave.client.download import Download, Fetched
from ndnweave.client.output import Progress, open_sink
from ndnweave.daemon import lifecycle
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces import sockets
from ndnweave.faces.uri import FaceUri, router_uri
from ndnweave.wire import names

_TICK = 0.05


async def fetch(
    name: str,
    output: str | os.PathLike[str] | BinaryIO,
    *,
    router: str | None = None,
    trust: str | os.PathLike[str] | None = None,
    timeout: float = 10.0,
    progress: Progress | None = None,
    _lossless: bool = False,  # for the testbed, which knows its links
) -> Fetched:
    """Fetch the latest version of a content into a path or an open binary file.

    Only bytes that match the manifest are written, and a path is replaced only by the whole
    content. With `trust`, the path of an NDN certificate, only that signer is accepted. Raises
    `Failure` after `timeout` seconds without progress, and `BadInput` for a bad name, URI or path.
    """
    content, uri = names.parse(name), router_uri(router)
    if not timeout > 0:
        raise BadInput(f"the timeout must be positive, not {timeout}")
    is_trusted = None
    if trust is not None:
        from ndnweave.trust.anchor import load_anchor  # slow to import

        is_trusted = load_anchor(Path(trust))
    with open_sink(output, progress) as sink:
        download = Download(
            content, sink, timeout, Random(), time.monotonic(), is_trusted, lossless=_lossless
        )
        finished = asyncio.Event()
        download.on_outcome = finished.set
        try:
            face = await sockets.connect(uri, download)
        except OSError as error:
            raise Failure(f"no router at {uri}: {cause_of(error)}") from None
        async with asyncio.TaskGroup() as tasks:
            ticking = tasks.create_task(lifecycle.keep_ticking(download.tick, _TICK))
            connected = tasks.create_task(_reconnect(face, uri, download))
            try:
                await finished.wait()
            finally:
                ticking.cancel()
                connected.cancel()
                face.close()
        if not isinstance(download.outcome, Fetched):
            raise download.outcome or AssertionError
        return download.outcome


async def _reconnect(face: sockets.Connected, uri: FaceUri, download: Download) -> None:
    await face.closed.wait()
    await sockets.stay_connected(uri, download)
