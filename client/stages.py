"""The two things that a client fetches of a version: its manifest, then its generations."""

from typing import Protocol

from ndnweave.client.output import Sink
from ndnweave.client.pipeline import Pipeline, Request
from ndnweave.coding.codec import Decoder
from ndnweave.errors import Failure
from ndnweave.wire import manifest, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data
from ndnweave.wire.tlv import Malformed

RETRY_DELAY = 0.1
_AHEAD_BYTES = 24 << 20
"""How far past the first unfinished generation the client asks. This bounds its memory."""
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


class ManifestStage:
    def __init__(self, pipeline: Pipeline, base: bytes) -> None:
        self._pipeline = pipeline
        self._stem = base + names.MANIFEST
        self._segments: dict[int, bytes] = {}
        self._asked = 0
        self._count = 1

    @property
    def done(self) -> bool:
        return len(self._segments) == self._count

    def fill(self, now: float) -> None:
        while self._asked < self._count and self._pipeline.has_room:
            name = self._stem + names.segment(self._asked)
            self._pipeline.express(Request(name, self._asked), now)
            self._asked += 1

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        if request.index == 0:
            self._count = int.from_bytes(data.final[2:]) + 1
            if (self._count - 1) * manifest.SEGMENT_BYTES > manifest.MAX_BYTES:
                raise Failure(f"the manifest is larger than {manifest.MAX_BYTES} bytes")
        self._segments[request.index] = bytes(data.content)
        return True

    def on_missing(self, request: Request, refused: bool, now: float) -> None:
        self._pipeline.express(request, now, RETRY_DELAY * refused)

    def manifest(self, version: int) -> Manifest:
        wire = b"".join(self._segments[index] for index in range(self._count))
        if manifest.version_of(wire) != version:
            raise Failure("the manifest does not match its version")
        try:
            return Manifest.decode(wire)
        except Malformed as error:
            raise Failure(str(error)) from None


class _Generation:
    __slots__ = ("decoder", "mismatches", "next_repair", "suffix")

    def __init__(self, index: int, chunks: int) -> None:
        self.decoder = Decoder(chunks)
        self.suffix = names.segment(index)
        self.next_repair = chunks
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
        self._ahead = _AHEAD_BYTES // layout.stride
        self._open: dict[int, _Generation] = {}
        self._decoded: dict[int, bytes] = {}
        self._asked = 0
        self._written = 0
        self.repairs = 0

    @property
    def done(self) -> bool:
        return self._written == self._layout.generations

    def fill(self, now: float) -> None:
        chunks = self._layout.chunks
        limit = min(self._layout.generations, self._written + self._ahead) * chunks
        while self._asked < limit and self._pipeline.has_room:
            index, sequence = divmod(self._asked, chunks)
            if not sequence:
                self._open[index] = _Generation(index, chunks)
            name = self._stems[sequence] + self._open[index].suffix
            self._pipeline.express(Request(name, index), now)
            self._asked += 1

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        index = request.index
        decoder = self._open[index].decoder
        if len(data.content) != self._layout.coded_bytes(index) or not decoder.add(data.content):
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
            generation.decoder = Decoder(self._layout.chunks)
            for _ in range(self._layout.chunks):
                self._repair(index, now)
            return
        del self._open[index]
        self._decoded[index] = plain
        while self._written in self._decoded:
            self._sink.write(self._decoded.pop(self._written))
            self._written += 1
