"""The Interests that wait for a server's origin."""

from asyncio import Future
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ndnweave.faces.face import Face
from ndnweave.server.origin import Work
from ndnweave.wire.packets import Interest, Reason, make_nack

_NEWS_SECONDS = 2.5
"""After which a reader is told how things stand: within an Interest's lifetime of 4 s."""
_MOST = 65_536
"""As many as a router's PIT has."""


@dataclass
class _Held:
    """One of them."""

    face: Face
    interest: Interest
    since: float
    work: Work
    progress: int


class Waiting:
    """A slow origin fails no fetch for as long as it gets on: its readers are told to ask again."""

    def __init__(self, again: Callable[[Face, Interest, float], None]) -> None:
        """`again` gets an Interest whose work is done, and the time at which it came."""
        self._again = again
        self._held: dict[tuple[bytes, int], _Held] = {}

    def __len__(self) -> int:
        return len(self._held)

    def add(self, face: Face, interest: Interest, since: float, work: Work) -> None:
        if held := self._held.get(key := (interest.name, interest.selectors)):
            held.face, held.interest = face, interest
        elif len(self._held) >= _MOST:
            refuse(face, interest, Reason.CONGESTION)
        else:
            self._held[key] = held = _Held(face, interest, since, work, work.progress())
            work.done.add_done_callback(partial(self._on_done, key, held))

    def tick(self, now: float) -> None:
        for key, held in list(self._held.items()):
            if now - held.since < _NEWS_SECONDS:
                continue
            if is_working := held.work.progress() != held.progress:
                refuse(held.face, held.interest, Reason.WORKING)
            elif held.work.has_fallback:
                refuse(held.face, held.interest, Reason.NONE)
            if is_working or held.work.has_fallback:
                del self._held[key]

    def _on_done(self, key: tuple[bytes, int], held: _Held, done: Future[bool]) -> None:
        if self._held.get(key) is held:
            del self._held[key]
            if not done.cancelled() and done.result():
                self._again(held.face, held.interest, held.since)
            else:
                refuse(held.face, held.interest, Reason.NONE)


def refuse(face: Face, interest: Interest, reason: int) -> None:
    face.send(make_nack(interest.wire, reason, interest.token))
