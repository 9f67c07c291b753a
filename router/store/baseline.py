"""A cache of uncoded symbols, for the baselines that plans are compared with."""

from collections.abc import Hashable
from dataclasses import replace

from ndnweave.caching.eviction import Cache, EvictionPolicy
from ndnweave.caching.strategies import CachingStrategy, Coins, Hop
from ndnweave.faces.face import Face
from ndnweave.router.store.base import Store
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest


class BaselineStore(Store):
    """A store that admits and evicts whole contents, and takes their symbols as they pass.

    Capacity counts payload, as for the coded cache.
    """

    def __init__(
        self, hop: Hop, strategy: CachingStrategy, policy: EvictionPolicy, coins: Coins
    ) -> None:
        self.hop, self.strategy, self.coins = hop, strategy, coins
        self.contents = Cache(hop.cache, policy)
        self.symbols: dict[Hashable, dict[bytes, Data]] = {}
        self.hit_bytes = 0
        self.contents.on_evicted = lambda versioned: self.symbols.pop(versioned, None)

    @property
    def payload(self) -> int:
        return sum(data.payload for held in self.symbols.values() for data in held.values())

    def lookup(self, face: Face, interest: Interest, now: float) -> Data | None:
        data = self.symbols.get(names.request_of(interest.prefix).versioned, {}).get(interest.name)
        self.hit_bytes += data.payload if data else 0
        return data

    def insert(self, data: Data, now: float) -> None:
        versioned = names.request_of(names.split(data.name)[0]).versioned
        if versioned in self.contents.held:
            kept = replace(data, marked=False, path_header=b"")
            self.symbols.setdefault(versioned, {})[data.name] = kept
