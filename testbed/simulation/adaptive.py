"""On-path caching, with a plan on top. Sets of rows are bits of an integer."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ndnweave.caching.on_path import OnPathPolicy
from ndnweave.coding import mds
from ndnweave.control.messages import CacheEntry
from ndnweave.controller.wiring.flows import Wiring
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.catalogue import Integers
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import DeliveryTable

Path = tuple[str, ...]
Piece = tuple[Path, bool, int]
"""The path to a source, whether that is a cache, and how many rows it gave."""


class _Content(NamedTuple):
    """A content's index, layout and servers, as plain values that are quick to read."""

    number: int
    chunks: int
    row_bytes: int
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
            policy.admit(index, size * rows.bit_count())
            room = (policy.capacity - policy.planned - policy.unplanned) // size
            while rows.bit_count() > room:
                rows ^= 1 << rows.bit_length() - 1
            if rows and policy.admit(index, 0):
                self.held[index] = self.held.get(index, 0) | rows
                policy.on_held(index, size * rows.bit_count())

    def fill(self, content: _Content, rows: int) -> None:
        index = content.number
        self.policy.planned += (rows & ~self.held.get(index, 0)).bit_count() * content.row_bytes
        self.held[index] = self.held.get(index, 0) | rows
        while self.held[index].bit_count() > content.chunks:
            self._shed(index)
        self.policy.fit()

    def _shed(self, index: int) -> None:
        self.held[index] ^= 1 << (self.held[index] & ~self.planned.get(index, 0)).bit_length() - 1
        if not self.held[index]:
            del self.held[index]
        self.policy.on_held(index, -self._row_bytes[index])


class AdaptiveCaches:
    """The caches of a network with on-path caching in the room that its plan leaves."""

    def __init__(self, case: Case, deliveries: DeliveryTable) -> None:
        self._catalogue, self._deliveries = case.catalogue, deliveries
        self._costs, self._row_bytes = case.scenario.link_costs(), dict[int, int]()
        routers = case.scenario.routers
        self._caches = {r.name: _Cache(r.cache, self._row_bytes) for r in routers if r.cache}
        self._contents: dict[int, _Content] = {}
        self._wirings: Mapping[int, Wiring] = {}
        self._draws: dict[tuple[int, str], dict[Path, int]] = {}
        self._routes: dict[tuple[str, tuple[str, ...], int], dict[Path, int]] = {}
        self._numbers: dict[object, int] = {}
        self.fills: list[tuple[int, int]] = []

    def serve(self, requests: RequestBatch) -> list[Integers]:
        routers, pairs = self._deliveries.routers, (requests.routers, requests.contents)
        served = [
            self._serve(routers[router], self._contents.get(index) or self._content(index))
            for router, index in zip(*(column.tolist() for column in pairs), strict=True)
        ]
        return [np.array(served, np.int64)]

    def switch(self, wirings: Mapping[int, Wiring]) -> None:
        self._wirings, self._draws = wirings, {}
        planned: dict[str, dict[int, int]] = {router: {} for router in self._caches}
        for index, wiring in wirings.items():
            for router in wiring.plan.placement:
                planned[router][index] = sum(1 << row for row in wiring.rows_at(router))
        for router, cache in self._caches.items():
            cache.place(planned[router])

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
        self._contents[index] = _Content(index, chunks, size, servers)
        return self._contents[index]

    def _serve(self, router: str, content: _Content) -> int:
        pieces: list[Piece] = []
        draws = self._planned(router, content.number) if content.number in self._wirings else None
        for path, rows in (draws or self._route(router, content)).items():
            self._get(content, path, rows, pieces, by_slot=not draws)
        if (key := (content.chunks, *pieces)) not in self._numbers:
            loads, hits, origin = Counter[tuple[str, str]](), Counter[str](), 0
            for path, is_hit, count in pieces:
                loads.update(dict.fromkeys(pairwise(reversed(path)), count))
                hits[path[-1]] += count * is_hit
                origin += count * (not is_hit)
            number = self._deliveries.of_rows(router, loads, hits, origin, content.chunks)
            self._numbers[key] = number
        return self._numbers[key]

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
                    cache.cache_on_path(content, rows, distance)

    def _fill(self, content: _Content, holder: str, rows: int) -> None:
        pieces: list[Piece] = []
        route = self._deliveries.route(holder, content.servers)
        self._get(content, route, rows, pieces, by_slot=False)
        for path, is_hit, count in pieces:
            if (path, is_hit) not in self._numbers:
                self._numbers[path, is_hit] = self._deliveries.fill(path, is_hit=is_hit)
            self.fills.append((self._numbers[path, is_hit], count * content.row_bytes))

    def _planned(self, router: str, index: int) -> dict[Path, int]:
        if (index, router) not in self._draws:
            draws = self._draws[index, router] = Counter()
            for path, row in self._wirings[index].rows_for(router):
                draws[path] |= 1 << row
        return self._draws[index, router]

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
