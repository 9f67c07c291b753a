"""A face over a TCP or Unix stream: framing, batched writes and back-pressure."""

import asyncio
import logging
import time
from typing import cast

from ndnweave.faces.face import Endpoint, Face
from ndnweave.faces.uri import FaceUri, is_loopback
from ndnweave.wire.packets import DATA, INTEREST, LP_PACKET, MAX_PACKET
from ndnweave.wire.tlv import header

CONGESTED_BYTES = 8 << 20
"""With this much unsent, a face is congested until half of it has gone."""
FULL_BYTES = 32 << 20
"""With this much unsent, further packets are dropped."""

log = logging.getLogger(__name__)


class StreamFace(Face, asyncio.Protocol):
    """Everything sent in one turn of the event loop leaves in one write."""

    _transport: asyncio.Transport

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__("", local=True)
        self._endpoint = endpoint
        self._loop = asyncio.get_running_loop()
        self._unread = b""
        self._batch: list[bytes] = []
        self._unsent = 0
        self._reading = True
        self._blocked = False
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(CONGESTED_BYTES // 2, CONGESTED_BYTES // 2)
        peer = transport.get_extra_info("peername")
        if isinstance(peer, tuple):
            self.uri, self.local = str(FaceUri(host=peer[0], port=peer[1])), is_loopback(peer[0])
        elif isinstance(own := transport.get_extra_info("sockname"), str):
            self.uri = f"unix://{peer or own}"
        else:  # a TCP peer that left before we could ask who it was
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
        on_packet, now = self._endpoint.on_packet, time.monotonic()
        at, size = 0, len(data)
        while at < size and self.up:
            if self.congested and self.may_pause:
                self._reading = False
                self._transport.pause_reading()
                break
            if data[at] not in (INTEREST, DATA, LP_PACKET):
                return self._give_up(f"a packet of unknown type {data[at]}")
            if at + 1 == size:
                break
            _, start, end = header(data, at)
            if start <= size and end - at > MAX_PACKET:
                return self._give_up(f"a packet of {end - at} bytes")
            if end > size:
                break
            on_packet(self, data[at:end], now)
            at = end
        self._unread = data[at:]
        return None

    def send(self, wire: bytes) -> bool:
        if not self._batch:
            if not self.up:
                return False
            self._unsent = self._transport.get_write_buffer_size()
            self._loop.call_soon(self._flush)
        if self._unsent > CONGESTED_BYTES:
            self.congested = True
        if self._unsent > FULL_BYTES or len(wire) > MAX_PACKET:
            self.counters.dropped += 1
            return False
        self._unsent += len(wire)
        self.counters.out_bytes += len(wire)
        self._batch.append(wire)
        return True

    def close(self) -> None:
        self.up = False
        self._transport.abort()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._loop.call_soon(self._recover)

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch and not self._transport.is_closing():
            self._transport.write(b"".join(batch))
        self._recover()

    def _recover(self) -> None:
        if self._blocked or not self.congested or self._transport.is_closing():
            return
        self.congested = False
        if not self._reading:
            self._reading = True
            self._transport.resume_reading()
            self.data_received(b"")

    def _give_up(self, cause: str) -> None:
        # A stream has no way to find the next packet after a bad header.
        log.warning("closing %s: it sent %s", self.uri, cause)
        self.counters.malformed += 1
        self.close()
