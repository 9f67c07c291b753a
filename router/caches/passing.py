"""Offers the cache the symbols that pass, with their layout and how far they have come."""

from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.router.caches.coded import CodedCache
from ndnweave.router.caches.descriptions import announced
from ndnweave.router.errands import Express
from ndnweave.wire import manifest, names
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data, read_measure, write_measure
from ndnweave.wire.published import manifest_in
from ndnweave.wire.tlv import Malformed

_LAYOUTS_KEPT = 10_000
_MOST_WAITING, _MOST_LOOKUPS = 256, 16
"""Symbols of one content, and contents, that wait for a manifest."""


class Passing:
    def __init__(self, cache: CodedCache) -> None:
        self._cache = cache
        self._layouts: OrderedDict[bytes, Layout] = OrderedDict()
        self._lookups: dict[bytes, _Lookup] = {}
        self.costs: Mapping[str, float] = {}
        """Of the link to each neighbour."""
        self.takes_fills = False

    def layout_of(self, base: bytes) -> Layout | None:
        holding = self._cache.holdings.get(base)
        return self._layouts.get(base) or (holding.layout if holding else None)

    def on_manifest(self, base: bytes, first_segment: Data) -> None:
        if layout := manifest.layout_in(bytes(first_segment.content)):
            self.on_layout(base, layout)

    def on_metadata(self, metadata: Data) -> None:
        with suppress(Malformed, KeyError):
            if layout := manifest.layout_in(manifest_in(metadata)):
                self.on_layout(announced(metadata), layout)

    def on_layout(self, base: bytes, layout: Layout) -> None:
        self._layouts[base] = layout
        self._layouts.move_to_end(base)
        if len(self._layouts) > _LAYOUTS_KEPT:
            self._layouts.popitem(last=False)
        if lookup := self._lookups.pop(base, None):
            for symbol in lookup.symbols:
                self._cache.on_passing(base, layout, *symbol)

    def on_symbol(
        self, base: bytes, generation: int, data: Data, neighbour: str, express: Express, now: float
    ) -> None:
        """In generation 0, a link header sums the costs of the links that a symbol has crossed."""
        distance = 0.0
        if not generation:
            distance = min(1e30, self.costs.get(neighbour, 1) + read_measure(data.trail))
            data.trail = write_measure(distance)
        if not self._cache.policy.capacity:
            return
        layout = self.layout_of(base)
        if layout is None and not generation and 0 < data.payload < SYMBOL_BYTES:
            layout = Layout(data.payload * data.chunks, data.chunks)  # with its padding
        if layout:
            self._cache.on_passing(base, layout, generation, data, distance)
            return
        # The client had the manifest already, from a listing or from an earlier fetch.
        self._lookups = {b: k for b, k in self._lookups.items() if now < k.since + DEFAULT_LIFETIME}
        if lookup := self._lookups.get(base):
            if len(lookup.symbols) < _MOST_WAITING:
                lookup.symbols.append((generation, data, distance))
        elif len(self._lookups) < _MOST_LOOKUPS:
            lookup = self._lookups[base] = _Lookup(now, [(generation, data, distance)])
            express(base + names.MANIFEST, 0, lookup, now)


@dataclass
class _Lookup:
    """The manifest reaches `on_manifest` as any other does."""

    since: float
    symbols: list[tuple[int, Data, float]] = field(default_factory=list)

    def on_data(self, data: Data, now: float) -> None:
        self.symbols.clear()

    def on_nack(self, reason: int, now: float) -> None:
        self.symbols.clear()
