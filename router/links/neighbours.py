"""Which faces lead to which neighbours.

The router that dials sends a hello Interest with its name and the link's token, and the answer
carries the other's name. It repeats that every second, so that both ends notice a silent link.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hmac import compare_digest
from random import Random

from ndnweave.faces.face import Counters, Face
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, make_data, make_interest

SILENT_SECONDS = 5
log = logging.getLogger(__name__)


@dataclass
class _Watch:
    neighbour: str
    dialled: bool
    bytes_in: int = 0
    silent: int = 0


class Links:
    def __init__(self, router: str, rng: Random, on_change: Callable[[], None]) -> None:
        self._router = router
        self._rng = rng
        self._on_change = on_change
        self._watched: dict[Face, _Watch] = {}
        self._tokens: Mapping[str, str] = {}
        self.neighbours: dict[str, str | None] = {}
        self.faces: dict[str, Face] = {}
        self.counters: dict[str, Counters] = {}
        """For each neighbour, over all the faces that have led to it."""
        self.cut: set[str] = set()
        """Neighbours that an experiment has cut off."""
        self.on_adopted: Callable[[Face], None] = lambda face: None

    def configure(self, neighbours: Mapping[str, str | None], tokens: Mapping[str, str]) -> None:
        self._tokens = tokens
        # An address stays until another replaces it: a controller that has just restarted
        # may not have heard from the neighbour yet.
        self.neighbours = {n: uri or self.neighbours.get(n) for n, uri in neighbours.items()}
        for face, watch in list(self._watched.items()):
            if watch.neighbour not in neighbours:
                face.close()

    def on_dialled(self, face: Face, neighbour: str) -> None:
        self._watched[face] = _Watch(neighbour, dialled=True)
        self._greet(face)

    def on_hello(self, face: Face, interest: Interest) -> None:
        """Applications send the bare hello name, to learn which router this is."""
        if interest.name != names.HELLO and face not in self._watched:
            caller = next(
                (n for n in self.neighbours if compare_digest(self._hello(n, n), interest.name)),
                None,
            )
            if (
                caller is None or caller in self.cut
            ):  # perhaps our routing is still on its way; it will dial again
                face.close()
                return
            self._watched[face] = _Watch(caller, dialled=False)
            self._adopt(face, caller)
        face.counters.out_data += face.send(make_data(interest.name, self._router.encode()))

    def on_answer(self, face: Face, data: Data) -> None:
        watch = self._watched.get(face)
        if watch is None or face.neighbour or watch.neighbour in self.cut:
            return
        if data.content == watch.neighbour.encode():
            self._adopt(face, watch.neighbour)
        else:
            log.warning("%s is not the router %r", face.uri, watch.neighbour)

    def on_face_down(self, face: Face) -> None:
        self._watched.pop(face, None)
        if face.neighbour and self.faces.get(face.neighbour) is face:
            del self.faces[face.neighbour]
            log.info("the link to %r is down", face.neighbour)
            self._on_change()

    def each_second(self) -> None:
        for face, watch in list(self._watched.items()):
            watch.silent = watch.silent + 1 if face.counters.in_bytes == watch.bytes_in else 0
            watch.bytes_in = face.counters.in_bytes
            if watch.silent >= SILENT_SECONDS:
                face.close()
            elif watch.dialled:
                self._greet(face)

    def _greet(self, face: Face) -> None:
        hello = make_interest(
            self._hello(self._router, self._watched[face].neighbour), self._rng.randbytes(4)
        )
        face.counters.out_interests += face.send(hello)

    def _adopt(self, face: Face, neighbour: str) -> None:
        earlier = self.faces.get(neighbour)
        total = self.counters.setdefault(neighbour, Counters())
        total.add(face.counters)
        face.neighbour, face.counters, face.may_pause = neighbour, total, False
        face.local = False
        self.faces[neighbour] = face
        self.on_adopted(face)
        if earlier:
            earlier.close()
        log.info("the link to %r is up", neighbour)
        self._on_change()

    def _hello(self, caller: str, peer: str) -> bytes:
        token = bytes.fromhex(self._tokens.get(peer, ""))
        return names.HELLO + names.generic(caller.encode()) + names.generic(token)
