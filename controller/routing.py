"""Shortest paths to the nearest servers, over the links that work."""

from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal

import networkx as nx

from ndnweave.control.messages import Route
from ndnweave.controller.membership import CatalogueEntry, Topology

_FREE_LINK = Decimal("1e-12")
"""What a link of no cost counts as, so that every hop gets nearer and no route can loop."""


class Paths:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._graph = nx.Graph()
        self._graph.add_nodes_from(topology.routers)
        for link in topology.links:  # in decimals, so that 0.1 + 0.2 is as near as 0.3
            self._graph.add_edge(*link.ends, weight=Decimal(repr(link.cost)) or _FREE_LINK)
        self._trees: dict[str, tuple[dict[str, list[str]], dict[str, Decimal]]] = {}
        self._routes: dict[tuple[str, CatalogueEntry], Route] = {}

    def distance(self, router: str, servers: Iterable[str]) -> Decimal | None:
        """To the nearest of `servers`; None if none can be reached."""
        distances = (self._tree(server)[1].get(router) for server in servers)
        return min((distance for distance in distances if distance is not None), default=None)

    def route(self, router: str, listed: CatalogueEntry) -> Route:
        """One next hop for each of the equally near servers."""
        if (router, listed) not in self._routes:
            nearest = self.distance(router, listed.servers)
            via = [
                (towards[router] or [router])[0]
                for towards, distances in map(self._tree, listed.servers)
                if router in distances and distances[router] == nearest
            ]
            # Sorted, so that the sequence numbers of one hop are adjacent, and split again there.
            self._routes[router, listed] = Route(
                version=listed.version, chunks=listed.chunks, via=sorted(via)
            )
        return self._routes[router, listed]

    def routes(
        self, wants: Mapping[str, Collection[str]], catalogue: Mapping[str, CatalogueEntry]
    ) -> dict[str, dict[str, Route]]:
        """For each router, the routes that it wants and those that pass through it."""
        if len(self._routes) > 2 * len(catalogue) * len(self.topology.routers):
            self._routes.clear()  # most are for versions that are gone
        tables: dict[str, dict[str, Route]] = {router: {} for router in self.topology.routers}
        for asker, contents in wants.items():
            for name in contents:
                stack = [asker] if name in catalogue else []
                while stack:
                    router = stack.pop()
                    if name not in tables[router]:
                        tables[router][name] = self.route(router, catalogue[name])
                        stack += tables[router][name].via
        return tables

    def _tree(self, server: str) -> tuple[dict[str, list[str]], dict[str, Decimal]]:
        if server not in self._trees:
            self._trees[server] = nx.dijkstra_predecessor_and_distance(self._graph, server)
        return self._trees[server]
