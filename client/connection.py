"""One connection to a router, shared by any number of transfers."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from random import Random
from typing import Any, Protocol, TypeVar

from ndnweave.client.download import Download, Fetched
from ndnweave.client.output import Sink
from ndnweave.client.transport.pipeline import Transport
from ndnweave.daemon import lifecycle
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces import sockets
from ndnweave.faces.face import Endpoint, Face
from ndnweave.faces.uri import FaceUri
from ndnweave.wire import names
from ndnweave.wire.packets import Nack, Packet

_TICK = 0.05

T = TypeVar("T")
IsTrusted = Callable[[bytes], bool]


class Transfer(Endpoint, Protocol[T]):
    content: bytes
    """All of its names are this one, followed by typed components."""
    outcome: T | Failure | None
    on_outcome: Callable[[], None]

    def tick(self, now: float) -> None: ...

    def resume(self, now: float) -> None: ...


class Connection:
    """Transfers share one congestion window. Each is for another content."""

    def __init__(self, timeout: float, is_trusted: IsTrusted | None) -> None:
        self.timeout, self.is_trusted = check_timeout(timeout), is_trusted
        self.rng, self.transport = Random(), Transport()
        self.transport.congestion.wake_at = self._wake_at
        self._is_waking = False
        self._transfers: dict[bytes, Transfer[Any]] = {}
        self._face: Face | None = None
        self.has_last_known = False
        """Whether anything came from caches because no server could be reached."""

    @asynccontextmanager
    async def to(self, uri: FaceUri) -> AsyncIterator["Connection"]:
        """An absent router is a failure. Later on, it may restart."""
        try:
            face = await sockets.connect(uri, self)
        except OSError as error:
            raise Failure(f"no router at {uri}: {cause_of(error)}") from None

        async def reconnect() -> None:
            await face.closed.wait()
            await sockets.stay_connected(uri, self)

        works = reconnect(), lifecycle.keep_ticking(self._tick, _TICK)
        tasks = list(map(asyncio.ensure_future, works))
        try:
            yield self
        finally:
            for task in tasks:
                task.cancel()
            face.close()

    def download(self, content: bytes, sink: Sink, **options: Any) -> Download:
        now = time.monotonic()
        return Download(
            content, sink, self.timeout, self.rng, now, self.is_trusted, self.transport, **options
        )

    async def fetch(self, content: bytes, sink: Sink, **options: Any) -> Fetched:
        fetched = await self.run(self.download(content, sink, **options))
        self.has_last_known |= fetched.last_known
        return fetched

    async def run(self, transfer: Transfer[T]) -> T:
        finished = asyncio.Event()
        transfer.on_outcome = finished.set
        self._transfers[transfer.content] = transfer
        self.transport.congestion.users = len(self._transfers)
        try:
            if self._face:
                transfer.on_face_up(self._face, time.monotonic())
            await finished.wait()
        finally:
            del self._transfers[transfer.content]
            self.transport.congestion.users = len(self._transfers) or 1
        if transfer.outcome is None or isinstance(transfer.outcome, Failure):
            raise transfer.outcome or AssertionError
        return transfer.outcome

    def on_face_up(self, face: Face, now: float) -> None:
        self._face = face
        for transfer in self._transfers.values():
            transfer.on_face_up(face, now)

    def on_face_down(self, face: Face, now: float) -> None:
        self._face = None
        for transfer in self._transfers.values():
            transfer.on_face_down(face, now)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        if len(self._transfers) == 1:  # it ignores what it did not ask for
            return next(iter(self._transfers.values())).on_packets(face, packets, now)
        batches: dict[bytes, list[Packet]] = {}
        for packet in packets:
            name = packet.interest.name if isinstance(packet, Nack) else packet.name
            batches.setdefault(names.content_of(name.removeprefix(names.CORRUPT)), []).append(
                packet
            )
        for content, batch in batches.items():
            if transfer := self._transfers.get(content):
                transfer.on_packets(face, batch, now)
        return None

    def _wake_at(self, when: float) -> None:
        if not self._is_waking:
            self._is_waking = True
            asyncio.get_running_loop().call_later(when - time.monotonic(), self._resume)

    def _resume(self) -> None:
        """The transfer that goes first takes the turn, so it goes last next time."""
        self._is_waking, now = False, time.monotonic()
        for transfer in (waiting := list(self._transfers.values())):
            transfer.resume(now)
        if len(waiting) > 1:
            self._transfers[waiting[0].content] = self._transfers.pop(waiting[0].content)

    def _tick(self, now: float) -> None:
        for transfer in self._transfers.values():
            transfer.tick(now)


def check_timeout(timeout: float) -> float:
    if not timeout > 0:
        raise BadInput(f"the timeout must be positive, not {timeout}")
    return timeout


def anchor(trust: str | os.PathLike[str] | None) -> IsTrusted | None:
    if trust is None:
        return None
    from ndnweave.trust.anchor import load_anchor  # slow to import

    return load_anchor(Path(trust))
