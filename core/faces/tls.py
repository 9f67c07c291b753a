"""TLS under a stream transport, and a listener's choice between that and plain packets.

The event loop's own TLS cannot share a port with plain connections, and it sends no alert, from
which the other end would learn why it was refused.
"""

import asyncio
import logging
import ssl
from collections.abc import Callable, Iterable
from typing import Any, cast

from ndnweave.faces.stream import StreamTransport
from ndnweave.trust.sites import Credentials, why_down

HANDSHAKE_SECONDS = 5.0
_MOST_HANDSHAKES = 256
"""At one listener. Past that the oldest ends, so that strangers cannot use up its descriptors."""
_HANDSHAKE = 22
"""The first byte of TLS. No NDN packet has this type."""

log = logging.getLogger(__name__)


class TlsLayer(asyncio.Protocol):
    """The socket's protocol, and the stream's transport once the handshake is over."""

    _socket: asyncio.Transport

    def __init__(self, stream: StreamTransport, credentials: Credentials, *, dials: bool) -> None:
        self._stream, self._credentials = stream, credentials
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        context = credentials.dialling if dials else credentials.accepting
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=not dials)
        self._is_open = self._is_paused = False
        self.settled = asyncio.Event()
        """Is set when the handshake has succeeded, or the stream has an `error`."""

    # As a protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self.get_write_buffer_size = self._socket.get_write_buffer_size
        self.set_write_buffer_limits = self._socket.set_write_buffer_limits
        self.is_closing, self.abort = self._socket.is_closing, self._socket.abort
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        self._incoming.write(data)
        try:
            if not self._is_open:
                self._shake_hands()
            while self._is_open and not self._is_paused and self._read():
                pass
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self._stream.error = error
            self._flush()  # the alert
            self._socket.close()
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stream.error = self._stream.error or exc or ConnectionResetError()
        self.settled.set()
        if self._is_open:
            self._stream.connection_lost(exc)

    def pause_writing(self) -> None:
        self._stream.pause_writing()

    def resume_writing(self) -> None:
        self._stream.resume_writing()

    # As a transport.

    def get_extra_info(self, name: str) -> Any:
        return self._socket.get_extra_info(name)

    def write(self, data: bytes) -> None:
        self._tls.write(data)
        self._flush()

    def writelines(self, parts: Iterable[bytes | memoryview]) -> None:
        self.write(b"".join(parts))  # full records cost less than the copy

    def pause_reading(self) -> None:
        self._is_paused = True
        self._socket.pause_reading()

    def resume_reading(self) -> None:
        self._is_paused = False
        self._socket.resume_reading()
        self._stream.loop.call_soon(self.data_received, b"")

    def _shake_hands(self) -> None:
        self._tls.do_handshake()
        self._flush()
        self._is_open = True
        self._stream.peer = self._credentials.peer(dict(self._tls.getpeercert() or {}))
        self._stream.connection_made(cast(asyncio.Transport, self))
        self.settled.set()

    def _read(self) -> bool:
        """As many records as fit the stream's buffer. Says whether there may be more."""
        if self._socket.is_closing():
            return False
        buffer, filled = self._stream.get_buffer(0), 0
        read, incoming, size = cast(Any, self._tls.read), self._incoming, len(buffer)
        try:
            while filled < size and (incoming.pending or self._tls.pending()):
                if not (count := read(size - filled, buffer[filled:])):
                    raise ssl.SSLEOFError
                filled += count
        finally:
            if filled:
                self._stream.buffer_updated(filled)
        return filled == size

    def _flush(self) -> None:
        if (records := self._outgoing.read()) and not self._socket.is_closing():
            self._socket.write(records)


class Acceptor:
    """Makes the protocol for each connection to a listener that has a certificate."""

    def __init__(
        self,
        new_stream: Callable[[], StreamTransport],
        credentials: Callable[[], Credentials],
        takes_plain: Callable[[], bool],
    ) -> None:
        self.new_stream, self.credentials, self.takes_plain = new_stream, credentials, takes_plain
        self.waiting: dict[_Arrival, None] = {}
        self._said = ""

    def __call__(self) -> asyncio.Protocol:
        if len(self.waiting) >= _MOST_HANDSHAKES:
            next(iter(self.waiting)).give_up()
        return _Arrival(self)

    def on_refused(self, host: str, cause: str) -> None:
        """A router dials twice a second, and is logged once."""
        if (said := f"refused a connection from {host}: {cause}") != self._said:
            log.warning("%s", said)
        self._said = said


class _Arrival(asyncio.Protocol):
    """A connection, until it has shown itself to be plain or has finished its handshake."""

    def __init__(self, acceptor: Acceptor) -> None:
        self._acceptor, self._stream = acceptor, acceptor.new_stream()
        self._layer: TlsLayer | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket, self._acceptor.waiting[self] = cast(asyncio.Transport, transport), None
        self._host = str((transport.get_extra_info("peername") or "?")[0])
        self._timer = self._stream.loop.call_later(HANDSHAKE_SECONDS, self._on_late)

    def data_received(self, data: bytes) -> None:
        if not self._layer and data[0] == _HANDSHAKE:
            self._layer = TlsLayer(self._stream, self._acceptor.credentials(), dials=False)
            self._layer.connection_made(self._socket)
        if self._layer:
            self._layer.data_received(data)
            if self._layer.settled.is_set():
                self._hand_over(self._layer)
        elif self._acceptor.takes_plain():
            self._go_plain(memoryview(data))
        else:
            self._acceptor.on_refused(self._host, "it does not speak TLS")
            self.give_up()

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        if self._stream.error:
            self._acceptor.on_refused(self._host, why_down(self._stream.error))

    def give_up(self) -> None:
        self._forget()
        self._socket.abort()

    def _on_late(self) -> None:
        """Another forwarder may dial, and then have nothing to say."""
        if self._layer or not self._acceptor.takes_plain():
            self.give_up()
        else:
            self._go_plain(memoryview(b""))

    def _go_plain(self, data: memoryview) -> None:
        self._hand_over(stream := self._stream)
        stream.connection_made(self._socket)
        while data and stream.face.up:
            count = min(len(buffer := stream.get_buffer(0)), len(data))
            buffer[:count], data = data[:count], data[count:]
            stream.buffer_updated(count)

    def _hand_over(self, protocol: asyncio.BaseProtocol) -> None:
        self._forget()
        self._socket.set_protocol(protocol)

    def _forget(self) -> None:
        self._timer.cancel()
        self._acceptor.waiting.pop(self, None)
