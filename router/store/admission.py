"""Admission for on-path caching: offers the cache's policy the symbols that pass."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from cachetools import FIFOCache, LRUCache, TTLCache

from ndnweave.caching.nearby import as_duplicate
from ndnweave.coding import mds
from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.retrieval.metadata import announced
from ndnweave.router.store.rows import RowStore
from ndnweave.wire import manifest, names
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data, read_metric, write_metric
from ndnweave.wire.published import manifest_in

_LAYOUTS_KEPT = 10_000
"""More than the fetches that can be under way through one router."""
_MOST_WAITING, _MOST_LOOKUPS = 256, 16
"""Symbols of one content, and contents, that wait for a manifest: 33 MB at most."""


class Admission:
    """A symbol is admitted by its content's layout and by how far it has come."""

    def __init__(self, cache: RowStore, fetch: Callable[[bytes, float], object]) -> None:
        """`fetch` asks for a name, so that its Data passes."""
        self._cache, self._fetch, self._now = cache, fetch, 0.0
        self._layouts = LRUCache[bytes, Layout](_LAYOUTS_KEPT)
        self._waiting = TTLCache[bytes, list[tuple[int, Data, float]]](
            _MOST_LOOKUPS, DEFAULT_LIFETIME, lambda: self._now
        )
        self._distances = FIFOCache[bytes, float](_LAYOUTS_KEPT)
        self._last: tuple[bytes, Layout | None, float] = b"", None, 0.0
        """The version of the last symbol, with its layout and its distance."""
        self.costs: Mapping[str, float] = {}
        """Of the link to each neighbour."""
        self.onward: Mapping[str, float] = {}
        """Of those whose caches lookups ask."""
        self.takes_fills = False
        """Whether planned traffic is cached too. Then cost need not equal a plan."""

    def layout_of(self, versioned: bytes) -> Layout | None:
        # The cache's own may have been inferred from one symbol, and then counts its padding.
        return self._layouts.get(versioned) or self._cache.layouts.get(versioned)

    def on_manifest(self, versioned: bytes, start: bytes) -> None:
        if layout := manifest.layout_in(start):
            self._layouts[versioned] = layout
            for symbol in self._waiting.pop(versioned, ()):
                self.admit(versioned, layout, *symbol)

    def on_metadata(self, metadata: Data) -> None:
        with suppress(Failure):
            self.on_manifest(announced(metadata), manifest_in(metadata))

    def on_symbol(
        self,
        versioned: bytes,
        layout: Layout | None,
        generation: int,
        data: Data,
        neighbour: str | None,
        downstreams: Iterable[Face],
        now: float,
    ) -> None:
        """In generation 0, the path metric sums the costs of the links that a symbol crossed.
        Later generations take that over, and a range that lacks it counts the last link."""
        cache, distance = self._cache, 0.0
        if not (neighbour and cache.is_on_path):
            return
        if not generation:
            distance = min(1e30, self.costs.get(neighbour, 1) + read_metric(data.path_header))
            data.path_header = write_metric(distance)
        if not cache.capacity:
            return
        if self._last[0] != versioned or self._last[1] is None or not generation:
            if not generation:
                self._distances[versioned] = distance
            known = self._distances.get(versioned) or self.costs.get(neighbour, 1)
            layout = layout or self.layout_of(versioned)
            self._last = versioned, layout, self._scored(known, layout, downstreams)
        _, layout, distance = self._last
        if layout is None and not generation and 0 < data.payload < SYMBOL_BYTES:
            layout = Layout(data.payload * data.chunks, data.chunks)  # with its padding
        if layout:
            self.admit(versioned, layout, generation, data, distance)
            return
        self._now = now  # the client had the manifest already, from a listing or an earlier fetch
        if versioned not in self._waiting and len(self._waiting) < _MOST_LOOKUPS:
            self._waiting[versioned] = []
            self._fetch(versioned + names.MANIFEST + names.segment(0), now)
        if len(waiting := self._waiting.get(versioned, [])) < _MOST_WAITING:
            waiting.append((generation, data, distance))

    def _scored(self, distance: float, layout: Layout | None, downstreams: Iterable[Face]) -> float:
        """A neighbour that takes a symbol on keeps it too, if it has a cache."""
        onward = [self.onward.get(face.neighbour or "", 0.0) for face in downstreams]
        size = layout.chunks * layout.chunk_bytes if layout else 0
        return as_duplicate(min(onward, default=0.0), distance, size) or distance

    def admit(
        self, versioned: bytes, layout: Layout, generation: int, data: Data, distance: float
    ) -> None:
        cache, gev = self._cache, data.wire[data.start : data.start + data.chunks]
        number = mds.numbers(layout.chunks).get(gev)
        if number is None or not layout.fits(generation, data.end - data.start):
            return
        if cache.capacity and not cache.is_stalled:
            cache.write(versioned, layout, generation, bytes([number]), data, distance)
