"""The baselines: shortest paths to one nearest server, with copies left on the way back.

A fetch's first symbol stands for the request. Its Interest gathers the path in a link header. The
holder then asks the caching strategy, and the Data's header says which routers keep the content.
"""

from contextlib import suppress
from dataclasses import replace

from pydantic import TypeAdapter, ValidationError

from ndnweave.caching.strategies import Hop, chances_of
from ndnweave.faces.face import Face
from ndnweave.router.store.base import Found
from ndnweave.router.store.baseline import BaselineStore
from ndnweave.router.strategies.base import Entry, Pipelines
from ndnweave.router.strategies.nearest import Nearest
from ndnweave.router.strategies.serve_stale import ServeStale
from ndnweave.router.strategies.view import RouterView
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest

_PATH = TypeAdapter(tuple[int, list[Hop]])
"""The content's size, and the routers so far."""


class Baseline(Nearest):
    """Takes the place of `Nearest` in a baseline's run."""

    SPREADS = False

    def __init__(self, pipelines: Pipelines, tables: RouterView, cache: BaselineStore) -> None:
        super().__init__(pipelines, tables, ServeStale(pipelines, tables))
        self._cache = cache

    def find_cached(self, face: Face, interest: Interest, now: float) -> Found:
        request, cache = names.request_of(interest.prefix), self._cache
        if request.sequence < 0:
            return super().find_cached(face, interest, now)
        data = cache.lookup(face, interest, now)
        if not (request.sequence or interest.segment):
            self.count_request(face, interest)
            size, hops = self._path(face, interest)
            interest.path_header = _PATH.dump_json((size, [*hops, cache.hop]))
            if cache.contents.look_up(request.versioned) and data:
                data = replace(data, path_header=self._copies([*hops, cache.hop]))
        return data

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        interest.path_header = entry.interest.path_header
        super().on_interest(entry, face, interest, now)

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        super().on_data(entry, face, data, now)
        request, cache = names.request_of(entry.interest.prefix), self._cache
        if not 0 <= request.sequence < data.chunks:
            return
        if not (request.sequence or entry.interest.segment) and entry.interest.path_header:
            size, hops = _PATH.validate_json(entry.interest.path_header)
            if not face.neighbour:
                data.path_header = self._copies(hops)
            keeps_copy = size and any(data.path_header[len(hops) - 1 :][:1])
            if keeps_copy and request.versioned not in cache.contents.held:
                cache.contents.insert(request.versioned, size)
        cache.insert(data, now)

    def _path(self, face: Face, interest: Interest) -> tuple[int, list[Hop]]:
        """At the requester's router, the size is in the manifest that has just gone by."""
        if face.neighbour:
            with suppress(ValidationError):
                return _PATH.validate_json(interest.path_header)
        layout = self.tables.admission.layout_of(names.request_of(interest.prefix).versioned)
        return layout.size if layout else 0, []

    def _copies(self, hops: list[Hop]) -> bytes:
        chances = chances_of(self._cache.strategy, hops)
        toss, path = self._cache.coins.toss, tuple(hop.name for hop in hops)
        return bytes(chance >= 1 or (chance > 0 and toss(path) < chance) for chance in chances)
