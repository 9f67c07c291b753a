"""The store of signed metadata: assembles what passes, and hands it to the cache.

The network is served from it only when no server can be reached, so a forgery cannot linger while
one can.
"""

from cachetools import FIFOCache

from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.retrieval.metadata import Assembly, SignedMetadata, announced
from ndnweave.router.store.base import Found, Pending, Store
from ndnweave.router.store.rows import RowStore
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.packets import Data, Interest

MOST_BYTES = 2_400 * manifest.SEGMENT_BYTES
"""Of one version, 17 MB: a file of 67 GB at m = 16, or a folder of 175,000 files."""
_UNDER_WAY = 256
"""Manifests and listings whose segments are passing: those of four `fetch --recursive`."""


class MetadataStore(Store):
    """`router/cache/metadata.py` says what is kept."""

    def __init__(self, rows: RowStore) -> None:
        self._rows = rows
        self._under_way = FIFOCache[bytes, Assembly](_UNDER_WAY)
        self._unpacked: tuple[bytes, list[Data]] = b"", []

    def get(self, subject: bytes) -> Pending[SignedMetadata]:
        """By a versioned name, or the latest by a content's."""
        return self._rows.call(lambda cache: cache.metadata.get(subject), is_optional=True)

    def put(self, signed: SignedMetadata) -> None:
        self._rows.call(lambda cache: cache.metadata.put(signed), is_optional=True)

    def lookup(self, face: Face, interest: Interest, now: float) -> Found:
        """For another cache, a segment of all of a version's packets joined."""

        def segment(found: SignedMetadata) -> Data | None:
            wire = manifest.segment(interest.name, found.wire, interest.segment, 0, ours=False)
            return decode_data(wire) if wire else None

        return self.get(names.request_of(interest.prefix).versioned).map(segment)

    def packet(self, found: SignedMetadata, segment: int) -> Data | None:
        """One of its own segments, or for -1 its metadata. A reader asks for many in a row."""
        if self._unpacked[0] is not found.wire:
            self._unpacked = found.wire, found.packets()
        return next(iter(self._unpacked[1][segment + 1 : segment + 2]), None)

    def insert(self, data: Data, now: float) -> None:
        """Metadata from a server starts an assembly, which the segments that pass then complete."""
        prefix, segment = names.split(data.name)
        versioned = (request := names.request_of(prefix)).versioned
        try:
            if request.kind == names.METADATA and not data.no_cache:
                if names.request_of(versioned := announced(data)).content != request.content:
                    return
                if versioned not in self._under_way:
                    self._under_way[versioned] = Assembly(versioned, data, MOST_BYTES)
            if assembly := self._under_way.get(versioned):
                if prefix == assembly.prefix:
                    assembly.add(int.from_bytes(segment), data)
                if assembly.is_whole:
                    stored = round((now + self._rows.clock_offset) * 1e6)
                    self.put(self._under_way.pop(versioned).signed(stored))
        except Failure:
            self._under_way.pop(versioned, None)
