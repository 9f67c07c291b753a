"""On-path LRU caching of uncoded symbols: the baseline that plans are compared with."""

from collections import OrderedDict
from dataclasses import replace
from random import Random

from ndnweave.control.messages import OnPathCaching
from ndnweave.wire.packets import Data


class OnPathCache:
    """Capacity counts payload, as for the coded cache.

    A cache marks what it passes on with NDNLPv2's NoCache, and a hit leaves unmarked. So each
    cache knows whether it is the first below the holder.
    """

    def __init__(self, policy: OnPathCaching, rng: Random) -> None:
        self.policy, self._rng = policy, rng
        self.entries: OrderedDict[bytes, Data] = OrderedDict()
        self.bytes = 0

    def find(self, name: bytes) -> Data | None:
        if data := self.entries.get(name):
            self.entries.move_to_end(name)
        return data

    def on_passing(self, data: Data) -> None:
        """For a symbol from a neighbour. Those of a router's own server are not worth the room."""
        policy = self.policy
        if not policy.capacity:
            return
        chance, data.no_cache = policy.later if data.no_cache else policy.first, True
        if self._rng.random() < chance and data.name not in self.entries:
            self.entries[data.name] = replace(data, no_cache=False, marked=False)
            self.bytes += data.payload
            while self.bytes > policy.capacity:
                self.bytes -= self.entries.popitem(last=False)[1].payload
