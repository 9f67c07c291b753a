"""The store of signed metadata: assembles what passes, and hands it to the cache.

The network is served from it only when no server can be reached, so a forgery cannot linger while
one can.
"""

from contextlib import suppress

from cachetools import FIFOCache

from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.retrieval.metadata import Assembly, SignedMetadata, announced, segments_prefix
from ndnweave.router.cache.cache import Cache
from ndnweave.router.store.base import Found, Pending, Store
from ndnweave.router.store.rows import RowStore
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.packets import Data, Interest, make_data, signer_of

MOST_BYTES = 2_400 * manifest.SEGMENT_BYTES
"""Of one version, 17 MB: a file of 67 GB at m = 16, or a folder of 175,000 files."""
_UNDER_WAY = 256
"""Manifests and listings whose segments are passing: those of four `fetch --recursive`."""
_SIGNERS = 10_000
"""Versions: more than a content store has packets."""


class MetadataStore(Store):
    """`router/cache/metadata.py` says what is kept."""

    def __init__(self, rows: RowStore) -> None:
        self._rows = rows
        self._under_way = FIFOCache[bytes, Assembly](_UNDER_WAY)
        self._signers = FIFOCache[bytes, bytes](_SIGNERS)
        """Who signed the last metadata that passed, by the prefix of that version's segments."""
        self._unpacked: tuple[bytes, list[Data]] = b"", []

    def get(self, subject: bytes) -> Pending[SignedMetadata]:
        """By a versioned name, or the latest by a content's."""
        return self._rows.call(lambda cache: cache.metadata.get(subject), is_optional=True)

    def put(self, signed: SignedMetadata) -> None:
        def on_put(is_renewed: bool | None, now: float) -> None:
            if is_renewed:
                self._rows.hot.doubt(names.content_of(signed.versioned))

        self._rows.call(lambda cache: cache.metadata.put(signed), is_optional=True).then(on_put)

    def note_signer(self, metadata: Data) -> None:
        if signer := signer_of(metadata.wire):
            with suppress(Failure):
                self._signers[segments_prefix(announced(metadata))] = signer

    def is_superseded(self, prefix: bytes, segment: Data) -> bool:
        """Whether a stored segment of a manifest or listing has another key than its server now."""
        return prefix in self._signers and self._signers[prefix] != signer_of(segment.wire)

    def lookup(self, face: Face, interest: Interest, now: float) -> Found:
        """For another cache, a segment of all of a version's packets joined. Those of a paged
        manifest fill one, and each later segment holds the packet of a page."""

        def segment(cache: Cache) -> bytes | None:
            if not (found := cache.metadata.get(versioned)):
                return None
            if index and found.is_paged:
                page = cache.metadata.page(versioned, index - 1)
                return page and make_data(interest.name, page)
            return manifest.segment(interest.name, found.wire, index, 0, ours=False)

        versioned, index = names.request_of(interest.prefix).versioned, interest.segment
        return self._rows.call(segment, is_optional=True).map(decode_data)

    def page(self, versioned: bytes, number: int) -> Pending[bytes]:
        return self._rows.call(lambda c: c.metadata.page(versioned, number), is_optional=True)

    def put_page(self, versioned: bytes, number: int, page: Data) -> None:
        """The cache knows whether it is one."""
        self._rows.call(lambda c: c.metadata.put_page(versioned, number, page), is_optional=True)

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
                known, begun = self._under_way.get(versioned), Assembly(versioned, data, MOST_BYTES)
                if not known or known.signer != begun.signer:
                    self._under_way[versioned] = begun
            if assembly := self._under_way.get(versioned):
                if prefix == assembly.prefix:
                    assembly.add(int.from_bytes(segment), data)
                if assembly.is_whole:
                    stored = round((now + self._rows.clock_offset) * 1e6)
                    self.put(self._under_way.pop(versioned).signed(stored))
            elif (
                request.kind == names.MANIFEST and versioned and (index := int.from_bytes(segment))
            ):
                self.put_page(versioned, index - 1, data)
        except Failure:
            self._under_way.pop(versioned, None)
