"""`ndnweave.fetch`."""

import os
from typing import BinaryIO

from ndnweave.client.connection import Connection
from ndnweave.client.output import Progress, open_sink
from ndnweave.retrieval.download import Fetched
from ndnweave.retrieval.queries import Absent
from ndnweave.wire import names


async def fetch(
    name: str,
    output: str | os.PathLike[str] | BinaryIO,
    *,
    router: str | None = None,
    trust: str | os.PathLike[str] | None = None,
    timeout: float = 10.0,
    progress: Progress | None = None,
) -> Fetched:
    """Fetch the latest version of a content into a path or an open binary file.

    Only bytes that match the manifest are written, and a path is replaced only by the whole
    content. With `trust`, the path of an NDN certificate, only that signer is accepted. Raises
    `Failure` after `timeout` seconds without progress, and `BadInput` for a bad name, URI or path.
    """
    content, connection = names.parse(name), Connection(router, trust, timeout)
    with open_sink(output, progress) as sink:
        async with connection:
            reader = await connection.reader()
            try:
                return await reader.fetch(content, sink)
            except Absent as error:
                from ndnweave.client.folders.listing import explain  # seldom needed

                raise await explain(reader, content, error) from None
