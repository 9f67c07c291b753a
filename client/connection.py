"""The socket and the clock around a fetcher."""

import asyncio
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from math import inf
from numbers import Real
from pathlib import Path
from random import Random
from typing import Any, Self, TypeVar

from ndnweave.daemon import lifecycle
from ndnweave.daemon.watched import Watched
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces import sockets
from ndnweave.faces.uri import router_uri
from ndnweave.retrieval.download import Fetched, download
from ndnweave.retrieval.fetcher import Fetcher, Job, Steps
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.queries import IsTrusted
from ndnweave.retrieval.rate_limit import RateLimit
from ndnweave.retrieval.sink import Sink
from ndnweave.retrieval.task import FetchOptions, PathState
from ndnweave.wire.manifest import Manifest

LAST_KNOWN = (
    "note: no server could be reached that vouches for it, so this is the last known version"
)
_TICK = 0.05
"""A loss is found at a tick, so they are closer than a daemon's."""
_REDIAL_SECONDS = 0.2
"""While fetches wait for a router that has gone. One takes about that long to start."""

T = TypeVar("T")
Trust = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None


class Connection:
    """One face to a router, and the manifests that came over it, for any number of readers."""

    def __init__(
        self,
        router: str | None,
        trust: Trust,
        timeout: float,
        limit_rate: float | None = None,
        token: str | None = None,
    ) -> None:
        """Raises `BadInput` for any of these. The rate is in bytes a second, for all readers."""
        if not (limit_rate is None or (isinstance(limit_rate, Real) and 0 < limit_rate < inf)):
            raise BadInput(f"the rate must be positive, in bytes a second, not {limit_rate!r}")
        self.limit = RateLimit(limit_rate) if limit_rate else None
        if not timeout > 0:
            raise BadInput(f"the timeout must be positive, not {timeout}")
        self._uri, self.timeout = router_uri(router), timeout
        self.anchors = anchors = _anchors(trust)
        self.manifests = Manifests((lambda wire: anchors.value(wire)) if anchors else None)
        self.fetcher = Fetcher(Random(), _call_at, token)
        self._dialling: asyncio.Task[str] | None = None
        self._dialled = 0.0

    def with_token(self, token: str) -> "Connection":
        """Another to the same router, which is not open yet."""
        other = copy(self)
        other.manifests, other._dialling = self.manifests.for_another_face(), None
        other.fetcher = Fetcher(Random(), _call_at, token)
        return other

    async def __aenter__(self) -> Self:
        return self.open()

    async def __aexit__(self, *error: object) -> None:
        self.close()

    def open(self) -> Self:
        """In its event loop, as `close` is."""
        self._ticking = asyncio.create_task(lifecycle.keep_ticking(self._tick, _TICK))
        return self

    def close(self) -> None:
        for task in filter(None, (self._ticking, self._dialling)):
            task.cancel()
        if face := self.fetcher.pipeline.face:
            face.close()

    async def reader(self) -> "Reader":
        """An absent router is a failure now. Later on, it may restart."""
        if not self.fetcher.pipeline.face and (cause := await asyncio.shield(self._dial())):
            raise Failure(f"no router at {self._uri}: {cause}")
        return Reader(self)

    def _dial(self) -> asyncio.Task[str]:
        async def connect() -> str:
            try:
                await sockets.connect(self._uri, self.fetcher)
            except OSError as error:
                return cause_of(error)
            return ""

        if self._dialling is None or self._dialling.done():
            self._dialling, self._dialled = asyncio.create_task(connect()), time.monotonic()
        return self._dialling

    def _tick(self, now: float) -> None:
        fetcher = self.fetcher
        if fetcher.tasks and not fetcher.pipeline.face and now > self._dialled + _REDIAL_SECONDS:
            self._dial()
        fetcher.tick(now)


class Reader:
    """One user of a connection, such as a command or an HTTP request. Its fetches share a
    congestion window, so that a slow path of one reader does not hold up another."""

    def __init__(self, connection: Connection) -> None:
        self._fetcher = connection.fetcher
        self.options = FetchOptions(PathState(), connection.timeout, limit=connection.limit)
        self.arguments = self._fetcher, connection.manifests, self.options
        """The first of `download` and `read`."""
        self._jobs: set[Job[Any]] = set()
        self.is_stale = self.has_last_known = False
        """Whether anything came from caches because no server could be reached; and that, or from
        a server with an outage."""

    async def fetch(self, content: bytes, sink: Sink, **options: Any) -> Fetched:
        """`options` are those of `download`."""
        fetched = await self.run(download(*self.arguments, content, sink, **options))
        self.is_stale |= fetched.last_known
        self.has_last_known |= fetched.last_known
        return fetched

    async def head(self, content: bytes, **options: Any) -> "Head":
        """As `fetch`, up to the manifest."""
        head = Head()
        with suppress(_IsPlain):
            await self.fetch(content, head, **options)
        return head

    async def run(self, steps: Steps[T]) -> T:
        outcomes = asyncio.Queue[T | Failure]()
        job = self.start(steps, outcomes.put_nowait)
        try:
            outcome = await outcomes.get()
        finally:
            self.end(job)
        if isinstance(outcome, Failure):
            raise outcome
        return outcome

    def start(self, steps: Steps[T], on_outcome: Callable[[T | Failure], object]) -> Job[T]:
        """The caller must `end` it."""
        self._jobs.add(job := self._fetcher.start(steps, time.monotonic(), on_outcome))
        return job

    def end(self, job: Job[Any]) -> None:
        self._jobs.remove(job)
        self._fetcher.cancel(job)

    def resume(self) -> None:
        """A sink has room again."""
        for job in self._jobs:
            self._fetcher.resume(job, time.monotonic())


class _IsPlain(Failure):
    """Another producer's segments have no manifest, and would all come."""


class Head(Sink):
    """Takes a version's manifest and time, and none of its bytes."""

    manifest: Manifest | None = None

    def start(self, manifest: Manifest | None) -> range:
        if manifest is None:
            raise _IsPlain
        self.manifest = manifest
        return range(0)

    def write(self, plain: bytes | memoryview) -> None:
        raise AssertionError("it wants no generation")


def _call_at(when: float, callback: Callable[[float], None]) -> None:
    loop = asyncio.get_running_loop()
    loop.call_later(when - time.monotonic(), lambda: callback(time.monotonic()))


def _anchors(trust: Trust) -> Watched[IsTrusted] | None:
    if trust is None:
        return None
    from ndnweave.trust.anchor import load_anchor  # slow to import

    if not (paths := list(map(Path, [trust] if isinstance(trust, str | os.PathLike) else trust))):
        raise BadInput("the list of certificates to trust is empty")
    return Watched(paths, lambda: load_anchor(*paths))
