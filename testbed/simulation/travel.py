"""A request on its way, under a cooperative strategy. Each leg is worked out once."""

from collections.abc import Container, Hashable, Mapping
from functools import cache

from ndnweave.caching.eviction import Cache
from ndnweave.errors import BadInput
from ndnweave.testbed.simulation.baselines import Hook, on_miss_of
from ndnweave.testbed.simulation.deliveries import FAILED, DeliveryTable, Path

Servers = tuple[str, ...]


class _Place:
    """Where a request is, and the ways on that have been needed. Plain dicts are quickest."""

    __slots__ = ("has_looked", "legs", "name", "searches", "to_server")

    def __init__(self, name: str, has_looked: bool) -> None:
        self.name, self.has_looked = name, has_looked
        self.legs: dict[str, _Leg] = {}
        self.to_server: dict[Servers, int] = {}
        self.searches: dict[str | None, dict[Servers, _Search]] = {}


class _Leg:
    """The way to a router, and its cache. A delivery's number is 0 until it is first needed."""

    __slots__ = ("beyond", "held", "hit", "name", "on_hit", "on_miss", "onward", "path")
    path: Path
    name: str | None
    """None if it cannot be reached."""
    held: Container[Hashable]
    on_hit: Hook
    on_miss: Hook | None
    beyond: _Place
    hit: int
    onward: int


_Search = tuple[list[_Leg], int, _Place]
"""The caches on a way; and the delivery and the place of a request that none of them answers."""
FOUND = _Place("", has_looked=True)


class Ways:
    """Works out legs and searches, under one topology."""

    def __init__(self, table: DeliveryTable, caches: Mapping[str, Cache], strategy: str) -> None:
        self.table, self._caches, self._strategy = table, caches, strategy
        self.place, self._leg = cache(_Place), cache(self._new_leg)

    def known(self, router: str) -> str:
        if router not in self.table.routers:
            raise BadInput(f"{self._strategy} names an unknown router: {router!r}")
        return router

    def leg(self, start: _Place, router: str) -> _Leg:
        path = self._route(start, (self.known(router),))
        leg = start.legs[router] = self._new_leg(path or (start.name,))
        leg.onward = self.table.along(leg.path, "onward")
        if not path:
            leg.name, leg.held, leg.on_miss, leg.beyond = None, (), None, start
        return leg

    def to_server(self, start: _Place, servers: Servers) -> int:
        number = start.to_server[servers] = self.table.along(self._route(start, servers), "server")
        return number

    def search(self, start: _Place, goal: str | None, servers: Servers) -> _Search:
        known = start.searches.setdefault(goal, {})
        path = self._route(start, servers if goal is None else (self.known(goal),)) or (start.name,)
        ends = tuple(router for router in path if router in servers)[:1]
        if goal is None or ends not in known:  # the way to a cache is the same for most contents
            path = path[: path.index(ends[0]) + 1] if ends else path
            looked_in = (n for n, at in enumerate(path) if at in self._caches and at not in ends)
            stops = [self._leg(path[: n + 1]) for n in looked_in if n or not start.has_looked]
            number = self.table.along(path, "server" if ends else "onward")
            found = stops, number, FOUND if ends else self.place(path[-1], True)
        else:
            found = known[ends]
        known[servers] = known[ends if goal else servers] = found
        return found

    def _route(self, start: _Place, ends: Servers) -> Path:
        if start is FOUND:
            raise ValueError("the request has found its content, and goes no further")
        return self.table.route(start.name, ends)

    def _new_leg(self, path: Path) -> _Leg:
        leg, name = _Leg(), path[-1]
        leg.path, leg.name, leg.beyond, leg.hit = path, name, self.place(name, True), FAILED
        leg.held, leg.on_miss = (), None
        if found := self._caches.get(name):
            leg.held, leg.on_hit, leg.on_miss = found.held, found.on_hit, on_miss_of(found)
        return leg


class Traveller:
    """A `Request`. One object stands for each in turn."""

    __slots__ = "_legs _ways at content router servers size store time via".split()  # noqa: SIM905
    router: str
    content: int
    size: int
    servers: Servers
    time: float
    at: _Place

    def __init__(self, legs: list[int], copies: list[str], ways: Ways) -> None:
        self._legs, self._ways, self.store = legs, ways, copies.append
        self.via: Path | None = None

    def ask(self, router: str) -> bool:
        try:
            leg = self.at.legs[router]
        except KeyError:
            leg = self._ways.leg(self.at, router)
        if self.content in leg.held:
            leg.on_hit(self.content)
            self._legs.append(leg.hit or self._first_hit(leg))
        elif leg.name in self.servers:
            self._legs.append(self._ways.table.along(leg.path, "server"))
        else:
            if leg.on_miss:
                leg.on_miss(self.content)
            self._legs.append(leg.onward)
            self.at = leg.beyond
            return False
        self.at = FOUND
        return True

    def forward(self, router: str | None = None) -> bool:
        content = self.content
        try:
            stops, number, beyond = self.at.searches[router][self.servers]
        except KeyError:
            stops, number, beyond = self._ways.search(self.at, router, self.servers)
        for leg in stops:
            if content in leg.held:
                leg.on_hit(content)
                number, beyond = leg.hit or self._first_hit(leg), FOUND
                break
            if leg.on_miss:
                leg.on_miss(content)
        self._legs.append(number)
        self.at = beyond
        return beyond is FOUND

    def reply(self, *via: str) -> None:
        self.via = via

    def _first_hit(self, leg: _Leg) -> int:
        leg.hit = self._ways.table.along(leg.path, "cache")
        return leg.hit
