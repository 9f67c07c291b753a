"""The baselines: shortest paths to one nearest server, with copies left on the way back.

A fetch's first symbol stands for the request. Its Interest gathers the path in a link header. The
holder then asks the caching strategy, and the Data's header says which routers keep the content.
"""

from contextlib import suppress
from dataclasses import replace

from pydantic import TypeAdapter, ValidationError

from ndnweave.caching.strategies import Hop, chances_of
from ndnweave.faces.face import Face
from ndnweave.router.caches.on_path import OnPathCache
from ndnweave.router.state import State
from ndnweave.router.strategies.base import Entry, Pipelines
from ndnweave.router.strategies.nearest import Nearest
from ndnweave.router.strategies.rescue import Rescue
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest

_TRAIL = TypeAdapter(tuple[int, list[Hop]])
"""The content's size, and the routers so far."""


class OnPath(Nearest):
    SPREADS = False

    def __init__(self, pipelines: Pipelines, tables: State, cache: OnPathCache) -> None:
        super().__init__(pipelines, tables, Rescue(pipelines, tables))
        self._cache = cache

    def find_cached(self, face: Face, interest: Interest, now: float) -> Data | None:
        request, cache = names.request_of(interest.stem), self._cache
        if request.sequence < 0:
            return super().find_cached(face, interest, now)
        data = cache.find(request.base, interest.name)
        if not (request.sequence or interest.segment):
            self.count_request(face, interest)
            size, hops = self._trail(face, interest)
            interest.trail = _TRAIL.dump_json((size, [*hops, cache.hop]))
            if cache.contents.look_up(request.base) and data:
                data = replace(data, trail=self._keepers([*hops, cache.hop]))
        self.tables.hit_bytes += data.payload if data else 0
        return data

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        interest.trail = entry.interest.trail
        super().on_interest(entry, face, interest, now)

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        super().on_data(entry, face, data, now)
        request, cache = names.request_of(entry.interest.stem), self._cache
        if not 0 <= request.sequence < data.chunks:
            return
        if not (request.sequence or entry.interest.segment) and entry.interest.trail:
            size, hops = _TRAIL.validate_json(entry.interest.trail)
            if not face.neighbour:
                data.trail = self._keepers(hops)
            is_keeper = size and any(data.trail[len(hops) - 1 :][:1])
            if is_keeper and request.base not in cache.contents.held:
                cache.contents.insert(request.base, size)
        cache.on_passing(request.base, data)

    def _trail(self, face: Face, interest: Interest) -> tuple[int, list[Hop]]:
        """At the requester's router, the size is in the manifest that has just gone by."""
        if face.neighbour:
            with suppress(ValidationError):
                return _TRAIL.validate_json(interest.trail)
        layout = self.tables.passing.layout_of(names.request_of(interest.stem).base)
        return layout.size if layout else 0, []

    def _keepers(self, hops: list[Hop]) -> bytes:
        chances = chances_of(self._cache.strategy, hops)
        toss, path = self._cache.coins.toss, tuple(hop.name for hop in hops)
        return bytes(chance >= 1 or (chance > 0 and toss(path) < chance) for chance in chances)
