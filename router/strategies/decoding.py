"""Plain segments for stock consumers, decoded at their own router so that caches can serve them.

It asks for a generation's symbols as our client would, and checks the result against the manifest.
When anything goes wrong, the segments come from a server instead.
"""

from collections import OrderedDict
from dataclasses import dataclass, field

from ndnweave.coding.codec import Decoder
from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.faces.face import Face
from ndnweave.router.state import State
from ndnweave.router.strategies.base import Entry, Pipelines
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.router.strategies.nearest import Nearest
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.manifest import Manifest, Manifests
from ndnweave.wire.packets import Data, Interest
from ndnweave.wire.published import last_segment, plain_segment
from ndnweave.wire.tlv import Malformed

HELD_SECONDS = 5.0
_MOST_BYTES = 24 << 20
"""Of the generations that are under way or held."""
_MOST_GENERATIONS = 100_000
"""Of a content, so that its manifest has 3 MB at most."""


class Decoding(ContentStrategy):
    def __init__(self, pipelines: Pipelines, tables: State, fallback: Nearest) -> None:
        super().__init__(pipelines, tables)
        self._fallback = fallback
        self._manifests = Manifests(8 << 20)
        self._gathering: dict[bytes, _ManifestParts] = {}
        self._generations: OrderedDict[tuple[bytes, int], _Generation] = OrderedDict()
        self._bytes = 0

    def covers(self, face: Face, interest: Interest) -> bool:
        tables, base = self.tables, interest.stem
        if face.neighbour or interest.segment < 0:
            return False
        if base not in tables.flows.delivered and not (
            tables.cache.keeps_passing
            and names.request_of(base).base == base
            and names.LISTING not in base
        ):
            return False
        layout = self._layout(base)
        return layout is None or _is_decodable(layout, interest)

    def find_cached(self, face: Face, interest: Interest, now: float) -> Data | None:
        if not interest.segment:
            self.count_request(face, interest)
        return None

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        layout = self._layout(base := interest.stem)
        if layout is None:  # the manifest's first segment has it
            entry.sent = now
            self.pipelines.express(base + names.MANIFEST, 0, _Unsized(self, entry), now)
            return None
        if not _is_decodable(layout, interest):
            return self.hand_over(entry, now)
        key = base, interest.segment // layout.chunks
        generation = self._generations.get(key)
        if generation is None or interest.segment in generation.served:
            self._forget(key)
            if self._bytes >= _MOST_BYTES:
                return self.hand_over(entry, now)
            generation = self._generations[key] = _Generation(self, layout, base, key[1], now)
            self._bytes += layout.stride
        is_again = entry in generation.waiting
        generation.waiting[entry], entry.sent = None, now
        if generation.plain is None and (is_again or len(generation.waiting) == 1):
            generation.pursue(now)
        return self.advance(generation, now)

    def advance(self, generation: "_Generation", now: float) -> None:
        """Serve the entries that wait for a generation, if that can be done by now."""
        if generation.plain is None and not generation.has_failed:
            described = self._manifests.get(generation.base)
            if described is None or generation.decoder.missing:
                return
            plain = generation.decoder.decode()[
                : described.layout.generation_bytes(generation.index)
            ]
            if not described.matches(generation.index, plain):
                self.tables.on_corrupt(generation.base, generation.index)
                generation.on_nack(0, now)
                return
            generation.plain = plain
        waiting, generation.waiting, layout = generation.waiting, {}, generation.layout
        for entry in (entry for entry in waiting if entry.open):
            index = entry.interest.segment
            generation.served.add(index)
            if generation.plain is None:
                self.hand_over(entry, now)
            else:
                data = decode_data(
                    plain_segment(entry.interest.name, layout, generation.plain, index)
                )
                self.pipelines.satisfy(entry, self.pipelines.own_face, data, now)
        if len(generation.served) * SYMBOL_BYTES >= layout.generation_bytes(generation.index):
            self._forget((generation.base, generation.index))  # it is no cache

    def hand_over(self, entry: Entry, now: float) -> None:
        entry.strategy = self._fallback
        for face, interest in entry.downstreams(now)[:1]:
            self._fallback.on_interest(entry, face, interest, now)

    def need_manifest(self, layout: Layout, base: bytes, now: float) -> None:
        if self._manifests.get(base) is None:
            parts = self._gathering.setdefault(base, _ManifestParts(self, layout, base))
            parts.pursue(now)

    def on_manifest(self, base: bytes, described: Manifest | None, now: float) -> None:
        self._gathering.pop(base, None)
        if described:
            self._manifests.put(base, described)
        for generation in [g for g in self._generations.values() if g.base == base]:
            generation.has_failed |= described is None
            self.advance(generation, now)

    def tick(self, now: float) -> None:
        while self._generations:
            key, oldest = next(iter(self._generations.items()))
            if oldest.since + HELD_SECONDS > now:
                return
            self._forget(key)
        self._gathering.clear()

    def _forget(self, key: tuple[bytes, int]) -> None:
        if generation := self._generations.pop(key, None):
            self._bytes -= generation.layout.stride

    def _layout(self, base: bytes) -> Layout | None:
        flow = self.tables.flows.delivered.get(base)
        return flow.layout if flow else self.tables.passing.layout_of(base)


