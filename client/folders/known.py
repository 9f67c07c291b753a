"""Tells a name that is absent from one whose server the router has forgotten."""

from cachetools import FIFOCache

from ndnweave.client.folders.listing import Unlisted
from ndnweave.errors import Failure
from ndnweave.wire import names

_PREFIXES_KEPT = 1_000
"""More than a network has servers."""


class Served:
    """The first component of each name that a server has answered a long-lived reader for. A
    router that has restarted may not remember that server."""

    def __init__(self) -> None:
        self._tops = FIFOCache[bytes, None](_PREFIXES_KEPT)

    def add(self, top: bytes) -> None:
        if top not in self._tops:
            self._tops[top] = None

    def doubt(self, top: bytes, name: bytes, error: Unlisted) -> Failure:
        unknown = Failure(f"{names.uri(name)}: its server is not known at present")
        return unknown if top in self._tops else error
