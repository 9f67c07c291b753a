"""Cooperative strategies: which caches a request asks, on or off its path, and which keep it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cache
from operator import itemgetter
from random import Random
from typing import Any, Protocol


class Request(Protocol):
    """One user's request on its way. It is valid only during `serve`."""

    @property
    def router(self) -> str:
        """The user's."""

    @property
    def content(self) -> int:
        """Contents are numbered from 0."""

    @property
    def size(self) -> int:
        """In bytes."""

    @property
    def servers(self) -> tuple[str, ...]:
        """The routers that serve the content."""

    @property
    def time(self) -> float:
        """Seconds from the start of the warm-up."""

    def ask(self, router: str) -> bool:
        """Go to a router, and look there alone. Says whether it has the content."""

    def forward(self, router: str | None = None) -> bool:
        """Go towards a router, by default the nearest server, and look in each cache on the way.
        Says whether one has the content."""

    def reply(self, *via: str) -> None:
        """The content is to come back by shortest paths through these routers, and not the way that
        the request went."""

    def store(self, router: str, /) -> None:
        """A cache is to keep a copy. Unless the content passes it, that takes the shortest path
        from the holder, which is free as far as the content takes it too."""


class NetworkView(Protocol):
    """What a strategy may know. Outages change its links."""

    @property
    def caches(self) -> tuple[str, ...]:
        """The routers that have one, in the scenario's order."""

    @property
    def held(self) -> Mapping[str, Collection[int]]:
        """What each of those holds now."""

    @property
    def graph(self) -> Any:
        """A frozen networkx graph of the links that work, as `Scenario.graph` gives it."""

    @property
    def random(self) -> Random:
        """Seeded for the run."""

    def holders(self, content: int) -> list[str]:
        """The caches that hold a content."""

    def distance(self, start: str, *ends: str) -> float:
        """The cost of a megabyte, to the nearest of `ends`. It is infinite if there is no path."""

    def path(self, start: str, *ends: str) -> tuple[str, ...]:
        """The routers from `start` to the nearest of `ends`, both included; or none."""


class CooperativeStrategy(ABC):
    """Routes each request, and may choose where copies are kept."""

    PLACEMENT = "none"
    """The built-in strategy that leaves copies on the way back, unless it is combined with one."""

    def prepare(self, network: NetworkView) -> None:  # noqa: B027
        """Called before the first request, and whenever an outage begins or ends."""

    @abstractmethod
    def serve(self, request: Request, network: NetworkView) -> None:
        """A request that has not found its content by the end goes straight to a server."""


class HashRouting(CooperativeStrategy):
    """Hash routing: each content has one cache, which its requests and data go through."""

    def serve(self, request: Request, network: NetworkView) -> None:
        if caches := network.caches:
            home = caches[request.content % len(caches)]
            if not request.ask(home):
                request.store(home)


class NearestReplica(CooperativeStrategy):
    """Nearest-replica routing: a request goes to the nearest copy, wherever it is."""

    PLACEMENT = "lce"

    def prepare(self, network: NetworkView) -> None:
        self._distance = cache(network.distance)
        self._nearer: dict[object, list[tuple[Collection[int], str | None]]] = {}

    def serve(self, request: Request, network: NetworkView) -> None:
        content, ends = request.content, (request.router, request.servers)
        if (nearer := self._nearer.get(ends)) is None:
            nearer = self._nearer[ends] = self._nearest_first(network, *ends)
        for held, towards in nearer:
            if content in held:
                request.forward(towards)
                return
        request.forward()

    def _nearest_first(
        self, network: NetworkView, router: str, servers: tuple[str, ...]
    ) -> list[tuple[Collection[int], str | None]]:
        """Of equals, one on the way to the server comes first, and is reached that way."""
        way, far = network.path(router, *servers), network.distance(router, *servers)
        away = [(self._distance(router, c), c not in way, c) for c in network.caches]
        nearer = sorted([each for each in away if each[0] < far], key=itemgetter(0, 1))
        return [(network.held[name], name if is_off else None) for _, is_off, name in nearer]


COOPERATIVE: dict[str, type[CooperativeStrategy]] = {"hash": HashRouting, "nrr": NearestReplica}
