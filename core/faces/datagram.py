"""Transports over UDP."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from ndnweave.faces.face import Face, Persistency, Transport
from ndnweave.faces.repair import ReliableLinkService
from ndnweave.faces.uri import FaceUri

IDLE_SECONDS = 600.0
"""After which a peer that dialled is forgotten, as in NFD."""
_BUFFER_BYTES = 4 << 20
"""Each way. It takes a burst of 500 symbols."""


class DatagramTransport(Transport):
    """One peer of a UDP socket."""

    local = False

    def __init__(self, channel: "Channel", peer: Any) -> None:
        self.uri = str(FaceUri(host=peer[0], port=peer[1], udp=True))
        self.local_uri, self.mtu = channel.uri, channel.mtu
        self.heard = time.monotonic()
        self.closed = asyncio.Event()
        self._channel, self._peer, self._is_open = channel, peer, True

    @property
    def is_full(self) -> bool:
        return bool(self._channel.transport.get_write_buffer_size() > _BUFFER_BYTES)

    def send(self, wire: bytes) -> bool:
        if self._is_open:
            self.face.counters.out_bytes += len(wire)
            self._channel.transport.sendto(wire, None if self._channel.dialled else self._peer)
        return self._is_open

    def close(self) -> None:
        if self._is_open:
            self._is_open = self.face.up = False
            self._channel.forget(self._peer)
            asyncio.get_running_loop().call_soon(self._report_down)

    def _report_down(self) -> None:
        self.face.on_down(time.monotonic())
        self.closed.set()


class Channel(asyncio.DatagramProtocol):
    """A socket. One that listens makes a face for each peer; one that dials has a single face."""

    transport: Any

    def __init__(
        self, new_face: Callable[[], Face], mtu: int, *, dialled: bool, patient: bool = False
    ) -> None:
        """The face of a `patient` one stays up while nothing listens at the other end."""
        self._new_face, self.mtu, self.dialled = new_face, mtu, dialled
        self._patient = patient
        self.uri = ""
        self.peers: dict[Any, DatagramTransport] = {}
        self.error: OSError | None = None
        self._swept = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        host, port = transport.get_extra_info("sockname")[:2]
        self.uri = str(FaceUri(host=host, port=port, udp=True))
        with suppress(OSError):
            own = transport.get_extra_info("socket")
            own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        if self.dialled:
            self._open(transport.get_extra_info("peername"))

    def datagram_received(self, data: bytes, addr: Any) -> None:
        now = time.monotonic()
        peer = self.peers.get(addr) or self._open(addr)
        peer.heard = now
        peer.face.counters.in_bytes += len(data)
        if peer.face.up:
            peer.face.on_received([data], now)

    def error_received(self, exc: Exception) -> None:
        if self.dialled and not self._patient and isinstance(exc, ConnectionRefusedError):
            self.error = cast(OSError, exc)
            for peer in list(self.peers.values()):
                peer.close()

    def forget(self, peer: Any) -> None:
        del self.peers[peer]
        if self.dialled:
            self.transport.close()

    def _open(self, address: Any) -> DatagramTransport:
        now = time.monotonic()
        if now > self._swept + 1:
            self._swept = now
            for idle in [peer for peer in self.peers.values() if peer.heard < now - IDLE_SECONDS]:
                if idle.face.persistency is Persistency.ON_DEMAND:
                    idle.close()
        peer = self.peers[address] = DatagramTransport(self, address)
        self._new_face().attach(ReliableLinkService(peer, asyncio.get_running_loop()))
        peer.face.on_up(now)
        return peer
