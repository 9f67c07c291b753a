"""A transport over a TCP or Unix stream: framing, batched writes and back-pressure."""

import asyncio
import threading
import time
from collections.abc import Sequence
from typing import cast

from ndnweave.faces.face import Face, LinkService, Transport
from ndnweave.faces.uri import FaceUri, is_loopback
from ndnweave.wire import local
from ndnweave.wire.decoding import scan
from ndnweave.wire.packets import LP_PACKET, MAX_PACKET, Packet, on_link
from ndnweave.wire.tlv import Buffer, Malformed

MARKING_BYTES = 64 << 10
"""With this much unsent, a packet in each interval gets a congestion mark. It is NFD's figure:
with more, ndnget's window grows until its own table of Interests slows it to a trickle."""
CONGESTED_BYTES = 8 << 20
"""With this much unsent, a face is congested until it has all gone."""
FULL_BYTES = 32 << 20
"""With this much unsent, further packets are dropped."""

_MARKING_INTERVAL = 0.1
"""As in NFD."""
_BATCH = 64
"""Packets between two writes: few enough that the next process has work meanwhile."""
_READ_BYTES = 256 << 10
"""At once, as uvloop has it."""
_WORTH_A_COPY = 4096
"""Packets that are no longer on average are joined, and others written from where they lie."""


class _Turn:
    """The transports with something to write. What one batch causes leaves when the batch ends,
    so that the next process works on it while we read the next batch."""

    def __init__(self) -> None:
        self.reading = False
        self.writers: list[StreamTransport] = []
        self.buffer = memoryview(bytearray(2 * _READ_BYTES))
        """All faces read into this, behind what their last read left, which spares two copies."""
        self.start_of_buffer = self.buffer[:_READ_BYTES]


class _Thread(threading.local):
    """Each event loop has its own turn."""

    def __init__(self) -> None:
        self.turn = _Turn()


