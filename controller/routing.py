"""Shortest paths to the nearest servers, over the links that work."""

from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal

import networkx as nx

from ndnweave.control.messages import CacheRoute, PrefixRoute, Route, ServerRoute, Way
from ndnweave.controller.catalogue import CatalogueEntry, Contents
from ndnweave.controller.cover import Cover, Holders
from ndnweave.controller.membership import Topology
from ndnweave.controller.ways import Ways

_FREE_LINK = Decimal("1e-12")
"""What a link of no cost counts as, so that every hop gets nearer and no route can loop."""


class Paths:
    def __init__(
        self,
        topology: Topology,
        stalled: frozenset[tuple[str, str]] = frozenset(),
        detour: float = 1.0,
    ) -> None:
        """`stalled` has each router with a neighbour that does not answer it. Paths keep off that
        link, and off that neighbour, where they can."""
        self.topology, self.stalled, self._detour = topology, stalled, detour
        self._has_limits = any(link.bandwidth for link in topology.links)
        self._ways: dict[tuple[str, ...], Ways] = {}
        far, silent = (
            1 + Decimal(sum(link.cost for link in topology.links)).to_integral(),
            {peer for _, peer in stalled},
        )
        self._graph = nx.Graph()
        self._graph.add_nodes_from(topology.routers)
        for link in topology.links:  # in decimals, so that 0.1 + 0.2 is as near as 0.3
            weight = Decimal(repr(link.cost)) or _FREE_LINK
            if not silent.isdisjoint(link.ends):
                weight += far * (1 if stalled.isdisjoint((link.ends, link.ends[::-1])) else 3)
            self._graph.add_edge(*link.ends, weight=weight, bandwidth=link.bandwidth)
        self._trees: dict[str, tuple[dict[str, list[str]], dict[str, Decimal]]] = {}
        self._via: dict[tuple[str, tuple[str, ...], bool], list[str]] = {}
        self._caches: dict[tuple[str, tuple[str, ...], int], dict[str, CacheRoute]] = {}
        self._routes: dict[tuple[str, CatalogueEntry, Holders], Route] = {}

    def distance(self, router: str, servers: Iterable[str]) -> Decimal | None:
        """To the nearest of `servers`; None if none can be reached."""
        distances = (self._tree(server)[1].get(router) for server in servers)
        return min((distance for distance in distances if distance is not None), default=None)

    def via(self, router: str, homes: tuple[str, ...], *, to_all: bool = False) -> list[str]:
        """One next hop for each of the equally near of these routers; or each next hop that leads
        to any of them, nearest first."""
        if (key := (router, homes, to_all)) not in self._via:
            ways = sorted(
                (distances[router], (towards[router] or [router])[0])
                for towards, distances in map(self._tree, homes)
                if router in distances
            )
            # Sorted, so that the sequence numbers of one hop are adjacent, and split again there.
            nearest = [hop for distance, hop in ways if distance == ways[0][0]]
            self._via[key] = list(dict.fromkeys(hop for _, hop in ways)) if to_all else nearest
        return self._via[key]

    def ways(self, router: str, targets: tuple[str, ...]) -> list[Way]:
        if not (self._has_limits and targets):
            return []
        if targets not in self._ways:
            self._ways[targets] = Ways(
                self._graph, targets, lambda at: self._tree(at)[1], self._detour
            )
        return self._ways[targets].of(router)

    def on_the_way(self, starts: Iterable[str], homes: tuple[str, ...]) -> set[str]:
        """The routers that routes from some pass, those included."""
        found, waiting = set[str](), list(starts)
        while waiting:
            if (router := waiting.pop()) not in found:
                found.add(router)
                waiting += self.via(router, homes)
        return found

    def routes(
        self, wants: Mapping[str, Collection[str]], contents: Contents
    ) -> dict[str, dict[str, Route]]:
        """For each router, the routes that it wants and those that pass through it."""
        tables: dict[str, dict[str, Route]] = {router: {} for router in self.topology.routers}
        before, self._routes = self._routes, {}
        for asker, wanted in wants.items():
            for name in wanted:
                stack = [asker] if name in contents.entries else []
                while stack:
                    router = stack.pop()
                    if name not in tables[router]:
                        listed, holders = contents.entries[name], contents.holders(name)
                        key = router, listed, holders
                        tables[router][name] = self._routes[key] = before.get(key) or Route(
                            version=listed.version,
                            chunks=listed.chunks,
                            via=self.via(router, listed.servers),
                            servers=_at(router, holders, contents),
                            distance=float(self.distance(router, listed.servers) or 0),
                            ways=self.ways(router, listed.servers),
                        )
                        route = tables[router][name]
                        stack += (*route.via, *(way.via for way in route.ways))
        return tables

    def folders(
        self, router: str, table: Mapping[str, Cover], contents: Contents
    ) -> dict[str, PrefixRoute]:
        routes = {}
        for cover in set(table.values()):
            homes = tuple(sorted({str(contents.sources[server].home) for server in cover.holders}))
            routes[cover] = PrefixRoute(
                via=self.via(router, homes, to_all=cover.ask),
                servers=_at(router, cover.holders, contents),
                distance=float(self.distance(router, homes) or 0),
                ways=[] if cover.ask else self.ways(router, homes),
                ask=cover.ask,
            )
        return {prefix: routes[cover] for prefix, cover in table.items()}

    def servers(self, router: str, contents: Contents) -> dict[str, ServerRoute]:
        missed = {
            s: ServerRoute(
                prefixes=prefixes,
                via=[],
                router=contents.missed.router_of(s),
                is_empty=s in contents.sources and bool(contents.sources[s].home),
            )
            for s, prefixes in contents.missed.prefixes().items()
        }
        return missed | {
            server: ServerRoute(
                prefixes=source.prefixes, via=self.via(router, (source.home,)), router=source.home
            )
            for server, source in contents.sources.items()
            if source.home and source.prefixes and server not in missed
        }

    def caches(self, router: str, caches: tuple[str, ...], most: int) -> dict[str, CacheRoute]:
        """The nearest of some routers. Each is among the nearest of its next hop too."""
        if (key := (router, caches, most)) not in self._caches:
            towards, distances = self._tree(router)
            firsts = {router: router}
            for other in list(distances)[1:]:  # nearest first
                firsts[other] = other if towards[other][0] == router else firsts[towards[other][0]]
            near = sorted((distances[cache], cache) for cache in caches if cache in distances)
            self._caches[key] = {
                cache: CacheRoute(
                    via=firsts[cache], distance=float(far), ways=self.ways(router, (cache,))
                )
                for far, cache in near[:most]
            }
        return self._caches[key]

    def _tree(self, server: str) -> tuple[dict[str, list[str]], dict[str, Decimal]]:
        if server not in self._trees:
            self._trees[server] = nx.dijkstra_predecessor_and_distance(self._graph, server)
        return self._trees[server]


def _at(router: str, holders: Holders, contents: Contents) -> list[str]:
    return [server for server in holders if contents.sources[server].home == router]
