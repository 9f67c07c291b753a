"""A router's faces."""

import logging
from collections.abc import Iterator

from ndnweave.faces.face import Counters, Face, Persistency

MAX_FACES = 1_000
"""Links and static routes that the router dials are not refused."""
MAX_BACKLOG = 64 << 20
"""Unsent bytes over all applications' faces. Past this, the slowest are closed."""
_FIRST_ID = 256  # NFD reserves those below
log = logging.getLogger(__name__)


class FaceTable:
    """A router's faces by id, within limits on their number and on their unsent bytes."""

    def __init__(self) -> None:
        self.by_id: dict[int, Face] = {}
        self.channels: list[str] = []
        """Where the router listens."""
        self._next_id = _FIRST_ID
        self._closed = Counters()

    def __iter__(self) -> Iterator[Face]:
        return iter(list(self.by_id.values()))

    @property
    def is_full(self) -> bool:
        return len(self.by_id) >= MAX_FACES

    def add(self, face: Face) -> bool:
        if self.is_full and face.persistency is Persistency.ON_DEMAND:
            return False
        face.id, self._next_id = self._next_id, self._next_id + 1
        self.by_id[face.id] = face
        return True

    def remove(self, face: Face) -> bool:
        """False if it was never accepted."""
        was_here = self.by_id.pop(face.id, None) is not None
        if was_here and not face.neighbour:
            self._closed.add(face.counters)
        return was_here

    def shed_backlog(self) -> None:
        accepted = (face for face in self if face.persistency is Persistency.ON_DEMAND)
        waiting = [(face.transport.backlog, face) for face in accepted if not face.neighbour]
        excess = sum(backlog for backlog, _ in waiting) - MAX_BACKLOG
        for backlog, face in sorted(waiting, key=lambda pair: -pair[0]) if excess > 0 else ():
            if excess > 0:
                log.warning("closing %s, which has left %d bytes unread", face.uri, backlog)
                face.close()
                excess -= backlog

    def total(self) -> Counters:
        total = Counters()
        for counters in (self._closed, *(face.counters for face in self)):
            total.add(counters)
        return total
