"""A face that this router dials for an operator: by `--route`, or by `faces/create`."""

from collections.abc import Callable, Sequence
from typing import Protocol

from ndnweave.faces.face import Endpoint, Face, Persistency
from ndnweave.faces.uri import FaceUri
from ndnweave.wire.packets import Packet


class Owner(Endpoint, Protocol):
    def on_face_state(self, face: Face, now: float) -> None:
        """A permanent face has lost its connection, or has a new one."""


class OutgoingFace(Face):
    """It is the endpoint of one connection after another, so its id and routes outlast them."""

    def __init__(
        self, owner: Owner, address: FaceUri, persistency: Persistency, on_open: Callable[[], None]
    ) -> None:
        """`on_open` is called once, when the first connection is there."""
        self._connection: Face | None = None
        super().__init__(str(address), local=False)
        self._owner, self._on_open = owner, on_open
        self._now = 0.0
        self.address, self.persistency, self.up = address, persistency, False
        self.mtu_limit = 0
        """For UDP, in place of the router's."""
        self.patient = False
        """Whether a UDP face is up also while nothing listens at the other end."""
        self.on_failure: Callable[[str], None] = lambda cause: None
        self.stop_dialling: Callable[[], object] = lambda: None

    @property
    def congested(self) -> bool:
        return bool(self._connection and self._connection.congested)

    @congested.setter
    def congested(self, value: bool) -> None:
        """The connection alone knows."""

    def send(self, wire: bytes) -> bool:
        return bool(self._connection and self._connection.send(wire))

    def close(self) -> None:
        self.persistency = Persistency.PERSISTENT
        self.stop_dialling()
        if self._connection:
            self._connection.close()
        else:
            self._owner.on_face_down(self, self._now)

    def on_face_up(self, face: Face, now: float) -> None:
        face.counters, face.may_pause = self.counters, False
        self._connection, self.up = face, True
        self.uri, self.local_uri, self.local, self.mtu = (
            face.uri,
            face.local_uri,
            face.local,
            face.mtu,
        )
        if self.id:
            self._owner.on_face_state(self, now)
        else:
            self._owner.on_face_up(self, now)
            self._on_open()

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        self._owner.on_packets(self, packets, now)

    def on_face_down(self, face: Face, now: float) -> None:
        self._connection, self.up, self._now = None, False, now
        if self.persistency is Persistency.PERMANENT:
            self._owner.on_face_state(self, now)
        else:
            self.close()