class StreamTransport(Transport, asyncio.BufferedProtocol):
    """Writes once for each batch of packets that any face reads."""

    carries_frames = True
    _thread = _Thread()
    _transport: asyncio.Transport

    def __init__(self, face: Face) -> None:
        self.face = face
        self.loop = asyncio.get_running_loop()
        self._unread = b""
        self._frame: bytearray | None = None
        self._filled = 0
        """The frame that is coming in, straight to its own memory, and how much of it has."""
        self._batch: list[bytes] = []
        self._turn = self._thread.turn
        self._reading = True
        self._blocked = False
        self._next_mark = 0.0
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)  # uvloop holds writes back below this limit
        peer, own = (transport.get_extra_info(end) for end in ("peername", "sockname"))
        if isinstance(own, str):
            descriptor = transport.get_extra_info("socket").fileno()
            self.uri = f"unix://{peer}" if peer else f"fd://{descriptor}"
            self.local_uri = f"unix://{own}"
        elif peer and own:
            ends = (FaceUri(host=end[0], port=end[1], tls=bool(self.peer)) for end in (peer, own))
            self.uri, self.local_uri = map(str, ends)
            self.local = is_loopback(peer[0]) and not self.peer
        else:  # it left before we could ask who it was
            self.local = False
        self.face.attach(LinkService(self))
        self.face.on_up(time.monotonic())

    def connection_lost(self, exc: Exception | None) -> None:
        self.face.up = False
        self.face.on_down(time.monotonic())
        self.closed.set()
        self.face = Face(self.face.endpoint)  # so that no cycle waits for the garbage collector

    def get_buffer(self, sizehint: int) -> memoryview:
        if self._frame is not None:
            return memoryview(self._frame)[self._filled :]
        if not self._unread:
            return self._turn.start_of_buffer
        buffer, start = self._turn.buffer, len(self._unread)
        buffer[:start] = self._unread
        return buffer[start : start + _READ_BYTES]

    def buffer_updated(self, nbytes: int) -> None:
        face, turn, now = self.face, self._turn, time.monotonic()
        face.counters.in_bytes += nbytes
        at, end = 0, len(self._unread) + nbytes
        if self._frame is not None:
            end, self._filled = 0, self._filled + nbytes
        data = turn.buffer[:end]
        while (at < end or self._frame) and face.up:
            if face.congested and face.may_pause and not self._frame:
                self._reading = False
                self._transport.pause_reading()
                break
            try:
                if self._frame or (self.takes_frames and data[at] == local.FRAME):
                    scanned, at = self._scan_frame(data, at)
                else:
                    scanned, at = scan(data, at, _BATCH)
            except Malformed as error:  # a stream has no way to find the packet after this one
                face.on_malformed(error)
                return self.close()
            if not scanned:
                break
            turn.reading = True
            try:
                face.on_received(scanned, now)
            finally:
                turn.reading = False
                while turn.writers:
                    turn.writers.pop(0).flush()
        self._unread = bytes(data[at:]) if at < end else b""
        return None

    def _scan_frame(self, data: Buffer, at: int) -> tuple[list[Packet | bytes], int]:
        if self._frame is None:
            if len(data) - at < local.HEAD_BYTES:
                return [], at
            if at + (size := local.size_at(data, at)) <= len(data):
                return [local.unframed(bytes(data[at : at + size]))], at + size
            self._frame, self._filled = bytearray(size), len(data) - at
            self._frame[: self._filled], at = data[at:], len(data)
        if self._filled < len(self._frame):
            return [], at
        frame, self._frame = self._frame, None
        return [local.unframed(cast(bytes, frame))], at

    def send_frame(self, parts: Sequence[bytes | memoryview]) -> bool:
        if not self.face.up or (self._blocked and self.backlog > FULL_BYTES):
            return False
        self.face.counters.out_bytes += sum(map(len, parts))
        self._transport.writelines(parts)
        return True

    def send(self, wire: bytes) -> bool:
        if not self._batch:
            if not self.face.up:
                return False
            if self._blocked and self.backlog > FULL_BYTES:
                self.face.counters.dropped += 1
                return False
            if self._turn.reading:
                self._turn.writers.append(self)
            else:
                self.loop.call_soon(self.flush)
        self._batch.append(wire)
        return True

    @property
    def backlog(self) -> int:
        return self._transport.get_write_buffer_size() if self.face.up else 0

    def close(self) -> None:
        if not self.closed.is_set():  # by then, the face may have another transport
            self.face.up = False
            self._transport.abort()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self.loop.call_soon(self._recover)

    def flush(self) -> None:
        batch, self._batch, transport = self._batch, [], self._transport
        if not batch or transport.is_closing():
            return
        unsent = transport.get_write_buffer_size() if self._blocked else 0
        if unsent > MARKING_BYTES:
            batch[0] = self._marked(batch[0])
        face, size = self.face, sum(map(len, batch))
        if size > MAX_PACKET and max(map(len, batch)) > MAX_PACKET:  # by its link headers
            face.counters.dropped += sum(len(wire) > MAX_PACKET for wire in batch)
            batch = [wire for wire in batch if len(wire) <= MAX_PACKET]
            size = sum(map(len, batch))
        face.counters.out_bytes += size
        face.congested |= unsent + size > CONGESTED_BYTES
        if size > _WORTH_A_COPY * len(batch):
            transport.writelines(batch)
        else:
            transport.write(b"".join(batch))
        if face.congested:
            self.loop.call_soon(self._recover)

    def _recover(self) -> None:
        if self._blocked or not self.face.congested or self._transport.is_closing():
            return
        self.face.congested = False
        if not self._reading:
            self._reading = True
            self._transport.resume_reading()
            self.get_buffer(0)  # puts what is unread in place
            self.buffer_updated(0)

    def _marked(self, wire: bytes) -> bytes:
        if (now := time.monotonic()) < self._next_mark or wire[0] == LP_PACKET:
            return wire
        self._next_mark = now + _MARKING_INTERVAL
        return on_link(wire, marked=True)
