"""What a client fetches of a version: its manifest and then its generations, or plain segments."""

from collections.abc import Callable
from typing import Protocol

from ndnweave.client.output import Sink
from ndnweave.client.pipeline import Pipeline, Request
from ndnweave.coding.codec import Decoder
from ndnweave.coding.layout import Layout
from ndnweave.errors import Failure
from ndnweave.wire import manifest, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import MAX_PACKET, Data
from ndnweave.wire.tlv import Malformed

RETRY_DELAY = 0.1
_TIMEOUTS_BEFORE_REPAIR = 2
_MISMATCHES_ALLOWED = 2


class Stage(Protocol):
    @property
    def done(self) -> bool: ...

    def fill(self, now: float) -> None:
        """Send new Interests while the window has room."""

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        """Take the answer to a request, and say whether it was progress."""

    def on_missing(self, request: Request, refused: bool, now: float) -> None:
        """Deal with a Nack or a timeout."""


class SegmentStage:
    """Plain segments, as `ndnserve` publishes them. They are written in order."""

    def __init__(
        self,
        pipeline: Pipeline,
        stem: bytes,
        write: Callable[[bytes], object],
        expect: Callable[[int], None],
        sink: Sink,
    ) -> None:
        """`expect` is told the size, at first as an estimate. `sink` says how far to ask ahead."""
        self._sink = sink
        self._pipeline, self._stem, self._write, self._expect = pipeline, stem, write, expect
        self._early: dict[int, bytes] = {}
        self._asked = self._written = self._bytes = 0
        self._count: int | None = None
        """Until a segment names the last one, they are asked for one at a time."""

    @property
    def done(self) -> bool:
        return self._written == self._count

    def fill(self, now: float) -> None:
        limit = min(self._count or self._written + 1, self._written + self._sink.room // MAX_PACKET)
        for index in range(self._asked, min(limit, self._asked + self._pipeline.room)):
            self._pipeline.express(Request(self._stem + names.segment(index), index), now)
            self._asked += 1

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        if data.is_damaged():
            self._pipeline.express(request, now, RETRY_DELAY)
            return False
        if self._count is None and (final := data.final):
            self._count = max(int.from_bytes(final[2:]), request.index) + 1
            self._expect(self._count * len(data.content))
        self._early[request.index] = bytes(data.content)
        while (part := self._early.pop(self._written, None)) is not None:
            self._written, self._bytes = self._written + 1, self._bytes + len(part)
            if self.done:
                self._expect(self._bytes)
            self._write(part)
        return True

    def on_missing(self, request: Request, refused: bool, now: float) -> None:
        self._pipeline.express(request, now, RETRY_DELAY * refused)


class ManifestStage(SegmentStage):
    def __init__(self, pipeline: Pipeline, base: bytes, sink: Sink) -> None:
        self._wire = bytearray()
        super().__init__(pipeline, base + names.MANIFEST, self._append, self._check_size, sink)

    def _append(self, part: bytes) -> None:
        self._wire += part
        self._check_size(len(self._wire))

    def _check_size(self, size: int) -> None:
        if size > manifest.MAX_BYTES + manifest.SEGMENT_BYTES:
            raise Failure(f"the manifest is larger than the limit of {manifest.MAX_BYTES} bytes")

    def manifest(self, version: int) -> Manifest:
        wire = bytes(self._wire)
        if manifest.version_of(wire) != version:
            raise Failure("the manifest does not match its version")
        try:
            return Manifest.decode(wire)
        except Malformed as error:
            raise Failure(str(error)) from None


class _Generation:
    __slots__ = ("decoder", "length", "mismatches", "next_repair", "suffix")

    def __init__(self, index: int, layout: Layout, expected: frozenset[bytes]) -> None:
        self.decoder = Decoder(layout.chunks, expected)
        self.length = layout.coded_bytes(index)
        self.suffix = names.segment(index)
        self.next_repair = layout.chunks
        self.mismatches = 0


class GenerationStage:
    """Asks for sequence numbers 0 to m - 1 of each generation.

    Whatever goes wrong with one of them, it is replaced by a sequence number from m up, which
    a server answers with a new combination. So a generation always has as many requests out
    as it lacks symbols.
    """

    def __init__(self, pipeline: Pipeline, base: bytes, described: Manifest, sink: Sink) -> None:
        self._pipeline = pipeline
        self._base = base
        self._manifest = described
        self._layout = layout = described.layout
        self._sink = sink
        self._stems = [names.coded(base, sequence) for sequence in range(layout.chunks)]
        self._open: dict[int, _Generation] = {}
        self._decoded: dict[int, bytes] = {}
        self._expected: frozenset[bytes] = frozenset()
        needed = sink.start(described)
        self._written, self._end = needed.start, needed.stop
        self._asked = self._written * layout.chunks
        self.repairs = 0

    @property
    def done(self) -> bool:
        return self._written == self._end

    def fill(self, now: float) -> None:
        chunks = self._layout.chunks
        limit = min(self._end, self._written + self._sink.room // self._layout.stride) * chunks
        for asked in range(self._asked, min(limit, self._asked + self._pipeline.room)):
            index, sequence = divmod(asked, chunks)
            if not sequence:
                self._open[index] = _Generation(index, self._layout, self._expected)
            name = self._stems[sequence] + self._open[index].suffix
            self._pipeline.express(Request(name, index), now)
            self._asked += 1

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        index = request.index
        generation = self._open[index]
        decoder = generation.decoder
        if data.end - data.start != generation.length or not decoder.add(data.content):
            self._repair(index, now, RETRY_DELAY * request.repair)
            return False
        if not decoder.missing:
            self._finish(index, now)
        return True

    def on_missing(self, request: Request, refused: bool, now: float) -> None:
        if request.repair or not (refused or request.timeouts >= _TIMEOUTS_BEFORE_REPAIR):
            self._pipeline.express(request, now, RETRY_DELAY * refused)
        else:
            self._repair(request.index, now)

    def _repair(self, index: int, now: float, delay: float = 0) -> None:
        generation = self._open[index]
        name = names.coded(self._base, generation.next_repair) + generation.suffix
        generation.next_repair += 1
        self.repairs += 1
        self._pipeline.express(Request(name, index, repair=True), now, delay)

    def _finish(self, index: int, now: float) -> None:
        generation = self._open[index]
        plain = generation.decoder.decode()[: self._layout.generation_bytes(index)]
        if not self._manifest.matches(index, plain):
            # One bad symbol spoils them all, so start again from a server, past the caches.
            generation.mismatches += 1
            if generation.mismatches > _MISMATCHES_ALLOWED:
                raise Failure(f"generation {index} does not match its digest, even from a server")
            if generation.mismatches == 1:
                self._pipeline.tell(names.CORRUPT + self._base + generation.suffix)
            generation.decoder = Decoder(self._layout.chunks)
            for _ in range(self._layout.chunks):
                self._repair(index, now)
            return
        self._expected = self._open.pop(index).decoder.gevs
        self._decoded[index] = plain
        while self._written in self._decoded:
            self._sink.write(self._decoded.pop(self._written))
            self._written += 1
