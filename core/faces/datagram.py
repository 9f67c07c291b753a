"""Faces over UDP."""

import asyncio
import socket
import time
from contextlib import suppress
from typing import Any, cast

from ndnweave.faces.face import Endpoint, Face, Persistency, deliver
from ndnweave.faces.uri import FaceUri
from ndnweave.wire.fragments import Reassembler
from ndnweave.wire.tlv import Malformed

DEFAULT_MTU = 1452
"""The UDP payload that fits in an Ethernet frame, over IPv6 too."""
IDLE_SECONDS = 600.0
_BUFFER_BYTES = 4 << 20
_REPAIR_SECONDS = 3.0
"""For which a packet waits for its lost fragments."""


class DatagramFace(Face):
    REPAIRS_DATAGRAMS = True

    def __init__(self, channel: "Channel", peer: Any) -> None:
        super().__init__(str(FaceUri(host=peer[0], port=peer[1], udp=True)), local=False)
        self.local_uri = channel.uri
        self.mtu = channel.mtu
        self.heard = time.monotonic()
        self.reassembler = Reassembler()
        self.closed = asyncio.Event()
        self._channel, self._peer = channel, peer
        self._repair = self.start_repair(asyncio.get_running_loop())

    def send(self, wire: bytes) -> bool:
        if not self.up or self._channel.transport.get_write_buffer_size() > _BUFFER_BYTES:
            self.counters.dropped += self.up
            return False
        return self._repair.send(wire)

    def transmit(self, wire: bytes) -> bool:
        if self.up:
            self.counters.out_bytes += len(wire)
            self._channel.transport.sendto(wire, None if self._channel.dialled else self._peer)
        return self.up

    def on_datagram(self, datagram: bytes, now: float) -> bytes | None:
        """The packet that it is or completes."""
        if self._repair.is_on and self.reassembler.timeout < _REPAIR_SECONDS:
            is_wanted = self.neighbour or self._channel.dialled
            self.reassembler.most, self.reassembler.timeout = (
                1024 if is_wanted else 32,
                _REPAIR_SECONDS,
            )
        return self.reassembler.add(datagram, now) if self._repair.receive(datagram) else None

    def close(self) -> None:
        if self.up:
            self.up = False
            self._channel.forget(self._peer)
            asyncio.get_running_loop().call_soon(self._report_down)

    def _report_down(self) -> None:
        self._channel.endpoint.on_face_down(self, time.monotonic())
        self.closed.set()


class Channel(asyncio.DatagramProtocol):
    """A socket. One that listens makes a face for each peer; one that dials has a single face."""

    transport: Any

    def __init__(
        self, endpoint: Endpoint, mtu: int, *, dialled: bool, patient: bool = False
    ) -> None:
        """The face of a `patient` one stays up while nothing listens at the other end."""
        self.endpoint, self.mtu, self.dialled = endpoint, mtu, dialled
        self._patient = patient
        self.uri = ""
        self.faces: dict[Any, DatagramFace] = {}
        self.error: OSError | None = None
        self._swept = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        host, port = transport.get_extra_info("sockname")[:2]
        self.uri = str(FaceUri(host=host, port=port, udp=True))
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES
            )
        if self.dialled:
            self._open(transport.get_extra_info("peername"))

    def datagram_received(self, data: bytes, addr: Any) -> None:
        now = time.monotonic()
        face = self.faces.get(addr) or self._open(addr)
        face.heard = now
        face.counters.in_bytes += len(data)
        try:
            if face.up and (wire := face.on_datagram(data, now)):
                deliver(self.endpoint, face, [wire], now)
        except Malformed as error:
            face.on_malformed(error)

    def error_received(self, exc: Exception) -> None:
        if self.dialled and not self._patient and isinstance(exc, ConnectionRefusedError):
            self.error = cast(OSError, exc)
            for face in list(self.faces.values()):
                face.close()

    def forget(self, peer: Any) -> None:
        del self.faces[peer]
        if self.dialled:
            self.transport.close()

    def _open(self, peer: Any) -> DatagramFace:
        now = time.monotonic()
        if now > self._swept + 1:
            self._swept = now
            for idle in [face for face in self.faces.values() if face.heard < now - IDLE_SECONDS]:
                if idle.persistency is Persistency.ON_DEMAND:
                    idle.close()
        face = self.faces[peer] = DatagramFace(self, peer)
        self.endpoint.on_face_up(face, now)
        return face
