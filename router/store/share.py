"""The share buffer: lets requesters that are a little out of step share one packet."""

from collections.abc import Collection

from cachetools import TTLCache

from ndnweave.faces.face import Face
from ndnweave.router.store.base import ENTRY_BYTES, Store
from ndnweave.router.tables.flows import Symbol
from ndnweave.wire.packets import Data, Interest

MAX_BYTES, MAX_SECONDS = 32 << 20, 5.0
"""How far apart requesters may be: a client's largest window, and the time to start a command."""


class ShareBuffer(Store):
    """Holds a packet until each planned taker has had it once.

    This is no cache. A taker that asks again finds nothing, and its Interest goes upstream.
    """

    def __init__(self) -> None:
        self._now, self.enabled = 0.0, True
        self.held = TTLCache[bytes, tuple[Data, set[str | Symbol]]](
            MAX_BYTES, MAX_SECONDS, lambda: self._now, lambda held: len(held[0].wire) + ENTRY_BYTES
        )
        self.is_empty = True
        """Most routers share nothing, and need not look."""

    def lookup(self, face: Face, interest: Interest, now: float) -> Data | None:
        return self.take(interest.name, face.neighbour or "")

    def insert(self, data: Data, now: float, takers: Collection[str | Symbol] = ()) -> None:
        if self.enabled and takers:
            self._now, self.is_empty = now, False
            self.held[data.name] = data, set(takers)

    def take(self, name: bytes, taker: str | Symbol) -> Data | None:
        data, takers = self.held.get(name) or (None, set())
        if taker not in takers:
            return None
        takers.remove(taker)
        if not takers:
            del self.held[name]
        return data

    def expire(self, now: float) -> None:
        if not self.is_empty:
            self._now = now
            self.is_empty = not self.held
