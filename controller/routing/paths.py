"""Shortest paths to the nearest servers, over the links that work."""

from collections.abc import Collection, Iterable, Mapping

from ndnweave.control.messages import CacheRoute, NextHop, PrefixRoute, Route, ServerRoute
from ndnweave.controller.routing.graph import Stalled, Weight, by_cost
from ndnweave.controller.routing.multipath import Multipath
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.state.cover import Cover, Holders
from ndnweave.controller.state.servers import ServerPlace
from ndnweave.controller.state.topology import Topology
from ndnweave.controller.state.view import ContentsView, NetworkView


class Paths:
    """The routes of one topology, each worked out when it is first wanted."""

    def __init__(
        self, topology: Topology, stalled: Stalled = frozenset(), detour: float = 1.0
    ) -> None:
        self.topology, self._detour, self._shortest = topology, detour, by_cost(topology, stalled)
        self._has_limits = any(link.bandwidth for link in topology.links)
        self._multipaths: dict[tuple[str, ...], Multipath] = {}
        self._via: dict[tuple[str, tuple[str, ...], bool], list[str]] = {}
        self._caches: dict[tuple[str, tuple[str, ...], int], dict[str, CacheRoute]] = {}
        self._routes: dict[tuple[str, CatalogueEntry, Holders], Route] = {}

    def distance(self, router: str, servers: Iterable[str]) -> Weight | None:
        """To the nearest of `servers`; None if none can be reached."""
        return next((far for far, _ in self._shortest.next_hops(router, servers)), None)

    def via(self, router: str, homes: tuple[str, ...], *, to_all: bool = False) -> list[str]:
        """One next hop for each of the equally near of these routers; or each next hop that leads
        to any of them, nearest first."""
        if (key := (router, homes, to_all)) not in self._via:
            hops = self._shortest.next_hops(router, homes)
            # Sorted, so that the sequence numbers of one hop are adjacent, and split again there.
            nearest = [hop for distance, hop in hops if distance == hops[0][0]]
            self._via[key] = list(dict.fromkeys(hop for _, hop in hops)) if to_all else nearest
        return self._via[key]

    def multipath(self, router: str, targets: tuple[str, ...]) -> list[NextHop]:
        if not (self._has_limits and targets):
            return []
        if targets not in self._multipaths:
            self._multipaths[targets] = Multipath(self._shortest, targets, self._detour)
        return self._multipaths[targets].of(router)

    def on_path(self, starts: Iterable[str], homes: tuple[str, ...]) -> set[str]:
        """The routers that routes from some pass, those included."""
        found, waiting = set[str](), list(starts)
        while waiting:
            if (router := waiting.pop()) not in found:
                found.add(router)
                waiting += self.via(router, homes)
        return found

    def routes(
        self, wants: Mapping[str, Collection[str]], network: NetworkView
    ) -> dict[str, dict[str, Route]]:
        """For each router, the routes that it wants and those that pass through it."""
        tables: dict[str, dict[str, Route]] = {router: {} for router in self.topology.routers}
        before, self._routes, contents = self._routes, {}, network.contents
        for asker, wanted in wants.items():
            for name in wanted:
                stack = [asker] if name in network.catalogue else []
                while stack:
                    router = stack.pop()
                    if name not in tables[router]:
                        listed, holders = network.catalogue[name], contents.holders(name)
                        key = router, listed, holders
                        tables[router][name] = self._routes[key] = before.get(key) or Route(
                            version=listed.version,
                            chunks=listed.chunks,
                            via=self.via(router, listed.servers),
                            servers=_at(router, holders, contents),
                            distance=float(self.distance(router, listed.servers) or 0),
                            ways=self.multipath(router, listed.servers),
                        )
                        route = tables[router][name]
                        stack += (*route.via, *(hop.via for hop in route.ways))
        return tables

    def folders(
        self, router: str, table: Mapping[str, Cover], contents: ContentsView
    ) -> dict[str, PrefixRoute]:
        routes = {}
        for cover in set(table.values()):
            homes = tuple(sorted({str(contents.servers[server].home) for server in cover.holders}))
            routes[cover] = PrefixRoute(
                via=self.via(router, homes, to_all=cover.ask),
                servers=_at(router, cover.holders, contents),
                distance=float(self.distance(router, homes) or 0),
                ways=[] if cover.ask else self.multipath(router, homes),
                ask=cover.ask,
            )
        return {prefix: routes[cover] for prefix, cover in table.items()}

    def servers(self, router: str, places: Mapping[str, ServerPlace]) -> dict[str, ServerRoute]:
        return {
            server: ServerRoute(
                prefixes=place.prefixes,
                via=[] if place.is_lost else self.via(router, (str(place.router),)),
                router=place.router,
                is_empty=place.is_empty,
            )
            for server, place in places.items()
        }

    def caches(self, router: str, caches: tuple[str, ...], most: int) -> dict[str, CacheRoute]:
        """The nearest of some routers. Each is among the nearest of its next hop too."""
        if (key := (router, caches, most)) not in self._caches:
            towards, distances = self._shortest.tree(router)
            firsts = {router: router}
            for other in list(distances)[1:]:  # nearest first
                firsts[other] = other if towards[other][0] == router else firsts[towards[other][0]]
            near = sorted((distances[cache], cache) for cache in caches if cache in distances)
            routes = self._caches[key] = {}
            for far, cache in near[:most]:
                ways = self.multipath(router, (cache,))
                routes[cache] = CacheRoute(via=firsts[cache], distance=float(far), ways=ways)
        return self._caches[key]


def _at(router: str, holders: Holders, contents: ContentsView) -> list[str]:
    return [server for server in holders if contents.servers[server].home == router]
