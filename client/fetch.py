"""`ndnweave.fetch`."""

import asyncio
import os
from pathlib import Path
from typing import BinaryIO, cast

from ndnweave.client.connection import Connection, Trust
from ndnweave.client.output import FileSink, Progress, is_stream, open_sink
from ndnweave.client.reuse import LARGE, LocalCopies, manifest_of, size_of
from ndnweave.retrieval.download import Fetched
from ndnweave.retrieval.queries import Absent
from ndnweave.trust import bearer
from ndnweave.wire import names
from ndnweave.wire.manifest import Manifest


async def fetch(
    name: str,
    output: str | os.PathLike[str] | BinaryIO,
    *,
    router: str | None = None,
    trust: Trust = None,
    timeout: float = 10.0,
    progress: Progress | None = None,
    limit_rate: float | None = None,
    token: str | None = None,
) -> Fetched:
    """Fetch the latest version of a content into a path or an open binary file.

    Only bytes that match the manifest are written, and a path is replaced only by the whole
    content. What an older copy at that path has of it is not fetched. With `trust`, the path of an
    NDN certificate or a list of such, only those signers are accepted. `limit_rate` is in bytes a
    second. `token` is for a private name, and defaults to the environment's. Raises `Failure` after
    `timeout` seconds without progress, and `BadInput` for a bad name, URI or path.
    """
    content = names.parse(name)
    connection = Connection(router, trust, timeout, limit_rate, bearer.chosen(token))
    is_file = isinstance(output, str | os.PathLike) and not is_stream(output)
    older = Path(os.path.realpath(cast(str, output))) if is_file else None

    async def attempt(content: bytes) -> Fetched:
        if older and size_of(older) > LARGE and (found := (await reader.head(content)).manifest):
            await asyncio.to_thread(_gather, sink, found, older)
        return await reader.fetch(content, sink)

    with open_sink(output, progress) as sink:
        async with connection:
            reader = await connection.reader()
            try:
                return await attempt(content)
            except Absent as error:
                from ndnweave.client.folders.listing import explain  # seldom needed

                return await explain(reader, content, error, attempt)


def _gather(sink: FileSink, manifest: Manifest, older: Path) -> None:
    LocalCopies([(older, manifest_of(older, manifest.layout.chunks))]).give(sink, manifest)
