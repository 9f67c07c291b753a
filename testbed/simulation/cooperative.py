"""Runs a cooperative strategy, and leaves the copies that it and its placement ask for."""

from collections.abc import Collection
from itertools import pairwise
from random import Random
from typing import Any

import numpy as np

from ndnweave.caching.cooperative import CooperativeStrategy
from ndnweave.caching.eviction import Cache
from ndnweave.caching.strategies import NoCaching
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.baselines import Caches
from ndnweave.testbed.simulation.deliveries import DeliveryTable, Legs, Path
from ndnweave.testbed.simulation.travel import FOUND, Traveller, Ways
from ndnweave.testbed.simulation.view import View

_Keepers = tuple[Path, list[tuple[str, Cache, float]]]
"""The way back, and each cache on it that may keep a copy, with its name and its chance."""


class CooperativeCaches(Caches):
    """The caches of a strategy that routes each request itself, such as hash or nrr."""

    def __init__(
        self, case: Case, strategy: Strategy, seed: int, deliveries: DeliveryTable
    ) -> None:
        super().__init__(case, strategy, seed, deliveries)
        assert strategy.routing
        self._strategy: CooperativeStrategy = strategy.routing.make()
        self._scenario, self._random = case.scenario, Random(seed)
        self.follow(())

    def follow(self, down: Collection[str]) -> None:
        super().follow(down)
        self._ways = Ways(self._deliveries, self._caches, type(self._strategy).__name__)
        self._keepers: dict[int | tuple[int, ...], _Keepers] = {}
        self._view = View(self._scenario, self._caches, self._deliveries, self._random)
        self._strategy.prepare(self._view)

    def serve(self, requests: RequestBatch) -> Legs:
        legs, copies, ends = list[int](), list[str](), [0]
        request, serve = Traveller(legs, copies, self._ways), self._strategy.serve
        view, caches, places = self._view, self._caches, type(self._placement) is not NoCaching
        first, known, toss = 0, self._keepers, self._coins.toss
        for request.time, at, content, size, servers in self._columns(requests):
            request.at, request.router, request.servers = at, at.name, servers
            request.content, request.size = content, size
            serve(request, view)
            if (at := request.at) is not FOUND:
                if not (number := at.to_server.get(servers) or self._ways.to_server(at, servers)):
                    del legs[first:], copies[:]
                    request.via = None
                legs.append(number)
            if request.via is not None:
                self._reply(request, legs, first)
                at = FOUND
            if places and legs[-1]:
                way = legs[-1] if len(legs) == first + 1 else tuple(legs[first:])
                path, keepers = known.get(way) or self._keepers_on(way)
                for name, keeper, chance in keepers:
                    is_new = content not in keeper.held and name not in servers
                    if is_new and (chance >= 1 or toss(path) < chance):
                        keeper.insert(content, size)
            while copies:
                if (router := copies.pop()) != at.name or router in servers:
                    self._send_copy(request, router, legs[first:])
                elif (own := caches.get(router)) and content not in own.held:
                    own.insert(content, size)
            ends.append(first := len(legs))
        return Legs(np.array(legs, np.int64), np.arange(len(ends) - 1).repeat(np.diff(ends)))

    def _columns(self, requests: RequestBatch) -> "zip[Any]":
        catalogue, contents = self._catalogue, requests.contents
        starts = [self._ways.place(name, False) for name in self._deliveries.routers]
        return zip(
            requests.times.tolist(),
            map(starts.__getitem__, requests.routers.tolist()),
            contents.tolist(),
            catalogue.sizes[contents].tolist(),
            map(catalogue.server_sets.__getitem__, catalogue.homes[contents].tolist()),
            strict=True,
        )

    def _reply(self, request: Traveller, legs: list[int], first: int) -> None:
        """The request's legs carry nothing back, and the content gets legs of its own."""
        table, via, request.via = self._deliveries, request.via or (), None
        path, source = table.way_of(legs[-1])
        reached = (r for r in via if table.route(path[-1], (self._ways.known(r),)))
        turns = pairwise((request.router, *reversed([*reached]), path[-1]))
        *onward, last = (table.route(start, (end,)) for start, end in turns)
        legs[first:] = (table.along(table.way_of(leg)[0], "request") for leg in legs[first:])
        legs += (table.along(each, "onward", is_one_way=True) for each in onward)
        legs.append(table.along(last, source, is_one_way=True))

    def _way_back(self, legs: Collection[int]) -> Path:
        """The routers that the content passes, from the user's to its holder."""
        paths = [path for path, kind in map(self._deliveries.way_of, legs) if kind != "request"]
        return paths[0][:1] + tuple(router for path in paths for router in path[1:])

    def _keepers_on(self, way: int | tuple[int, ...]) -> _Keepers:
        """By a request's only leg, or all of them."""
        path = self._way_back([way] if isinstance(way, int) else way)
        found = path, [(n, self._caches[n], chance) for n, chance in self._chances(path).items()]
        if self._is_static:
            self._keepers[way] = found
        return found

    def _send_copy(self, request: Traveller, router: str, legs: list[int]) -> None:
        table, own = self._deliveries, self._caches.get(self._ways.known(router))
        if not own or request.content in own.held or router in request.servers:
            return
        if router not in (passed := self._way_back(legs)):
            if not (path := table.route(router, passed[-1:])):
                return
            path = path[: next(n for n, each in enumerate(path, 1) if each in passed)]
            self.fills.append((table.along(path, "copy"), request.size))
        own.insert(request.content, request.size)
