"""The paper's problem P, with routers and links as indices."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import gcd

import numpy as np
from numpy.typing import NDArray

from ndnweave.scenario.model import Scenario

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Item:
    """A content that someone wants."""

    name: str
    chunks: int  # m
    chunk_bytes: int
    servers: tuple[int, ...]  # S
    requesters: tuple[int, ...]  # the routers that have it in Q
    weight: float = 1.0
    """How often its requesters fetch it, relative to other contents. 1 in problem P."""

    @property
    def megabytes(self) -> float:
        """Of one chunk."""
        return self.chunk_bytes / 1e6


class Problem:
    def __init__(self, scenario: Scenario, weights: Mapping[str, float] | None = None) -> None:
        self.routers = [router.name for router in scenario.routers]
        self.index = {name: number for number, name in enumerate(self.routers)}
        costs = scenario.link_costs()
        self.links = list(costs)
        self.tails = np.array([self.index[tail] for tail, _ in costs], np.int64)
        self.heads = np.array([self.index[head] for _, head in costs], np.int64)
        self.costs = np.array(list(costs.values()), np.float64)  # C, for each megabyte

        askers: dict[str, list[int]] = {}
        for demand in scenario.demands:
            askers.setdefault(demand.content, []).append(self.index[demand.router])
        self.items = [
            Item(
                content.name,
                content.layout.chunks,
                content.layout.chunk_bytes,
                tuple(self.index[server] for server in content.servers),
                tuple(askers[content.name]),
                weights[content.name] if weights else 1.0,
            )
            for content in scenario.contents
            if content.name in askers and content.size
        ]
        self.chunk_bytes = np.array([item.chunk_bytes for item in self.items], np.int64)

        # Space that no mix of chunks can fill is left out, which tightens every bound.
        grain = gcd(*self.chunk_bytes.tolist()) or 1
        self.capacity = np.array([r.cache // grain * grain for r in scenario.routers], np.int64)

    def vector(self, placement: Mapping[str, int]) -> Integers:
        """Chunks by router's index, from chunks by router's name."""
        return np.array([placement.get(router, 0) for router in self.routers], np.int64)

    def most_cached(self, item: Item) -> Integers:
        """The most chunks of a content that each router can cache (8). Servers need none."""
        most = np.minimum(item.chunks, self.capacity // item.chunk_bytes)
        most[list(item.servers)] = 0
        return most

    def supply(self, item: Item, placement: Integers) -> Integers:
        """The chunks that each router can send: what it caches, or all m at a server (9)."""
        supply = placement.copy()
        supply[list(item.servers)] = item.chunks
        return supply
