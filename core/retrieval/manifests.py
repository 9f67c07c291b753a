"""Manifests, shared by all the readers of a version: fetched once, and held once."""

from copy import copy
from weakref import WeakValueDictionary

from cachetools import FIFOCache, LRUCache

from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.metadata import Assembly
from ndnweave.retrieval.queries import IsTrusted, verify
from ndnweave.retrieval.segments import Segments, numbered
from ndnweave.retrieval.task import FetchOptions
from ndnweave.wire import manifest
from ndnweave.wire.listing import digest_of
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data

_ENTRY = 1000
"""What Python spends on an entry, so that tiny manifests are bounded too."""


def _weight(found: Manifest) -> int:
    """A paged one counts as it will once it has been read."""
    return manifest.size_of(found.layout) + _ENTRY


class Manifests:
    """The verified manifests that are in use, and those that were used last, by versioned name."""

    def __init__(
        self,
        is_trusted: IsTrusted | None = None,
        room: int = 32 << 20,
        most_bytes: int = manifest.MAX_BYTES,
    ) -> None:
        """`room` is for those that nobody reads, and `most_bytes` the largest to fetch."""
        self.is_trusted, self._most_bytes = is_trusted, most_bytes
        self._alive = WeakValueDictionary[bytes, Manifest]()
        self._recent = LRUCache[bytes, Manifest](room, lambda m: min(room, _weight(m)))
        self.by_packet = FIFOCache[bytes, tuple[bytes, Manifest, int | None]](
            room, lambda known: min(room, 2 * _weight(known[1]))
        )
        """For metadata that has been verified, its versioned name, its manifest and its time."""
        self._fetches = WeakValueDictionary[tuple[bytes, bytes], _ManifestFetch]()

    def for_another_face(self) -> "Manifests":
        """With the same manifests. A fetch that is under way belongs to one face."""
        other = copy(self)
        other._fetches = WeakValueDictionary()
        return other

    def forget(self) -> None:
        """Other keys are trusted now."""
        for kept in (self._alive, self._recent, self.by_packet):
            kept.clear()

    def find(self, versioned: bytes) -> Manifest | None:
        return self._recent.get(versioned) or self._alive.get(versioned)

    def put(self, versioned: bytes, found: Manifest) -> Manifest:
        self._recent[versioned] = self._alive[versioned] = found
        return found

    def get(
        self, options: FetchOptions, versioned: bytes, metadata: Data | None, digest: bytes = b""
    ) -> Steps[Manifest]:
        """`metadata` has been verified. A listing's `digest` stands in for signatures."""
        if (found := self.find(versioned)) is None:
            fetch = self._fetches.get((versioned, digest))
            if fetch is None or fetch.is_over:
                assembly = Assembly(versioned, metadata, self._most_bytes)
                fetch = _ManifestFetch(options, assembly, None if digest else self.is_trusted)
                self._fetches[versioned, digest] = fetch
            yield fetch
            found = self.find(versioned) or fetch.assembly.manifest()
        if digest and digest_of(found) != digest:
            raise Failure("the manifest does not match the listing")
        return self.put(versioned, found)


class _ManifestFetch(Segments):
    """Gets the segments that an assembly needs, and checks their signatures."""

    def __init__(
        self, options: FetchOptions, assembly: Assembly, is_trusted: IsTrusted | None
    ) -> None:
        def take(index: int, segment: Data) -> None:
            verify(is_trusted, segment, "manifest")
            assembly.add(index, segment)

        name_of = numbered(assembly.prefix)
        super().__init__(options, assembly.versioned, name_of, take, assembly.count)
        self.assembly = assembly
