"""The fast path: what the router on this host has cached, taken whole and with no coding.

Whatever it lacks or gets wrong is left to the ordinary tasks.
"""

from contextlib import suppress
from typing import NamedTuple, TypeVar

from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.metadata import Assembly, SignedMetadata, announced
from ndnweave.retrieval.queries import verify
from ndnweave.retrieval.sink import Sink
from ndnweave.retrieval.task import Pipeline, Request, Task
from ndnweave.wire import local, manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.local import DIGEST_BYTES, Run
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data, Reason
from ndnweave.wire.tlv import Malformed, header

_RUNS_AHEAD = 3
"""One at each of the cache, the socket and the sink."""
_PATIENCE = 3.0
"""Three times as long as a router waits for its disk. A forwarder may never answer at all."""

T = TypeVar("T")


class Current(NamedTuple):
    """A content's latest version, as the router knows with no need to ask."""

    versioned: bytes
    manifest: Manifest
    run: Run
    """All of it, if it is small and cached."""


class _LocalTask(Task[T]):
    """It ends at the first trouble. A router that does not know these names is not asked again."""

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__(pipeline.local_options)
        self._has_ended = False

    @property
    def is_complete(self) -> bool:
        return self._has_ended

    def on_nack(self, request: Request, reason: int, now: float) -> None:
        self._has_ended = True
        self.pipeline.has_cache &= reason == Reason.CONGESTION

    def check(self, now: float) -> None:
        if now - self.progressed > _PATIENCE:
            self._has_ended = True
            self.pipeline.has_cache &= self.pipeline.cache_has_answered


class _Question(_LocalTask[memoryview]):
    """Its result is empty if there is no answer."""

    def __init__(self, pipeline: Pipeline, name: bytes) -> None:
        super().__init__(pipeline)
        self._name, self._answer = name, memoryview(b"")

    def result(self) -> memoryview:
        return self._answer

    def fill(self, now: float) -> None:
        if not (self.out or self._has_ended):
            self.pipeline.start(self, [self._name], 0, now)

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        self._answer, self._has_ended = data.content, True
        self.pipeline.cache_has_answered = True
        return True


def current(pipeline: Pipeline, manifests: Manifests, content: bytes) -> Steps[Current | None]:
    """None unless the router has it, it is signed as it must be, and it is that content's."""
    answer = yield _Question(pipeline, local.CURRENT + content)
    if not answer:
        return None
    with suppress(Failure, Malformed, IndexError):
        end = header(answer, 0)[2]
        if (known := manifests.by_packet.get(wire := bytes(answer[:end]))) is None:
            known = manifests.by_packet[wire] = yield from _verified(pipeline, manifests, wire)
        if known[0].startswith(b"%b%c" % (content, names.VERSION)):
            return Current(*known, local.decode_run(answer[end:]))
    return None


def _verified(
    pipeline: Pipeline, manifests: Manifests, wire: bytes
) -> Steps[tuple[bytes, Manifest]]:
    verify(manifests.is_trusted, metadata := decode_data(wire), "metadata")
    if found := manifests.find(versioned := announced(metadata)):
        return versioned, found
    if not (parts := Assembly(versioned, metadata, manifest.MAX_BYTES)).is_whole:
        signed = SignedMetadata.parse(
            bytes((yield _Question(pipeline, local.SIGNED + versioned))), 0
        )
        for index, segment in enumerate(signed.packets()[1:]):
            verify(manifests.is_trusted, segment, "manifest")
            parts.add(index, segment)
    return versioned, manifests.put(versioned, parts.manifest())


def take(run: Run, first: int, wanted: range, found: Manifest, sink: Sink, *, trusts: bool) -> int:
    """Write the generations that match the manifest, from the start of a run. Returns how many.

    With `trusts`, those that the router has verified against the same digest are not hashed again.
    """
    count, stride = min(run.generations, wanted.stop - first), found.layout.stride
    size = min(count * stride, found.layout.size - first * stride)
    if len(run.plain) < size:
        return 0
    for at in range(count):
        is_verified = trusts and run.digests.startswith(found.digest(first + at), at * DIGEST_BYTES)
        if not (is_verified or found.matches(first + at, run.plain[:size][at * stride :][:stride])):
            count, size = at, at * stride
            break
    if count:
        if first == wanted.start:
            sink.cached = "all" if run.is_whole or count == len(wanted) else "part"
        sink.write(run.plain[:size])
    return count


class Runs(_LocalTask[int]):
    """Gets some generations, up to the first that the cache lacks. Its result is their number."""

    def __init__(
        self,
        pipeline: Pipeline,
        versioned: bytes,
        found: Manifest,
        wanted: range,
        sink: Sink,
        *,
        trusts: bool,
    ) -> None:
        super().__init__(pipeline)
        self._versioned, self._manifest, self._wanted, self._sink = versioned, found, wanted, sink
        self._asked = self._written = wanted.start
        self._length = max(1, min(local.RUN_BYTES // found.layout.stride, local.MOST_GENERATIONS))
        self._trusts, self._counts, self._early = trusts, dict[int, int](), dict[int, Run]()

    def result(self) -> int:
        return self._written - self._wanted.start

    def fill(self, now: float) -> None:
        """The first goes alone, since most misses are of all."""
        room = self._sink.room // self._manifest.layout.stride
        limit, most = (
            min(self._wanted.stop, self._written + room),
            _RUNS_AHEAD if self.result() else 1,
        )
        while not self._has_ended and self.out < most and self._asked < limit:
            count = min(self._length, limit - self._asked)
            if count < self._length and self.out and limit < self._wanted.stop:
                return
            name, self._counts[self._asked] = (
                local.run_name(self._versioned, self._asked, count),
                count,
            )
            self.pipeline.start(self, [name], self._asked, now)
            self._asked += count

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        self._early[request.index] = local.decode_run(data.content)
        self.pipeline.cache_has_answered = True
        while not self._has_ended and (first := self._written) in self._early:
            run, asked = self._early.pop(first), self._counts.pop(first)
            self._written += take(
                run, first, self._wanted, self._manifest, self._sink, trusts=self._trusts
            )
            self._has_ended = self._written != first + asked or self._written == self._wanted.stop
        return True
