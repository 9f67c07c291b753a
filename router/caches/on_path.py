"""A cache of uncoded symbols, for the baselines that plans are compared with."""

from collections.abc import Hashable
from dataclasses import replace

from ndnweave.caching.eviction import Cache, EvictionPolicy
from ndnweave.caching.strategies import CachingStrategy, Coins, Hop
from ndnweave.wire.packets import Data


class OnPathCache:
    """It admits and evicts whole contents, by versioned name, and stores their symbols as they
    pass. Capacity counts payload, as for the coded cache."""

    def __init__(
        self, hop: Hop, strategy: CachingStrategy, policy: type[EvictionPolicy], coins: Coins
    ) -> None:
        self.hop, self.strategy, self.coins = hop, strategy, coins
        self.contents = Cache(hop.cache, policy)
        self.symbols: dict[Hashable, dict[bytes, Data]] = {}
        self.contents.on_evicted = lambda base: self.symbols.pop(base, None)

    @property
    def payload(self) -> int:
        return sum(data.payload for held in self.symbols.values() for data in held.values())

    def find(self, base: bytes, name: bytes) -> Data | None:
        return self.symbols[base].get(name) if base in self.symbols else None

    def on_passing(self, base: bytes, data: Data) -> None:
        if base in self.contents.held:
            self.symbols.setdefault(base, {})[data.name] = replace(data, marked=False, trail=b"")
