"""Routes for the prefixes that applications register."""

from collections.abc import Collection, Mapping

import networkx as nx

from ndnweave.controller.membership import Topology


class PrefixPaths:
    """Shortest paths, with ties broken so that two routers have one path, the same both ways.

    An application may ask under a prefix that it serves itself. The next router's nearest origin
    is then the asker, and it must lie behind the face that the Interest came from, or the
    Interest would circle back.
    """

    def __init__(self, topology: Topology) -> None:
        self._graph = nx.Graph()
        self._graph.add_nodes_from(topology.routers)
        hop = 1 << len(topology.links)
        for index, link in enumerate(topology.links):  # by cost, then by hops, then by links
            weight = ((round(link.cost * 1e9) << 32) + 1) * hop + (1 << index)
            self._graph.add_edge(*link.ends, weight=weight)
        self._trees: dict[str, tuple[dict[str, list[str]], dict[str, int]]] = {}

    def next_hops(self, router: str, served: Mapping[str, Collection[str]]) -> dict[str, list[str]]:
        """For each prefix, the neighbours that lead to the others that serve it, nearest first."""
        hops = {}
        for prefix, origins in served.items():
            trees = (self._tree(origin) for origin in origins if origin != router)
            ways = sorted((far[router], back[router][0]) for back, far in trees if router in far)
            if ways:
                hops[prefix] = list(dict.fromkeys(neighbour for _, neighbour in ways))
        return hops

    def _tree(self, origin: str) -> tuple[dict[str, list[str]], dict[str, int]]:
        if origin not in self._trees:
            self._trees[origin] = nx.dijkstra_predecessor_and_distance(self._graph, origin)
        return self._trees[origin]
