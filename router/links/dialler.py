"""The connections to the neighbours that this router is to dial."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ndnweave.faces import sockets
from ndnweave.faces.face import Endpoint
from ndnweave.faces.uri import FaceUri
from ndnweave.router.links.neighbours import Links
from ndnweave.trust.sites import Credentials, why_down


class Dialler:
    """Keeps one task for each, which dials again whenever its connection has ended."""

    def __init__(
        self,
        links: Links,
        endpoint_for: Callable[[str], Endpoint],
        tasks: asyncio.TaskGroup,
        mtu: int,
        credentials: Callable[[], Credentials] | None,
    ) -> None:
        self._links, self._endpoint_for, self._tasks = links, endpoint_for, tasks
        self._mtu, self._credentials = mtu, credentials
        self._dialling: dict[tuple[str, FaceUri], asyncio.Task[None]] = {}
        self._again: dict[str, asyncio.Event] = {}
        links.on_outdated = lambda peer: self._again[peer].set() if peer in self._again else None

    def reconcile(self) -> None:
        links = self._links
        uris = ((peer, FaceUri.parse(uri)) for peer, uri in links.neighbours.items() if uri)
        wanted = {(peer, replace(uri, tls=links.must_encrypt(peer))) for peer, uri in uris}
        for gone in self._dialling.keys() - wanted:
            self._dialling.pop(gone).cancel()
            del self._again[gone[0]]
        for peer, uri in wanted - self._dialling.keys():
            connecting = sockets.stay_connected(
                uri,
                self._endpoint_for(peer),
                self._mtu,
                credentials=self._credentials,
                on_failure=partial(self._on_failure, peer),
                again=self._again.setdefault(peer, asyncio.Event()),
            )
            self._dialling[peer, uri] = self._tasks.create_task(connecting)

    def _on_failure(self, peer: str, error: Exception) -> None:
        self._links.on_failure(peer, why_down(error))
