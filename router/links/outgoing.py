"""A face that this router dials for an operator: by `--route`, or by `faces/create`."""

from collections.abc import Callable
from typing import Protocol

from ndnweave.faces.face import Endpoint, Face, Persistency
from ndnweave.faces.uri import FaceUri


class Owner(Endpoint, Protocol):
    """The router, as its outgoing faces see it."""

    def on_face_state(self, face: Face, now: float) -> None:
        """A permanent face has lost its connection, or has a new one."""


class OutgoingFace(Face):
    """A face that has one transport after another, so its id and routes outlast them."""

    def __init__(
        self, owner: Owner, address: FaceUri, persistency: Persistency, on_open: Callable[[], None]
    ) -> None:
        """`on_open` is called once, when the first connection is there."""
        super().__init__(owner, persistency)
        self._owner, self._on_open, self._went_down = owner, on_open, 0.0
        self.address, self.may_pause = address, False
        self.mtu_limit = 0
        """For UDP, in place of the router's."""
        self.patient = False
        """Whether a UDP face is up also while nothing listens at the other end."""
        self.on_failure: Callable[[Exception], None] = lambda error: None
        self.stop_dialling: Callable[[], object] = lambda: None

    def close(self) -> None:
        self.persistency = Persistency.PERSISTENT
        self.stop_dialling()
        if self.up:
            super().close()
        else:
            super().on_down(self._went_down)

    def on_up(self, now: float) -> None:
        if self.id:
            self._owner.on_face_state(self, now)
        else:
            super().on_up(now)
            self._on_open()

    def on_down(self, now: float) -> None:
        self._went_down = now
        if self.persistency is Persistency.PERMANENT:
            self._owner.on_face_state(self, now)
        else:
            self.close()
