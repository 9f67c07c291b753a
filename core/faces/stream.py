"""A face over a TCP or Unix stream: framing, batched writes and back-pressure."""

import asyncio
import threading
import time
from typing import cast

from ndnweave.faces.face import Endpoint, Face, deliver
from ndnweave.faces.uri import FaceUri, is_loopback
from ndnweave.wire.decoding import scan
from ndnweave.wire.packets import LP_PACKET, MAX_PACKET, on_link
from ndnweave.wire.tlv import Malformed

MARKING_BYTES = 2 << 20
"""With this much unsent, a packet in each interval gets a congestion mark."""
CONGESTED_BYTES = 8 << 20
"""With this much unsent, a face is congested until it has all gone."""
FULL_BYTES = 32 << 20
"""With this much unsent, further packets are dropped."""

_MARKING_INTERVAL = 0.1
_BATCH = 64


class _Turn(threading.local):
    """The faces that have something to write. What one batch causes leaves when the batch ends,
    so that the next process works on it while we read the next batch."""

    def __init__(self) -> None:
        self.reading = False
        self._faces: list[StreamFace] = []

    def add(self, face: "StreamFace") -> None:
        if not self.reading:
            face.loop.call_soon(face.flush)
        else:
            self._faces.append(face)

    def flush(self) -> None:
        faces, self._faces = self._faces, []
        for face in faces:
            face.flush()


class StreamFace(Face, asyncio.Protocol):
    """Writes once for each batch of packets that any face reads."""

    _turn = _Turn()
    _transport: asyncio.Transport

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__("", local=True)
        self._endpoint = endpoint
        self.loop = asyncio.get_running_loop()
        self._unread = b""
        self._batch: list[bytes] = []
        self._unsent = 0
        self._reading = True
        self._blocked = False
        self._next_mark = 0.0
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)  # uvloop holds writes back below this limit
        peer, own = (transport.get_extra_info(end) for end in ("peername", "sockname"))
        if isinstance(own, str):
            self.uri = (
                f"unix://{peer}" if peer else f"fd://{transport.get_extra_info('socket').fileno()}"
            )
            self.local_uri = f"unix://{own}"
        elif peer and own:
            self.uri, self.local_uri = (str(FaceUri(host=e[0], port=e[1])) for e in (peer, own))
            self.local = is_loopback(peer[0])
        else:  # it left before we could ask who it was
            self.local = False
        self._endpoint.on_face_up(self, time.monotonic())

    def connection_lost(self, exc: Exception | None) -> None:
        self.up = False
        self._endpoint.on_face_down(self, time.monotonic())
        self.closed.set()

    def data_received(self, data: bytes) -> None:
        self.counters.in_bytes += len(data)
        if self._unread:
            data = self._unread + data
        at, now = 0, time.monotonic()
        while self.up:
            if self.congested and self.may_pause:
                self._reading = False
                self._transport.pause_reading()
                break
            try:
                scanned, at = scan(data, at, _BATCH)
            except Malformed as error:  # a stream has no way to find the packet after this one
                self.on_malformed(error)
                return self.close()
            if not scanned:
                break
            self._turn.reading = True
            try:
                deliver(self._endpoint, self, scanned, now)
            finally:
                self._turn.reading = False
                self._turn.flush()
        self._unread = data[at:]
        return None

    def send(self, wire: bytes) -> bool:
        if not self._batch:
            if not self.up:
                return False
            self._unsent = self._transport.get_write_buffer_size()
            self._turn.add(self)
            if self._unsent > MARKING_BYTES and wire[0] != LP_PACKET:
                wire = self._marked(wire)
        size = len(wire)
        if self._unsent > CONGESTED_BYTES or size > MAX_PACKET:
            self.congested |= size <= MAX_PACKET
            if self._unsent > FULL_BYTES or size > MAX_PACKET:
                self.counters.dropped += 1
                return False
        self._unsent += size
        self.counters.out_bytes += size
        self._batch.append(wire)
        return True

    @property
    def backlog(self) -> int:
        return self._transport.get_write_buffer_size() if self.up else 0

    def close(self) -> None:
        self.up = False
        self._transport.abort()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self.loop.call_soon(self._recover)

    def flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch and not self._transport.is_closing():
            self._transport.writelines(batch)
            if not self._blocked and self._transport.get_write_buffer_size():
                # In some Python 3.12 and 3.13 releases, `writelines` forgets to check the limit.
                self._transport.set_write_buffer_limits(0)
        if self.congested:
            self.loop.call_soon(self._recover)

    def _recover(self) -> None:
        if self._blocked or not self.congested or self._transport.is_closing():
            return
        self.congested = False
        if not self._reading:
            self._reading = True
            self._transport.resume_reading()
            self.data_received(b"")

    def _marked(self, wire: bytes) -> bytes:
        if (now := time.monotonic()) < self._next_mark:
            return wire
        self._next_mark = now + _MARKING_INTERVAL
        return on_link(wire, marked=True)
