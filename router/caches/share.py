"""The share buffer: lets requesters that are a little out of step share one packet."""

from collections import OrderedDict
from dataclasses import dataclass

from ndnweave.router.tables.flows import Symbol
from ndnweave.wire.packets import Data

MAX_BYTES = 32 << 20
MAX_SECONDS = 5.0
_ENTRY_BYTES = 600  # what Python spends on an entry, so that tiny packets are bounded too


@dataclass(slots=True)
class _Held:
    data: Data
    takers: set[str | Symbol]
    since: float


class ShareBuffer:
    """Holds a packet until each planned taker has had it once.

    This is no cache. A taker that asks again finds nothing, and its Interest goes upstream.
    """

    def __init__(self) -> None:
        self.held: OrderedDict[bytes, _Held] = OrderedDict()
        self.bytes = 0
        self.enabled = True

    def hold(self, data: Data, takers: set[str | Symbol], now: float) -> None:
        if not self.enabled:
            return
        if data.name in self.held:
            self._drop(data.name)
        self.held[data.name] = _Held(data, takers, now)
        self.bytes += len(data.wire) + _ENTRY_BYTES
        while self.bytes > MAX_BYTES:
            self._drop(next(iter(self.held)))

    def take(self, name: bytes, taker: str | Symbol) -> Data | None:
        held = self.held.get(name)
        if held is None or taker not in held.takers:
            return None
        held.takers.remove(taker)
        if not held.takers:
            self._drop(name)
        return held.data

    def expire(self, now: float) -> None:
        while self.held and next(iter(self.held.values())).since + MAX_SECONDS <= now:
            self._drop(next(iter(self.held)))

    def _drop(self, name: bytes) -> None:
        self.bytes -= len(self.held.pop(name).data.wire) + _ENTRY_BYTES
