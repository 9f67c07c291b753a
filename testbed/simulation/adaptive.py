"""On-path caching, with a plan on top. Sets of rows are bits of an integer."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from cachetools import FIFOCache

from ndnweave.caching.nearby import LOOKUP_BYTES, REMEMBERED, SMALL, as_duplicate, worth_asking
from ndnweave.caching.on_path import OnPathPolicy
from ndnweave.coding import mds
from ndnweave.control.messages import CacheEntry
from ndnweave.controller.routing.routes import NEAREST_CACHES
from ndnweave.controller.wiring.flows import Wiring
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import DeliveryTable, Legs, Path, Piece


class _Content(NamedTuple):
    """A content's index, layout and servers, as plain values that are quick to read."""

    number: int
    chunks: int
    row_bytes: int
    size: int
    servers: tuple[str, ...]


class _Cache:
    """A model of a router's cache (`router/cache/intake.py`), in whole rows."""

    def __init__(self, capacity: int, row_bytes: Mapping[int, int]) -> None:
        self.policy: OnPathPolicy[int] = OnPathPolicy(self._shed)
        self.policy.capacity, self._row_bytes = capacity, row_bytes
        self.held: dict[int, int] = {}
        self.planned: dict[int, int] = {}

    def place(self, planned: dict[int, int]) -> None:
        for index in (self.planned.keys() | planned.keys()) & self.held.keys():
            before = (self.held[index] & self.planned.get(index, 0)).bit_count()
            after = (self.held[index] & planned.get(index, 0)).bit_count()
            self.policy.planned += (change := (after - before) * self._row_bytes[index])
            self.policy.on_held(index, -change)
        self.planned = planned

    def has_all(self, content: _Content) -> bool:
        return self.held.get(content.number, 0).bit_count() >= content.chunks

    def look_up(self, content: _Content, wanted: int, *, by_slot: bool) -> tuple[int, int]:
        """Which of the wanted rows or slots it serves, and with which rows."""
        held, chunks = self.held[content.number], content.chunks
        served = rows = held & wanted
        if by_slot:
            for number in mds.members(held >> chunks << chunks):
                if (slot := 1 << number % chunks) & wanted & ~served:
                    served, rows = served | slot, rows | 1 << number
        planned = self.planned.get(content.number, 0)
        if held.bit_count() >= chunks:
            served, rows = wanted, rows | wanted & ~served
        if held & ~planned and (unplanned := rows & ~(planned & held)):
            self.policy.on_fetch(content.number, unplanned, content.row_bytes, None)
        return served, rows

    def cache_on_path(self, content: _Content, rows: int, distance: float) -> None:
        index, size, policy = content.number, content.row_bytes, self.policy
        if planned := rows & self.planned.get(index, 0):
            self.fill(content, planned)
        if rows := rows & ~planned:
            policy.on_fetch(index, rows, size, distance)
            rows &= ~self.held.get(index, 0)
            if not policy.admit(index, size * rows.bit_count()):
                rows = _lowest(rows, (policy.capacity - policy.used) // size)
            if rows:
                self.held[index] = self.held.get(index, 0) | rows
                policy.on_held(index, size * rows.bit_count())

    def fill(self, content: _Content, rows: int) -> None:
        index = content.number
        self.policy.planned += (rows & ~self.held.get(index, 0)).bit_count() * content.row_bytes
        self.held[index] = self.held.get(index, 0) | rows
        if (excess := self.held[index].bit_count() - content.chunks) > 0:
            self._shed(index, excess * content.row_bytes)
        self.policy.fit()

    def _shed(self, index: int, lacking: int) -> None:
        size, rows = self._row_bytes[index], self.held[index] & ~self.planned.get(index, 0)
        rows ^= _lowest(rows, rows.bit_count() + -lacking // size)
        self.held[index] ^= rows
        if not self.held[index]:
            del self.held[index]
        self.policy.on_held(index, -size * rows.bit_count())


def _lowest(rows: int, count: int) -> int:
    """So many of some rows."""
    while count > 0 and rows.bit_count() > count:
        rows ^= 1 << rows.bit_length() - 1
    return rows * (count > 0)


_Neighbour = tuple[_Cache, Path, float]
"""A cache, the path to it, and the distance by which a copy of its rows is scored."""


class _Nearby(NamedTuple):
    """The caches that a router asks after a miss, and the delivery of its questions."""

    caches: list[_Neighbour]
    lookup: int


class AdaptiveCaches:
    """The caches of a network with on-path caching in the room that its plan leaves."""

    def __init__(self, case: Case, deliveries: DeliveryTable) -> None:
        self._catalogue, self._deliveries = case.catalogue, deliveries
        self._costs, self._row_bytes = case.scenario.link_costs(), dict[int, int]()
        routers = case.scenario.routers
        self._caches = {r.name: _Cache(r.cache, self._row_bytes) for r in routers if r.cache}
        self._contents: dict[int, _Content] = {}
        self._wirings: Mapping[int, Wiring] = {}
        self._draws: dict[int, dict[str, dict[Path, int]]] = {}
        self._routes: dict[tuple[str, tuple[str, ...], int], dict[Path, int]] = {}
        self._nearby: dict[tuple[str, tuple[str, ...], int], _Nearby] = {}
        self._asked: dict[tuple[str, tuple[float, ...]], _Nearby] = {}
        self._to_server: dict[tuple[str, tuple[str, ...]], float] = {}
        self._last_holders = defaultdict[str, FIFOCache[int, _Neighbour | None]](
            lambda: FIFOCache(REMEMBERED)
        )
        self._numbers: dict[object, int] = {}
        self.fills: list[tuple[int, int]] = []

    def serve(self, requests: RequestBatch) -> Legs:
        routers, pairs = self._deliveries.routers, (requests.routers, requests.contents)
        served = [
            self._serve(routers[router], self._contents.get(index) or self._content(index))
            for router, index in zip(*(column.tolist() for column in pairs), strict=True)
        ]
        return Legs(np.array(served, np.int64))

    def switch(self, wirings: Mapping[int, Wiring]) -> None:
        for index in self._draws.keys() - {
            index
            for index, wiring in wirings.items()
            if index in self._wirings and wiring.flows is self._wirings[index].flows
        }:
            del self._draws[index]
        self._wirings = wirings
        planned: dict[str, dict[int, int]] = {router: {} for router in self._caches}
        for index, wiring in wirings.items():
            for router in wiring.plan.placement:
                planned[router][index] = sum(1 << row for row in wiring.rows_at(router))
        for router, cache in self._caches.items():
            cache.place(planned[router])

    def follow(self, down: Collection[str]) -> None:
        """The links have changed, and these routers have lost their caches."""
        for name in self._caches.keys() & down:
            self._caches[name] = _Cache(self._caches[name].policy.capacity, self._row_bytes)
        for known in (self._draws, self._routes, self._nearby, self._asked, self._to_server):
            known.clear()
        self._last_holders.clear()

    def rows(self, index: int) -> dict[str, int]:
        return {name: c.held[index] for name, c in self._caches.items() if index in c.held}

    def savings(self, router: str) -> list[float] | None:
        cache = self._caches.get(router)
        return (cache.policy.take_savings() or None) if cache else None

    def held(self, index: int) -> dict[str, CacheEntry]:
        size, chunks = int(self._catalogue.sizes[index]), int(self._catalogue.chunks[index])
        return {
            router: CacheEntry(size, chunks, mds.to_hex(mds.members(cache.held[index])))
            for router, cache in self._caches.items()
            if index in cache.held
        }

    def cached(self) -> dict[str, tuple[int, int]]:
        return {
            name: (c.policy.planned + c.policy.unplanned, sum(map(int.bit_count, c.held.values())))
            for name, c in self._caches.items()
        }

    def _content(self, index: int) -> _Content:
        chunks, servers = int(self._catalogue.chunks[index]), self._catalogue.servers(index)
        self._row_bytes[index] = size = max(1, self._catalogue.chunk_bytes(index))
        self._contents[index] = _Content(index, chunks, size, chunks * size, servers)
        return self._contents[index]

    def _serve(self, router: str, content: _Content) -> int:
        pieces: list[Piece] = []
        draws = self._planned(router, content.number) if content.number in self._wirings else None
        left = -1 if draws else self._from_nearby(router, content, pieces)
        for path, rows in (draws or self._route(router, content)).items() if left else ():
            if rows & left:
                self._get(content, path, rows & left, pieces, by_slot=not draws)
        return self._deliveries.of_pieces(router, content.chunks, tuple(pieces))

    def _from_nearby(self, router: str, content: _Content, pieces: list[Piece]) -> int:
        """Take slots from the router's own cache, and then from those near it. Returns the rest."""
        index, left = content.number, (1 << content.chunks) - 1
        if (nearby := self._nearby.get(key := (router, content.servers, content.size))) is None:
            nearby = self._nearby[key] = self._near(*key)
        if not nearby.caches:
            return left
        own = self._caches.get(router)
        if own and index in own.held and (served := own.look_up(content, left, by_slot=True)[0]):
            pieces.append(((router,), True, served.bit_count()))
            left &= ~served
        for cache, path, score in self._ask(router, content, nearby) if left else ():
            served, rows = cache.look_up(content, left, by_slot=True)
            if served:
                pieces.append((path, True, served.bit_count()))
                if own:
                    own.cache_on_path(content, rows, score)
                if not (left := left & ~served):
                    break
        return left

    def _ask(self, router: str, content: _Content, nearby: _Nearby) -> list[_Neighbour]:
        """The caches to take rows from, as in `router/strategies/nearby.py`."""
        last_holders = self._last_holders[router]
        if last := last_holders.get(content.number):
            self.fills.append((self._deliveries.lookup((last[1],)), LOOKUP_BYTES))
            if last[0].has_all(content):
                return [last]
        self.fills.append((nearby.lookup, LOOKUP_BYTES))
        holding = [each for each in nearby.caches if content.number in each[0].held]
        if content.size <= SMALL:
            last_holders[content.number] = next((h for h in holding if h[0].has_all(content)), None)
        return holding

    def _near(self, router: str, servers: tuple[str, ...], size: int) -> _Nearby:
        deliveries, paths = self._deliveries, self._deliveries.paths
        routes = paths.caches(router, tuple(self._caches), NEAREST_CACHES)
        others = ((name, route.distance) for name, route in routes.items() if name != router)
        if (router, servers) not in self._to_server:
            self._to_server[router, servers] = float(paths.distance(router, servers) or 0)
        far = self._to_server[router, servers]
        asked = {name: routes[name].distance for name in worth_asking(others, far, size)}
        scores = tuple(as_duplicate(near, far, size) or near for near in asked.values())
        if (key := (router, scores)) not in self._asked:
            found = [
                (self._caches[name], deliveries.route(router, (name,)), score)
                for name, score in zip(asked, scores, strict=True)
            ]
            self._asked[key] = _Nearby(
                found, deliveries.lookup(tuple(path for _, path, _ in found))
            )
        return self._asked[key]

    def _get(
        self, content: _Content, path: Path, wanted: int, pieces: list[Piece], *, by_slot: bool
    ) -> None:
        """Take rows from the first routers of a path that have them, and pass them back."""
        arriving: list[tuple[int, int]] = []
        is_server = path[-1] in content.servers
        for at, router in enumerate(path):
            cache = self._caches.get(router)
            if cache and content.number in cache.held:
                served, rows = cache.look_up(content, wanted, by_slot=by_slot)
                if served:
                    pieces.append((path[: at + 1], True, served.bit_count()))
                    arriving.append((at, rows))
                    if at == len(path) - 1 and not is_server:
                        cache.fill(content, rows)
                    if not (wanted := wanted & ~served):
                        break
        else:
            pieces.append((path, not is_server, wanted.bit_count()))
            arriving.append((len(path) - 1, wanted))
            if not is_server:
                self._fill(content, path[-1], wanted)
        for source, rows in arriving:
            distance = 0.0
            for at in reversed(range(source)):
                distance += self._costs[path[at + 1], path[at]]
                if cache := self._caches.get(path[at]):
                    score = distance
                    if at and path[at - 1] in self._caches:
                        onward = self._costs[path[at], path[at - 1]]
                        score = as_duplicate(onward, distance, content.size) or distance
                    cache.cache_on_path(content, rows, score)

    def _fill(self, content: _Content, holder: str, rows: int) -> None:
        pieces: list[Piece] = []
        route = self._deliveries.route(holder, content.servers)
        self._get(content, route, rows, pieces, by_slot=False)
        for path, is_hit, count in pieces:
            if (path, is_hit) not in self._numbers:
                self._numbers[path, is_hit] = self._deliveries.fill(path, is_hit=is_hit)
            self.fills.append((self._numbers[path, is_hit], count * content.row_bytes))

    def _planned(self, router: str, index: int) -> dict[Path, int]:
        if router not in (known := self._draws.setdefault(index, {})):
            draws = known[router] = Counter()
            for path, row in self._wirings[index].rows_for(router):
                draws[path] |= 1 << row
        return known[router]

    def _route(self, router: str, content: _Content) -> dict[Path, int]:
        """Equally near servers share out the sequence numbers."""
        if (key := (router, content.servers, content.chunks)) not in self._routes:
            slots = self._routes[key] = Counter()
            for sequence in range(content.chunks):
                path = [router]
                while path[-1] not in content.servers:
                    hops = self._deliveries.paths.via(path[-1], content.servers)
                    path.append(hops[sequence % len(hops)])
                slots[tuple(path)] |= 1 << sequence
        return self._routes[key]