def _is_decodable(layout: Layout, interest: Interest) -> bool:
    return interest.segment <= last_segment(layout) and 0 < layout.generations <= _MOST_GENERATIONS


@dataclass
class _Unsized:
    """An entry that waits for its content's layout."""

    strategy: Decoding
    entry: Entry

    def on_data(self, data: Data, now: float) -> None:
        if manifest.layout_in(bytes(data.content)) is None:
            return self.on_nack(0, now)
        for face, interest in self.entry.downstreams(now)[: self.entry.open]:
            self.strategy.on_interest(self.entry, face, interest, now)
        return None

    def on_nack(self, reason: int, now: float) -> None:
        if self.entry.open:
            self.strategy.hand_over(self.entry, now)


class _Generation:
    def __init__(
        self, strategy: Decoding, layout: Layout, base: bytes, index: int, now: float
    ) -> None:
        self._strategy, self.layout, self.base = strategy, layout, base
        self.index, self.since = index, now
        self._lacking = set(range(layout.chunks))
        self.decoder = Decoder(layout.chunks)
        self.waiting: dict[Entry, None] = {}
        self.served: set[int] = set()
        self.plain: bytes | None = None
        self.has_failed = False

    def pursue(self, now: float) -> None:
        self._strategy.need_manifest(self.layout, self.base, now)
        for sequence in sorted(self._lacking):
            if not self.has_failed:
                self._strategy.pipelines.express(
                    names.coded(self.base, sequence), self.index, self, now
                )

    def on_data(self, data: Data, now: float) -> None:
        sequence = names.request_of(data.name.removesuffix(names.segment(self.index))).sequence
        if sequence in self._lacking:
            self._lacking.remove(sequence)
            fits = len(data.content) == self.layout.coded_bytes(self.index)
            self.has_failed |= not (fits and self.decoder.add(data.content))
            self._strategy.advance(self, now)

    def on_nack(self, reason: int, now: float) -> None:
        self.has_failed = True
        self._strategy.advance(self, now)


@dataclass(eq=False)
class _ManifestParts:
    strategy: Decoding
    layout: Layout
    base: bytes
    parts: dict[bytes, bytes] = field(default_factory=dict)

    def _names(self) -> list[bytes]:
        count = -(-manifest.size_of(self.layout) // manifest.SEGMENT_BYTES)
        return [self.base + names.MANIFEST + names.segment(index) for index in range(count)]

    def pursue(self, now: float) -> None:
        for index, name in enumerate(self._names()):
            if name not in self.parts:
                self.strategy.pipelines.express(self.base + names.MANIFEST, index, self, now)

    def on_data(self, data: Data, now: float) -> None:
        self.parts[data.name] = bytes(data.content)
        if len(self.parts) * manifest.SEGMENT_BYTES >= manifest.size_of(self.layout):
            wire = b"".join(self.parts[name] for name in self._names())
            try:
                is_right = manifest.version_of(wire) == names.request_of(self.base).version
                self.strategy.on_manifest(
                    self.base, Manifest.decode(wire) if is_right else None, now
                )
            except Malformed:
                self.on_nack(0, now)

    def on_nack(self, reason: int, now: float) -> None:
        self.strategy.on_manifest(self.base, None, now)
