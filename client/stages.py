"""What a client fetches of a version: its manifest, or plain segments."""

from collections.abc import Callable
from typing import Protocol

from ndnweave.client.output import Sink
from ndnweave.client.transport.pipeline import Pipeline, Request
from ndnweave.errors import Failure
from ndnweave.wire import manifest, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import MAX_PACKET, Data
from ndnweave.wire.tlv import Malformed

RETRY_DELAY = 0.1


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
        for index in range(
            self._asked, self._asked + self._pipeline.take_room(limit - self._asked, now)
        ):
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
    def __init__(self, pipeline: Pipeline, base: bytes, sink: Sink, start: bytes) -> None:
        """`start` is the manifest, its first bytes, or empty."""
        self._wire = bytearray()
        super().__init__(pipeline, base + names.MANIFEST, self._append, self._check_size, sink)
        if layout := manifest.layout_in(start):
            self._count = -(-manifest.size_of(layout) // manifest.SEGMENT_BYTES)
            if len(start) == manifest.size_of(layout):
                self._wire += start
                self._asked = self._written = self._count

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
