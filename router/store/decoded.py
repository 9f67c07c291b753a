"""Plain segments for stock consumers, decoded at their own router so that caches can serve them."""

from collections.abc import Sequence
from contextlib import suppress

from cachetools import TTLCache

from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.generations import Generations
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.sink import Sink
from ndnweave.router.consumer import Consumer
from ndnweave.router.store.admission import Admission
from ndnweave.router.store.base import Pending, Store
from ndnweave.router.store.metadata import MetadataStore
from ndnweave.router.store.rows import RowStore
from ndnweave.router.tables.flows import FlowTable
from ndnweave.wire import names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data, Interest
from ndnweave.wire.published import last_segment, plain_segment

_MOST_BYTES, _HELD_SECONDS = 24 << 20, 5.0
"""Of the generations that are under way or held: a large window, and an Interest's lifetime."""
_MOST_GENERATIONS = 100_000
"""Of a content, so that its manifest has 3 MB at most, and two fit in what is kept."""


class _Generation(Sink):
    """One generation: its task, then its bytes, and the segments that have been taken."""

    def __init__(
        self, consumer: Consumer, versioned: bytes, manifest: Manifest, index: int
    ) -> None:
        self._index, self.size = index, max(SYMBOL_BYTES, manifest.layout.generation_bytes(index))
        self.plain, self.taken = b"", set[int]()
        self.task: Generations | None = Generations(
            consumer.options, versioned, manifest, self, [index]
        )

    def start(self, manifest: Manifest | None) -> Sequence[int]:
        return [self._index]

    def write(self, plain: bytes | memoryview) -> None:
        self.plain, self.task = bytes(plain), None


class DecodedStore(Store):
    """A read-through store: a lookup is pending while the router fetches the generation, as a
    client would. If that fails it is a miss, and the segment comes from a server.

    It is no cache: a generation goes once each of its segments has been taken.
    """

    def __init__(
        self,
        consumer: Consumer,
        flows: FlowTable,
        cache: RowStore,
        admission: Admission,
        metadata: MetadataStore,
    ) -> None:
        self._consumer, self._flows, self._cache = consumer, flows, cache
        self._admission, self._metadata = admission, metadata
        self._manifests = Manifests(None, 8 << 20, 32 * _MOST_GENERATIONS)
        self.held = TTLCache[tuple[bytes, int], _Generation](
            _MOST_BYTES, _HELD_SECONDS, lambda: consumer.fetcher.now, lambda held: held.size
        )

    def lookup(self, face: Face, interest: Interest, now: float) -> Pending[Data] | None:
        versioned, flow = interest.prefix, self._flows.delivered.get(interest.prefix)
        if face.neighbour or not (flow or self._cache.is_on_path) or names.is_listing(versioned):
            return None
        layout = flow.layout if flow else self._admission.layout_of(versioned)
        if layout and not _is_decodable(layout, interest):
            return None
        pending, fetcher = Pending[Data](), self._consumer.fetcher

        def on_outcome(found: object) -> None:
            pending.end(found if isinstance(found, Data) else None, fetcher.now)

        fetcher.start(self._segment(interest), now, on_outcome)
        return pending

    def _segment(self, interest: Interest) -> Steps[Data | None]:
        versioned, index, consumer = interest.prefix, interest.segment, self._consumer
        if (manifest := self._manifests.find(versioned)) is None:
            signed = yield from consumer.wait(self._metadata.get(versioned))
            metadata = signed.metadata if signed else None
            manifest = yield from self._manifests.get(consumer.options, versioned, metadata)
        if not _is_decodable(layout := manifest.layout, interest):
            return None
        generation = self.held.get(key := (versioned, index // layout.chunks))
        if generation is None or index in generation.taken:
            if self.held.currsize + layout.stride > _MOST_BYTES:
                return None
            generation = self.held[key] = _Generation(consumer, versioned, manifest, key[1])
        if generation.task and not generation.task.is_over:
            with suppress(Failure):
                yield generation.task
        generation.taken.add(index)
        if len(generation.taken) * SYMBOL_BYTES >= generation.size:
            self.held.pop(key, None)
        plain = generation.plain
        return decode_data(plain_segment(interest.name, layout, plain, index)) if plain else None


def _is_decodable(layout: Layout, interest: Interest) -> bool:
    return interest.segment <= last_segment(layout) and 0 < layout.generations <= _MOST_GENERATIONS
