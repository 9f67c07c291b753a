"""Shortest paths over the links that work. All routes come from here; only the weights differ."""

from collections.abc import Iterable
from decimal import Decimal

import networkx as nx

from ndnweave.controller.state.topology import Topology

_FREE_LINK = Decimal("1e-12")
"""What a link of no cost counts as, so that every hop gets nearer and no route can loop."""

Weight = Decimal | int
Stalled = frozenset[tuple[str, str]]
"""Each router with a neighbour that does not answer it."""


class ShortestPaths:
    """A graph whose links have a `weight` and a `bandwidth`, and its tree towards each router."""

    def __init__(self, topology: Topology, weights: Iterable[Weight]) -> None:
        self.graph = nx.Graph()
        self.graph.add_nodes_from(topology.routers)
        for link, weight in zip(topology.links, weights, strict=True):
            self.graph.add_edge(*link.ends, weight=weight, bandwidth=link.bandwidth)
        self._trees: dict[str, tuple[dict[str, list[str]], dict[str, Weight]]] = {}

    def tree(self, root: str) -> tuple[dict[str, list[str]], dict[str, Weight]]:
        """For each router that can reach the root, its next hops and distance, nearest first."""
        if root not in self._trees:
            self._trees[root] = nx.dijkstra_predecessor_and_distance(self.graph, root)
        return self._trees[root]

    def next_hops(self, router: str, roots: Iterable[str]) -> list[tuple[Weight, str]]:
        """The distance and the next hop to each root that it can reach, nearest first."""
        trees = map(self.tree, roots)
        return sorted(
            (far[router], (hops[router] or [router])[0]) for hops, far in trees if router in far
        )


def by_cost(topology: Topology, stalled: Stalled) -> ShortestPaths:
    """In decimals, so that 0.1 + 0.2 is as near as 0.3. Paths keep off a stalled link, and off
    the neighbour behind it, where they can."""
    far, silent = 1 + round(sum(link.cost for link in topology.links)), {p for _, p in stalled}
    weights = []
    for link in topology.links:
        is_stalled = not stalled.isdisjoint((link.ends, link.ends[::-1]))
        penalty = 3 if is_stalled else not silent.isdisjoint(link.ends)
        weights.append((Decimal(repr(link.cost)) or _FREE_LINK) + far * penalty)
    return ShortestPaths(topology, weights)


def symmetric(topology: Topology) -> ShortestPaths:
    """By cost, then by hops, then by links: two routers have one path, the same both ways.

    An application may ask under a prefix that it serves itself. The next router's nearest origin
    is then the asker, and it must lie behind the face that the Interest came from, or the
    Interest would circle back.
    """
    hop, links = 1 << len(topology.links), enumerate(topology.links)
    weights = (((round(link.cost * 1e9) << 32) + 1) * hop + (1 << n) for n, link in links)
    return ShortestPaths(topology, weights)
