"""The fast path: what the router on this host has cached, taken whole and with no coding.

Whatever it lacks or gets wrong is left to the ordinary tasks.
"""

from contextlib import suppress
from typing import NamedTuple, TypeVar

from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.metadata import Assembly, SignedMetadata, announced, packets_in
from ndnweave.retrieval.pages import take_page
from ndnweave.retrieval.queries import verify
from ndnweave.retrieval.sink import Sink
from ndnweave.retrieval.task import Pipeline, Request, Task
from ndnweave.wire import local, manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.local import DIGEST_BYTES, Place, Run
from ndnweave.wire.manifest import Manifest, PagedManifest
from ndnweave.wire.packets import Data, Reason
from ndnweave.wire.published import modified_in
from ndnweave.wire.tlv import Malformed, header

_RUNS_AHEAD = 3
"""One at each of the cache, the socket and the sink."""
_PAGES_AT_ONCE = 64
"""Verifying so many takes some milliseconds."""
_PATIENCE = 3.0
"""Three times as long as a router waits for its disk. A forwarder may never answer at all."""
_COPYING_SECONDS = 10.0
"""After a file could not be opened. It may have been evicted, or be another user's."""

T = TypeVar("T")


class Current(NamedTuple):
    """A content's latest version, as the router knows with no need to ask."""

    versioned: bytes
    manifest: Manifest
    modified: int | None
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
) -> Steps[tuple[bytes, Manifest, int | None]]:
    verify(manifests.is_trusted, metadata := decode_data(wire), "metadata")
    if found := manifests.find(versioned := announced(metadata)):
        return versioned, found, modified_in(metadata)
    if not (parts := Assembly(versioned, metadata, manifest.MAX_BYTES)).is_whole:
        signed = SignedMetadata.parse(
            bytes((yield _Question(pipeline, local.SIGNED + versioned))), 0
        )
        for index, segment in enumerate(signed.packets()[1:]):
            verify(manifests.is_trusted, segment, "manifest")
            parts.add(index, segment)
    return versioned, manifests.put(versioned, parts.manifest()), modified_in(metadata)


def take(run: Run, first: int, wanted: range, found: Manifest, sink: Sink, *, trusts: bool) -> int:
    """Write the generations that match the manifest, from the start of a run. Returns how many.

    With `trusts`, those that the router has verified against the same digest are not hashed again.
    """
    at, stop, stride = first, min(first + run.generations, wanted.stop), found.layout.stride
    for piece in run.pieces:
        length = piece.size if isinstance(piece, Place) else len(piece)
        count = min(-(-length // stride), stop - at)
        size = min(count * stride, found.layout.size - at * stride)
        if count <= 0 or length < size:
            break
        said = run.digests[(at - first) * DIGEST_BYTES :] if trusts else b""
        is_verified, good = said.startswith(found.digest(at, count)), count
        if isinstance(piece, Place):
            good *= is_verified and sink.write_from(piece._replace(size=size))
        else:
            good = count if is_verified else _matching(piece[:size], at, found, said)
            sink.write(piece[: min(size, good * stride)]) if good else None
        at += good
        if good < count:
            break
    if at > first == wanted.start:
        has_all = run.is_whole or (at == wanted.stop and not sink.is_scattered)
        sink.cached = "all" if has_all else "part"
    return at - first


def _matching(plain: memoryview, first: int, found: Manifest, said: bytes) -> int:
    """How many generations in a row have the digest, by the router's word or by hashing."""
    starts = range(0, len(plain), stride := found.layout.stride)
    for n, start in enumerate(starts):
        is_said = said.startswith(found.digest(first + n), n * DIGEST_BYTES)
        if not (is_said or found.matches(first + n, plain[start : start + stride])):
            return n
    return len(starts)


class _Runs(_LocalTask[int]):
    """Gets some generations, up to the first that the cache lacks. Its result is their number."""

    is_misplaced = False
    """Whether it ended at a file that the sink could not open."""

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
        self._trusts, self._counts, self._early = trusts, dict[int, int](), dict[int, Run]()
        self._by_place, self._run_bytes = trusts and sink.takes_places, local.RUN_BYTES

    def result(self) -> int:
        return self._written - self._wanted.start

    def fill(self, now: float) -> None:
        """The first goes alone, since most misses are of all. Runs end where extents do."""
        stride, most = self._manifest.layout.stride, _RUNS_AHEAD if self.result() else 1
        limit = min(self._wanted.stop, self._written + self._sink.room // stride)
        length = max(1, min(self._run_bytes // stride, local.MOST_GENERATIONS))
        self._by_place &= now >= self.pipeline.places_due
        kind = local.PLACES if self._by_place else local.RUN
        while not self._has_ended and self.out < most and (first := self._asked) < limit:
            whole = length - first % length * (self._run_bytes > local.RUN_BYTES)
            if (
                (count := min(whole, limit - first)) < whole
                and self.out
                and limit < self._wanted.stop
            ):
                return
            self._counts[first], self._asked = count, first + count
            self.pipeline.start(
                self, [local.run_name(self._versioned, first, count, kind)], first, now
            )

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        self._early[request.index] = local.decode_run(data.content)
        self.pipeline.cache_has_answered = True
        while not self._has_ended and (first := self._written) in self._early:
            run, asked = self._early.pop(first), self._counts.pop(first)
            taken = take(run, first, self._wanted, self._manifest, self._sink, trusts=self._trusts)
            self._written += taken
            self._has_ended = taken != asked or self._written == self._wanted.stop
            has_places = any(isinstance(piece, Place) for piece in run.pieces)
            self._run_bytes = local.PLACED_BYTES if has_places else local.RUN_BYTES
            if has_places and taken < run.generations:
                self.is_misplaced, self.pipeline.places_due = True, now + _COPYING_SECONDS
        return True


def vouched_for(
    pipeline: Pipeline, manifests: Manifests, versioned: bytes, found: Manifest, wanted: range
) -> Steps[range]:
    """The first of the wanted generations whose digests are known, or are in the cache."""
    if not isinstance(found, PagedManifest):
        return wanted
    pages = manifest.pages_of(found.layout, wanted)[:_PAGES_AT_ONCE]
    if lacking := [number for number in pages if number not in found.pages]:
        name = local.run_name(versioned, lacking[0], pages.stop - lacking[0], local.PAGES)
        with suppress(Failure, Malformed, IndexError):
            given = packets_in(bytes((yield _Question(pipeline, name))))
            for number, page in enumerate(given, lacking[0]):
                if page.name == manifest.page_name(versioned, number):
                    take_page(found, page, manifests.is_trusted)
    end = next((number for number in lacking if number not in found.pages), pages.stop)
    return range(wanted.start, min(wanted.stop, end * found.page_generations))


def runs(
    pipeline: Pipeline, versioned: bytes, found: Manifest, wanted: range, sink: Sink, trusts: bool
) -> Steps[int]:
    """How many of the wanted generations the cache had, from the first on."""
    count: int = yield (task := _Runs(pipeline, versioned, found, wanted, sink, trusts=trusts))
    if task.is_misplaced and (rest := wanted[count:]):
        cached = sink.cached
        count += yield _Runs(pipeline, versioned, found, rest, sink, trusts=trusts)
        sink.cached = cached or sink.cached
    return count
