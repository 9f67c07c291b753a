"""The further paths that symbols may take when the first is full."""

from decimal import Decimal
from math import inf

from ndnweave.control.messages import NextHop
from ndnweave.controller.routing.graph import ShortestPaths, Weight


class Multipath:
    """The next hops towards the nearest of some routers, with the bandwidth behind each."""

    def __init__(self, paths: ShortestPaths, targets: tuple[str, ...], detour: float) -> None:
        self._paths, self._graph, self._detour = paths, paths.graph, Decimal(repr(detour))
        self._far: dict[str, Weight] = {}
        for target in targets:
            for router, far in paths.tree(target)[1].items():
                self._far[router] = min(far, self._far.get(router, far))
        self._widths: dict[str, float] = {}
        """What all of a router's shortest paths carry together, if they share no link."""
        for router in sorted(self._far, key=self._far.__getitem__):
            nearer = (hop for hop in self._graph[router] if self._is_shortest(router, hop))
            width = sum(self._width(router, hop) for hop in nearer)
            self._widths[router] = width if self._far[router] else inf

    def of(self, router: str) -> list[NextHop]:
        """None unless there are several, and one has a limit."""
        if not self._far.get(router):
            return []
        is_detour = {hop: not self._is_shortest(router, hop) for hop in self._graph[router]}
        hops = [hop for hop in is_detour if not is_detour[hop] or self._is_detour(router, hop)]
        widths = {hop: self._width(router, hop) for hop in hops}
        if len(hops) < 2 or min(widths.values()) == inf:
            return []
        return [
            NextHop(via=hop, bandwidth=0 if width == inf else width, is_detour=is_detour[hop])
            for hop, width in widths.items()
        ]

    def _by(self, router: str, hop: str) -> Weight:
        weight: Weight = self._graph[router][hop]["weight"]
        return weight + self._far[hop]

    def _is_shortest(self, router: str, hop: str) -> bool:
        return self._by(router, hop) == self._far[router]

    def _is_detour(self, router: str, hop: str) -> bool:
        """The neighbour's own shortest paths must not lead back (RFC 5286's condition)."""
        far = self._far[router]
        is_cheap = self._by(router, hop) <= self._detour * far
        return is_cheap and self._far[hop] < self._paths.tree(router)[1][hop] + far

    def _width(self, router: str, hop: str) -> float:
        return min(float(self._graph[router][hop]["bandwidth"] or inf), self._widths[hop])
